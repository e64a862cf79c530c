"""The time axis: periods, timestamps of a regular frequency, or a plain range."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

_DAYS_PER_YEAR = 365.25
_BY_MONTHS = {1: "M", 3: "Q", 12: "Y"}


def regular_index(index: pd.Index) -> pd.Index:
    """Check that the rows are evenly spaced, and return an index that knows its step."""
    index = _typed(index)
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and index.dtype.kind not in "iu":
        raise ValueError(
            f"The table's index holds {index.dtype} values such as {index[0]!r}, not dates. Use a "
            "PeriodIndex, a DatetimeIndex or a plain range: data.index = pd.to_datetime(data.index)."
        )
    if index.hasnans:
        raise ValueError(f"Row {np.argmax(index.isna())} has no date. Give it one, or drop it.")
    if index.has_duplicates:
        raise ValueError(
            f"The date {label(index[index.duplicated()][0])} is a duplicate. Keep one row for it."
        )
    if not index.is_monotonic_increasing:
        at = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"The dates are out of order: {label(index[at + 1])} follows {label(index[at])}. "
            "Sort the rows by date, as with data.sort_index()."
        )
    if isinstance(index, pd.DatetimeIndex):
        return _regular_timestamps(index)
    if isinstance(index, pd.PeriodIndex):
        steps = np.diff(index.asi8)
        _check_steps(index, steps, index.freq.n)
        return index
    steps = np.diff(index.to_numpy(np.int64))
    step = int(steps.min())
    _check_steps(index, steps, step)
    return pd.RangeIndex(int(index[0]), int(index[-1]) + step, step, name=index.name)


def _typed(index: pd.Index) -> pd.Index:
    """Dates held as objects or categories, and years held as floats, in their own type."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return index
    if isinstance(index, pd.CategoricalIndex) or index.dtype == object:
        index = pd.Index(list(index), name=index.name, tupleize_cols=False)
    if index.dtype.kind == "M" or index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    if index.dtype.kind == "f" and (index.to_numpy(float, na_value=np.nan) % 1 == 0).all():
        return index.astype(np.int64)
    return index


def _regular_timestamps(index: pd.DatetimeIndex) -> pd.Index:
    if index[1] - index[0] < pd.Timedelta(1, "us"):
        raise ValueError(
            f"The dates {index[0]} and {index[1]} are nanoseconds apart, as when years or counts are "
            "passed to pd.to_datetime. Use those whole numbers as the index, or give their format."
        )
    with warnings.catch_warnings():
        # Either the name of an offset or the offset itself will do.
        warnings.filterwarnings("ignore", "A future version of pandas will return a BaseOffset")
        frequency = index.freq or pd.infer_freq(index)
    if frequency is not None:
        return pd.DatetimeIndex(index, freq=frequency)
    months = np.diff(index.year * 12 + index.month)
    if months.min() in _BY_MONTHS:
        # One row a month, quarter or year, on days that follow no rule: the periods do.
        _check_steps(index, months, months.min())
        return index.tz_localize(None).to_period(_BY_MONTHS[months.min()])
    steps = np.diff(index.asi8)
    if not (index.day_of_week > 4).any() and index[0] + pd.offsets.BDay(2) == index[2]:
        days = index.tz_localize(None).to_numpy("datetime64[D]")
        steps = np.busday_count(days[:-1], days[1:])
    _check_steps(index, steps, steps.min())
    raise ValueError("The dates have no regular frequency. Use a PeriodIndex or a plain range.")


def _check_steps(index: pd.Index, steps: np.ndarray, step: int) -> None:
    if (steps != step).any():
        at = int(np.argmax(steps != step))
        raise ValueError(
            f"The dates are irregular: {label(index[at])} is followed by {label(index[at + 1])}. "
            "Give every period a row, with NaN for what is missing (see DataFrame.reindex)."
        )


def extended(index: pd.Index, periods: int) -> pd.Index:
    """The index followed by that many more periods."""
    length = len(index) + periods
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], periods=length, freq=index.freq)
    if isinstance(index, pd.DatetimeIndex):
        try:
            return timestamp_range(index[0], length, index.freq)
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            # Nanoseconds end in 2262.
            return timestamp_range(index[0].as_unit("us"), length, index.freq)
    return pd.RangeIndex(index[0], index[0] + length * index.step, index.step)


def timestamp_range(first: pd.Timestamp, rows: int, step: pd.DateOffset) -> pd.DatetimeIndex:
    """So many timestamps, in the resolution and the time zone of the first."""
    if first.tz is None or (isinstance(step, pd.offsets.Tick) and step.rule_code != "D"):
        return pd.date_range(first, periods=rows, freq=step, unit=first.unit)
    clock = pd.date_range(first.tz_localize(None), periods=rows, freq=step, unit=first.unit)
    # pandas makes no range through a time that the clocks skip or show twice.
    if clock.tz_localize(first.tz, "NaT", "NaT").hasnans:
        return localised(clock, first.tz)
    return pd.date_range(first, periods=rows, freq=step, unit=first.unit)


def localised(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """The first instant at which the zone's clocks show each time, or have passed it."""
    return clock.tz_localize(zone, np.ones(len(clock), bool), "shift_forward")


def timestamps(index: pd.Index) -> pd.Index:
    """Each period's start by the local clock, for what takes no periods and no time zone.

    A range stays as it is.
    """
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(period_starts(index), name=index.name)
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def period_starts(periods: pd.PeriodIndex) -> np.ndarray:
    """In microseconds, which reach any year on every version of pandas."""
    return periods.asfreq("us", "start").asi8.view("datetime64[us]")


def calendar_periods(index: pd.Index) -> pd.PeriodIndex | None:
    """The months, quarters or years of an index that has one row for each."""
    if isinstance(index, pd.PeriodIndex):
        return index if index.freqstr[0] in "MQY" else None
    if isinstance(index, pd.DatetimeIndex):
        steps = set(np.diff(index.year * 12 + index.month))
        unit = _BY_MONTHS.get(steps.pop()) if len(steps) == 1 else None
        return None if unit is None else index.tz_localize(None).to_period(unit)
    return None


def periods_per_year(index: pd.Index) -> float:
    """The frequency. A plain range is taken to be monthly."""
    if isinstance(index, pd.RangeIndex):
        return 12
    first, last = timestamps(index).to_numpy("datetime64[us]")[[0, -1]]
    rate = float((len(index) - 1) * _DAYS_PER_YEAR / ((last - first) / np.timedelta64(1, "D")))
    return round(rate) if rate > 0.9 else rate


def label(date: object) -> str:
    """A date as a user would write it."""
    return str(date).removesuffix(" 00:00:00")
