"""A count: k where g(k) <= y < g(k + 1), and zero below g(1)."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from protovar_jax.linalg.arrays import namespace, ndtr
from protovar_jax.model.kinds.base import Interval, Link, normal_density

# Beyond this, neighbouring counts are too close on the latent scale for float64 to sample between.
_LARGEST = 1e9
# ``expected`` sums so many terms and integrates the rest, where a deviation spans this much of a
# count. Where it spans less, a window around the median holds every term that is not 0 or 1.
_TERMS, _SMOOTH, _WINDOW = 3, 0.7, 8


@dataclasses.dataclass(frozen=True, eq=False)
class LogCount(Link):
    """g is the logarithm."""

    kind: ClassVar[str] = "count"
    discrete: ClassVar[bool] = True
    scale: ClassVar[str] = "log"
    # The mean is then 90 times the median.
    wild_deviation: ClassVar[float] = 3

    def _latent(self, count: Any) -> Any:
        return np.log(count)

    def _count(self, latent: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return namespace(latent).exp(latent)

    def _slope(self, latent: Any) -> Any:
        """Of g⁻¹."""
        return self._count(latent)

    def _excess(self, level: float, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The mean of max(g⁻¹(y) - level, 0)."""
        above = (mean - np.log(level)) / deviation
        return self._count(mean + deviation**2 / 2) * ndtr(above + deviation) - level * ndtr(above)

    def describe(self) -> str:
        return f"count, on the {self.scale} scale"

    def check_values(self, recorded: pd.Series) -> None:
        remedy = (
            f"It may only hold whole numbers from 0 to {_LARGEST:g}, and NaN: give it untransformed, "
            "or do not declare it a count."
        )
        self._refuse(recorded[(recorded % 1 != 0) | ~recorded.between(0, _LARGEST)], remedy)

    def standardisation(self, recorded: pd.Series) -> tuple[float, float]:
        return super().standardisation(self._latent(recorded + 0.5))

    def limits(self, rows: Any) -> Interval:
        return 0, np.inf

    def interval(self, values: np.ndarray, rows: Any) -> Interval:
        lower = np.where(values >= 1, self._latent(np.fmax(values, 1)), -np.inf)
        return lower, np.fmin(self._latent(values + 1), np.inf)

    def span(self, lower: float, upper: float, row: int) -> Interval:
        first, last = math.ceil(max(lower, 0) - 1e-9), np.floor(upper + 1e-9)
        if first > last:
            raise ValueError(f"allows no whole number from zero up, and {self.name!r} is a count")
        return super().span(first, last, row)

    def observe(self, latent: np.ndarray, rows: Any) -> np.ndarray:
        return namespace(latent).floor(self._count(latent))

    def expected(self, mean: np.ndarray, deviation: np.ndarray, rows: Any) -> np.ndarray:
        """The sum of P(count >= k) over k, to within about 0.002."""
        mean, deviation = np.broadcast_arrays(mean, deviation)
        start = _TERMS + 0.5
        edge = self._latent(start)
        total = self._terms(1, _TERMS, mean, deviation) + self._excess(start, mean, deviation)
        # The Euler-Maclaurin correction, for a sum taken as the integral between midpoints.
        total -= normal_density((mean - edge) / deviation) / (24 * self._slope(edge) * deviation)

        sharp = deviation * self._slope(np.maximum(mean, edge)) < _SMOOTH
        mean, deviation = mean[sharp], deviation[sharp]
        first = np.maximum(self.observe(mean, rows) - _WINDOW // 2 + 1, 1)
        total[sharp] = first - 1 + self._terms(first, _WINDOW, mean, deviation)
        return total

    def _terms(self, first: Any, number: int, mean: np.ndarray, deviation: np.ndarray) -> Any:
        return sum(ndtr((mean - self._latent(first + k)) / deviation) for k in range(number))


@dataclasses.dataclass(frozen=True, eq=False)
class RootCount(LogCount):
    """g is the square root, whose forecasts have a far lighter tail."""

    scale: ClassVar[str] = "sqrt"
    wild_deviation: ClassVar[float] = np.inf

    def _latent(self, count: Any) -> Any:
        return np.sqrt(count)

    def _count(self, latent: np.ndarray) -> np.ndarray:
        return namespace(latent).maximum(latent, 0) ** 2

    def _slope(self, latent: Any) -> Any:
        return 2 * latent

    def _excess(self, level: float, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        above = (mean - np.sqrt(level)) / deviation
        edge = deviation * (mean + np.sqrt(level)) * normal_density(above)
        return (mean**2 + deviation**2 - level) * ndtr(above) + edge


COUNTS = {kind.scale: kind for kind in (LogCount, RootCount)}
