"""Scores of plain arrays."""

import numpy as np
import scipy  # It loads scipy.stats on first use, which spares every report half a second.
from jaxtyping import Float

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


def diebold_mariano(difference: Vector, overlap: int) -> tuple[float, float]:
    """The statistic for a zero mean difference in loss, and its two-sided p-value.

    ``overlap`` is the number of later forecasts that share an error with a given one. The variance
    has Bartlett weights over 1.5 times that many lags, and at least the cube root of the sample.
    The correction and the t distribution are those of Harvey, Leybourne and Newbold (1997).
    """
    count = len(difference)
    lags = max(int(np.ceil(1.5 * overlap)), int(count ** (1 / 3)))
    if count < 2 * (lags + 1) or np.ptp(difference) == 0:
        return np.nan, np.nan
    centred = difference - difference.mean()
    products = np.correlate(centred, centred, "full")[count - 1 : count + lags] / count
    variance = 2 * products @ (1 - np.arange(lags + 1) / (lags + 1)) - products[0]
    correction = (count - 1 - 2 * overlap + overlap * (overlap + 1) / count) / count
    statistic = difference.mean() * np.sqrt(count * correction / variance)
    return float(statistic), float(2 * scipy.stats.t.sf(abs(statistic), count - 1))
