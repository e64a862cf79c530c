"""The prior on the scales of the lag coefficients: its protocol, and the priors that come with it."""

from protovar_jax.gibbs.shrinkage.base import Shrinkage
from protovar_jax.gibbs.shrinkage.named import SHRINKAGES

__all__ = ["SHRINKAGES", "Shrinkage"]
