"""Exact samplers for a normal with banded precision, truncated to a box. They know no VAR."""

from protovar_jax.truncated.base import TruncatedInfo, TruncatedNormal, TruncatedSampler
from protovar_jax.truncated.harmonic import Harmonic
from protovar_jax.truncated.nuts import Nuts
from protovar_jax.truncated.single_site import Gibbs
from protovar_jax.truncated.zigzag import Zigzag

__all__ = [
    "Gibbs",
    "Harmonic",
    "Nuts",
    "TruncatedInfo",
    "TruncatedNormal",
    "TruncatedSampler",
    "Zigzag",
]
