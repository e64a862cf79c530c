"""Find the rows that a user's date means, in the sample or after it."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from protovar_jax.dates.frequencies import (
    calendar_periods,
    extended,
    label,
    localised,
    period_starts,
    periods_per_year,
    timestamps,
)

_FURTHEST = 2400
_RANGE = re.compile(r"([^:\sT]+)\s*:\s*([^:\s]+)")
_MICROSECONDS_A_DAY = 86_400_000_000


class Timeline:
    """Rows are numbered from the first of the sample, and run on past its end.

    Each row spans some time: its period, or for a timestamp its month, quarter or year if the data
    have that frequency, and otherwise its day or its instant. A date within a row's span means that
    row, and a longer one means the rows that begin within it.

    Attributes:
        periods: the sample's months, quarters or years, or None at any other frequency.
    """

    def __init__(self, index: pd.Index, ahead: int = 0) -> None:
        """The rows reach two centuries or 2,400 periods past the sample, and at least ``ahead``."""
        self.index, self.per_year = index, periods_per_year(index)
        self.sample = len(index)
        self._longer = extended(index, max(ahead, min(_FURTHEST, int(200 * self.per_year)), 1))
        self.periods = calendar_periods(index)
        own = index if isinstance(index, pd.PeriodIndex) else self.periods
        # Four-weekly rows can look monthly for a year, and then are not.
        if own is not index and calendar_periods(self._longer) is None:
            own = self.periods = None
        self._own = None if own is None else own.freq.base
        self._zone = None
        if isinstance(index, pd.RangeIndex):
            self._starts = self._longer.to_numpy()
            self._stops = self._starts + 1
        elif own is not None:
            edges = period_starts(extended(own, len(self._longer) - len(own) + 1)).view(np.int64)
            self._starts, self._stops = edges[:-1], edges[1:]
        elif np.diff(days := _ticks(timestamps(self._longer).normalize())).all():
            self._starts, self._stops = days, days + _MICROSECONDS_A_DAY
        else:
            # Within a day the clock may go back, so these rows are told apart by their instants.
            self._zone, self._starts = index.tz, _ticks(self._longer)
            self._stops = self._starts + 1

    def label(self, row: int) -> str:
        ahead = row + 1 - self.sample
        return label(
            (self._longer if row < len(self._longer) else extended(self.index, ahead))[row]
        )

    def rows(self, date: Any) -> range:
        """The rows within a period such as "2024-06", "2024Q3" or "2024", or within "first:last"."""
        for end in _ends(date):
            # A range may end on a holiday, but is never cut short.
            if not (rows := self.overlap(end)) and rows.start in (0, len(self._longer)):
                date = end
        if rows := self.rows_if_any(date):
            return rows
        raise ValueError(
            f"The date {label(date)} is outside the sample and the forecast horizon. The sample "
            f"runs from {self.label(0)} to {self.label(self.sample - 1)}."
        )

    def rows_if_any(self, date: Any) -> range:
        """The same, but none for a date before the sample or beyond any horizon."""
        rows = self.overlap(date)
        if not rows and 0 < rows.start < len(self._longer):
            raise ValueError(
                f"The date {label(date)} falls between the rows {self.label(rows.start - 1)} and "
                f"{self.label(rows.start)}. Use the data's own dates."
            )
        return rows

    def overlap(self, date: Any) -> range:
        """The rows of any date. If there are none, the empty range starts at the next row."""
        if ends := _ends(date):
            if self.runs_backwards(*ends):
                raise ValueError(f"The dates {date!r} run backwards. Put the earlier one first.")
            return range(self.overlap(ends[0]).start, self.overlap(ends[1]).stop)
        first, stop = self._limits(date)
        holder = int(np.searchsorted(self._starts, first, "right")) - 1
        if holder >= 0 and stop <= self._stops[holder]:
            return range(holder, holder + 1)
        return range(*np.searchsorted(self._starts, [first, stop]))

    def runs_backwards(self, first: Any, last: Any) -> bool:
        """Whether ``last`` is over before ``first`` begins."""
        first, last = (_ends(first) or [first])[0], (_ends(last) or [last])[-1]
        return self._limits(last)[1] <= self.beginning(first)

    def beginning(self, date: Any) -> int:
        """A key that puts dates in order, within the sample or not."""
        return self._limits(date)[0]

    def _limits(self, date: Any) -> tuple[int, int]:
        """Where a date begins and where the next one does, on the scale of the rows' spans."""
        if isinstance(self.index, pd.RangeIndex):
            if not re.fullmatch(r"-?\d+", str(date)):
                raise ValueError(
                    f"The data have a plain range for an index, so {date!r} is no row of it. "
                    "Use whole numbers."
                )
            return int(date), int(date) + 1
        try:
            when = self._parsed(date)
        except (ValueError, TypeError, OverflowError):
            when = pd.NaT
        if when is pd.NaT:
            raise ValueError(
                f"{date!r} is not a date. Write one like '2024-06', '2024Q2' or '2024'."
            )
        if isinstance(when, pd.Timestamp):
            instant = self._instant(when)
            return instant, instant + 1
        edges = [period.asfreq("us", "start").ordinal for period in (when, when + 1)]
        if self._zone is not None:
            edges = list(_ticks(localised(pd.DatetimeIndex(np.array(edges, "M8[us]")), self._zone)))
        return edges[0], edges[1]

    def _parsed(self, date: Any) -> pd.Period | pd.Timestamp:
        date = date.as_py() if hasattr(date, "as_py") else date
        if isinstance(date, pd.Period):
            return date
        if isinstance(date, np.datetime64) and np.datetime_data(date)[0] in "YMD":
            date = str(date)
        if isinstance(date, datetime.datetime | np.datetime64) or (
            isinstance(date, str) and ":" in date
        ):
            return pd.Timestamp(date)
        if not isinstance(date, numbers.Integral | str | datetime.date):
            raise TypeError
        text = re.sub(r"(?<=\d{4})[ -](?=[Qq])", "", str(date).strip())
        period = pd.Period(text)
        # "2024Q1" means the data's own quarter, even in a fiscal year.
        if period is not pd.NaT and type(period.freq) is type(self._own):
            return pd.Period(text, self._own)
        return period

    def _instant(self, stamp: pd.Timestamp) -> int:
        stamps, zone = pd.DatetimeIndex([stamp]), getattr(self.index, "tz", None)
        if self._zone is not None:
            return _ticks(stamps if stamp.tz else localised(stamps, zone))[0]
        # In another zone, a row's own instant is that row. Any other is read from its own clock.
        if stamp.tz and zone and stamp in self._longer:
            stamps = stamps.tz_convert(zone)
        return _ticks(timestamps(stamps))[0]


def _ends(date: Any) -> tuple[str, ...]:
    """Those of "first:last", and none of any other date."""
    ends = isinstance(date, str) and _RANGE.fullmatch(date.strip())
    return ends.groups() if ends else ()


def _ticks(stamps: pd.DatetimeIndex) -> np.ndarray:
    return stamps.as_unit("us").asi8
