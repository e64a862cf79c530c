"""Split the move of a figure among the observations that moved it.

Revisions come first. Then the released values count together, with the weights of Bańbura and Modugno
(2014), which do not depend on any order. A release that only gives a range, such as a zero of a binary
series, comes last: its part is what it changes when all before it is known, and so is nothing if it
was certain.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, ndtri, ndtri_exp, softmax

from protovar_jax.forecasts.news.figures import PARTICLES, Figure
from protovar_jax.forecasts.news.window import Normal

Means = Float[np.ndarray, "draws targets"]
Covariances = Float[np.ndarray, "draws targets targets"]


class Split(NamedTuple):
    """The figure's mean in each draw. Its parts are the normal's shifts, and the observed sums."""

    before: Float[np.ndarray, " draws"]
    after: Float[np.ndarray, " draws"]
    impacts: Float[np.ndarray, "draws parts"]
    value: Float[np.ndarray, " draws"]
    """A draw of the figure, given the newer table."""
    expected: Float[np.ndarray, "2 draws observed"]
    """The mean and the deviation of each observed sum, given the revisions."""


class _Particles(NamedTuple):
    """Those of the GHK simulator, as standard normal values that it truncates one after another."""

    free: Float[np.ndarray, "draws particles cells"]
    truncated: Float[np.ndarray, "draws particles cells"]
    log_weights: Float[np.ndarray, "draws particles cells"]
    """Given the limits up to each cell."""

    def chosen(self, rng: np.random.Generator) -> Float[np.ndarray, "draws cells 1"]:
        weights = self.log_weights[..., -1]
        best = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
        return self.truncated[np.arange(len(best)), best, :, None]


def split(
    rng: np.random.Generator,
    normal: Normal,
    limits: Float[np.ndarray, "2 draws observed"],
    released: Bool[np.ndarray, " observed"],
    figure: Figure,
) -> Split:
    """The last sums are now known to lie within ``limits``. Those not released had a value before."""
    drawn, mean, covariance, shifts, count = normal
    observed = np.arange(mean.shape[1] - len(released), mean.shape[1])
    held = np.r_[count : mean.shape[1] - len(released), observed[~released]]
    walled = (limits[0] < limits[1]).any(axis=0)
    values = _new_values(rng, normal, limits, walled, released)

    slopes, covariance = _given(covariance, held)
    mean = _moved(mean, slopes, held, drawn)
    moves = np.zeros((*mean.shape, len(observed)))
    steps = (values - drawn)[:, None, observed[~released]]
    moves[..., ~released] = slopes[..., np.isin(held, observed)] * steps
    moves = np.concatenate([shifts - slopes @ shifts[:, held], moves], axis=-1)
    revised = mean + moves.sum(axis=-1)
    deviation = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 1e-300))

    points, ranges = np.flatnonzero(released & ~walled), np.flatnonzero(released & walled)
    weights, narrowed = _given(covariance, observed[points])
    explained, places = np.zeros_like(moves[:, 0]), shifts.shape[-1] + points
    moves[..., places] = weights * (values - revised)[:, None, observed[points]]
    explained[:, places] = (weights * covariance[..., observed[points]])[:, :count].sum(axis=1)
    spreads = covariance[:, :count, :count], narrowed[:, :count, :count]
    before, after, impacts = _by_secants(
        figure, mean[:, :count], moves[:, :count], spreads, explained
    )

    updated = mean + moves.sum(axis=-1)
    if len(ranges):
        steps, value = _by_ranges(
            rng, figure, after, (updated, narrowed, count), observed[ranges], limits[..., ranges]
        )
        after, impacts[:, shifts.shape[-1] + ranges] = steps[:, -1], np.diff(steps)
    else:
        value = figure.draw(rng, updated[:, :count], spreads[1])
    return Split(before, after, impacts, value, np.stack([revised, deviation])[..., observed])


def _new_values(
    rng: np.random.Generator,
    normal: Normal,
    limits: Float[np.ndarray, "2 draws observed"],
    walled: Bool[np.ndarray, " observed"],
    released: Bool[np.ndarray, " observed"],
) -> Float[np.ndarray, "draws sums"]:
    """The sums given the newer table. One that is revised to a range is drawn within it."""
    values, first = normal.drawn.copy(), normal.mean.shape[1] - len(released)
    values[:, first:] = limits[0]
    if (walled & ~released).any():
        cells = first + np.flatnonzero(walled)
        points = np.setdiff1d(np.arange(normal.targets, values.shape[1]), cells)
        slopes, rest = _given(normal.covariance, points)
        centre = _moved(normal.mean + normal.shifts.sum(axis=-1), slopes, points, values)[:, cells]
        root = np.linalg.cholesky(rest[:, cells][..., cells])
        chosen = _within(rng, centre, root, limits[..., walled]).chosen(rng)
        values[:, cells] = centre + (root @ chosen)[..., 0]
    return values


def _by_secants(
    figure: Figure,
    mean: Means,
    moves: Float[np.ndarray, "draws targets parts"],
    spreads: tuple[Covariances, Covariances],
    explained: Float[np.ndarray, "draws parts"],
) -> tuple[
    Float[np.ndarray, " draws"], Float[np.ndarray, " draws"], Float[np.ndarray, "draws parts"]
]:
    """The figure before and after, and parts that add up exactly to its change.

    The figure is replaced by its secants along each target's mean, averaged over the two covariances.
    What the narrowing adds is shared by how much of the variance each part has ``explained``.
    """
    ends, mean, parts = [figure.given(each) for each in spreads], mean.copy(), 0 * explained
    start = now = np.array([end(mean[:, None]).mean(axis=1) for end in ends])
    for target in np.flatnonzero(moves.any(axis=(0, 2))):
        mean[:, target] += moves[:, target].sum(axis=1)
        last, now = now, np.array([end(mean[:, None]).mean(axis=1) for end in ends])
        parts += _shared((now - last).mean(axis=0), moves[:, target])
    return start[0], now[1], parts + _shared(now[1] - start[0] - parts.sum(axis=1), explained)


def _shared(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    total = parts.sum(axis=1)
    return parts * np.divide(whole, total, out=np.zeros_like(whole), where=total != 0)[:, None]


def _by_ranges(
    rng: np.random.Generator,
    figure: Figure,
    so_far: Float[np.ndarray, " draws"],
    normal: tuple[Float[np.ndarray, "draws sums"], Float[np.ndarray, "draws sums sums"], int],
    cells: Int[np.ndarray, " cells"],
    limits: Float[np.ndarray, "2 draws cells"],
) -> tuple[Float[np.ndarray, "draws cells+1"], Float[np.ndarray, " draws"]]:
    """The figure's mean ``so_far`` and after each range, and a draw of the figure given all.

    The particles without any limits, whose mean is known, are a control variate. So a range that
    binds no particle adds exactly nothing.
    """
    mean, covariance, count = normal
    root = np.linalg.cholesky(covariance[:, cells][..., cells])
    gain = np.linalg.solve(root, covariance[:, cells, :count])
    rest = covariance[:, :count, :count] - gain.mT @ gain
    particles, given = _within(rng, mean[:, cells], root, limits), figure.given(rest)
    means = mean[:, None, :count] + particles.free @ gain
    control, steps = given(means), [so_far]
    error, control = so_far - control.mean(axis=1), control - control.mean(axis=1, keepdims=True)
    for i in range(len(cells)):
        means += (particles.truncated - particles.free)[..., i, None] * gain[:, None, i]
        values, weights = given(means), softmax(particles.log_weights[..., i], axis=1)
        estimate = (weights * values).sum(axis=1)
        slope = ((values - estimate[:, None]) * control).sum(axis=1)
        slope /= (control**2).sum(axis=1) + 1e-300
        steps.append(estimate + np.clip(slope, 0, 1) * error)
    chosen = mean[:, :count] + (gain.mT @ particles.chosen(rng))[..., 0]
    return np.stack(steps, axis=1), figure.draw(rng, chosen, rest)


def _given(covariance: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of all sums on the known ones, and the covariance that is left."""
    slopes = np.linalg.solve(covariance[:, known][..., known], covariance[:, known]).mT
    return slopes, covariance - slopes @ covariance[:, known]


def _moved(
    mean: np.ndarray, slopes: np.ndarray, known: np.ndarray, values: np.ndarray
) -> np.ndarray:
    return mean + (slopes @ (values - mean)[:, known, None])[..., 0]


def _within(
    rng: np.random.Generator,
    mean: Float[np.ndarray, "draws cells"],
    root: Float[np.ndarray, "draws cells cells"],
    limits: Float[np.ndarray, "2 draws cells"],
) -> _Particles:
    draws, cells = mean.shape
    half = rng.uniform(1e-15, 1 - 1e-15, (draws, PARTICLES // 2, cells))
    uniform = np.hstack([half, 1 - half])
    standard, weights = np.zeros_like(uniform), np.zeros_like(uniform)
    for i in range(cells):
        centre = mean[:, i, None] + (standard @ root[:, i, :, None])[..., 0]
        ends = (limits[:, :, i, None] - centre) / root[:, i, i, None]
        # The lower tail is the one that keeps its digits.
        side = np.where(ends[0] > -ends[1], -1, 1)
        low, high = log_ndtr(np.sort(side * ends, axis=0))
        share, above = (
            -np.expm1(low - high),
            np.where(side > 0, 1 - uniform[..., i], uniform[..., i]),
        )
        standard[..., i] = side * ndtri_exp(high + np.log1p(-share * above))
        weights[..., i] = high + np.log(share)
    return _Particles(ndtri(uniform), standard, weights.cumsum(axis=-1))
