"""The time axis: periods, timestamps of a regular frequency, or a plain range."""

import numpy as np
import pandas as pd

_DAYS_PER_YEAR = 365.25


def regular_index(index: pd.Index) -> pd.Index:
    """Check that the rows are evenly spaced, and return an index that knows its step."""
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
            "Sort them with data.sort_index()."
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
    return pd.RangeIndex(index[0], index[-1] + step, step)


def _regular_timestamps(index: pd.DatetimeIndex) -> pd.Index:
    frequency = index.freq or pd.infer_freq(index)
    if frequency is not None:
        return pd.DatetimeIndex(index, freq=frequency)
    months = np.diff(index.year * 12 + index.month)
    if months.min() in (1, 3, 12):
        # One row a month, quarter or year, on days that follow no rule: the periods do.
        _check_steps(index, months, months.min())
        return index.tz_localize(None).to_period({1: "M", 3: "Q", 12: "Y"}[months.min()])
    steps = np.diff(index.asi8)
    if not (index.dayofweek > 4).any() and index[0] + pd.offsets.BDay(2) == index[2]:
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
        return pd.date_range(index[0], periods=length, freq=index.freq, unit=index.unit)
    return pd.RangeIndex(index[0], index[0] + length * index.step, index.step)


def timestamps(index: pd.Index) -> pd.Index:
    """The start of each period, for what cannot take a ``PeriodIndex``. A range stays as it is."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def periods_per_year(index: pd.Index) -> float:
    """The frequency. A plain range is taken to be monthly."""
    if isinstance(index, pd.RangeIndex):
        return 12
    stamps = timestamps(index)
    rate = (len(index) - 1) * _DAYS_PER_YEAR / ((stamps[-1] - stamps[0]) / pd.Timedelta(days=1))
    return round(rate) if rate > 0.9 else rate


def label(date: object) -> str:
    """A date as a user would write it."""
    return str(date).removesuffix(" 00:00:00")
