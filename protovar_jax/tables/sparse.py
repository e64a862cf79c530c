"""Gaps that tell of a mistake: values only at some regular step, and dates far from all others."""

import itertools
import warnings

import numpy as np
import pandas as pd

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import label
from protovar_jax.tables.options import setting

_LEAST_VALUES = 3
# Values that are missing at random leave equal gaps too, but not so many in a row.
_LEAST_RUN = 8
# So few dates, beyond a gap of so many usual steps, look mistyped.
_MOST_LONE, _FAR = 3, 24


def regular_step(rows: np.ndarray) -> int:
    """The step at which the sorted ``rows`` recur, give or take missing ones; 1 if there is none."""
    gaps = np.diff(rows)
    if len(rows) < _LEAST_VALUES:
        return 1
    step = int(np.gcd.reduce(gaps))
    return step if step and 2 * np.sum(gaps == step) > len(gaps) else 1


def lone_dates(numbers: np.ndarray, listed: bool) -> list[tuple[int, int]]:
    """The places of a date that a huge gap cuts off at either end, and of its neighbour across it.

    ``numbers`` count the periods, in order. In a list of what happened, long gaps are usual, so
    there the gap must also be longer than the rest of the list.
    """
    gaps, found = np.diff(numbers), []
    for i, gap in enumerate(gaps):
        before, after = i + 1, len(gaps) - i
        if before == after or min(before, after) > _MOST_LONE:
            continue
        rest = gaps[:i] if after < before else gaps[i + 1 :]
        if gap > max(_FAR * np.median(rest), listed * rest.sum()):
            found.append((i + 1, i) if after < before else (i, i + 1))
    return found


def warn_of_sparse_series(table: pd.DataFrame) -> None:
    """Say which series look coarser than the table, and what the model will make of them."""
    spans = {
        name: span
        for name, series in table.items()
        if (span := _sparse_span(np.flatnonzero(series.notna())))
    }
    if not spans:
        return
    found = [
        f"{name!r} has a value only once in {step} rows, from {label(table.index[first])} to "
        f"{label(table.index[last])}"
        for name, (step, first, last) in spans.items()
    ]
    more = f"; and so on for {len(found) - 3} more" * (len(found) > 3)
    name, (step, _, _) = next(iter(spans.items()))
    warnings.warn(
        f"Series {'; '.join(found[:3])}{more}. The model takes each value for that one row's, and "
        "the rows between for missing. That suits a stock or a survey of that date. It is wrong "
        "for a mean, a sum or a growth rate over a quarter or a year, such as GDP. Say which it is, "
        f"as in Model(aggregated={{{name!r}: 'mean'}}) (--aggregated {name}=mean), or "
        f"{_remedy(step)}",
        DataWarning,
        stacklevel=5,
    )


def check_neighbours(name: str, series: pd.Series, transform: str) -> None:
    """A ``transform`` that compares each row with the one before leaves nothing of a sparse series."""
    if (step := regular_step(np.flatnonzero(series.notna()))) > 1:
        raise ValueError(
            f"Series {name!r} has a value only once in {step} rows, and the transform {transform!r} "
            f"needs two in a row. To keep the transform, declare the series as aggregated, as in "
            f"aggregated = 'growth' (--aggregated {name}=growth), or {_remedy(step)}"
        )


def _remedy(step: int) -> str:
    frequency = setting("frequency", "Y" if step % 4 == 0 else "Q")
    return f"fit at the series' own frequency, by reading the files with {frequency}."


def _sparse_span(rows: np.ndarray) -> tuple[int, int, int] | None:
    """The step, and the first and last row: of the whole series, or of a long part of it."""
    if (step := regular_step(rows)) > 1:
        return step, rows[0], rows[-1]
    at = 0
    for gap, run in itertools.groupby(np.diff(rows)):
        length = len(list(run))
        if gap > 1 and length >= _LEAST_RUN:
            return gap, rows[at], rows[at + length]
        at += length
    return None
