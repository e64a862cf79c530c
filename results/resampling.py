"""Intervals for scores whose cases depend on their neighbours in time."""

from collections.abc import Callable

import numpy as np

_BLOCK, _RESAMPLES = 24, 1000


def samples(origins: int, step: int = 1) -> np.ndarray:
    """Each row is a choice of origins, in circular blocks of two years."""
    block, rng = _BLOCK // step, np.random.default_rng(0)
    starts = rng.integers(origins, size=(_RESAMPLES, origins // block + 1))
    return (starts[..., None] + np.arange(block)).reshape(_RESAMPLES, -1)[:, :origins] % origins


def interval(figure: Callable[[np.ndarray], np.ndarray], origins: int, step: int = 1) -> np.ndarray:
    """The 5% and 95% points of a figure of chosen origins."""
    return np.nanquantile([figure(rows) for rows in samples(origins, step)], [0.05, 0.95], axis=0)
