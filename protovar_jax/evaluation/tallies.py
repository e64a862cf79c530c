"""Running totals of an origin's predictive draws, kept on the device in place of the draws.

Means, ranks and log scores are plain sums. Quantiles and the CRPS come from a histogram, and Monte
Carlo errors from the means of consecutive groups of draws. ``summaries`` reads them on the host.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Bool, Float, Int

from protovar_jax.evaluation.outlooks import Layout, Scoring
from protovar_jax.evaluation.predictive import CERTAIN, Predicted

BINS, GROUPS = 512, 100
# A bin is some 5% as wide as it is far from the centre. Beyond about so many factors of e the bins
# grow faster, so that every number has one.
_REACH = 12
# The log odds of a probability that is zero or one in floating point.
_CERTAIN_ODDS = 40
# The error of the CRPS measures each draw against these quantiles, in place of all other draws.
_MARKS = (np.arange(8) + 0.5) / 8


class Tally(NamedTuple):
    """The columns are the series, and then the censored ones again without their bounds."""

    centre: Float[Array, "horizons series"]
    """Of the histogram: the median of the first draws. A probability's is in log odds."""
    yardstick: Float[Array, "2 watched"]
    """The median and the mean deviation of the first draws of each diagnosed quantity."""
    histogram: Int[Array, "horizons series bins"]
    """Of the paths, before any bounds."""
    groups: Float[Array, "2 horizons columns groups"]
    """Each group's sum of the draws' means, and of their parts in the CRPS."""
    watched: Float[Array, "2 watched groups"]
    """Each group's sum of the diagnosed quantities, and of their squares."""
    totals: Float[Array, "horizons columns 3"]
    """Over draws: the share of paths below the outcome, not above it, and their mean square."""
    log_density: Float[Array, "horizons columns"]
    """The log of the sum of the outcome's densities."""
    chances: Float[Array, "horizons events"]


def empty(layout: Layout, scoring: Scoring, draws: Predicted, count: Int[Array, ""]) -> Tally:
    """A tally of no draws, on the scale of the first ``count`` of these."""
    real = jnp.arange(len(draws.past)) < count
    paths, watched = _paths(draws), _watched(scoring, draws)
    centre = _median(unlinked(jnp, layout, paths), real)
    middle = _median(watched[..., None], real)
    deviation = jnp.abs(watched - middle[:, None]).mean(axis=-1, where=real)
    shape = scoring.targets[:, layout.columns].shape
    return Tally(
        centre,
        jnp.stack([middle, deviation + 1e-9 * jnp.abs(middle) + 1e-100]),
        jnp.zeros((*centre.shape, BINS), jnp.int32),
        jnp.zeros((2, *shape, GROUPS), float),
        jnp.zeros((2, len(middle), GROUPS), float),
        jnp.zeros((*shape, 3), float),
        jnp.full(shape, -jnp.inf, float),
        jnp.zeros(draws.chances.shape[1:], float),
    )


def add(
    layout: Layout, scoring: Scoring, tally: Tally, draws: Predicted, groups: Int[Array, " draws"]
) -> Tally:
    """With the draws whose group is not negative. Their leaves have one more axis in front."""
    real, paths, binary = groups >= 0, _paths(draws), list(layout.binary)
    member = (groups[:, None] == jnp.arange(GROUPS)).astype(float)
    horizon, series, *_ = np.indices(paths.shape, sparse=True)
    bins = _bins(layout, scoring, tally.centre, paths)
    histogram = tally.histogram.at[horizon, series, bins].add(
        real[:, None].astype(jnp.int32), mode="promise_in_bounds", wrap_negative_indices=False
    )

    passed = histogram.cumsum(axis=-1)[..., None, :]
    places = (passed < passed[..., -1:] * _MARKS[:, None]).sum(axis=-1) + 0.5
    marks = values_at(jnp, layout, scoring, tally.centre, places)
    values, marks = bounded(jnp, layout, scoring, paths), bounded(jnp, layout, scoring, marks)
    targets = scoring.targets[:, layout.columns, None, None]
    # As pinball losses, the distances to the marks hardly drift while the marks settle.
    gaps = (values - marks[..., k, None, None] for k in range(len(_MARKS)))
    apart = 2 * sum(gap * (share - (gap < 0)) for gap, share in zip(gaps, _MARKS, strict=True))
    chances = jnp.moveaxis(draws.chances, 0, -1)
    means = values.mean(axis=-1).at[:, binary].set(chances[:, : len(binary)])
    influences = (jnp.abs(values - targets) - apart / len(_MARKS)).mean(axis=-1)

    squares = (values - tally.centre[:, layout.columns, None, None]) ** 2
    totals = jnp.stack([values < targets, values <= targets, squares], axis=2)
    # No single wild draw decides the diagnostics, as ranks would ensure if all draws were at hand.
    middle, deviation = tally.yardstick[..., None]
    tamed = jnp.arcsinh((_watched(scoring, draws) - middle) / (3 * deviation))
    densities = logsumexp(
        _log_densities(layout, scoring, draws), (0, 1), where=real[:, None, None, None]
    )
    return tally._replace(
        histogram=histogram,
        groups=tally.groups + jnp.stack([means, influences]) @ member,
        watched=tally.watched + jnp.stack([tamed, tamed**2]) @ member,
        totals=tally.totals + totals.sum(axis=(-2, -1), where=real[:, None]) / paths.shape[-1],
        log_density=jnp.logaddexp(tally.log_density, densities - np.log(layout.pairs)),
        chances=tally.chances + chances.sum(axis=-1, where=real),
    )


def group_of(draw: Int[np.ndarray, " some"], draws: int) -> Int[np.ndarray, " some"]:
    """The groups are consecutive, and differ in size by one draw at most."""
    return draw * min(draws, GROUPS) // draws


def bounded(xp: ModuleType, layout: Layout, scoring: Scoring, values: Any) -> Any:
    """From (horizons, series, ...) to (horizons, columns, ...)."""
    later = (..., *[None] * (values.ndim - 2))
    held = xp.clip(values, scoring.floor[later], scoring.ceiling[later])
    return xp.concatenate([held, values[:, list(layout.censored)]], axis=1)


def unlinked(xp: ModuleType, layout: Layout, values: Any) -> Any:
    """Probabilities as log odds. ``values`` is (horizons, series, ...)."""
    if not layout.binary:
        return values
    odds = xp.clip(xp.log(values / (1 - values)), -_CERTAIN_ODDS, _CERTAIN_ODDS)
    return xp.where(_is_binary(layout, values.ndim), odds, values)


def values_at(xp: ModuleType, layout: Layout, scoring: Scoring, centre: Any, places: Any) -> Any:
    """The values at (horizons, series, places) on the histogram's axis, where bin k starts at k."""
    distance = xp.sinh(_REACH * xp.arctanh(2 * places / BINS - 1))
    values = centre[..., None] + scoring.step[:, None] * distance
    return xp.where(_is_binary(layout, 3), (1 + xp.tanh(values / 2)) / 2, values)


def _bins(layout: Layout, scoring: Scoring, centre: Array, paths: Array) -> Array:
    distance = (unlinked(jnp, layout, paths) - centre[..., None, None]) / scoring.step[
        :, None, None
    ]
    places = BINS / 2 * (1 + jnp.tanh(jnp.arcsinh(distance) / _REACH))
    return jnp.clip(places.astype(jnp.int32), 0, BINS - 1)


def _is_binary(layout: Layout, dimensions: int) -> Bool[np.ndarray, "series ..."]:
    return np.isin(range(layout.series), layout.binary).reshape(-1, *[1] * (dimensions - 2))


def _paths(draws: Predicted) -> Float[Array, "horizons series draws paths"]:
    """A draw's paths share its past."""
    count, paths = draws.future.shape[:2]
    past = jnp.broadcast_to(draws.past[:, None], (count, paths, *draws.past.shape[1:]))
    return jnp.concatenate([past, draws.future], axis=2).transpose(2, 3, 0, 1)


def _watched(scoring: Scoring, draws: Predicted) -> Float[Array, "watched draws"]:
    """Some predictions of each draw's first path, and then some of its state."""
    first = jnp.clip(_paths(draws)[..., 0], scoring.floor[..., None], scoring.ceiling[..., None])
    return jnp.concatenate([first.reshape(-1, len(draws.past))[scoring.watched], draws.watched.T])


def _median(values: Float[Array, "*cases draws paths"], real: Bool[Array, " draws"]) -> Array:
    """One of the middle values of the real draws."""
    ordered = jnp.where(real[:, None], values, jnp.inf).reshape(*values.shape[:-2], -1).sort()
    return ordered[..., real.sum() * values.shape[-1] // 2]


def _log_densities(
    layout: Layout, scoring: Scoring, draws: Predicted
) -> Float[Array, "draws pairs horizons columns"]:
    """Of each outcome, or its log probability if it is a count or at a bound."""
    columns, censored = layout.columns, list(layout.censored)
    unbounded = jnp.stack([scoring.targets[:, censored]] * 2)
    centre, deviation = draws.centre[:, None, :, columns], draws.deviation[..., columns]
    lower, upper = jnp.concatenate([scoring.latent_targets, unbounded], axis=-1)
    logs = -(((lower - centre) / deviation) ** 2) / 2 - jnp.log(deviation * (2 * np.pi) ** 0.5)

    if lumpy := [*censored, *(column for column, _ in layout.counts)]:
        low, high = (((x - centre) / deviation)[..., lumpy] for x in (lower, upper))
        # The tail that is nearer keeps its accuracy.
        far, near = log_ndtr(
            jnp.where(low > -high, jnp.stack([-high, -low]), jnp.stack([low, high]))
        )
        mass = near + jnp.log(-jnp.expm1(far - near))
        logs = logs.at[..., lumpy].set(jnp.where((lower < upper)[:, lumpy], mass, logs[..., lumpy]))
    # A cell that was not integrated out has draws, and no density.
    return jnp.where(deviation > CERTAIN**0.5, logs, jnp.nan)
