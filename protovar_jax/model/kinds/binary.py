"""A series that is one where its latent value is positive."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from protovar_jax.linalg.arrays import ndtr
from protovar_jax.model.kinds.base import Interval, Link


@dataclasses.dataclass(frozen=True, eq=False)
class Probit(Link):
    """What binary and ordinal series share: innovations of variance one, and probabilities."""

    discrete: ClassVar[bool] = True

    def standardisation(self, recorded: pd.Series) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def axes(self) -> dict[str, Any]:
        """The labels of what a probability has after the axes of its values."""
        return {}

    def probability(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """If the latent value is normal."""
        return ndtr(mean / deviation)

    def certainty(self, values: np.ndarray) -> np.ndarray:
        """The probability, given what is recorded."""
        return values


@dataclasses.dataclass(frozen=True, eq=False)
class Binary(Probit):
    kind: ClassVar[str] = "binary"

    def check_values(self, recorded: pd.Series) -> None:
        remedy = "It may only hold 0, 1 and NaN: recode it, or do not declare it binary."
        self._refuse(recorded[~recorded.isin([0, 1])], remedy)

    def check_variation(self, recorded: pd.Series) -> None:
        if recorded.nunique() == 1:
            raise ValueError(
                f"Binary series {self.name!r} never switches: it is always {recorded.max():g}. The "
                "data then put no limit on how far its latent value lies from zero, and the result "
                "would be the prior's. Use a sample with both outcomes, or drop the series."
            )

    def limits(self, rows: Any) -> Interval:
        return 0, 1

    def interval(self, values: np.ndarray, rows: Any) -> Interval:
        return np.where(values == 1, 0, -np.inf), np.where(values == 0, 0, np.inf)

    def span(self, lower: float, upper: float, row: int) -> Interval:
        allowed = [value for value in (0, 1) if lower <= value <= upper]
        if not allowed:
            raise ValueError(f"allows neither 0 nor 1, and {self.name!r} is binary")
        return super().span(allowed[0], allowed[-1], row)

    def observe(self, latent: np.ndarray, rows: Any) -> np.ndarray:
        return np.heaviside(latent, 0)

    def expected(self, mean: np.ndarray, deviation: np.ndarray, rows: Any) -> np.ndarray:
        return self.probability(mean, deviation)
