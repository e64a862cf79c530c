"""A move on a binary series' equation that takes its latent path along.

The signs of a path say little about its equation, but the path itself says a great deal, so drawing
each given the other crawls. This move changes the equation's leading coefficients and its slopes γ
on the other errors, and shifts the path by the change in its conditional mean. Cells that are often
near zero are held back, or the first of them to change sign would stop the move.

For the length of the move the innovation variance is free, as in the expanded prior, and the path z
follows h(L) z = b'x + γ'w + σ η. Here w is the other series net of every term that is not a lag of z.
With h and σ fixed, (z, b, γ) is jointly normal, up to the few factors in ``_log_correction``.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.binary_scale import carried_scales, change_units
from protovar_jax.gibbs.coefficients import prior_variance
from protovar_jax.gibbs.covariance import invert, whitener
from protovar_jax.gibbs.latent import gather_ahead, lag_polynomial, weights_ahead
from protovar_jax.gibbs.metropolis import log_half_cauchy
from protovar_jax.gibbs.panel import Panel, residuals
from protovar_jax.gibbs.state import Prior, State
from protovar_jax.linalg import row_factor
from protovar_jax.linalg.loops import tight_loop
from protovar_jax.truncated import randomness

_LAG_COEFFICIENTS = 23
# A cell's hold, in multiples of its own precision, falls off with its distance from zero.
_HOLD_AT_ZERO, _HOLD_RANGE, _HOLD_INITIAL = 24.0, 0.25, 100.0
_MEMORY = 500


class BinaryTuning(NamedTuple):
    hold: Float[Array, "binary periods"]
    """A running mean over warm-up. Any fixed values would leave the move exact."""
    updates: Float[Array, ""]


def init_tuning(panel: Panel, latent: Float[Array, " cells"]) -> BinaryTuning:
    hold = _HOLD_AT_ZERO * jnp.exp(-jnp.abs(latent) / _HOLD_RANGE) * jnp.abs(_signs(panel))
    hold = jnp.where(panel.cell_period < panel.lags, _HOLD_INITIAL, hold)
    return BinaryTuning(hold[panel.binary_cells], jnp.ones((), latent.dtype))


def adapt(tuning: BinaryTuning, panel: Panel, latent: Float[Array, " cells"]) -> BinaryTuning:
    rate = jnp.maximum(2 / (tuning.updates + 2), 1 / _MEMORY)
    hold = tuning.hold + rate * (init_tuning(panel, latent).hold - tuning.hold)
    return BinaryTuning(hold, tuning.updates + 1)


def move_binary_equations(key: PRNGKeyArray, panel: Panel, prior: Prior, state: State) -> State:
    """Apply the move to each binary series in turn."""

    def move(state: State, inputs: tuple[Array, ...]) -> tuple[State, None]:
        return _move(panel, prior, state, *inputs), None

    keys = randomness.split(key, len(panel.binary))
    inputs = (keys, jnp.array(panel.binary), panel.binary_cells, state.tuning.binary.hold)
    return lax.scan(move, state, inputs)[0]


def _signs(panel: Panel) -> Float[Array, " cells"]:
    """1 where a cell must be positive, -1 where it must be negative, and 0 where it is free."""
    return (panel.lower == 0).astype(panel.lower.dtype) - (panel.upper == 0).astype(
        panel.lower.dtype
    )


class _Lines(NamedTuple):
    """Directions along which the normal part is N(0, 1) and independent, and our place on each."""

    parameters: Float[Array, "lines parameters"]
    path: Float[Array, "lines periods"]
    place: Float[Array, " lines"]


class _Remainder(NamedTuple):
    """What the factors outside the normal part need."""

    signs: Float[Array, " periods"]
    carried: Float[Array, " scales"]
    slope_covariance: Float[Array, "slopes slopes"]
    slope_linear: Float[Array, " slopes"]
    fixed_variance: Float[Array, ""]
    """With the two above, the innovation variance as a quadratic in the slopes that move."""


def _move(
    panel: Panel, prior: Prior, state: State, key: Array, series: Array, cells: Array, hold: Array
) -> State:
    n, lags = panel.n_series, panel.lags
    own = jnp.arange(lags) * n + series
    sloped = np.array([i for i in range(n) if i not in panel.binary], int)
    variance = prior_variance(prior, state)[series]
    ranked = variance.at[own].set(-1).at[-1].set(jnp.inf).astype(jnp.float32)
    chosen = lax.top_k(ranked, 1 + min(_LAG_COEFFICIENTS, (n - 1) * lags))[1]

    precision = invert(state.covariance)
    slopes = (-precision[series] / precision[series, series]).at[series].set(0)
    start = jnp.concatenate([state.coefficients[series, chosen], slopes[sloped]])
    lines = _find_lines(panel, state, precision, series, chosen, sloped, variance, start, hold)

    fixed = slopes.at[sloped].set(0)
    remainder = _Remainder(
        signs=_signs(panel)[cells],
        carried=carried_scales(state, series, lags),
        slope_covariance=state.covariance[np.ix_(sloped, sloped)],
        slope_linear=2 * state.covariance[sloped] @ fixed,
        fixed_variance=fixed @ state.covariance @ fixed + 1 / precision[series, series],
    )
    uniform = randomness.open_uniform(key, (len(start), 3), start.dtype)
    path, end = tight_loop(
        lambda *arguments: _walk(prior, lags, *arguments),
        *(state.latent[cells], start, lines, remainder, uniform),
        longest=max(panel.n_periods, len(remainder.carried)),
    )

    change = (end - start)[len(chosen) :]
    row = state.coefficients[series].at[chosen].set(end[: len(chosen)])
    row = row.at[own].add(change @ state.coefficients[sloped][:, own])
    factor = lax.rsqrt(_innovation_variance(remainder, end))
    cross = (factor * state.covariance @ slopes.at[sloped].add(change)).at[series].set(1)
    state = replace(
        state,
        latent=state.latent.at[cells].set(path),
        coefficients=state.coefficients.at[series].set(row),
        covariance=state.covariance.at[series].set(cross).at[:, series].set(cross),
    )
    return change_units(panel, state, series, factor)


def _find_lines(
    panel: Panel,
    state: State,
    precision: Array,
    series: Int[Array, ""],
    chosen: Int[Array, " coefficients"],
    sloped: np.ndarray,
    variance: Float[Array, " regressors"],
    start: Float[Array, " parameters"],
    hold: Float[Array, " periods"],
) -> _Lines:
    """The directions depend only on what the move leaves alone, which makes it reversible."""
    n, lags, rows = panel.n_series, panel.lags, len(state.outlier_scale)
    own = jnp.arange(lags) * n + series
    values = panel.complete(state.latent)
    errors = residuals(values, state.coefficients)
    weights, noise_precision = 1 / state.outlier_scale, precision[series, series]

    def regressor(index: Array) -> Array:
        lagged = lax.dynamic_slice_in_dim(values[index % n], lags - 1 - index // n, rows)
        return jnp.where(index == n * lags, 1, lagged)

    loadings = state.coefficients[sloped][:, own]
    net = errors[sloped] + loadings @ jax.vmap(regressor)(own)
    design = jnp.concatenate([jax.vmap(regressor)(chosen), net])
    weighted = design * weights[None, :]

    # The parameters' own curvature and gradient. The intercept's prior is in the correction, and a
    # slope moves the own-lag coefficients with it, since h stays put.
    prior = jnp.concatenate([jnp.zeros(1, start.dtype), 1 / variance[chosen[1:]]])
    prior = jnp.append(prior, jnp.full(len(sloped), noise_precision))
    drag = jnp.pad(loadings, ((len(chosen), 0), (0, 0)))
    own_prior = drag / variance[own][None, :]
    curvature = noise_precision * (design @ weighted.T) + jnp.diag(prior) + own_prior @ drag.T
    gradient = prior * start + own_prior @ state.coefficients[series, own]
    gradient -= weighted @ (precision[series] @ errors)

    # The path's, and the coupling between the two.
    polynomial = lag_polynomial(state.coefficients)[:, :, series]
    response = precision @ polynomial
    products = polynomial.T @ response
    table = jnp.stack([jnp.pad(jnp.diagonal(products, -d), (d, 0)) for d in range(lags + 1)])
    bands = table @ weights_ahead(state.outlier_scale, lags).T
    path_gradient = gather_ahead(response.T @ errors * weights[None, :])
    padded = jnp.pad(weighted, ((0, 0), (lags, lags)))
    coupling = sum(response[series, m] * padded[:, m : m + rows + lags] for m in range(lags + 1))

    held = hold * bands[0] + jnp.where(bands[0] > 0, 0, 1)
    shift = tight_loop(
        lambda bands, right: row_factor.solve(row_factor.factorise(bands), right.T).T,
        *(bands.at[0].add(held), coupling),
    )
    root = whitener(curvature - shift @ (coupling + held[None, :] * shift).T)
    return _Lines(root, root @ shift, root @ (gradient + shift @ path_gradient))


def _innovation_variance(remainder: _Remainder, parameters: Array) -> Float[Array, ""]:
    slopes = parameters[len(parameters) - len(remainder.slope_linear) :]
    moving = slopes @ (remainder.slope_covariance @ slopes + remainder.slope_linear)
    return remainder.fixed_variance + moving


def _log_correction(
    prior: Prior, lags: int, remainder: _Remainder, path: Array, parameters: Array
) -> Float[Array, ""]:
    """The priors that are stated for a unit innovation variance, at the present variance."""
    variance = _innovation_variance(remainder, parameters)
    squares = parameters[0] ** 2 / prior.intercept_variance
    squares += (path[:lags] ** 2).sum() / prior.initial_variance
    normal = -((1 + lags) * jnp.log(variance) + squares / variance) / 2
    return normal + log_half_cauchy(remainder.carried * lax.rsqrt(variance))


def _walk(
    prior: Prior,
    lags: int,
    path: Array,
    parameters: Array,
    lines: _Lines,
    remainder: _Remainder,
    uniform: Array,
) -> tuple[Array, Array]:
    """On each line, a slice step on the normal within the walls, then a Metropolis correction."""

    def step(current: tuple[Array, ...], inputs: tuple[_Lines, Array]) -> tuple[tuple, None]:
        path, parameters, correction = current
        line, (height, position, level) = inputs
        radius = jnp.sqrt(line.place**2 - 2 * jnp.log(height))
        to_wall, outward = -path / line.path, remainder.signs * line.path
        low = jnp.maximum(jnp.where(outward > 0, to_wall, -jnp.inf).max(), -line.place - radius)
        high = jnp.minimum(jnp.where(outward < 0, to_wall, jnp.inf).min(), -line.place + radius)
        length = low + position * (high - low)
        path, parameters = path + length * line.path, parameters + length * line.parameters
        proposed = (path, parameters, _log_correction(prior, lags, remainder, path, parameters))
        accept = (jnp.log(level) < proposed[2] - correction) & (remainder.signs * path >= 0).all()
        return tuple(jnp.where(accept, *both) for both in zip(proposed, current, strict=True)), None

    start = (path, parameters, _log_correction(prior, lags, remainder, path, parameters))
    (path, parameters, _), _ = lax.scan(step, start, (lines, uniform))
    return path, parameters
