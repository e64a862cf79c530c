"""Which regressors could stand in for those that a binary series' equation now leans on.

Given the path, a regressor that is off looks useless: the path has bent itself to the one that is on.
So warm-up takes the carried likelihood as normal, switches off all but the series' own lags, and
weighs every regressor, alone and with each other one. A series in levels often enters only as a
difference of two lags, whose coefficients are far larger than either could have alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from protovar_jax.gibbs.covariance import invert

# A gain in log evidence of this size counts for much, even if none is larger.
_CLEAR_GAIN = 5.0


class StandIns(NamedTuple):
    """Running means for the regressors of one equation."""

    appeal: Float[Array, " regressors"]
    """From zero, to one for what explains the path best."""
    squares: Float[Array, " regressors"]
    """The appeal times the square that the coefficient would have."""


def weigh(
    curvature: Float[Array, "block block"],
    information: Float[Array, " block"],
    variance: Float[Array, " block"],
    places: Int[Array, " own"],
    units: Float[Array, " own"],
    shrunk: Bool[Array, " own"],
) -> StandIns:
    """Those of the ``places`` that are ``shrunk``, under the log likelihood h'x - x'Ax / 2.

    The rest of the block is integrated out, with its prior ``variance``.
    """
    root = jnp.sqrt(variance.at[places].set(jnp.where(shrunk, 0, variance[places])))
    root /= jnp.sqrt(1 + root**2 * jnp.diag(curvature))
    scaled = root[:, None] * curvature * root[None, :]
    rest = invert(jnp.fill_diagonal(scaled, 1, inplace=False))
    coupling = curvature[places] * root[None, :]
    slope = information[places] - coupling @ (rest @ (root * information))
    left = curvature[places][:, places] - coupling @ rest @ coupling.T
    own = jnp.where(shrunk, jnp.diag(left), 1)

    # Entry (i, j) is coefficient i with j on too, and the diagonal has it alone.
    ties = jnp.where(shrunk[:, None] & shrunk[None, :], left / own[None, :], 0)
    ties = jnp.fill_diagonal(ties, 0, inplace=False)
    spread = 1 / jnp.maximum(own[:, None] - ties**2 * own[None, :], 1e-6 * own[:, None])
    mean = (slope[:, None] - ties * slope[None, :]) * spread
    square, unit = mean**2 + spread, units[:, None]
    # The horseshoe's density falls with the square of a large coefficient.
    occam = jnp.log(unit * jnp.sqrt(spread) / (square + unit**2))
    gain = mean**2 / spread / 2 + occam
    partner = (slope**2 / own / 2)[None, :] + occam.T + jnp.log(own[None, :] * spread.T) / -2
    gain += jnp.fill_diagonal(jnp.minimum(partner, 0), 0, inplace=False)

    gain = jnp.where(shrunk[:, None], jnp.nan_to_num(gain, nan=0, neginf=0), 0)
    appeal = jnp.maximum(gain.max(axis=1), 0) / jnp.maximum(gain.max(), _CLEAR_GAIN)
    square = jnp.take_along_axis(square, gain.argmax(axis=1, keepdims=True), axis=1)[:, 0]
    return StandIns(appeal, jnp.where(appeal > 0, appeal * square, 0))
