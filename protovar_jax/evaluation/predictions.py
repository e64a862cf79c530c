"""What is kept of one origin: its predictions in brief, their errors, and its convergence."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.fitting.states import Leaves

QUANTILES = {"q05": 0.05, "q16": 0.16, "median": 0.5, "q84": 0.84, "q95": 0.95}
STATISTICS: tuple[str, ...] = ("mean", *QUANTILES, "crps")
ERRORS: tuple[str, ...] = ("mean_error", "crps_error")
KNOTS = (np.arange(32) + 0.5) / 32
# The chance of a value below the outcome, and of one that is not above it; then quantiles to pool.
DISTRIBUTION = ("log_score", "below", "through", *(f"quantile {share}" for share in KNOTS))
NUMBERS = (*STATISTICS, *ERRORS, *DISTRIBUTION)


class Finished(NamedTuple):
    """One origin."""

    statistics: Float[np.ndarray, "horizon series statistic"]
    """NaN where the value was already published."""
    record: dict[str, float | bool | str]
    state: Leaves
    """The chain's end, without padding, for the next origin."""
    levels: Float[np.ndarray, "horizon levels"] | None = None
    """The probability of each level of each ordinal series, in the model's order."""
    errors: Float[np.ndarray, "horizon series error"] | None = None
    unbounded: Float[np.ndarray, "horizon censored number"] | None = None
    """Until a series touches its bound, the predictions of the same model without bounds."""
    distribution: Float[np.ndarray, "horizon series distribution"] | None = None

    def numbers(self, column: int | None = None) -> Float[np.ndarray, "horizon series number"]:
        """All of ``NUMBERS``, with NaN for those that the origin's release did not keep."""
        chosen = slice(None) if column is None else [column]
        parts = [
            x[:, chosen] for x in (self.statistics, self.errors, self.distribution) if x is not None
        ]
        lacking = len(NUMBERS) - sum(part.shape[-1] for part in parts)
        return np.dstack([*parts, np.full((*parts[0].shape[:2], lacking), np.nan)])


def from_numbers(
    numbers: Float[np.ndarray, "horizon series number"], record: dict[str, float | bool | str]
) -> Finished:
    statistics, errors, rest = np.dsplit(numbers, np.cumsum([len(STATISTICS), len(ERRORS)]))
    return Finished(statistics, record, {}, errors=errors, distribution=rest.astype(np.float32))


def failed(horizons: range, series: int, error: str) -> Finished:
    return Finished(np.full((len(horizons), series, len(STATISTICS)), np.nan), {"error": error}, {})


def unpublished(table: pd.DataFrame, horizons: range) -> np.ndarray:
    """Which (horizon, series) an origin with this table has to predict."""
    rows = len(table) - 1 + np.array(horizons)
    missing = np.isnan(table.to_numpy(float)).take(rows, axis=0, mode="clip")
    return (missing | (rows >= len(table))[:, None]) & (rows >= 0)[:, None]
