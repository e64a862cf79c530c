"""Split the move of one normal value among the observations that moved it.

The weights are those of Bańbura and Modugno (2014), which do not depend on any order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, ndtri_exp

from protovar_jax.forecasts.news.window import Normal

_PARTICLES = 200
Figure = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Split(NamedTuple):
    """The target, which is the first sum. Its parts are the replaced cells and the observed sums."""

    mean: Float[np.ndarray, " draws"]
    variance: Float[np.ndarray, " draws"]
    moves: Float[np.ndarray, "draws parts"]
    """What each part adds to the mean."""
    explained: Float[np.ndarray, "draws parts"]
    """What each takes from the variance."""
    expected: Float[np.ndarray, "2 draws observed"]
    """The mean and the deviation of each observed sum, given the revisions."""

    def after(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation. A target that is now recorded keeps a trace of the latter."""
        variance = np.maximum(self.variance - self.explained.sum(axis=1), 1e-20 * self.variance)
        return self.mean + self.moves.sum(axis=1), np.sqrt(variance)

    def impacts(self, figure: Figure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A figure of the mean and the deviation before and after, and parts that add up exactly.

        It is replaced by its secants along the mean and along the variance.
        """
        means, deviations = zip((self.mean, np.sqrt(self.variance)), self.after(), strict=True)
        (before, narrowed), (moved, after) = ([figure(m, d) for d in deviations] for m in means)
        by_mean = (moved - before + after - narrowed) / 2
        parts = _shared(by_mean, self.moves) + _shared(after - before - by_mean, self.explained)
        return before, after, parts


def _shared(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    total = parts.sum(axis=1)
    return parts * np.divide(whole, total, out=np.zeros_like(whole), where=total != 0)[:, None]


def split(
    rng: np.random.Generator,
    normal: Normal,
    limits: Float[np.ndarray, "2 draws observed"],
    released: Bool[np.ndarray, " observed"],
) -> Split:
    """The last sums are now known to lie within ``limits``. Those not released had a value before."""
    drawn, mean, covariance, shifts = normal
    observed = np.arange(mean.shape[1] - len(released), mean.shape[1])
    new, held = observed[released], np.r_[1 : mean.shape[1] - len(released), observed[~released]]
    values = drawn.copy()
    values[:, observed] = limits[0]
    if (walled := (limits[0] < limits[1]).any(axis=0)).any():
        cells = observed[walled]
        points = np.setdiff1d(np.arange(1, mean.shape[1]), cells)
        slopes, rest = _given(covariance, points)
        centre = _moved(mean + shifts.sum(axis=-1), slopes, points, values)
        values[:, cells] = _within(
            rng, centre[:, cells], rest[:, cells][..., cells], limits[..., walled]
        )

    slopes, covariance = _given(covariance, held)
    mean = _moved(mean, slopes, held, drawn)
    revisions = np.zeros((*mean.shape, len(observed)))
    steps = (values - drawn)[:, None, observed[~released]]
    revisions[..., ~released] = slopes[..., np.isin(held, observed)] * steps
    revisions = np.concatenate([shifts - slopes @ shifts[:, held], revisions], axis=-1)
    revised = mean + revisions.sum(axis=-1)

    weights = _given(covariance, new)[0][:, 0]
    moves, explained = revisions[:, 0].copy(), np.zeros_like(revisions[:, 0])
    places = shifts.shape[-1] + np.flatnonzero(released)
    moves[:, places] = weights * (values - revised)[:, new]
    explained[:, places] = weights * covariance[:, 0, new]
    variance = np.maximum(covariance.diagonal(axis1=1, axis2=2), 1e-300)
    expected = np.stack([revised, np.sqrt(variance)])[..., observed]
    return Split(mean[:, 0], variance[:, 0], moves, explained, expected)


def _given(covariance: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of all sums on the known ones, and the covariance that is left."""
    slopes = np.linalg.solve(covariance[:, known][..., known], covariance[:, known]).mT
    return slopes, covariance - slopes @ covariance[:, known]


def _moved(
    mean: np.ndarray, slopes: np.ndarray, known: np.ndarray, values: np.ndarray
) -> np.ndarray:
    return mean + (slopes @ (values - mean)[:, known, None])[..., 0]


def _within(
    rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray, limits: np.ndarray
) -> Float[np.ndarray, "draws cells"]:
    """A value within the limits, resampled from the weighted particles of the GHK simulator."""
    root, (draws, cells) = np.linalg.cholesky(covariance), mean.shape
    standard, weight = np.zeros((draws, _PARTICLES, cells)), np.zeros((draws, _PARTICLES))
    for i in range(cells):
        centre = mean[:, i, None] + (standard @ root[:, i, :, None])[..., 0]
        ends = (limits[:, :, i, None] - centre) / root[:, i, i, None]
        side = np.where(ends[0] > -ends[1], -1, 1)
        low, high = log_ndtr(np.sort(side * ends, axis=0))
        share = -np.expm1(low - high)
        standard[..., i] = side * ndtri_exp(high + np.log1p(-share * rng.random(share.shape)))
        weight += high + np.log(share)
    chosen = standard[np.arange(draws), (weight + rng.gumbel(size=weight.shape)).argmax(axis=1)]
    return mean + (root @ chosen[..., None])[..., 0]
