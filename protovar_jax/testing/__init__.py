"""Checks for people who write parts of the sampler."""

from protovar_jax.testing.invariance import check_invariance

__all__ = ["check_invariance"]
