"""Read files of time series, and join them by date."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from protovar_jax.tables.options import ReadOptions, check_shape
from protovar_jax.tables.series_file import read_file

_FREQUENCIES = {"M": "monthly", "Q": "quarterly", "Y": "annual"}


def read_table(
    *paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    date_column: str | None = None,
    sheet: str | None = None,
    missing: str | Sequence[str] = (),
    levels: Mapping[str, Sequence[str]] | None = None,
) -> pd.DataFrame:
    """Read monthly, quarterly or annual series from CSV, TSV, Excel, Parquet or Stata files.

    The options are needed only where a file is ambiguous, and the error then names the one to set.

    Args:
        paths: one or more files, which are joined by date.
        encoding: of a text file that is neither Unicode nor Western European.
        decimal: ``"."`` or ``","``.
        date_format: as for ``strptime``, with ``%q`` for a quarter; or ``"excel"`` for day numbers.
        date_column: the heading of the dates.
        sheet: the name of a workbook's sheet.
        missing: further markers of a missing value, such as ``"-999"``.
        levels: for a column of ordered text, such as a rating, its levels from the lowest to the
            highest. They are read as 0, 1, 2, ...

    Returns:
        Floats on a ``PeriodIndex`` with a row for every period, and NaN for what is missing.

    Warns:
        DataWarning: something was guessed or left out, such as a century or a column of text.
    """
    options = ReadOptions(encoding, decimal, date_format, date_column, sheet, missing, levels or {})
    flat = [
        Path(path)
        for each in paths
        for path in ([each] if isinstance(each, str | os.PathLike) else each)
    ]
    if not flat:
        raise ValueError("Give read_table the path of at least one file.")
    return join({str(path): read_file(path, options).table for path in flat})


def join(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables by their source. A series in several of them must agree where they overlap."""
    (first, model), *_ = tables.items()
    for source, table in tables.items():
        if table.index.freq != model.index.freq:
            kinds = [_FREQUENCIES[each.index.freqstr[0]] for each in (table, model)]
            raise ValueError(
                f"{source} is {kinds[0]} and {first} is {kinds[1]}. Convert them to one frequency."
            )
    ends = [table.index[i] for table in tables.values() for i in (0, -1)]
    index = pd.period_range(min(ends), max(ends), name="date")
    check_shape(len(index), sum(table.shape[1] for table in tables.values()))
    joined: dict[str, pd.Series] = {}
    owners: dict[str, str] = {}
    for source, table in tables.items():
        for name, series in table.reindex(index).items():
            earlier = joined.get(name, series)
            if (differs := (earlier - series).abs() > 0).any():
                raise ValueError(
                    f"Series {name!r} is in {owners[name]} and {source}, which differ at "
                    f"{differs.idxmax()}. Rename it in one of them, or leave one out."
                )
            joined[name] = earlier.fillna(series)
            owners.setdefault(name, source)
    return pd.DataFrame(joined)
