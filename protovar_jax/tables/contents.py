"""What one file holds: its series with their own dates, before they are put on periods."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from protovar_jax.tables import headings, lists
from protovar_jax.tables.cells import Grid, read_grids, text_of
from protovar_jax.tables.context import Context
from protovar_jax.tables.conversion import Observed, is_irregular, shown_span
from protovar_jax.tables.date_spellings import Dates, read_dates
from protovar_jax.tables.layout import Layout, NoTableError, find_layout
from protovar_jax.tables.number_spellings import decimal_mark, flag_of, read_numbers
from protovar_jax.tables.options import ReadOptions, assignment, check_shape, setting
from protovar_jax.tables.series import OFFER_EVENTS, Columns, find_series


class Contents(NamedTuple):
    series: dict[str, Observed | lists.Listed]
    dates: Dates
    """Of all its rows."""
    codes: dict[str, str]
    """FRED-MD's transformation codes, if the file has them."""


def read_contents(context: Context) -> Contents:
    options = context.options
    grid = choose_sheet(context)
    if not options.events and (paired := lists.paired_episodes(grid, context)):
        parts = zip(*(each.dates for each in paired.values()), strict=True)
        return Contents({**paired}, Dates(*map(np.concatenate, parts)), {})
    layout = find_layout(grid, context)
    if not options.events and (episodes := lists.alternating_episodes(layout, context)):
        return Contents({context.path.stem: episodes}, episodes.dates, {})
    dates = read_dates(layout.dates, options.date_format, context.notes)
    if options.events:
        return Contents({str(options.events): lists.Events(dates)}, dates, {})

    days = dates.day_numbers()
    moments: list[object] = list(zip(days, np.maximum(dates.spans, 1), strict=True))
    columns = find_series(layout, _with_months_as_one(moments, layout, dates), context)
    check_shape(0, len(columns))
    values = numbers_of(columns, period_texts(dates), grid, context)
    series: dict[str, Observed | lists.Listed] = {}
    for name, (rows, _) in columns.items():
        _check_once(name, [moments[row] for row in rows], dates.texts[rows], layout)
        observed = Observed(dates.take(rows), values[name]).take(np.argsort(days[rows]))
        empty = np.isnan(observed.values).all()
        if empty and context.selected:
            context.notes.append(
                f"Series {name!r} is empty in the rows selected, and was left out."
            )
        elif not empty and _is_held(name, observed, options):
            series[name] = lists.Changes(observed.recorded())
        else:
            series[name] = observed
            context.notes += _offer_to_select(name, layout) if empty else []
    if not series:
        raise ValueError("The rows selected hold no values. Select others.")
    return Contents(series, dates, layout.codes)


def _with_months_as_one(moments: list[object], layout: Layout, dates: Dates) -> list[object]:
    """In a long table of months, one series may be dated at their starts and another at their ends."""
    long = any(headings.VALUE.fullmatch(name) for name, _ in layout.columns)
    keys = [cells for name, cells in layout.columns if long and headings.KEY.search(name)]
    months: list[object] = list(zip(dates.months, np.maximum(dates.spans, 1), strict=True))
    return months if any(len(set(zip(x, months, strict=True))) == len(x) for x in keys) else moments


def _offer_to_select(name: str, layout: Layout) -> list[str]:
    """For an empty series, if the table is a panel."""
    return [
        f"Series {name!r} is empty. To pick one {heading}, set "
        f"{assignment('select', heading, text_of(cells[0]))}."
        for heading, cells in layout.columns
        if headings.AREA.fullmatch(heading) and len(set(cells)) > 1
    ][:1]


def _is_held(name: str, series: Observed, options: ReadOptions) -> bool:
    if isinstance(options.hold, bool):
        return is_irregular(series.recorded().dates)
    return name in options.hold


def period_texts(dates: Dates, span: int | None = None) -> list[str]:
    """Each date as the period that it spells, or else as one of ``span`` months, or as it shows."""
    if span is None and len(set(dates.months)) < len(set(dates.day_numbers())):
        return list(dates.texts)
    span = span or (1 if dates.spans.any() else shown_span(dates))
    years, months = np.divmod(dates.months + 1970 * 12, 12)
    return [
        f"{year}"
        if each == 12
        else f"{year}-{month + 1:02}"
        if each == 1
        else f"{year}Q{month // 3 + 1}"
        for year, month, each in zip(
            years, months, np.where(dates.spans, dates.spans, span), strict=True
        )
    ]


def numbers_of(
    columns: Columns, dates: list[str], grid: Grid, context: Context
) -> dict[str, np.ndarray]:
    options, notes = context.options, context.notes
    every_cell = (cell for _, cells in columns.values() for cell in cells)
    mark = decimal_mark(every_cell, grid.delimiter, options)
    values = {
        name: np.array(read_numbers(name, cells, [dates[i] for i in rows], mark, options, notes))
        for name, (rows, cells) in columns.items()
    }
    flagged = [
        (flag, f"{cell!r} of series {name!r} at {dates[row]}")
        for name, (rows, cells) in columns.items()
        for row, cell in zip(rows, cells, strict=True)
        if (flag := flag_of(cell)) and cell not in options.missing
    ]
    if flagged:
        notes.append(
            f"Numbers were read without their status flags ({', '.join(sorted(dict(flagged)))}), "
            f"such as {flagged[0][1]}. A flag may mark a break or a provisional value."
        )
    return values


def choose_sheet(context: Context) -> Grid:
    """The one sheet that holds a table."""
    grids = read_grids(context.path, context.options, context.notes)
    merits = {name: _merit(grid, context.trial()) for name, grid in grids.items() if len(grids) > 1}
    tables = [name for name, merit in merits.items() if merit == max(merits.values()) > 0]
    if len(tables) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, tables))} all hold dates. Choose one, as in "
            f"{setting('sheet', tables[0])}."
        )
    return grids[tables[0]] if tables else next(iter(grids.values()))


def _merit(grid: Grid, context: Context) -> int:
    """0 for a sheet of notes, 1 for what may be an index of the series, and 2 for a table."""
    try:
        layout = find_layout(grid, context)
    except NoTableError:
        return 0
    except ValueError:
        return 2
    if len(layout.dates) < 2:
        return 0
    lists_series = any(headings.CODE.fullmatch(name) for name, _ in layout.columns)
    dated_aside = headings.SIDE_DATE.search(layout.date_heading or "")
    return 1 if len(set(layout.dates)) < 2 or (lists_series and dated_aside) else 2


def _check_once(name: str, moments: list[object], texts: np.ndarray, layout: Layout) -> None:
    if len(set(moments)) < len(moments):
        date = texts[moments.index(Counter(moments).most_common(1)[0][0])]
        select = assignment("select", "COLUMN", "LABEL")
        panel = f", or pick one series of a panel with {select}" * (len(layout.columns) > 1)
        raise ValueError(
            f"Series {name!r} has more than one row for {date}. Keep one{panel}. {OFFER_EVENTS}"
        )
