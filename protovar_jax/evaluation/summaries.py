"""An origin's tally in a few numbers, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from protovar_jax.evaluation import tallies
from protovar_jax.evaluation.outlooks import Layout, Scoring
from protovar_jax.evaluation.predictions import KNOTS, QUANTILES
from protovar_jax.evaluation.scores import brier_with_error, sorted_crps
from protovar_jax.evaluation.tallies import Tally
from protovar_jax.posterior.estimators import FEWEST_DRAWS, effective_size, split_rhat

# The CRPS is that of so many quantiles, which stand for all paths.
_POINTS = 256


class Summary(NamedTuple):
    """After the series come the censored ones again, as they would be without their bounds."""

    statistics: Float[np.ndarray, "horizons columns statistic"]
    errors: Float[np.ndarray, "horizons columns 2"]
    """The Monte Carlo errors of the mean and of the CRPS."""
    distribution: Float[np.ndarray, "horizons columns distribution"]
    unit: Float[np.ndarray, "horizons columns"]
    """In which a precision is stated: the predictive deviation, and one for a probability."""
    levels: Float[np.ndarray, "horizons levels"]
    diagnostics: Float[np.ndarray, "2 2"]
    """For the predictions and for the state, the largest R-hat and the least ESS."""
    finite: Bool[np.ndarray, ""]


@np.errstate(all="ignore")
def summarise(layout: Layout, scoring: Scoring, tally: Tally, draws: int) -> Summary:
    """Of a tally of so many draws."""
    targets = np.asarray(scoring.targets)[:, layout.columns]
    is_binary = np.isin(layout.columns, layout.binary)
    sizes = np.bincount(tallies.group_of(np.arange(draws), draws))
    groups, watched = (
        np.asarray(x)[..., : len(sizes)] / sizes for x in (tally.groups, tally.watched)
    )
    totals, chances = np.asarray(tally.totals) / draws, np.asarray(tally.chances) / draws

    mean = groups[0] @ sizes / draws
    # The CRPS's parts drift a little while the tally's marks settle, and are no sign of a stuck
    # chain. So the first are left out, and the rest are not split.
    early = np.clip(len(sizes) - FEWEST_DRAWS, 0, len(sizes) // 3)
    error = _error(groups[0])
    crps_error = _error(groups[1, ..., early:], parts=1) * np.sqrt(1 - early / len(sizes))
    squares = totals[..., 2] - (mean - tally.centre[:, layout.columns]) ** 2
    unit = np.where(is_binary, 1, np.sqrt(np.maximum(squares, 0)))
    quantiles, knots, points = (
        _quantiles(layout, scoring, tally, shares)
        for shares in (
            np.array(list(QUANTILES.values())),
            KNOTS,
            (np.arange(_POINTS) + 0.5) / _POINTS,
        )
    )
    brier, brier_error = brier_with_error(mean, error, targets)
    crps = np.where(is_binary, brier, sorted_crps(points, targets))

    log_scores = _with_discrete(layout, targets, tally.log_density - np.log(draws), chances)
    scores = np.where(
        np.isnan(targets)[..., None], np.nan, np.dstack([log_scores, totals[..., :2]])
    )
    kinds = np.split(watched, [len(scoring.watched)], axis=1)
    return Summary(
        statistics=np.dstack([mean, quantiles, crps]),
        errors=np.dstack([error, np.where(is_binary, brier_error, crps_error)]),
        distribution=np.dstack([scores, knots]),
        unit=unit,
        levels=chances[:, len(layout.binary) :],
        diagnostics=np.stack([_worst(kind[0], kind[1], draws) for kind in kinds]),
        finite=np.asarray((np.isfinite(mean + unit)[:, : layout.series] | ~scoring.wanted).all()),
    )


def _quantiles(
    layout: Layout, scoring: Scoring, tally: Tally, shares: Float[np.ndarray, " shares"]
) -> Float[np.ndarray, "horizons columns shares"]:
    """A bin's paths count as spread evenly over it."""
    counts: Int[np.ndarray, " all"] = np.asarray(tally.histogram).ravel()
    # Every histogram has the same total, so end to end they make one rising sequence.
    filled, cases = (
        np.flatnonzero(counts),
        np.arange(tally.centre.size).reshape(*tally.centre.shape, 1),
    )
    passed = counts[filled].cumsum()
    ranks = (cases + shares) * (passed[-1] // cases.size)
    at = np.searchsorted(passed, ranks)
    places = filled[at] % tallies.BINS + 1 - (passed[at] - ranks) / counts[filled[at]]
    values = tallies.values_at(
        np, layout, scoring, tally.centre, np.minimum(places, tallies.BINS - 0.5)
    )
    for column, _ in layout.counts:
        values[:, column] = np.maximum(values[:, column].round(), 0)
    for column, levels in layout.ordinal:
        nearest = np.abs(values[:, column, :, None] - levels).argmin(axis=-1)
        values[:, column] = np.take(levels, nearest)
    return tallies.bounded(np, layout, scoring, values)


def _with_discrete(
    layout: Layout,
    targets: Float[np.ndarray, "horizons columns"],
    log_scores: Float[np.ndarray, "horizons columns"],
    chances: Float[np.ndarray, "horizons events"],
) -> Float[np.ndarray, "horizons columns"]:
    """With the log probability of the outcome for each binary and ordinal series."""
    log_scores, first = np.array(log_scores), len(layout.binary)
    for one, column in zip(chances.T, layout.binary, strict=False):
        log_scores[:, column] = np.log(np.where(targets[:, column] == 1, one, 1 - one))
    for column, levels in layout.ordinal:
        own, first = chances[:, first : first + len(levels)], first + len(levels)
        log_scores[:, column] = np.log((own * (targets[:, column, None] == levels)).sum(axis=1))
    return log_scores


def _split(
    values: Float[np.ndarray, "*cases groups"], parts: int
) -> Float[np.ndarray, "cases parts part"]:
    count = values.shape[-1]
    return values[..., count % parts :].reshape(-1, parts, count // parts)


def _error(
    groups: Float[np.ndarray, "*cases groups"], parts: int = 2
) -> Float[np.ndarray, "*cases"]:
    """Of the mean. It is NaN if the chain is too short, and parts that disagree are worth one draw."""
    if groups.shape[-1] < FEWEST_DRAWS:
        return np.full(groups.shape[:-1], np.nan)
    deviation = groups.std(axis=-1)
    varies = np.ptp(groups, axis=-1) > 1e-12 * np.abs(groups).max(axis=-1) + 1e-100
    size = np.full(deviation.shape, np.inf)
    size[varies] = effective_size(_split(groups[varies] / deviation[varies, None], parts))
    return deviation / np.sqrt(np.fmax(size, 1))


def _worst(
    means: Float[np.ndarray, "quantities groups"],
    squares: Float[np.ndarray, "quantities groups"],
    draws: int,
) -> Float[np.ndarray, " 2"]:
    """The largest split R-hat and the least ESS, from each group's mean and mean square."""
    variance = squares.mean(axis=-1) - means.mean(axis=-1) ** 2
    varies = variance > 1e-6
    if draws < FEWEST_DRAWS or not varies.any():
        return np.full(2, np.nan)
    centres, spreads = (_split(each[varies], 2).mean(axis=-1) for each in (means, squares))
    rhat = split_rhat(centres, np.maximum(spreads - centres**2, 0), draws // 2)
    return np.array([rhat.max(), (variance[varies] / _error(means[varies]) ** 2).min()])
