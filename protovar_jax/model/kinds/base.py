"""What every link does. The base class is that of a continuous series."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from protovar_jax.dates.frequencies import label

Interval = tuple[Any, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Link:
    """Wherever ``rows`` appear, they are the periods of the values, and broadcast against them.

    A discrete link's ``observe`` and ``probability`` also take JAX's arrays, as a backtest needs.
    """

    name: str
    kind: ClassVar[str] = "continuous"
    discrete: ClassVar[bool] = False
    """No recorded value is the latent one."""
    wild_deviation: ClassVar[float] = np.inf
    """A latent deviation beyond which the far tail decides the mean of what is recorded."""

    def describe(self) -> str:
        return self.kind

    def snapped(self, values: np.ndarray, rows: Any) -> np.ndarray:
        """The values, with any that miss a bound or a level only by rounding put on it."""
        return values

    def check_values(self, recorded: pd.Series) -> None:
        """Refuse a value that this kind cannot take."""

    def check_variation(self, recorded: pd.Series) -> None:
        """Refuse a series that says too little to be fitted. It has a row for every period."""
        if recorded.max() - recorded.min() <= 1e-14 * recorded.abs().max():
            raise ValueError(
                f"Series {self.name!r} is constant at {recorded.max():g}, so it has no variance to "
                "explain. Drop it: each equation already has an intercept."
            )

    def standardisation(self, recorded: pd.Series) -> tuple[float, float]:
        """A location and a scale for the latent value."""
        return recorded.mean(), recorded.std()

    def limits(self, rows: Any) -> Interval:
        """The least and the greatest value that can be recorded."""
        return -np.inf, np.inf

    def interval(self, values: np.ndarray, rows: Any) -> Interval:
        """The latent values that would be recorded as ``values``, and all of them for NaN."""
        return np.fmax(values, -np.inf), np.fmin(values, np.inf)

    def span(self, lower: float, upper: float, row: int) -> Interval:
        """The latent values that would be recorded within these limits, or an error with the reason."""
        lowers, uppers = self.interval(np.array([lower, upper]), row)
        return float(lowers[0]), float(uppers[1])

    def observe(self, latent: np.ndarray, rows: Any) -> np.ndarray:
        """What would be recorded."""
        return latent

    def expected(self, mean: np.ndarray, deviation: np.ndarray, rows: Any) -> np.ndarray:
        """The mean of what would be recorded, if the latent value is normal."""
        return mean

    def of_draws(self, where: tuple[int, slice]) -> Self:
        """The link under some of the draws, if it has parameters."""
        return self

    def _refuse(self, strange: pd.Series, remedy: str) -> None:
        if len(strange):
            raise ValueError(
                f"{self.kind.capitalize()} series {self.name!r} is {strange.iloc[0]:g} at "
                f"{label(strange.index[0])}. {remedy}"
            )


def normal_density(standard: np.ndarray) -> np.ndarray:
    return np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi)
