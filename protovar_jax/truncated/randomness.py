"""Keys and uniforms that are computed once.

XLA copies the generator into every kernel that reads its output, which costs seconds of compiling.
A barrier stops it, and changes no value.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    return lax.optimization_barrier(jax.random.split(key, count))


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on (0, 1), so that its logarithm and its normal quantile are finite."""
    least = float(jnp.finfo(dtype).eps)
    return lax.optimization_barrier(jax.random.uniform(key, shape, dtype, minval=least))
