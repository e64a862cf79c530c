"""The global scale τ: its conditional draw, and two moves that free it."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from blackjax.optimizers.dual_averaging import DualAveragingState
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.gibbs.gamma import draw_gamma
from protovar_jax.gibbs.metropolis import ACCEPTANCE, log_half_cauchy, random_walk
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import step_size

if TYPE_CHECKING:
    from protovar_jax.gibbs.prior import Prior
    from protovar_jax.gibbs.regression import Regression

_STEPS = 3


def draw_global(key: PRNGKeyArray, prior: "Prior", state: State) -> State:
    """A half-Cauchy τ, through the inverse-gamma mixture of Makalic and Schmidt (2016)."""
    squares = (state.lag_coefficients / state.local_scale) ** 2 / 2
    mixing, gamma = draw_gamma(key, jnp.array([1, (squares.size + 1) / 2], squares.dtype))
    rate = mixing / (prior.global_scale**-2 + state.global_scale**-2) + squares.sum()
    return replace(state, global_scale=jnp.sqrt(rate / gamma))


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
    key: PRNGKeyArray, data: "Regression", prior: "Prior", state: State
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


def rescale_against_locals(key: PRNGKeyArray, prior: "Prior", panel: Panel, state: State) -> State:
    """Metropolis steps on τ with every τλ held fixed, which only the half-Cauchy priors notice."""
    weights = prior.local_units(panel, state)

    def log_density(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        locals_ = log_half_cauchy(state.local_scale / weights / factor)
        return locals_ + log_half_cauchy(state.global_scale * factor / prior.global_scale)

    step = jnp.full_like(state.global_scale, 3.4 * (state.local_scale.size + 1) ** -0.5)
    factor = jnp.exp(random_walk(key, log_density, step, _STEPS)[0])
    return replace(
        state, local_scale=state.local_scale / factor, global_scale=state.global_scale * factor
    )
