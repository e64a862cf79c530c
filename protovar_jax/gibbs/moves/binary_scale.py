"""A move along the weakly identified scale of each binary or ordinal latent series."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.covariance import invert, prior_degrees
from protovar_jax.gibbs.metropolis import log_half_cauchy, random_walk
from protovar_jax.gibbs.moves.base import Move, Place
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import randomness

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Sweep

_STEPS = 6


class BinaryScale(Move):
    """See ``rescale_binary``."""

    place: ClassVar[Place] = "latent"

    def applies(self, sweep: "Sweep", panel: Panel) -> bool:
        return bool(panel.binary)

    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State, tuning: None
    ) -> State:
        return rescale_binary(key, panel, sweep.prior, state)


def carried_scales(
    scales: Float[Array, "series lagged"], series: Int[Array, ""]
) -> Float[Array, " scales"]:
    """The local scales that ``change_units`` multiplies, and the reciprocals of those it divides.

    A half-Cauchy and its reciprocal have one distribution, so the two kinds share a density.
    """
    n = len(scales)
    scales = scales.reshape(n, -1, n)
    others = jnp.arange(n - 1) + (jnp.arange(n - 1) >= series)
    return jnp.append(scales[series][:, others], 1 / scales[:, :, series][others])


def gap_squares(
    panel: Panel, state: State, series: Int[Array, ""]
) -> tuple[Array | int, Array | int]:
    """The sum of the squared gaps between a series' cut points, and their number."""
    if state.cuts is None:
        return 0, 0
    owners = np.array(panel.cut_series)
    below = jnp.where(np.r_[False, np.diff(owners) == 0], jnp.roll(state.cuts, 1), 0)
    own = series == jnp.asarray(owners)
    return jnp.where(own, (state.cuts - below) ** 2, 0).sum(), own.sum()


def change_units(
    panel: Panel, prior: Prior, state: State, series: Int[Array, ""], factor: Array
) -> State:
    """Multiply a series by ``factor`` in the path, cuts, coefficients and half-Cauchy λ, but not in Σ."""
    units = jnp.where(jnp.arange(panel.n_series) == series, factor, 1)
    lagged = units[:, None] / jnp.tile(units, panel.lags)[None, :]
    unshrunk = jnp.tile(units[:, None], (1, state.coefficients.shape[1] - panel.n_lagged))
    return replace(
        state,
        latent=state.latent * panel.by_cell(units[panel.cell_series], 1),
        coefficients=state.coefficients * jnp.hstack([lagged, unshrunk]),
        local_scale=state.local_scale * lagged if prior.scales.half_cauchy else state.local_scale,
        cuts=None if state.cuts is None else state.cuts * units[np.array(panel.cut_series)],
        long_run=None if state.long_run is None else state.long_run * units,
    )


def _carried_density(
    panel: Panel, prior: Prior, state: State, series: Int[Array, ""]
) -> Callable[[Array], Array]:
    """The log prior of what ``change_units`` does to the lags, as a function of its factor."""
    if prior.scales.half_cauchy:
        carried = carried_scales(state.local_scale / prior.local_units(panel, state), series)
        return lambda factor: log_half_cauchy(carried * factor)
    n, lags = panel.n_series, panel.lags
    standard = state.coefficients[:, : n * lags] / (state.global_scale * state.local_scale)
    squares = jnp.where(np.eye(n) > 0, 0, (standard**2).reshape(n, lags, n).sum(axis=1))
    multiplied, divided = squares[series].sum(), squares[:, series].sum()
    return lambda factor: -(multiplied * factor**2 + divided / factor**2) / 2


def rescale_binary(key: PRNGKeyArray, panel: Panel, prior: Prior, state: State) -> State:
    """Multiply a binary latent path by c, and change the rest so that only its innovations notice.

    Its cut points, and its equation's other terms than its own lags, are multiplied by c. The other
    equations' coefficients on it, and the slopes of the other errors on its error, are divided by
    c. Half-Cauchy local scales go with their coefficients.
    """
    n, lags, binary = panel.n_series, panel.lags, np.array(panel.binary)
    others = ~np.isin(np.arange(n), binary)

    def rescale(state: State, inputs: tuple[Array, Array]) -> tuple[State, None]:
        key, slot = inputs
        series = jnp.asarray(binary)[slot]
        values = panel.complete(state.latent)
        errors = values[binary, lags:] - panel.predictions(values, state.coefficients[binary])
        inverse_correlation = invert(state.covariance[np.ix_(binary, binary)])
        dummies = prior.dummy_errors(panel, state.coefficients)[binary]
        products = errors @ (errors[slot] / state.outlier_scale) + dummies @ dummies[slot]
        terms = inverse_correlation[slot] * products
        square = terms[slot] + (values[series, :lags] ** 2).sum() / prior.initial_variance
        unshrunk = state.coefficients[series, panel.n_lagged :]
        if state.long_run is not None:
            unshrunk = unshrunk.at[-1].set(state.long_run[series])
        gaps, cuts = gap_squares(panel, state, series)
        square += ((unshrunk**2).sum() + gaps) / prior.intercept_variance
        linear = terms.sum() - terms[slot]
        # With d integrated out, the prior of Σ has the factor (Σ⁻¹)_ii^(-ν/2).
        base = inverse_correlation[slot, slot]
        from_slopes = invert(state.covariance)[series, series] - base
        jacobian = panel.real_periods + len(unshrunk) + cuts - others.sum()
        carried = _carried_density(panel, prior, state, series)

        def log_density(log_factor: Array) -> Array:
            factor = jnp.exp(log_factor)
            local = carried(factor)
            covariance = -prior_degrees(n) / 2 * jnp.log(base + from_slopes / factor**2)
            fit = -square * factor**2 / 2 - linear * factor
            return fit + covariance + local + jacobian * log_factor

        step = jnp.asarray(1.5 * (1.0 * panel.real_periods) ** -0.5, values.dtype)
        factor = jnp.exp(random_walk(key, log_density, step, _STEPS)[0])

        # Shrinking the slopes on ε_i takes (1 - 1/c) S_i ε_i out of the other errors.
        slopes = jnp.where(others, state.covariance[:, binary] @ inverse_correlation[slot], 0)
        taken, column = (1 - 1 / factor) * slopes, state.covariance[series]
        cross = jnp.outer(taken, column - taken / 2)
        state = replace(state, covariance=state.covariance - (cross + cross.T))
        return change_units(panel, prior, state, series, factor), None

    inputs = (randomness.split(key, len(binary)), jnp.arange(len(binary)))
    return lax.scan(rescale, state, inputs)[0]
