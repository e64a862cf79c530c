"""Scores of plain arrays."""

import numpy as np
import scipy  # It loads scipy.stats on first use, which spares every report half a second.
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " cases"]


def sample_crps(
    draws: Float[np.ndarray, "draws *cases"], outcome: Float[np.ndarray, "*cases"]
) -> Float[np.ndarray, "*cases"]:
    """The CRPS of the draws' empirical distribution, E|X − y| − E|X − X'| / 2, by sorting."""
    count = len(draws)
    ranks = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(draws - outcome).mean(axis=0) - np.tensordot(ranks, np.sort(draws, axis=0), 1)


def auc(probability: Vector, outcome: Vector) -> float:
    """The area under the ROC curve; NaN unless both outcomes occur."""
    ones, zeros = int((outcome == 1).sum()), int((outcome == 0).sum())
    if not ones or not zeros:
        return np.nan
    ranks = scipy.stats.rankdata(probability)[outcome == 1]
    return float((ranks.sum() - ones * (ones + 1) / 2) / (ones * zeros))


def shared_errors(targets: Int[np.ndarray, " cases"], unknown: Int[np.ndarray, " cases"]) -> int:
    """How many later forecasts are typically made before a forecast's target is published.

    Forecasts are in order. Each has the row of its target, and the first row that it did not know.
    """
    later = np.triu(unknown[None, :] <= targets[:, None], 1).sum(axis=1)
    return int(np.ceil(np.median(later))) if len(later) else 0


def diebold_mariano(difference: Vector, overlap: int) -> tuple[float, float]:
    """The statistic for a zero mean difference in loss, and its two-sided p-value.

    ``overlap`` is the number of later forecasts that share an error with a given one. The variance
    is the mean square of the slowest cosine waves, and the statistic is Student's t with a degree
    of freedom for each (Lazarus, Lewis, Stock and Watson, 2018). Their number of waves is cut so
    that the shortest spans four overlaps: faster ones would understate the variance.
    """
    count = len(difference)
    waves = int(min(0.4 * count ** (2 / 3), count / (2 * (overlap + 1))))
    if not waves or np.ptp(difference) == 0:
        return np.nan, np.nan
    variance = np.mean(scipy.fft.dct(difference, norm="ortho")[1 : waves + 1] ** 2)
    statistic = difference.mean() * np.sqrt(count / variance)
    return float(statistic), float(2 * scipy.stats.t.sf(abs(statistic), waves))
