"""How far a scenario lies from the unconditional forecast."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.forecasts.scenarios.conversion import Restatement
from protovar_jax.forecasts.scenarios.linear_system import System
from protovar_jax.forecasts.scenarios.steering import Steering

EVENT_COLUMNS = ["stated", "drawn", "unconditional"]
_BAND = [0.05, 0.5, 0.95]
# The system's sums are in units of about one. A hard one varies by less than this.
_HELD = 1e-6


@dataclasses.dataclass(frozen=True, repr=False)
class Distance:
    """How far a scenario lies from the unconditional forecast, on the latent scale.

    Attributes:
        mahalanobis: the distance between the two means of the conditioned sums, in standard
            deviations of the unconditional forecast.
        table: each condition's limits, its unconditional median and 90% band, and how many
            standard deviations the median lies outside the limits. The columns ``stated_lower``
            to ``stated_q95`` repeat the first five as the level or the rate that was stated.
        events: each event's probability: ``stated``, ``drawn`` and ``unconditional``.
    """

    mahalanobis: float
    table: pd.DataFrame
    events: pd.DataFrame

    def __repr__(self) -> str:
        gaps = self.table["deviations"]
        text = f"The scenario lies {self.mahalanobis:.1f} standard deviations from the unconditional forecast"
        if gaps.any():
            furthest = int(np.argmax(gaps.abs()))
            text += f"; the furthest condition is on {gaps.index[furthest]}, at {gaps.iloc[furthest]:+.1f}"
        elif len(gaps):
            text += f"; the unconditional median meets every {'range' if len(self.events) else 'condition'}"
        if len(self.events):
            moved = self.events.iloc[
                np.argmax(abs(self.events["drawn"] - self.events["unconditional"]))
            ]
            before, after = moved[["unconditional", "drawn"]]
            text += f". The chance of {moved.name} goes from {before:.1%} to {after:.1%}"
        return f"{text}."


class Seen(NamedTuple):
    """The sums of the draws."""

    means: Float[np.ndarray, "draws sums"]
    met: Float[np.ndarray, "draws sums"]
    free: Float[np.ndarray, "draws sums"]
    lower: Float[np.ndarray, "draws conditions"]
    upper: Float[np.ndarray, "draws conditions"]


def measure(
    system: System,
    steering: Steering,
    seen: Seen,
    covariance: Float[np.ndarray, "sums sums"],
    events: pd.DataFrame,
) -> Distance:
    """``covariance`` is that of the sums around their means."""
    system = system._replace(lower=np.median(seen.lower, 0), upper=np.median(seen.upper, 0))
    gap = seen.met.mean(axis=0) - seen.means.mean(axis=0)
    covariance = covariance + np.cov(seen.means.T, ddof=0)
    low, median, high = np.quantile(seen.free @ system.walls.T, _BAND, axis=0)
    deviation = np.sqrt((system.walls @ covariance * system.walls).sum(axis=1))
    columns = {
        "lower": system.lower,
        "upper": system.upper,
        "q05": low,
        "median": median,
        "q95": high,
    }
    table = pd.DataFrame(columns, pd.Index(system.names, name="condition")).mul(
        system.units, axis=0
    )
    stated = [
        _restated(steering, *each)
        for each in zip(system.restatements, table.to_numpy(), strict=True)
    ]
    table["deviations"] = (np.clip(median, system.lower, system.upper) - median) / deviation
    table[[f"stated_{column}" for column in columns]] = stated
    # The periods of events are sums without limits.
    table = table[np.isfinite(system.lower) | np.isfinite(system.upper)]
    return Distance(float(np.sqrt(gap @ np.linalg.solve(covariance, gap))), table, events)


def with_centres(
    others: Distance | None,
    stated: pd.Series,
    sums: Float[np.ndarray, "draws sums"],
    shifts: Float[np.ndarray, " centres"],
    figures: Float[np.ndarray, "draws centres"],
) -> Distance:
    """With rows for the ``stated`` means, from the paths before the last ``sums`` were shifted.

    The other sums were held, so the two squared distances add up.
    """
    held, own = np.hsplit(sums - sums.mean(axis=0), [-len(shifts)])
    varying = held[:, held.std(axis=0) > _HELD]
    rest = own - varying @ np.linalg.lstsq(varying, own)[0]
    # A single draw has no spread to measure by.
    spread = np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), np.inf)
    deviations, rest = shifts / spread, rest / spread
    square = deviations @ np.linalg.pinv(rest.T @ rest / len(rest)) @ deviations

    columns, own = ["lower", "upper", "q05", "median", "q95"], sums[:, -len(shifts) :]
    rows = [own.mean(axis=0) + shifts] * 2 + [*np.quantile(own, _BAND, axis=0), deviations]
    rows += [stated.to_numpy()] * 2 + [*np.quantile(figures, _BAND, axis=0)]
    table = pd.DataFrame(
        np.transpose(rows),
        stated.index.rename("condition"),
        [*columns, "deviations", *(f"stated_{column}" for column in columns)],
    )
    if others is None:
        none = pd.DataFrame([], pd.Index([], name="event"), EVENT_COLUMNS, float)
        return Distance(float(np.sqrt(square)), table, none)
    whole = float(np.sqrt(others.mahalanobis**2 + square))
    return Distance(whole, pd.concat([others.table, table]), others.events)


def _restated(
    steering: Steering, back: Restatement, row: Float[np.ndarray, " 5"]
) -> Float[np.ndarray, " 5"]:
    """Two limits and three quantiles. A negative weight reverses each, and an open side stays so."""
    values = back.of(row)
    values = np.where(np.isinf(row) & ~np.isnan(values), row * back.factor, values)
    if back.tangent:
        values[2:] = np.nanquantile(steering.free_figures(back.tangent), _BAND)
    return np.r_[np.sort(values[:2]), np.sort(values[2:]) if back.banded else [np.nan] * 3]
