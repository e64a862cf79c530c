"""Find the table in a grid: its dates, its header, and what lies around them."""

import itertools
import re
from typing import NamedTuple

from protovar_jax.alerts import unknown
from protovar_jax.tables import headings, reshaping
from protovar_jax.tables.cells import Cell, Column, Grid, Row, text_of
from protovar_jax.tables.context import Context
from protovar_jax.tables.date_spellings import in_year, is_date, part_month, part_span
from protovar_jax.tables.headers import Header, choose_header, stated_name
from protovar_jax.tables.number_spellings import is_flag, is_label, is_missing, is_number
from protovar_jax.tables.options import setting
from protovar_jax.tables.reshaping import SAMPLED_ROWS, is_counting


class NoTableError(ValueError):
    """The grid has no dates at all, like a workbook's sheet of notes."""


class Layout(NamedTuple):
    dates: list[str]
    columns: list[Column]
    """Each other column, with its cell at each date."""
    date_heading: str | None
    """None for a file without a header."""
    codes: dict[str, str]
    """FRED-MD's transformation codes, by heading."""

    def take(self, rows: list[int]) -> "Layout":
        columns = [(name, [cells[i] for i in rows]) for name, cells in self.columns]
        return self._replace(dates=[self.dates[i] for i in rows], columns=columns)


def filled_rows(grid: Grid) -> list[Row]:
    """All of one length, and without comments."""
    width = max(map(len, grid.rows), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in enumerate(grid.rows, 1) if row]
    return [(line, row) for line, row in rows if not re.match("#(?!N/A)", text_of(row[0]))] or rows


def find_layout(grid: Grid, context: Context) -> Layout:
    """With the rows that ``select`` keeps."""
    lines = filled_rows(grid)
    rows, column, as_written = _with_dates_down(lines, context)
    in_body = _body(rows, column, context)
    body = [entry for entry, inside in zip(rows, in_body, strict=True) if inside]
    above = rows[: in_body.index(True)]
    cells = dict(enumerate(map(list, zip(*(row for _, row in body), strict=True))))
    dates = list(map(text_of, cells.pop(column)))
    filled = [j for j in cells if any(cell != "" for cell in cells[j])]
    numeric = [j for j in filled if _holds_numbers(cells[j])]
    # Row numbers have no heading, and need none.
    counted = [j for j in numeric if j == 0 and is_counting(list(map(text_of, cells[j])))]
    header = choose_header(
        above, column, numeric[len(counted) :] or filled or [column], context.notes
    )
    valued = [j for j in numeric if not all(is_label(cell) for cell in cells[j])]
    _check_strays(rows, in_body, header, column, valued[len(counted) :] or valued, context)
    if header.names and grid.delimiter and as_written:
        _check_lengths([(line, len(grid.rows[line - 1])) for line, _ in body], header, context)

    names = header.names or [""] * len(body[0][1])
    kept = [j for j in cells if names[j] or j in filled]
    if header.names:
        kept = [j for j in kept if not _is_furniture(names[j], cells[j], dates, j in counted)]
    coded = [row for _, row in above if headings.TRANSFORM.match(text_of(row[column]))]
    layout = Layout(
        dates=dates,
        columns=[(names[j], cells[j]) for j in kept],
        date_heading=names[column] if header.names else None,
        codes={names[j]: text_of(row[j]) for row in coded for j in kept},
    )
    layout = _by_month(layout, stated_name(lines[:30]) or context.path.stem, context)
    chosen = context.chosen_rows(layout.columns, len(layout.dates))
    return layout.take(chosen) if len(chosen) < len(layout.dates) else layout


def _with_dates_down(rows: list[Row], context: Context) -> tuple[list[Row], int, bool]:
    """The rows, their column of dates, and whether they are still the lines of the file."""
    lines = reshaping.with_whole_dates(rows) if rows else rows
    rows = reshaping.on_one_axis(lines, context)
    column = _date_column(rows, context)
    across = None if context.options.date_column else reshaping.date_row(rows, context)
    if across and not _runs_down(rows, column, across, context):
        rows, column = reshaping.turned(rows, *across, context), 0
    if column is None or (len(rows[0][1]) < 2 and not context.options.events):
        raise NoTableError(
            "No column of dates was found, with values beside it. Write the dates as 2024-01-31, "
            f"2024-01, 2024Q1 or 2024, or set {setting('date_column', 'NAME')} and "
            f"{setting('date_format', '%d.%m.%Y')}."
            + f" To count a list of events, set {setting('events', 'NAME')}."
            * (column is not None)
        )
    return rows, column, rows is lines


def _runs_down(
    rows: list[Row], column: int | None, across: tuple[int, list[int]], context: Context
) -> bool:
    """Whether the run of dates in a column is the table's, and those along a row are something else."""
    if column is None:
        return False
    at, dates = across
    texts = [text_of(row[column]) for _, row in rows]
    headed = any(map(headings.DATE.fullmatch, texts[: at + 1]))
    mostly = 2 * sum(map(context.dated, texts)) > len(texts)
    if column >= dates[0]:
        # One of the two holds values such as 1995.3, which pass for dates.
        below_heading = is_number(texts[at]) and any(
            all(is_label(row[j]) for j in dates) for _, row in rows[:at]
        )
        return headed or (mostly and (below_heading or any(map(is_spelt_date, texts[at + 1 :]))))
    if column and headings.SIDE_DATE.search(texts[at]):
        return False
    runs = [set(run) for dated, run in itertools.groupby(texts[at + 1 :], context.dated) if dated]
    longest = max(map(len, runs), default=0)
    return longest >= len(dates) or ((column == 0 or headed) and (longest > 1 or mostly))


def _date_column(rows: list[Row], context: Context) -> int | None:
    if not rows:
        return None
    top = [[text_of(cell) for cell in row] for _, row in rows[:SAMPLED_ROWS]]
    if stated := context.options.date_column:
        for row in top:
            if stated in row:
                j = row.index(stated)
                return j if any(context.dated(text_of(row[j])) for _, row in rows) else None
        raise unknown("date_column", stated, max(top, key=lambda row: sum(map(bool, row))))

    # "Month" in a row of frequencies heads nothing.
    top = [row for row in top if not re.fullmatch(r"(?i)\.frq|frequency:?", row[0]) or _heads(row)]
    counts, merits, first = {}, {}, True
    for j, cells in enumerate(zip(*top, strict=True)):
        named = any(map(headings.DATE.fullmatch, cells))
        if not (first or named or any(is_label(cell) or is_date(cell) for cell in cells[-3:])):
            continue
        dates = [cell for cell in cells if cell and context.dated(cell)]
        spelt = [cell for cell in dates if not is_number(cell)]
        numbers = [cell for cell in cells if is_number(cell)]
        # 1995 or 2020.25 may well be a value, so such dates must come first, or be headed as dates.
        if not ((first or named) and len(dates) > len(numbers) / 2):
            dates = spelt
        if dates:
            heading = next((x for x in reversed(cells[: cells.index(dates[0])]) if x), "")
            aside = not named and headings.SIDE_DATE.search(heading) is not None
            # The first column is the dates' usual place, even under "End of month".
            aside = aside and (j > 0 or headings.RELEASE.search(heading) is not None)
            if not (aside and len(dates) > 2 and len(set(dates)) == 1):
                counts[j] = len(dates)
            merits[j] = (not aside, named, bool(spelt) and len(set(dates)) > 1, -j)
        first = first and (not numbers or (is_counting(numbers) and not dates))
    longest = max(counts.values(), default=0)
    return max(counts, key=lambda j: (2 * counts[j] > longest, merits[j]), default=None)


def _heads(row: list[str]) -> bool:
    """A long table's header, whose first column happens to be the frequency."""
    return any(map(headings.VALUE.fullmatch, row)) or "date" in map(str.lower, row)


def _body(rows: list[Row], column: int, context: Context) -> list[bool]:
    """Which rows are observations. A date in a title or a source, with no number beside it, is none."""
    dated = [context.dated(text_of(row[column])) for _, row in rows]
    if context.options.events:
        telling = dated
    else:
        dated = [
            each and not _is_lone_year(row) for each, (_, row) in zip(dated, rows, strict=True)
        ]
        telling = [
            each and any(is_number(cell) for j, cell in enumerate(row) if j != column)
            for each, (_, row) in zip(dated, rows, strict=True)
        ]
    if not any(dated):
        raise NoTableError("It has dates, but no values beside them.")
    inside = [i for i, each in enumerate(telling if any(telling) else dated) if each]
    start, stop = inside[0], inside[-1] + 1
    while start and dated[start - 1]:
        start -= 1
    while stop < len(rows) and dated[stop]:
        stop += 1
    return [each and start <= i < stop for i, each in enumerate(dated)]


def _is_lone_year(row: list[Cell]) -> bool:
    return re.fullmatch(r"\d{4}", "|".join(map(text_of, row)).strip("|")) is not None


def _holds_numbers(cells: list[Cell]) -> bool:
    recorded = (cell for cell in cells if not is_missing(cell))
    first = next(recorded, 0.0)
    return any(
        not (is_label(cell) or is_flag(cell) or is_spelt_date(cell))
        for cell in itertools.chain([first], recorded)
    )


def is_spelt_date(cell: Cell) -> bool:
    """A date that cannot be a number."""
    return isinstance(cell, str) and not is_number(cell) and is_date(cell)


def _is_furniture(name: str, cells: list[Cell], dates: list[str], counted: bool) -> bool:
    """Row numbers, status flags, or the dates once more."""
    if (not name and counted) or name.startswith(".excel"):
        return True
    if re.fullmatch(r"\d{4,6} \S+", name) or headings.TIME_CODE.fullmatch(name):
        return all(text_of(cell)[:4] in date for cell, date in zip(cells, dates, strict=True))
    if name and not re.search("(?i)flag|^obs_status|^codes$", name):
        return False
    marks = {cell for cell in cells if not is_missing(cell)}
    if not name:
        return all(map(is_flag, marks))
    return all(is_flag(cell) or is_label(cell) for cell in marks)


def _by_month(layout: Layout, name: str, context: Context) -> Layout:
    """A row for each year and a column for each month or quarter, as a row for each period."""
    yearly = all(re.fullmatch(r"\d{4}([.,]0+| ?([(\[*].*|[pr]))?", date) for date in layout.dates)
    parts = _parts_of_year([heading for heading, _ in layout.columns]) if yearly else {}
    later = _after_new_year(list(parts), layout.dates)
    entries = [
        (i, in_year(str(int(year[:4]) + (heading in later)), parts[heading]), cells[i])
        for i, year in enumerate(layout.dates if parts else ())
        for heading, cells in layout.columns
        if heading in parts and not is_missing(cells[i])
    ]
    if not entries:
        return layout
    others = [column for column in layout.columns if column[0] not in parts]
    labels = [column for column in others if not _holds_numbers(column[1])]
    left = [heading for heading, cells in others if _holds_numbers(cells)]
    if not all(map(headings.YEARLY.match, left)):
        context.notes.append(
            f"Its columns {', '.join(parts)} were read as one series, and {', '.join(left)} left "
            "out. If they are different series, rename them."
        )
    if list(parts) == list("1234"):
        context.notes.append(
            "Its columns 1, 2, 3, 4 were read as the quarters of one series. If they are different "
            "series, rename them."
        )
    rows, dates, values = map(list, zip(*entries, strict=True))
    several = len(set(layout.dates)) < len(layout.dates)
    keyed = several or any(headings.KEY.search(heading) for heading, _ in labels)
    columns = layout._replace(columns=labels).take(rows).columns
    return layout._replace(dates=dates, columns=[*columns, ("value" if keyed else name, values)])


def _after_new_year(parts: list[str], years: list[str]) -> list[str]:
    """The months of a fiscal year that fall in its second calendar year."""
    if not (turn := reshaping.new_year(parts)):
        return []
    if not all(reshaping.FISCAL in year for year in years):
        year = int(years[0][:4])
        raise ValueError(
            f"Its years run from {parts[0]} to {parts[-1]}, so {year} could be the calendar year of "
            f"either. Write both, as in {year}/{year + 1} or {year - 1}/{year}; or put the columns "
            "in the calendar's order."
        )
    return parts[turn:]


def _parts_of_year(names: list[str]) -> dict[str, str]:
    """The headings that are a year's months or else its quarters, and how a date spells each."""
    numbers = [int(name) for name in names if name.isdecimal()]
    for prefix, count in (("M", 12), ("Q", 4)):
        if numbers == list(range(1, count + 1)):
            return {name: prefix + name for name in names if name.isdecimal()}
    for span, count in ((1, 12), (3, 4)):
        parts = [name for name in names if part_span(name) == span]
        months = list(map(part_month, parts))
        # Fewer than twelve months must be named, and start the year or end its quarters.
        some = span == 1 and 2 < len(parts) == len(names) and not re.search(r"\d", "".join(parts))
        some = some and months in (list(range(1, len(parts) + 1)), [3, 6, 9, 12])
        # With a fifth, Q1 to Q4 are quintiles.
        if (len(parts) == count or some) and "Q5" not in names:
            return dict(zip(parts, parts, strict=True))
    return {}


def _check_strays(
    rows: list[Row],
    in_body: list[bool],
    header: Header,
    column: int,
    valued: list[int],
    context: Context,
) -> None:
    """A row without a date may hold words, but values there would be lost."""
    first = rows[in_body.index(True)][0]
    strays = [
        (line, text_of(row[column]) or text_of(row[0]) * text_of(row[0]).startswith("."), row)
        for (line, row), inside in zip(rows, in_body, strict=True)
        if not inside and line > header.line and list(map(text_of, row)) != header.names
    ]
    described = any(line < first and headings.METADATA.search(text) for line, text, _ in strays)
    for line, text, row in strays:
        values = [row[j] for j in valued if is_number(row[j])]
        if not values or headings.NEVER_DATA.fullmatch(text):
            continue
        if headings.SUMMARY.fullmatch(text):
            context.notes.append(f"Row {line}, {text!r}, was left out.")
            continue
        preamble = not header.names or (described and not re.search(r"\d\d", text))
        if line < first and preamble and is_label(text) and not text[:1].isdigit():
            continue
        what = f"{text!r} is not a date" if text else "it has no date"
        raise ValueError(f"Row {line} has values, but {what}. Correct the date, or remove the row.")


def _check_lengths(lengths: list[tuple[int, int]], header: Header, context: Context) -> None:
    named = max(j for j, cell in enumerate(header.names) if cell != "") + 1
    cut = [line for line, length in lengths if length < named]
    # Some publishers leave out the empty cells at the end of every row.
    if 0 < len(cut) < 3:
        context.notes.append(
            f"Row {cut[0]} has fewer cells than the header, and the rest were read as missing. "
            "Check that the file is whole."
        )
