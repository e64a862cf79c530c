"""Narrow intervals, in which a trajectory would only bounce, go to single-site Gibbs."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from protovar_jax.truncated import randomness
from protovar_jax.truncated.base import TruncatedInfo, TruncatedNormal
from protovar_jax.truncated.single_site import Gibbs

# In deviations of a cell given all others. Within this width, one draw all but forgets the last.
_NARROW = 5.0
_PASSES = 2


def step_around_narrow(
    step: Callable[..., tuple[Array, TruncatedInfo]],
    key: PRNGKeyArray,
    target: TruncatedNormal,
    position: Float[Array, " cells"],
    tuning: PyTree,
) -> tuple[Float[Array, " cells"], TruncatedInfo]:
    """A sampler's ``step`` on the wide cells given the narrow ones, then Gibbs on all of them.

    Which cells are narrow depends on the target and not on the position, so this is exact.
    """
    diagonal, (band, cells) = target.precision[0], target.precision.shape
    narrow = (target.upper - target.lower) ** 2 * diagonal < _NARROW**2
    # In the place of each narrow cell stands a free one that is coupled to nothing.
    padded = jnp.pad(narrow, (0, band))
    uncoupled = jnp.stack([narrow | padded[j : j + cells] for j in range(band)]).at[0].set(False)
    pull = _coupled(target.precision, jnp.where(narrow, position, 0))
    wide = TruncatedNormal(
        jnp.where(uncoupled, 0, target.precision),
        jnp.where(narrow, diagonal * position, target.information - pull),
        jnp.where(narrow, -jnp.inf, target.lower),
        jnp.where(narrow, jnp.inf, target.upper),
    )
    wide_key, narrow_key = randomness.split(key)
    moved, info = step(wide_key, wide, position, tuning)
    moved, single = Gibbs(_PASSES).step(
        narrow_key, target, jnp.where(narrow, position, moved), None
    )
    return moved, info._replace(failed=info.failed + single.failed)


def _coupled(bands: Float[Array, "band cells"], vector: Array) -> Float[Array, " cells"]:
    """K x without K's diagonal. For a single product, ``band_multiply``'s rows cost more than it."""
    band, cells = bands.shape
    padded, total = jnp.pad(vector, (0, band)), jnp.zeros_like(vector)
    for j in range(1, min(band, cells)):
        total += bands[j] * padded[j : j + cells] + jnp.pad((bands[j] * vector)[:-j], (j, 0))
    return total
