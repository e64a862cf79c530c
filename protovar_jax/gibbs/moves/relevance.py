"""What warm-up learns about which coefficients matter, so that the moves spend their time there."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from protovar_jax.gibbs.coefficients import prior_variance
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import Shared
from protovar_jax.gibbs.state import State

# A coefficient is slow if its inclusion does not average out over so many sweeps.
_RECENT = 25


class Relevance(NamedTuple):
    """Running means. Any fixed values would leave the moves exact."""

    inclusion: Float[Array, "series regressors"]
    """How far the data outweigh the prior, from zero in the spike to one in the slab."""
    strength: Float[Array, "series regressors"]
    """Roughly the coefficient's t statistic, squared."""
    score: Float[Array, "series regressors"]
    """The t statistic of a regressor in an equation's errors. It marks what may be switched on."""
    recent: Float[Array, "series regressors"]
    """The inclusion in the last few sweeps."""
    slowness: Float[Array, "series regressors"]
    """The variance of that."""
    updates: Float[Array, ""]

    @property
    def promise(self) -> Float[Array, "series regressors"]:
        """Near one for a coefficient that is often on, or that its errors ask for."""
        return jnp.minimum(jnp.sqrt(self.inclusion) + (self.score**2 / 12) ** 2, 1)


def init_tuning(data: Shared, prior: Prior, state: State) -> Relevance:
    """What this one state says."""
    sums, variance = jnp.abs(jnp.diag(centred(data.gram)))[None, :], jnp.diag(state.covariance)
    # Between what the equation says alone, and what it says given the other errors.
    precision = jnp.sqrt(jnp.diag(data.precision) / variance)[:, None] * sums
    signal = prior_variance(prior, state) * precision / 4
    inclusion = (1 - 1 / (1 + signal**2)).at[:, -1].set(1)
    score = data.unexplained(state.coefficients) / jnp.sqrt(variance[:, None] * sums + 1e-12)
    return Relevance(
        inclusion=inclusion,
        strength=state.coefficients**2 * precision,
        score=score.at[:, -1].set(0),
        recent=inclusion,
        slowness=jnp.zeros_like(inclusion),
        updates=jnp.zeros((), score.dtype),
    )


def centred(gram: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The Gram matrix of the regressors less their means. The intercept is the last of them."""
    return gram - jnp.outer(gram[-1], gram[-1] / gram[-1, -1])


def correlation(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    scale = (jnp.abs(jnp.diag(matrix)) + 1e-12) ** -0.5
    return jnp.clip(matrix * scale[:, None] * scale[None, :], -1, 1)


def rate(updates: Float[Array, ""]) -> Float[Array, ""]:
    """The weight of a new value in a running mean that forgets the start of the chain."""
    return 3 / (updates + 3)


def adapt(tuning: Relevance, data: Shared, prior: Prior, state: State) -> Relevance:
    now, weight = init_tuning(data, prior, state), rate(tuning.updates)
    inclusion = tuning.inclusion + weight * (now.inclusion - tuning.inclusion)
    recent = tuning.recent + jnp.maximum(weight, 1 / _RECENT) * (now.inclusion - tuning.recent)
    return Relevance(
        inclusion,
        tuning.strength + weight * (now.strength - tuning.strength),
        tuning.score + weight * (now.score - tuning.score),
        recent,
        tuning.slowness + weight * ((recent - inclusion) ** 2 - tuning.slowness),
        tuning.updates + 1,
    )
