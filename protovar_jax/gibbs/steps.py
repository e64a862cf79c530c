"""The sweep's conditional draws, each from a state to the next. ``sweep.py`` puts them in order."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.gibbs import coefficients, ties
from protovar_jax.gibbs.covariance import whitener
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves.pairs import Pairs
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.regression import Regression
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import TruncatedInfo
from protovar_jax.truncated.narrow import step_around_narrow

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Sweep

# With pair moves on, an equation's joint draw covers only this many leading coefficients.
_JOINT_COEFFICIENTS = 32

Errors = Float[Array, "series rows"]


def draw_tied_cells(key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
    """Those of which only sums are known. The other steps take the panel ``shifted`` to them."""
    if panel.tied_series is None:
        return state
    return replace(state, offset=ties.draw_offset(key, panel, sweep.prior, state))


def draw_latent(
    key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State
) -> tuple[State, TruncatedInfo]:
    """The binary, censored and missing cells, from their truncated normal."""
    latent, info = state.latent, TruncatedInfo()
    if panel.n_cells:
        target = latent_conditional(panel, sweep.prior, state)
        step = sweep.latent_sampler.step
        step = partial(step_around_narrow, step) if panel.bounded else step
        latent, info = step(key, target, latent, state.tuning.latent)
    return replace(state, latent=latent), jax.tree.map(jnp.asarray, info)


def draw_coefficients(
    key: PRNGKeyArray, sweep: "Sweep", panel: Panel, data: Regression, state: State
) -> State:
    """Equation by equation. ``data`` and ``state`` are in deviations from the prior mean."""
    block = None
    if sweep.moves.pairs and Pairs().applies(sweep, panel):
        block = _JOINT_COEFFICIENTS + state.coefficients.shape[1] - panel.n_lagged - 1
    variance = coefficients.prior_variance(sweep.prior, state)
    drawn = coefficients.draw_coefficients(key, data, state.coefficients, variance, block)
    return replace(state, coefficients=drawn)


def draw_covariance(
    key: PRNGKeyArray, sweep: "Sweep", panel: Panel, errors: Errors, state: State
) -> tuple[State, Float[Array, ""]]:
    """Σ, and the step's acceptance rate."""
    dummies = sweep.prior.dummy_errors(panel, state.coefficients)
    errors = jnp.hstack([errors * state.weights, dummies])
    scatter, rows = errors @ errors.T, panel.real_periods - panel.lags + dummies.shape[1]
    if (added := sweep.volatility.added_scatter(panel, state)) is not None:
        scatter += jnp.diag(added)
    units = sweep.prior.covariance_units(panel)
    units = jnp.outer(units, units)
    covariance, acceptance = sweep.covariance_step.step(
        key, state.covariance / units, scatter / units, rows, panel.binary, state.tuning.covariance
    )
    return replace(state, covariance=covariance * units), acceptance


def draw_volatility(
    key: PRNGKeyArray, sweep: "Sweep", panel: Panel, errors: Errors, state: State
) -> tuple[State, Float[Array, " rows"]]:
    """The factors on Σ and their parameters. Also gives each period's ε'Σ⁻¹ε."""
    distance = ((whitener(state.covariance) @ errors) ** 2).sum(axis=0)
    given = errors if sweep.volatility.by_series else distance
    state = sweep.volatility.step(key, panel, panel.by_row(given, 0), state)
    # An infinite factor on Σ is what gives a padding period no weight anywhere.
    return replace(state, outlier_scale=panel.by_row(state.outlier_scale, jnp.inf)), distance
