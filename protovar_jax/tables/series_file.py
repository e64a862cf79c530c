"""One file as a table of series, whether it is laid out wide or long."""

import functools
import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import DataWarning, unknown
from protovar_jax.tables.cells import Cell, Grid, naming, read_grids, text_of
from protovar_jax.tables.date_spellings import is_date, iso_periods, read_dates
from protovar_jax.tables.layout import Layout, NoTableError, find_layout, is_row_numbers
from protovar_jax.tables.number_spellings import decimal_mark, is_label, is_missing, read_numbers
from protovar_jax.tables.options import ReadOptions, check_shape, setting

_KEY_HEADING = re.compile(r"series|variable|indicator|name|code|id|key|ticker", re.IGNORECASE)
_VALUE_HEADING = re.compile(r"(obs[_ ]?)?values?|wert|valeur", re.IGNORECASE)
_MOST_NOTES = 5

Columns = dict[str, tuple[list[int], list[Cell]]]
"""For each series, its rows of the layout and its cells in them."""


class SeriesFile(NamedTuple):
    table: pd.DataFrame
    codes: dict[str, str]
    """FRED-MD's transformation codes, if the file has them."""


def read_file(path: Path, options: ReadOptions) -> SeriesFile:
    notes: list[str] = []
    with naming(path):
        dated = functools.cache(functools.partial(is_date, date_format=options.date_format))
        grid, layout = _choose_sheet(read_grids(path, options, notes), options, notes, dated)
        periods = read_dates(layout.dates, options.date_format, notes)
        columns = _series(path.stem, _numbered(layout, options), periods, notes)
        index = pd.period_range(periods.min(), periods.max(), name="date")
        check_shape(len(index), len(columns))
        every_cell = (cell for _, cells in columns.values() for cell in cells)
        mark = decimal_mark(every_cell, grid.delimiter, options)
        values = np.full((len(index), len(columns)), np.nan)
        places, labels = periods.asi8 - index.asi8[0], list(periods.astype(str))
        for j, (name, (rows, cells)) in enumerate(columns.items()):
            dates = [labels[row] for row in rows]
            _check_once(name, dates, [layout.dates[row] for row in rows])
            values[places[rows], j] = read_numbers(name, cells, dates, mark, options, notes)
    _report(path, notes)
    return SeriesFile(pd.DataFrame(values, index, list(columns)), layout.codes)


def read_rows(path: Path, options: ReadOptions, as_written: re.Pattern[str]) -> pd.DataFrame:
    """A table whose rows need not be of one frequency, such as a scenario.

    Its index is text: dates that match ``as_written`` as they are, and the others as ISO periods.
    """

    def kept(text: str) -> bool:
        return not options.date_format and as_written.fullmatch(text) is not None

    def dated(text: str) -> bool:
        return kept(text) or is_date(text, options.date_format)

    notes: list[str] = []
    with naming(path):
        grid, layout = _choose_sheet(read_grids(path, options, notes), options, notes, dated)
        if not layout.headed:
            raise ValueError("It has no header. Add a row with the names of the series.")
        dates = {text: text for text in layout.dates}
        if spelt := [text for text in dates if not kept(text)]:
            dates |= iso_periods(spelt, options.date_format, notes)
        columns = _series(path.stem, _numbered(layout, options), None, notes)
        every_cell = (cell for _, cells in columns.values() for cell in cells)
        mark = decimal_mark(every_cell, grid.delimiter, options)
        index = [dates[text] for text in layout.dates]
        values = {
            name: read_numbers(name, cells, index, mark, options, notes)
            for name, (_, cells) in columns.items()
        }
    _report(path, notes)
    return pd.DataFrame(values, index)


def _report(path: Path, notes: list[str]) -> None:
    """Warn of every guess that the reader made."""
    more = len(notes) - _MOST_NOTES
    for note in notes[:_MOST_NOTES] + [f"There are {more} more such warnings."] * (more > 0):
        warnings.warn(f"{path}: {note}", DataWarning, stacklevel=4)


def _choose_sheet(
    grids: dict[str, Grid], options: ReadOptions, notes: list[str], dated: Callable[[str], bool]
) -> tuple[Grid, Layout]:
    """The one sheet that holds a table."""
    if len(grids) == 1:
        [grid] = grids.values()
        return grid, find_layout(grid, options, notes, dated)
    tables = [name for name, grid in grids.items() if _holds_table(grid, options, dated)]
    if len(tables) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, tables))} all hold dates. Choose one, as in "
            f"{setting('sheet', tables[0])}."
        )
    grid = grids[tables[0]] if tables else next(iter(grids.values()))
    return grid, find_layout(grid, options, notes, dated)


def _holds_table(grid: Grid, options: ReadOptions, dated: Callable[[str], bool]) -> bool:
    try:
        return len(find_layout(grid, options, [], dated).dates) > 1
    except NoTableError:
        return False
    except ValueError:
        return True


def _numbered(layout: Layout, options: ReadOptions) -> Layout:
    """The layout with each listed level replaced by its position."""

    def position(name: str, date: str, cell: Cell) -> Cell:
        levels = [str(level) for level in options.levels[name]]
        if text_of(cell) in levels:
            return float(levels.index(text_of(cell)))
        if is_missing(cell) or cell in options.missing:
            return ""
        raise unknown(f"level of {name!r} at {date}:", text_of(cell), levels)

    columns = [
        (name, [position(name, *each) for each in zip(layout.dates, cells, strict=True)])
        if name in options.levels
        else (name, cells)
        for name, cells in layout.columns
    ]
    return layout._replace(columns=columns)


def _series(stem: str, layout: Layout, periods: pd.PeriodIndex | None, notes: list[str]) -> Columns:
    columns = [
        (name, cells)
        for i, (name, cells) in enumerate(layout.columns)
        if name or i or not (layout.headed and is_row_numbers(list(map(text_of, cells))))
    ]
    repeated = periods is not None and periods.has_duplicates
    labels = [column for column in columns if _holds_labels(*column, repeated)]
    valued = [column for column in columns if not any(column is label for label in labels)]
    if not valued:
        raise ValueError("It has dates, but no column of numbers beside them.")
    if not layout.headed:
        many = len(valued) > 1
        valued = [(stem + f"_{i + 1}" * many, cells) for i, (_, cells) in enumerate(valued)]
        notes += [f"It has no header, so its series are named {stem}_1 and so on."] * many
    names = Counter(name for name, _ in valued)
    if "" in names:
        example = next(cell for cell in dict(valued)[""] if cell != "")
        raise ValueError(
            f"The column that holds {example!r} has no name. Name it; or, if a comma within a "
            "number has split it, put the numbers in quotes or separate the cells by semicolons."
        )
    if len(names) < len(valued):
        raise ValueError(f"It has two columns named {names.most_common(1)[0][0]!r}. Rename one.")

    plain = [column for column in valued if _VALUE_HEADING.fullmatch(column[0])]
    if labels and periods is not None and repeated:
        return _long(labels, plain or valued, periods)
    varying = [name for name, cells in labels if len(set(cells)) > 1 and not is_date(str(cells[0]))]
    notes += [
        f"The column {name!r} holds text, and was left out. If it is ordinal, list its levels."
        for name in varying
    ]
    keys = [cells for name, cells in labels if _KEY_HEADING.search(name) and name not in varying]
    if keys and plain == valued:
        valued = [(text_of(keys[0][0]), valued[0][1])]
    return {name: (list(range(len(cells))), cells) for name, cells in valued}


def _holds_labels(name: str, cells: list[Cell], repeated: bool) -> bool:
    """Words or dates throughout; in a long table, also anything under a heading such as "series"."""
    if repeated and _KEY_HEADING.fullmatch(name.lower().removesuffix("_id")):
        return True
    recorded = (cell for cell in cells if not is_missing(cell))
    verdicts = (is_label(cell) or bool(re.match(r"\d{4}-\d\d", str(cell))) for cell in recorded)
    return next(verdicts, False) and all(verdicts)


def _long(
    labels: list[tuple[str, list[Cell]]],
    valued: list[tuple[str, list[Cell]]],
    periods: pd.PeriodIndex,
) -> Columns:
    """Name each row's series by the one column that tells the rows of a date apart, or by all."""
    labels = sorted(labels, key=lambda column: not _KEY_HEADING.search(column[0]))
    texts = [list(map(text_of, cells)) for _, cells in labels]
    worded = [each for each in texts if "" not in each and not all(map(is_date, set(each)))]
    varying = [each for each in worded if len(set(each)) > 1] or worded or [[""] * len(periods)]
    together = [" ".join(parts) for parts in zip(*varying, strict=True)]
    keys = next(
        (each for each in varying if len(set(zip(each, periods.asi8, strict=True))) == len(each)),
        together,
    )
    columns: Columns = {}
    for heading, cells in valued:
        for row, (key, cell) in enumerate(zip(keys, cells, strict=True)):
            name = key if key and len(valued) == 1 else f"{key} {heading}".strip()
            rows, values = columns.setdefault(name, ([], []))
            rows.append(row)
            values.append(cell)
    return columns


def _check_once(name: str, dates: list[str], texts: list[str]) -> None:
    if len(set(dates)) < len(dates):
        date = Counter(dates).most_common(1)[0][0]
        first, second, *_ = (text for text, each in zip(texts, dates, strict=True) if each == date)
        raise ValueError(
            f"Series {name!r} has more than one row for {date}: {first!r} and {second!r}. Keep one "
            "row for each month, quarter or year; average daily or weekly data first."
        )
