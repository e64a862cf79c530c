"""The one rule by which values, given by date or in order, meet the periods of the data."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline

ByDate: TypeAlias = Mapping[Any, Any] | pd.Series | Iterable[tuple[Any, Any]]


class Dated(NamedTuple):
    date: Any
    rows: range
    """Empty for a date before the sample, or beyond any horizon."""
    value: Any


def match_dates(timeline: Timeline, values: ByDate, what: str) -> list[Dated]:
    """Each value with its rows. Two dates that mean the same rows must agree, and count once."""
    matched: list[Dated] = []
    seen: dict[range, Dated] = {}
    for date, value in values.items() if isinstance(values, Mapping | pd.Series) else values:
        dated = Dated(date, timeline.rows_if_any(date), value)
        earlier = seen.setdefault(dated.rows, dated) if dated.rows else dated
        if earlier is dated:
            matched.append(dated)
        elif not np.array_equal(np.array(earlier.value, object), np.array(value, object)):
            raise ValueError(
                f"There are two values for {what} in {_span(timeline, dated.rows)}: {earlier.value} "
                f"at {label(earlier.date)}, and {value} at {label(date)}. Give one for each period: "
                "convert finer values to the data's frequency first, by their mean or their sum."
            )
    return matched


def values_by_row(
    timeline: Timeline, given: Any, what: str, rows: range, *, spread: bool = True
) -> Float[np.ndarray, " rows"]:
    """A number, a list or numbers by date, as one for each of the rows, with NaN for the gaps.

    Dates outside the rows are passed over. With ``spread``, a longer date gives its value to each of
    its periods; otherwise it is refused.
    """
    given = by_date(given)
    if isinstance(given, pd.Series) and _undated(given.index, timeline):
        if len(given) != len(rows):
            raise ValueError(
                f"The {len(given)} values for {what} have no dates. Give them dates, or give one "
                f"for each of the {len(rows)} periods in {_span(timeline, rows)}."
            )
        given = given.astype(object).where(given.notna(), np.nan).tolist()
    if not isinstance(given, Mapping | pd.Series):
        return _in_order(timeline, given, what, rows)
    known = [(date, value) for date, value in given.items() if pd.isna(value) is not True]
    numbers = _numbers(timeline, [value for _, value in known], what, rows).tolist()
    within = [
        (date, number)
        for (date, _), number in zip(known, numbers, strict=True)
        if (own := timeline.overlap(date)).stop > rows.start and own.start < rows.stop
    ]
    result = np.full(len(rows), np.nan)
    # The longest come first, so that a shorter date is an exception to them.
    for date, own, value in sorted(match_dates(timeline, within, what), key=lambda d: -len(d.rows)):
        if not np.isfinite(value):
            raise ValueError(f"At {label(date)}, {what} is {value}. Use a finite number.")
        if len(own) > 1 and not spread:
            raise ValueError(
                f"At {label(date)}, {what} has one value for {len(own)} periods of the data. Convert "
                "it to the data's frequency first."
            )
        part = result[max(own.start - rows.start, 0) : max(own.stop - rows.start, 0)]
        if (~np.isnan(part) & (part != value)).any():
            warnings.warn(
                f"The dates of {what} overlap. In {_span(timeline, own)} it is taken to be {value:g}.",
                DataWarning,
                stacklevel=4,
            )
        part[:] = value
    return result


def by_date(given: Any) -> Any:
    """An xarray path, such as the mean of a result, keeps its dates. All else stays as it is."""
    dated = isinstance(given, xr.DataArray) and given.ndim == 1 and given.dims[0] in given.indexes
    return given.to_series() if dated else given


def table_by_row(timeline: Timeline, table: pd.DataFrame, what: str) -> pd.DataFrame:
    """A table of the data's frequency, on the data's own dates. Rows outside the sample are left out."""
    index = timeline.index
    if table.index.dtype == index.dtype:
        # The usual case, which spares a backtest the search for each date of each vintage.
        inside = table[(table.index >= index[0]) & (table.index <= index[-1])]
        if len(inside) and inside.index.equals(index[: len(inside)]):
            return inside.set_axis(index[: len(inside)])
    if isinstance(table.index, pd.RangeIndex) != isinstance(index, pd.RangeIndex):
        raise ValueError(f"Of {what} and the data, only one has dates. Give dates to both.")
    spans = [timeline.overlap(date) for date in table.index]
    kept = [i for i, rows in enumerate(spans) if rows.stop > 0 and rows.start < timeline.sample]
    starts = np.array([spans[i].start for i in kept], int)
    if any(len(spans[i]) != 1 for i in kept) or (np.diff(starts) != 1).any():
        raise ValueError(
            f"The dates of {what} ({', '.join(map(label, table.index[:2]))}, ...) are not one for "
            f"each period of the data ({timeline.label(0)}, {timeline.label(1)}, ...). Convert it "
            "to the data's frequency first."
        )
    return table.iloc[kept].set_axis(index[starts])


def _undated(index: pd.Index, timeline: Timeline) -> bool:
    """pandas numbers the rows of what was given no dates."""
    numbered = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return numbered and not isinstance(timeline.index, pd.RangeIndex)


def _in_order(timeline: Timeline, given: Any, what: str, rows: range) -> np.ndarray:
    if isinstance(given, str) or not np.iterable(given):
        return np.repeat(_numbers(timeline, [given], what, rows), len(rows))
    listed = _numbers(timeline, given, what, rows)
    if len(listed) > len(rows):
        raise ValueError(
            f"There are {len(listed)} values for {what}, and {len(rows)} periods in "
            f"{_span(timeline, rows)}. Give one for each period, or give them by date."
        )
    return np.r_[listed, np.full(len(rows) - len(listed), np.nan)]


def _numbers(timeline: Timeline, given: Any, what: str, rows: range) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if (numbers := np.asarray(given, float)).ndim == 1:
            return numbers
    raise ValueError(
        f"Give {what} as a number, a list of them from {timeline.label(rows.start)} on, or "
        "numbers by date."
    )


def _span(timeline: Timeline, rows: range) -> str:
    return " to ".join(dict.fromkeys(timeline.label(row) for row in (rows[0], rows[-1])))
