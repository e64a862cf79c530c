"""Trades between a hump in the log volatility and outliers.

Either can explain a few large errors, and little weight lies between the two. Series whose errors
are closely correlated can trade only together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.covariance import invert
from protovar_jax.gibbs.moves.relevance import correlation
from protovar_jax.gibbs.moves.switching import choose
from protovar_jax.gibbs.volatility.outliers import Outliers
from protovar_jax.gibbs.volatility.series_paths import Sums, centred
from protovar_jax.gibbs.volatility.series_turns import Fit, Given, Moving
from protovar_jax.linalg.loops import turns
from protovar_jax.truncated import randomness

# So many trades go with two series: on a CPU, and on an accelerator, which pays for each launch.
_TRADES = 3, 1
# At most so many series take part in one.
_GROUP = 4
# A series is chosen by its errors' kurtosis, up to this one.
_KURTOSIS = 100
# A hump has so many heights to choose from. Its top reaches at most so far to either side.
_HEIGHTS, _REACH = 6, 3


class _Trade(NamedTuple):
    """It depends on nothing that any trade changes."""

    group: Int[Array, " group"]
    """Among the moving series."""
    joins: Bool[Array, " group"]
    hump: Float[Array, " rows"]
    start: Int[Array, ""]
    """The first of the periods whose outliers are summed out."""
    heights: Float[Array, " heights"]
    level: Float[Array, ""]


def trade_humps(key: PRNGKeyArray, given: Given, moving: Moving, outliers: Outliers) -> Moving:
    """Raise or lower some paths around a large error, with the outliers there summed out.

    The heights are evenly spaced, and the present one has a random place among them. So to draw one
    by its weight is a Gibbs step. In a period where a group's factors differ, they stay.
    """
    (rows, count), columns = moving.paths.shape, jnp.asarray(given.columns)
    on_cpu, elsewhere = (each * -(-count // 2) for each in _TRADES)
    keys, width = randomness.split(key, on_cpu + 1), min(2 * _REACH + 3, rows)
    trades = _plan(keys[-1], given, moving, on_cpu, width)

    def step(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (paths, factors, standard), key = carry, keys[turn]
        group, joins, hump, start, heights, level = (each[turn] for each in trades)
        path, factor, at, joined = paths[group], factors[group], columns[group], joins[:, None]
        real, offset = given.real[:, group[0]], jnp.arange(rows) - start
        free = (
            (offset >= 0)
            & (offset < width)
            & (real > 0)
            & (~joined | (factor == factor[:1])).all(0)
        )

        weight = joined * jnp.exp(-path / 2) * lax.rsqrt(jnp.where(free[None, :], 1, factor))
        own, within = given.errors[at] * weight, given.precision[at][:, at] * joins[None, :]
        floors = (jnp.diag(within) * given.floors[at]) @ weight**2 * given.sample
        rest = jnp.ones(len(standard), bool).at[at].set(~joins, unique_indices=True)
        others = jnp.where(rest[None, :], given.precision[at], 0) @ standard
        fit = Fit((own * (within @ own)).sum(axis=0) + floors, (own * others).sum(axis=0))

        def top(row: Array) -> Array:
            return lax.dynamic_slice_in_dim(row, start, width, axis=-1)

        phi, sigma = (each[group] for each in moving.law)
        cross, square = (
            (joins * Sums.of(each, hump[:, None], real[:, None]).form(phi) / sigma**2).sum()
            for each in (path.T, hump[:, None])
        )
        change = jnp.exp(-heights[:, None] * hump[None, :] / 2)
        held = Fit(*(jnp.where(free, 0, part)[None, :] for part in fit))
        near = Fit(*(top(part)[None, :] for part in fit)).weighted(top(change))
        # One factor for the whole group has the prior odds of all of theirs.
        size, each = joins.sum(dtype=hump.dtype), jnp.log(1.0 * len(outliers.grid))
        rate = jax.nn.sigmoid(jnp.where(joins, logit(moving.rates[group]) - each, 0).sum() + each)
        summed = outliers.log_marginal(near.square, size, rate, near.pull)
        log_weight = held.total(change) + jnp.where(top(free)[None, :], summed, 0).sum(axis=1)
        log_weight -= heights * (cross + heights * square / 2)

        chosen = choose(jnp.exp(log_weight - log_weight.max()), level)
        drawn = outliers.draw_scales(key, near.square[chosen], size, rate, near.pull[chosen])
        drawn = lax.dynamic_update_slice_in_dim(jnp.ones_like(hump), drawn, start, 0)
        factor = jnp.where(joined & free[None, :], drawn[None, :], factor)
        path += joined * heights[chosen] * hump[None, :]
        errors = given.errors[at] * jnp.exp(-path / 2) * lax.rsqrt(factor)
        return (
            paths.at[group].set(path, unique_indices=True),
            factors.at[group].set(factor, unique_indices=True),
            standard.at[at].set(errors, unique_indices=True),
        )

    start = (moving.paths.T, moving.factors.T, given.standardised(moving.paths, moving.factors))
    paths, factors, _ = lax.fori_loop(0, turns(on_cpu, elsewhere), step, start)
    return moving._replace(paths=paths.T, factors=factors.T)


def _plan(key: PRNGKeyArray, given: Given, moving: Moving, trades: int, width: int) -> _Trade:
    """Each is about a large error of one series, with those most correlated with it."""
    (phi, sigma), (rows, count) = moving.law, moving.paths.shape
    which, tie, where, before, after, spacing, place, level = randomness.open_uniform(
        key, (8, trades), phi.dtype
    )
    errors = given.errors[given.columns].T
    squares = given.real * errors**2
    shares = squares / jnp.maximum(squares.sum(axis=0, keepdims=True), jnp.finfo(phi.dtype).tiny)
    kurtosis = jnp.clip(given.real.sum(axis=0) * (shares**2).sum(axis=0), 1, _KURTOSIS)
    seed, among = choose(kurtosis, which), jnp.ix_(given.columns, given.columns)
    covariance, real, spans = invert(given.precision)[among], given.real[:, seed], given.real.sum(0)
    ties = jnp.abs(correlation(covariance)) + jnp.eye(count, dtype=phi.dtype)
    ties = jnp.where(spans[seed, None] == spans[None, :], ties[seed], 0)
    ties, group = lax.top_k(ties.astype(jnp.float32), min(_GROUP, count))
    joins = ties > 0.3 + tie[:, None]

    # The flanks are those of the paths' regression on their height at the top.
    information = (jnp.eye(count, dtype=phi.dtype) + given.precision[among] * covariance) / 4
    pairs = joins[:, :, None] & joins[:, None, :]
    pinned = (pairs * information[group[:, :, None], group[:, None, :]]).sum(axis=(1, 2))
    stiffness = joins / sigma[group] ** 2
    decay = jnp.sqrt((pinned + (stiffness * (1 - phi[group]) ** 2).sum(1)) / stiffness.sum(1))
    # An error is large by what the nearest series that stays out leaves of it.
    other = jnp.take_along_axis(group, joins.argmin(axis=1, keepdims=True), axis=1)[:, 0]
    slope = jnp.where(joins.all(axis=1), 0, covariance[seed, other] / covariance[other, other])
    large = real * jnp.abs(errors[:, seed] - slope[None, :] * errors[:, other]) ** 3
    peak = jax.vmap(choose)(large.T, where)
    apart = (jnp.arange(rows)[:, None] - peak[None, :]).astype(phi.dtype)
    left, right = (jnp.floor((_REACH + 1) * each**2)[None, :] for each in (before, after))
    flank = jnp.maximum(jnp.maximum(-left - apart, apart - right), 0)
    humps = centred(jnp.exp(-decay[None, :] * flank), real)

    steps = jnp.arange(_HEIGHTS, dtype=phi.dtype)[None, :] - jnp.floor(_HEIGHTS * place)[:, None]
    starts = jnp.clip(peak - width // 2, 0, rows - width)
    return _Trade(group, joins, humps.T, starts, steps * (0.3 + 0.6 * spacing)[:, None], level)
