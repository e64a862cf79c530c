"""Find the rows that a user's date means, in the sample or after it."""

import numbers
import re
from typing import Any

import pandas as pd

from protovar_jax.dates.frequencies import extended, label, periods_per_year, timestamps

_FURTHEST = 2400
_UNITS: dict[float, str] = {12: "M", 4: "Q", 1: "Y"}


class Timeline:
    """Rows are numbered from the first of the sample, and run on past its end."""

    def __init__(self, index: pd.Index) -> None:
        self.index, self.per_year = index, periods_per_year(index)
        self.sample = len(index)
        self._longer = extended(index, min(_FURTHEST, int(200 * self.per_year)))
        self._stamps = timestamps(self._longer)
        if isinstance(self._stamps, pd.DatetimeIndex):
            self._stamps = self._stamps.tz_localize(None)

    def label(self, row: int) -> str:
        return label(self._longer[row])

    def rows(self, date: Any) -> range:
        """The rows within a period such as "2024-06", "2024Q3" or "2024", or within "first:last"."""
        if isinstance(date, str) and (ends := re.fullmatch(r"([^:\s]+)\s*:\s*([^:\s]+)", date)):
            rows = range(self.rows(ends[1]).start, self.rows(ends[2]).stop)
            if not rows:
                raise ValueError(f"The dates {date!r} run backwards. Put the earlier one first.")
            return rows
        if not (rows := self.overlap(date)):
            raise ValueError(
                f"The date {label(date)} is outside the sample and the forecast horizon. The sample "
                f"runs from {self.label(0)} to {self.label(self.sample - 1)}."
            )
        return rows

    def overlap(self, date: Any) -> range:
        """The rows within one period, which may be none."""
        first, last = self._limits(date)
        return range(self._stamps.searchsorted(first), self._stamps.searchsorted(last, "right"))

    def beginning(self, date: Any) -> Any:
        """A key that puts dates in order, within the sample or not."""
        return self._limits(date)[0]

    def _limits(self, date: Any) -> tuple[Any, Any]:
        if isinstance(self.index, pd.RangeIndex):
            if not re.fullmatch(r"-?\d+", str(date)):
                raise ValueError(
                    f"The data have a plain range for an index, so {date!r} is no row of it. "
                    "Use whole numbers."
                )
            return int(date), int(date)
        try:
            period = self._period(date)
        except (ValueError, TypeError):
            period = pd.NaT
        if period is pd.NaT:
            raise ValueError(
                f"{date!r} is not a date. Write one like '2024-06', '2024Q2' or '2024'."
            )
        return period.start_time, period.end_time

    def _period(self, date: Any) -> pd.Period:
        own = (
            self.index.freq if isinstance(self.index, pd.PeriodIndex) else _UNITS.get(self.per_year)
        )
        if isinstance(date, numbers.Integral | str):
            text = re.sub(r"(?<=\d{4})[ -](?=[Qq])", "", str(date).strip())
            period = pd.Period(text)
            # "2024Q1" means the data's own quarter, even in a fiscal year.
            if own is not None and period.asfreq(own).freqstr[0] == period.freqstr[0]:
                return pd.Period(text, own)
        else:
            period = date if isinstance(date, pd.Period) else pd.Period(pd.Timestamp(date), "s")
        # A date finer than the data stands for the period that holds it.
        wide = period if own is None else period.asfreq(own, "start")
        return wide if wide.end_time >= period.end_time else period
