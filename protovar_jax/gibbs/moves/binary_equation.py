"""A move on a binary or ordinal series' equation that takes its latent path along.

The signs of a path say little about its equation, but the path itself says a great deal, so drawing
each given the other crawls. This move changes the equation's leading coefficients and its slopes γ
on the other errors, and shifts the path by the change in its conditional mean. Cells that are often
near a wall are held back, or the first of them to reach it would stop the move.

For the length of the move the innovation variance is free, as in the expanded prior, and the path z
follows h(L) z = b'x + γ'w + σ η. Here w is the other series net of every term that is not a lag of z.
With h and σ fixed, (z, b, γ) is jointly normal, up to the few factors in ``_log_correction``.
Fixed local scales cannot follow a change of units, so under them the slopes stay, and the variance too.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.coefficients import prior_variance
from protovar_jax.gibbs.covariance import invert, whitener
from protovar_jax.gibbs.latent import path_conditional
from protovar_jax.gibbs.metropolis import log_half_cauchy
from protovar_jax.gibbs.moves.binary_scale import carried_scales, change_units, gap_squares
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.state import State
from protovar_jax.linalg import row_factor
from protovar_jax.linalg.loops import tight_loop
from protovar_jax.truncated import randomness

_LAG_COEFFICIENTS = 23
# A cell's hold, in multiples of its own precision, falls off with its distance from a wall.
_HOLD_AT_WALL, _HOLD_RANGE, _HOLD_INITIAL = 24.0, 0.25, 100.0
_MEMORY = 500


class BinaryTuning(NamedTuple):
    hold: Float[Array, "binary periods"]
    """A running mean over warm-up. Any fixed values would leave the move exact."""
    updates: Float[Array, ""]


def init_tuning(panel: Panel, state: State) -> BinaryTuning:
    lower, upper = panel.bounds(state.cuts)
    room = jnp.minimum(state.latent - lower, upper - state.latent)
    hold = _HOLD_AT_WALL * jnp.exp(-jnp.abs(room) / _HOLD_RANGE)
    hold = jnp.where(panel.cell_period < panel.lags, _HOLD_INITIAL, hold)
    return BinaryTuning(hold[panel.binary_cells], jnp.ones((), state.latent.dtype))


def adapt(tuning: BinaryTuning, panel: Panel, state: State) -> BinaryTuning:
    rate = jnp.maximum(2 / (tuning.updates + 2), 1 / _MEMORY)
    hold = tuning.hold + rate * (init_tuning(panel, state).hold - tuning.hold)
    return BinaryTuning(hold, tuning.updates + 1)


def move_binary_equations(key: PRNGKeyArray, panel: Panel, prior: Prior, state: State) -> State:
    """Apply the move to each binary series in turn."""

    def move(state: State, inputs: tuple[Array, ...]) -> tuple[State, None]:
        return _move(panel, prior, state, *inputs), None

    keys = randomness.split(key, len(panel.binary))
    inputs = (keys, jnp.array(panel.binary), panel.binary_cells, state.tuning.binary.hold)
    return lax.scan(move, state, inputs)[0]


class _Lines(NamedTuple):
    """Directions along which the normal part is N(0, 1) and independent, and our place on each."""

    parameters: Float[Array, "lines parameters"]
    path: Float[Array, "lines periods"]
    place: Float[Array, " lines"]


class _Remainder(NamedTuple):
    """What the factors outside the normal part need."""

    lower: Float[Array, " periods"]
    upper: Float[Array, " periods"]
    stand_in: Float[Array, " unshrunk"]
    """The precision that the normal part gives these coefficients, in place of their prior."""
    gap_squares: Float[Array, ""]
    gaps: Float[Array, ""]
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
    sloped = np.array([i for i in range(n) if i not in panel.binary and prior.free_locals], int)
    variance = prior_variance(prior, state)[series]
    ranked = variance[: n * lags].at[own].set(-1).astype(jnp.float32)
    leading = lax.top_k(ranked, min(_LAG_COEFFICIENTS, (n - 1) * lags))[1]
    chosen = jnp.append(jnp.arange(n * lags, len(variance), dtype=leading.dtype), leading)

    precision = invert(state.covariance)
    slopes = (-precision[series] / precision[series, series]).at[series].set(0)
    start = jnp.concatenate([state.coefficients[series, chosen], slopes[sloped]])
    # The normal part's prior on the parameters must scale with the units. That of the unshrunk ones
    # does not, so a stand-in keeps the directions finite where exogenous series are collinear.
    noise_precision = precision[series, series]
    stand_in = jnp.full(len(variance) - n * lags, noise_precision / prior.intercept_variance)
    stand_in = stand_in.at[-1].set(0)
    on_slopes = noise_precision * prior.covariance_units(panel)[sloped] ** 2
    weight = jnp.concatenate([stand_in, 1 / variance[leading], on_slopes])
    lines = _find_lines(panel, prior, state, precision, series, chosen, sloped, weight, start, hold)

    fixed = slopes.at[sloped].set(0)
    (lower, upper), (squares, gaps) = panel.bounds(state.cuts), gap_squares(panel, state, series)
    remainder = _Remainder(
        lower=lower[cells],
        upper=upper[cells],
        stand_in=stand_in,
        gap_squares=jnp.asarray(squares, start.dtype),
        gaps=jnp.asarray(gaps, start.dtype),
        carried=carried_scales(state, series, lags),
        slope_covariance=state.covariance[np.ix_(sloped, sloped)],
        slope_linear=2 * state.covariance[sloped] @ fixed,
        fixed_variance=fixed @ state.covariance @ fixed + 1 / noise_precision,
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
    return change_units(panel, prior, state, series, factor)


def _find_lines(
    panel: Panel,
    prior: Prior,
    state: State,
    precision: Array,
    series: Int[Array, ""],
    chosen: Int[Array, " coefficients"],
    sloped: np.ndarray,
    weight: Float[Array, " parameters"],
    start: Float[Array, " parameters"],
    hold: Float[Array, " periods"],
) -> _Lines:
    """The directions depend only on what the move leaves alone, which makes it reversible."""
    n, lags, rows = panel.n_series, panel.lags, len(state.outlier_scale)
    own = jnp.arange(lags) * n + series
    values = panel.complete(state.latent)
    errors = panel.residuals(values, state.coefficients)
    weights, noise_precision = 1 / state.outlier_scale, precision[series, series]

    def regressor(index: Array) -> Array:
        return lax.dynamic_slice_in_dim(values[index % n], lags - 1 - index // n, rows)

    loadings = state.coefficients[sloped][:, own]
    net = errors[sloped] + loadings @ jax.vmap(regressor)(own)
    unshrunk = panel.unshrunk()
    design = jnp.concatenate([unshrunk, jax.vmap(regressor)(chosen[len(unshrunk) :]), net])
    weighted = design * weights[None, :]

    # The parameters' own curvature and gradient. A slope moves the own-lag coefficients with it,
    # since h stays put.
    drag = jnp.pad(loadings, ((len(chosen), 0), (0, 0)))
    own_prior = drag / prior_variance(prior, state)[series, own][None, :]
    curvature = noise_precision * (design @ weighted.T) + jnp.diag(weight) + own_prior @ drag.T
    deviation = state.coefficients - prior.mean(state.coefficients)
    gradient = weight * start + own_prior @ deviation[series, own]
    gradient -= weighted @ (precision[series] @ errors)

    # The path's, and the coupling between the two.
    bands, path_gradient, response = path_conditional(state, series, lags, precision, errors)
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
    unshrunk = parameters[: len(remainder.stand_in)] ** 2
    squares = (unshrunk.sum() + remainder.gap_squares) / prior.intercept_variance
    squares += (path[:lags] ** 2).sum() / prior.initial_variance
    normal = (remainder.stand_in * unshrunk).sum() / 2
    normal -= ((len(unshrunk) + remainder.gaps + lags) * jnp.log(variance) + squares / variance) / 2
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
        rate = 1 / line.path
        to_lower, to_upper = (remainder.lower - path) * rate, (remainder.upper - path) * rate
        low = jnp.maximum(jnp.minimum(to_lower, to_upper).max(), -line.place - radius)
        high = jnp.minimum(jnp.maximum(to_lower, to_upper).min(), -line.place + radius)
        length = low + position * (high - low)
        path, parameters = path + length * line.path, parameters + length * line.parameters
        proposed = (path, parameters, _log_correction(prior, lags, remainder, path, parameters))
        inside = ((path >= remainder.lower) & (path <= remainder.upper)).all()
        accept = (jnp.log(level) < proposed[2] - correction) & inside
        return tuple(jnp.where(accept, *both) for both in zip(proposed, current, strict=True)), None

    start = (path, parameters, _log_correction(prior, lags, remainder, path, parameters))
    (path, parameters, _), _ = lax.scan(step, start, (lines, uniform))
    return path, parameters
