"""The design of an exercise: its origins, what each one knows, and what it is scored against."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from protovar_jax.analysis.timeline import Timeline
from protovar_jax.estimation.alerts import DataWarning, series_position, whole_number
from protovar_jax.estimation.dates import label
from protovar_jax.estimation.manifests import digest
from protovar_jax.estimation.model import Bounds, Model
from protovar_jax.estimation.storage import describe_index
from protovar_jax.estimation.table import float_table
from protovar_jax.evaluation.calendars import Calendar

Vintages = Mapping[Any, pd.DataFrame] | Callable[[Any], pd.DataFrame]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """``build_design`` makes one from a user's arguments."""

    model: Model
    data: pd.DataFrame
    outcomes: pd.DataFrame
    rows: list[int]
    """The origins, as rows of the data."""
    horizons: range
    calendar: Calendar
    window: int | None
    vintage: Callable[[int], pd.DataFrame] | None

    @property
    def periods(self) -> int:
        """The longest sample of any origin."""
        return min(self.rows[-1] + 1, self.window or len(self.data))

    def known(self, row: int) -> pd.DataFrame:
        """All that an origin may use. Nothing else reaches its sampler."""
        index = self.data.index[: row + 1]
        table = self.vintage(row).reindex(index) if self.vintage else self.data.iloc[: row + 1]
        return self.calendar.published(table).iloc[-self.periods :]

    def targets(self, row: int) -> np.ndarray:
        """The outcomes as (horizon, series), NaN outside the data."""
        values = self.outcomes.reset_index(drop=True)
        return values.reindex(row + np.array(self.horizons)).to_numpy()

    def describe(self) -> dict[str, Any]:
        """As JSON values."""
        tables = (self.known(row).to_numpy() for row in self.rows) if self.vintage else ()
        return {
            "model": self.model.to_dict(),
            "series": list(self.data),
            "index": describe_index(self.data.index),
            "origins": self.rows,
            "horizons": [self.horizons[0], self.horizons[-1]],
            "calendar": dataclasses.asdict(self.calendar),
            "window": self.window,
            "data": digest(self.data.to_numpy()),
            "outcomes": digest(self.outcomes.to_numpy()),
            "vintages": [digest(table)[:16] for table in tables],
        }


def build_design(
    model: Model,
    data: pd.DataFrame,
    origins: Any,
    horizon: int,
    backcasts: int,
    calendar: Calendar | None,
    window: int | None,
    vintages: Vintages | None,
    outcome_bounds: Mapping[str, Bounds] | None,
) -> Design:
    table = float_table(model, data)
    timeline = Timeline(table.index)
    rows = _rows(timeline, origins)
    horizons = range(
        -whole_number("backcasts", backcasts, 0), whole_number("horizon", horizon, 1) + 1
    )
    if window is not None:
        window = whole_number("window", window, 2 * model.lags + 2)
    if calendar is not None and not isinstance(calendar, Calendar):
        raise TypeError(f"calendar must be a Calendar, not {type(calendar).__name__}.")
    for name in model.binary if calendar and not calendar.strict else ():
        if calendar and name not in (*calendar.lags, *calendar.announcements):
            warnings.warn(
                f"The calendar does not name the binary series {name!r}, so it counts as known at "
                "once. If it is announced late, say so in the calendar.",
                DataWarning,
                stacklevel=3,
            )
    calendar = calendar or Calendar()
    calendar.published(table)

    bounded = model if outcome_bounds is None else Model(censored=outcome_bounds)
    outcomes = table.copy()
    for name in bounded.censored:
        series_position(name, list(table))
        outcomes[name] = table[name].clip(*bounded.bounds(name))
    for name in model.binary:
        if len(other := table[name].dropna().loc[lambda values: ~values.isin([0, 1])]):
            raise ValueError(
                f"Binary series {name!r} is {other.iloc[0]:g} at {label(other.index[0])}. It may only "
                "hold 0, 1 and NaN."
            )
    vintage = None if vintages is None else _vintage_reader(model, table, rows, vintages)
    return Design(model, table, outcomes, rows, horizons, calendar, window, vintage)


def _rows(timeline: Timeline, origins: Any) -> list[int]:
    listed = (
        origins if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    )
    rows = sorted({row for origin in listed for row in timeline.rows(origin)})
    if not rows:
        raise ValueError(
            "origins is empty. Give dates of the data, or a range such as '1980:2023'."
        )
    if rows[-1] >= timeline.sample:
        raise ValueError(
            f"The origin {timeline.label(rows[-1])} lies after the data, which end in "
            f"{timeline.label(timeline.sample - 1)}. Leave it out."
        )
    return rows


def _vintage_reader(
    model: Model, table: pd.DataFrame, rows: list[int], vintages: Vintages
) -> Callable[[int], pd.DataFrame]:
    timeline = Timeline(table.index)
    keys = {} if callable(vintages) else {timeline.rows(key)[-1]: key for key in vintages}
    if not callable(vintages) and (absent := [row for row in rows if row not in keys]):
        raise ValueError(
            f"vintages has no table for the origin {timeline.label(absent[0])}. Add it."
        )

    def read(row: int) -> pd.DataFrame:
        given = vintages(table.index[row]) if callable(vintages) else vintages[keys[row]]
        vintage = float_table(model, given)
        if not (set(table) <= set(vintage) and vintage.index.isin(table.index[: row + 1]).any()):
            raise ValueError(
                f"The vintage of {timeline.label(row)} needs the series and the kind of dates that "
                "the data have."
            )
        return vintage[list(table)]

    return read
