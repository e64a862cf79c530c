"""The prior's scales: the conditional draws, and two moves that free the global scale."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.optimizers.dual_averaging import DualAveragingState
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.gibbs.gamma import draw_gamma
from protovar_jax.gibbs.metropolis import ACCEPTANCE, log_half_cauchy, random_walk
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import Regression
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import randomness, step_size

_STEPS = 3

Weights = Float[Array, "series lagged"] | float
"""The scale of each half-Cauchy λ."""


def draw_scales(key: PRNGKeyArray, prior: Prior, state: State, weights: Weights = 1.0) -> State:
    """Draw any free λ and then τ, through the inverse-gamma mixture of Makalic and Schmidt (2016).

    The mixing variables are drawn afresh each time. An inverse gamma of shape one is the
    reciprocal of an exponential, which is far cheaper than a gamma draw.
    """
    local_key, global_key = randomness.split(key)
    squares = state.coefficients[:, : state.local_scale.shape[1]] ** 2 / 2
    local_variance = state.local_scale**2
    if prior.free_locals:
        uniform = randomness.open_uniform(local_key, (2, *squares.shape), squares.dtype)
        mixing, exponential = -jnp.log(uniform)
        rate = (
            mixing * weights**2 / (1 + (weights / state.local_scale) ** 2)
            + squares / state.global_scale**2
        )
        local_variance = rate / exponential

    shapes = jnp.array([1, (squares.size + 1) / 2], squares.dtype)
    mixing, gamma = draw_gamma(global_key, shapes)
    rate = mixing / (prior.global_scale**-2 + state.global_scale**-2)
    rate += (squares / local_variance).sum()
    return replace(state, local_scale=jnp.sqrt(local_variance), global_scale=jnp.sqrt(rate / gamma))


class GlobalTuning(NamedTuple):
    reference: Float[Array, ""]
    """τ₀, a typical τ. It must not follow τ itself, or the move would not be reversible."""
    step: DualAveragingState


def init_tuning(global_scale: Float[Array, ""], size: int) -> GlobalTuning:
    return GlobalTuning(global_scale, step_size.start(jnp.full_like(global_scale, 3 * size**-0.5)))


def adapt(tuning: GlobalTuning, global_scale: Array, acceptance: Array) -> GlobalTuning:
    reference = tuning.reference**0.95 * global_scale**0.05
    return GlobalTuning(reference, step_size.update(tuning.step, acceptance, ACCEPTANCE))


def rescale_with_coefficients(
    key: PRNGKeyArray, data: Regression, prior: Prior, state: State
) -> tuple[State, Float[Array, ""]]:
    """Metropolis steps τ → cτ, β → c^w β, with w one where the prior outweighs the data.

    Elsewhere w is a half or zero. With so few values, the density of c needs only a few sums.
    Returns the acceptance rate too.
    """
    tuning: GlobalTuning = state.tuning.shrinkage
    size = state.local_scale.shape[1]
    shrunk, powers = state.coefficients[:, :size], jnp.array([0, 0.5, 1], state.global_scale.dtype)
    signal = (tuning.reference * state.local_scale) ** 2 * data.data_precision()[:, :size]
    share = jnp.round(2 / (1 + signal)) / 2
    groups = jnp.where(share[None] == powers[:, None, None], shrunk[None], 0)
    squares = ((groups / state.local_scale[None]) ** 2).sum(axis=(1, 2))
    slopes = (groups[1:] * data.gradient(state.coefficients)[None, :, :size]).sum(axis=(1, 2))
    curvature, jacobian = data.curvature_along(groups[1:]), (share - 1).sum()

    def log_density(log_factor: Array) -> Array:
        factors, scale = jnp.exp(powers * log_factor), state.global_scale * jnp.exp(log_factor)
        change = factors[1:] - 1
        fit = (change * (slopes - (curvature * change[None, :]).sum(axis=1) / 2)).sum()
        normal = jacobian * log_factor - (squares * factors**2).sum() / scale**2 / 2
        return fit + normal + log_half_cauchy(scale / prior.global_scale)

    step = step_size.current(tuning.step)
    log_factor, acceptance = random_walk(key, log_density, step, _STEPS)
    half = jnp.exp(log_factor / 2)
    factors = jnp.where(share == 1, half**2, jnp.where(share > 0, half, 1))
    coefficients = state.coefficients.at[:, :size].multiply(factors)
    scale = state.global_scale * half**2
    return replace(state, coefficients=coefficients, global_scale=scale), acceptance


def rescale_against_locals(
    key: PRNGKeyArray, prior: Prior, state: State, weights: Weights = 1.0
) -> State:
    """Metropolis steps on τ with every τλ held fixed, which only the half-Cauchy priors notice."""

    def log_density(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        locals_ = log_half_cauchy(state.local_scale / weights / factor)
        return locals_ + log_half_cauchy(state.global_scale * factor / prior.global_scale)

    step = jnp.full_like(state.global_scale, 3.4 * (state.local_scale.size + 1) ** -0.5)
    factor = jnp.exp(random_walk(key, log_density, step, _STEPS)[0])
    return replace(
        state, local_scale=state.local_scale / factor, global_scale=state.global_scale * factor
    )


def draw_own_scale(key: PRNGKeyArray, prior: Prior, state: State, weights: Array) -> State:
    """Metropolis steps on the own lags' factor: with their λ in proportion, and then with them held."""
    assert state.own_scale is not None
    n, size = state.local_scale.shape
    own = np.tile(np.eye(n, dtype=bool), size // n) & ~prior.restricted(n, size // n)
    deviation, count = state.global_scale * state.local_scale, max(int(own.sum()), 1)
    squares, first = ((state.coefficients[:, :size] / deviation)[own] ** 2).sum(), state.own_scale

    def carrying(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        return log_half_cauchy(first * factor) - own.sum() * log_factor - squares / factor**2 / 2

    keys, step = randomness.split(key), jnp.full_like(squares, count**-0.5)
    carried = jnp.exp(random_walk(keys[0], carrying, 1.7 * step, 2 * _STEPS)[0])

    def holding(log_factor: Array) -> Array:
        locals_ = (state.local_scale / weights)[own] / jnp.exp(log_factor)
        return log_half_cauchy(locals_) + log_half_cauchy(first * carried * jnp.exp(log_factor))

    held = jnp.exp(random_walk(keys[1], holding, 3.4 * step, 2 * _STEPS)[0])
    local_scale = jnp.where(own, carried * state.local_scale, state.local_scale)
    return replace(state, local_scale=local_scale, own_scale=first * carried * held)
