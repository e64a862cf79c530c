"""Rank-normalised split R-hat, bulk ESS and Monte Carlo errors (Vehtari et al., 2021).

They are in NumPy, so that a run of any length is diagnosed without compiling. The tests hold them
to BlackJAX's and ArviZ's.
"""

from typing import Any

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float

from protovar_jax.runtime import in_threads

FEWEST_DRAWS = 8
_VALUES_AT_ONCE = 200_000

Halves = Float[np.ndarray, "quantities halves draws"]


def rhat_and_ess(draws: Float[np.ndarray, "chain draw *rest"]) -> Float[np.ndarray, "quantities 2"]:
    """Both are NaN if the chains are too short."""
    chains, kept, *rest = draws.shape
    result = np.full((int(np.prod(rest)), 2), np.nan)
    if kept < FEWEST_DRAWS:
        return result
    count, step = chains * (kept - kept % 2), -(-_VALUES_AT_ONCE // (chains * kept))
    scores = scipy.special.ndtri((np.arange(1, count + 0.75, 0.5) - 0.375) / (count + 0.25))

    def diagnose(first: int) -> None:
        chosen = np.arange(first, min(first + step, len(result)))
        where: Any = (..., *np.unravel_index(chosen, rest))
        rows = np.ascontiguousarray(draws[:, kept % 2 :][where].reshape(count, -1).T)
        bulk, ordered = _ranked(rows, scores)
        median = (ordered[:, count // 2 - 1] + ordered[:, count // 2]) / 2
        folded, _ = _ranked(np.abs(rows - median[:, None]), scores)
        bulk, folded = (each.reshape(len(rows), 2 * chains, -1) for each in (bulk, folded))
        result[chosen] = np.c_[np.fmax(_rhat(bulk), _rhat(folded)), effective_size(bulk)]

    in_threads(diagnose, range(0, len(result), step))
    return result


def nested_rhat(
    draws: Float[np.ndarray, "chain draw *rest"], superchains: int
) -> Float[np.ndarray, " quantities"]:
    """That of Margossian et al. (2024), for chains that took so many starts in turn.

    It compares the starts, each with its chains pooled, so no single chain need be long. Each pool
    is also split into its early and its late draws, which shows a drift that all starts share.
    """
    (chains, kept), rest = draws.shape[:2], draws.shape[2:]
    whole = draws[chains % superchains :, kept % 2 :]
    halves = whole.reshape(-1, superchains, 2, kept // 2, *rest)
    return rhat_and_ess(np.moveaxis(halves, 0, 2).reshape(superchains, -1, *rest))[:, 0]


def monte_carlo_error(draws: Any, quantile: float | None = None) -> float:
    """The standard error of the mean of (chain, draw) values, or of one of their quantiles.

    It is NaN if the chains are too short, and zero if all draws are the same.
    """
    values = np.asarray(draws, float)
    chains, kept = values.shape
    if values.min() == values.max():
        return 0.0
    if kept < FEWEST_DRAWS:
        return np.nan
    series = values if quantile is None else 1.0 * (values <= np.quantile(values, quantile))
    if series.min() == series.max():
        return 0.0
    # Chains that stand still in different places are worth one draw.
    ess = max(effective_size(series[:, kept % 2 :].reshape(1, 2 * chains, -1))[0], 1)
    if quantile is None:
        return float(values.std(ddof=1) / np.sqrt(ess))
    reach = np.sqrt(quantile * (1 - quantile) / ess)
    low, high = np.quantile(values, np.clip([quantile - reach, quantile + reach], 0, 1))
    return float(high - low) / 2


def _ranked(rows: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's normal score, from those of all whole and half ranks, and the sorted rows."""
    count = rows.shape[1]
    order = np.argsort(rows, axis=1) + count * np.arange(len(rows))[:, None]
    ordered, result = rows.take(order), np.empty(rows.size)
    result[order] = scores[::2]
    # A Metropolis step repeats its draws, and repeats share their mean rank. The two draws that
    # fold onto each other about the median are not worth the trouble.
    rises = ordered[:, 1:] != ordered[:, :-1]
    for row in np.flatnonzero(rises.sum(axis=1) < count - 2):
        edges = np.flatnonzero(np.r_[True, rises[row], True])
        result[order[row]] = np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return result.reshape(rows.shape), ordered


def _rhat(halves: Halves) -> Float[np.ndarray, " quantities"]:
    return split_rhat(halves.mean(axis=2), halves.var(axis=2), halves.shape[2])


def split_rhat(
    means: Float[np.ndarray, "quantities halves"],
    variances: Float[np.ndarray, "quantities halves"],
    length: int,
) -> Float[np.ndarray, " quantities"]:
    """From the mean and the mean squared deviation of each half chain of that length."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((1 - 1 / length) * (1 + means.var(axis=1, ddof=1) / variances.mean(axis=1)))


def effective_size(halves: Halves) -> Float[np.ndarray, " quantities"]:
    """By Geyer's initial monotone sequence. It is zero if no chain moves."""
    quantities, chains, length = halves.shape
    means, size = halves.mean(axis=2), scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(halves - means[..., None], size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, size)[:, : length - length % 2] / length
    moving = np.ptp(halves, axis=2).any(axis=1)
    total = np.where(moving, covariance[:, 0] + means.var(axis=1, ddof=min(chains - 1, 1)), 1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total[:, None]
    correlation[:, 0] = 1

    even, pairs = correlation[:, ::2], correlation[:, ::2] + correlation[:, 1::2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    end = np.arange(quantities), np.minimum(positive.sum(axis=1), pairs.shape[1] - 1)
    # Of the first pair that is not positive, the even lag still counts, and only once.
    terms, last = pairs * positive, np.where(positive[end], even[end], np.maximum(even[end], 0))
    terms[end] = np.where(positive[end], pairs[end], last)
    falling = np.minimum.accumulate(terms, axis=1)
    time = 2 * falling.sum(axis=1) - 1 - np.where(falling[end] < terms[end], falling[end] / 2, last)
    return moving * chains * length / np.maximum(time, 1 / np.log10(chains * length))
