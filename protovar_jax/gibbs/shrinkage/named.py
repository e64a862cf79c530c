"""The priors that ``Prior(shrinkage=...)`` knows by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.gibbs.metropolis import ACCEPTANCE, log_half_cauchy, random_walk
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.shrinkage.base import Shrinkage
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import randomness

if TYPE_CHECKING:
    from protovar_jax.gibbs.prior import Prior
    from protovar_jax.gibbs.regression import Regression
    from protovar_jax.gibbs.sweep import Sweep

_STEPS = 6

Shape = tuple[int, int, int]
Draws = dict[str, np.ndarray]


class Horseshoe(Shrinkage):
    """Each λ is half-Cauchy."""

    half_cauchy: ClassVar[bool] = True
    takes_zeros: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
        """Through the inverse-gamma mixture of Makalic and Schmidt (2016).

        The mixing variables are drawn afresh each time. An inverse gamma of shape one is the
        reciprocal of an exponential, which is far cheaper than a gamma draw.
        """
        weights, squares = sweep.prior.local_units(panel, state), state.lag_coefficients**2 / 2
        uniform = randomness.open_uniform(key, (2, *squares.shape), squares.dtype)
        mixing, exponential = -jnp.log(uniform)
        rate = mixing * weights**2 / (1 + (weights / state.local_scale) ** 2)
        rate += squares / state.global_scale**2
        return replace(state, local_scale=jnp.sqrt(rate / exponential))

    def simulate(self, rng: np.random.Generator, prior: "Prior", shape: Shape) -> Draws:
        return {"local_scale": np.abs(rng.standard_cauchy(shape))}

    def describe(self, medians: Mapping[str, Any]) -> str:
        return "a horseshoe prior"


class Minnesota(Shrinkage):
    """Each λ is fixed at its weight, and τ is the tightness."""

    takes_zeros: ClassVar[bool] = True

    def weights(self, prior: "Prior", panel: Panel, own_scale: Array | None) -> Array:
        return _by_lag(prior, panel, 1)

    def started(self, state: State) -> State:
        return replace(state, global_scale=20 * state.global_scale)

    def completed(self, prior: "Prior", panel: Panel, state: State) -> State:
        return replace(state, local_scale=jnp.asarray(prior.local_units(panel, state)))

    def draw(self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
        return state

    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, data: "Regression", state: State
    ) -> tuple[State, Array]:
        if sweep.prior.tightness is None:
            return super().step(key, sweep, panel, data, state)
        fixed = jnp.full_like(state.global_scale, sweep.prior.tightness)
        return replace(state, global_scale=fixed), jnp.full_like(fixed, ACCEPTANCE)

    def simulate(self, rng: np.random.Generator, prior: "Prior", shape: Shape) -> Draws:
        fixed = prior.tightness and {"global_scale": np.full(shape[0], prior.tightness)}
        return {"local_scale": np.ones(shape)} | (fixed or {})

    def describe(self, medians: Mapping[str, Any]) -> str:
        return f"a Minnesota prior of tightness {medians['global_scale']:.2f}"


class MinnesotaHorseshoe(Horseshoe):
    """Each λ is half-Cauchy with Minnesota's weight as its scale. Own lags have a further factor."""

    def weights(self, prior: "Prior", panel: Panel, own_scale: Array | None) -> Array:
        return _by_lag(prior, panel, 1 if own_scale is None else own_scale)

    def completed(self, prior: "Prior", panel: Panel, state: State) -> State:
        if state.own_scale is not None:
            return state
        return replace(state, own_scale=jnp.full_like(state.global_scale, 10))

    def draw_last(self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
        """Metropolis steps on that factor: with the own lags' λ in proportion, and with them held."""
        first, weights = state.own_scale, sweep.prior.local_units(panel, state)
        assert first is not None
        n, lags = panel.n_series, panel.lags
        own = np.tile(np.eye(n, dtype=bool), lags) & ~sweep.prior.restricted(n, lags)
        deviation, count = state.global_scale * state.local_scale, max(int(own.sum()), 1)
        squares = ((state.lag_coefficients / deviation)[own] ** 2).sum()

        def carrying(log_factor: Array) -> Array:
            factor = jnp.exp(log_factor)
            normal = -own.sum() * log_factor - squares / factor**2 / 2
            return log_half_cauchy(first * factor) + normal

        keys, step = randomness.split(key), jnp.full_like(squares, count**-0.5)
        carried = jnp.exp(random_walk(keys[0], carrying, 1.7 * step, _STEPS)[0])

        def holding(log_factor: Array) -> Array:
            locals_ = (state.local_scale / weights)[own] / jnp.exp(log_factor)
            return log_half_cauchy(locals_) + log_half_cauchy(first * carried * jnp.exp(log_factor))

        held = jnp.exp(random_walk(keys[1], holding, 3.4 * step, _STEPS)[0])
        local_scale = jnp.where(own, carried * state.local_scale, state.local_scale)
        return replace(state, local_scale=local_scale, own_scale=first * carried * held)

    def simulate(self, rng: np.random.Generator, prior: "Prior", shape: Shape) -> Draws:
        own = np.abs(rng.standard_cauchy(shape[0]))
        return super().simulate(rng, prior, shape) | {"own_scale": own}

    def describe(self, medians: Mapping[str, Any]) -> str:
        return "a Minnesota horseshoe prior"


SHRINKAGES: dict[str, Shrinkage] = {
    "horseshoe": Horseshoe(),
    "minnesota": Minnesota(),
    "minnesota-horseshoe": MinnesotaHorseshoe(),
}


def _by_lag(prior: "Prior", panel: Panel, own: Array | int) -> Float[Array, "series lagged"]:
    scale = panel.own_deviations
    cross = prior.cross_variable * scale[:, None] / scale[None, :]
    ratios = jnp.where(np.eye(panel.n_series) > 0, own, cross)
    return jnp.hstack([ratios / lag**prior.lag_decay for lag in range(1, panel.lags + 1)])
