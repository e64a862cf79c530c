"""Find the table in a grid: its dates, its header, and what lies around them."""

import re
from collections.abc import Callable
from typing import NamedTuple

from protovar_jax.alerts import unknown
from protovar_jax.tables.cells import Cell, Grid, text_of
from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.number_spellings import is_label, is_number
from protovar_jax.tables.options import ReadOptions, setting

_DATE_HEADING = re.compile(
    r"(sas|obs|observation|ref|reference)?[_ ]?(dates?|datum|data|fecha|time|zeit|t|obs|period[eo]?"
    r"|time[_ ]period|years?|jahr|months?|monat|mois|quarters?|quartal|qtr|yyyymm|ym|[dmq]ate)",
    re.IGNORECASE,
)
_YEAR_HEADING = re.compile(r"year|yr|jahr|année|año", re.IGNORECASE)
_PART_HEADING = re.compile(
    r"(quarter|quartal|qtr|q)|(month|monat|mois|mes|mo)|period", re.IGNORECASE
)
# FRED-MD and FRED-QD put these rows between the header and the data.
_METADATA = re.compile(r"(transform|tcode|factors|units?):?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)
_SAMPLED_ROWS = 200

Row = tuple[int, list[Cell]]


class NoTableError(ValueError):
    """The grid has no dates at all, like a workbook's sheet of notes."""


class Layout(NamedTuple):
    dates: list[str]
    columns: list[tuple[str, list[Cell]]]
    """Each other column's heading, which may be empty, and its cell at each date."""
    headed: bool
    codes: dict[str, str]
    """FRED-MD's transformation codes, by heading."""


def find_layout(
    grid: Grid, options: ReadOptions, notes: list[str], dated: Callable[[str], bool]
) -> Layout:
    """``dated`` says which cells are dates."""
    rows = [(line, row) for line, row in enumerate(grid.rows, 1) if row]
    short = {line: len(row) for line, row in rows}
    width = max(short.values(), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    rows = [(line, row) for line, row in rows if not re.match("#(?!N/A)", text_of(row[0]))] or rows
    rows = _with_year_and_part_joined(rows)
    column = _date_column(rows, options, dated)
    down = (
        column is not None and sum(dated(text_of(row[column])) for _, row in rows) > len(rows) / 2
    )
    if not (down or options.date_column) and (turned := _turned(rows, dated)):
        rows, short = turned, {}
        column = _date_column(rows, options, dated)
    if column is None or width < 2:
        raise NoTableError(
            "No column of dates was found, with values beside it. Write the dates as 2024-01-31, "
            f"2024-01, 2024Q1 or 2024, or set {setting('date_column', 'NAME')} and "
            f"{setting('date_format', '%d.%m.%Y')}."
        )

    # A year alone on a line, before or after the values, belongs to a title or a source.
    in_body = [dated(text_of(row[column])) and not _is_lone_year(row) for _, row in rows]
    if not any(in_body):
        raise NoTableError("It has dates, but no values beside them.")
    body = [entry for entry, inside in zip(rows, in_body, strict=True) if inside]
    above = rows[: in_body.index(True)]
    filled = [j for j in range(len(body[0][1])) if any(row[j] != "" for _, row in body)]
    valued = [j for j in filled if j != column and not all(is_label(row[j]) for _, row in body)]
    header_line, header = _header(above, column, [j for j in filled if j != column], notes)
    for (line, row), inside in zip(rows, in_body, strict=True):
        if not inside and line > header_line and row != header:
            _check_stray(line, row, column, valued, bool(header) or line > body[0][0], notes)
    if header and grid.delimiter and short:
        _check_lengths([(line, short[line]) for line, _ in body], header, notes)

    names = [text_of(cell) for cell in header] or [""] * len(body[0][1])
    kept = [j for j, name in enumerate(names) if j != column and (name or j in filled)]
    coded = [row for _, row in above if re.match("(?i)transform|tcode", text_of(row[column]))]
    return Layout(
        dates=[text_of(row[column]) for _, row in body],
        columns=[(names[j], [row[j] for _, row in body]) for j in kept],
        headed=bool(header),
        codes={names[j]: text_of(row[j]) for row in coded for j in kept},
    )


def _is_lone_year(row: list[Cell]) -> bool:
    return re.fullmatch(r"\d{4}", "|".join(map(text_of, row)).strip("|")) is not None


def _with_year_and_part_joined(rows: list[Row]) -> list[Row]:
    """Columns such as "Year" and "Month" become one."""
    for at, (_, header) in enumerate(rows[:_SAMPLED_ROWS]):
        texts = [text_of(cell) for cell in header]
        year = next((j for j, text in enumerate(texts) if _YEAR_HEADING.fullmatch(text)), None)
        parts = [
            (j, match) for j, text in enumerate(texts) if (match := _PART_HEADING.fullmatch(text))
        ]
        if year is None or not parts:
            continue
        part, match = max(parts, key=lambda each: bool(each[1][2]))
        prefix = "Q" if match[1] else "M" if match[2] else ""
        joined = []
        for line, row in rows[at:]:
            first, second = text_of(row[year]), text_of(row[part])
            date = f"{first} {prefix * second.isdecimal()}{second}".strip()
            date = (
                "date" if row is header else second if len(second) > 5 and is_date(second) else date
            )
            dropped = {year, *(j for j, _ in parts)}
            joined.append((line, [date, *(x for j, x in enumerate(row) if j not in dropped)]))
        return joined
    return rows


def _date_column(rows: list[Row], options: ReadOptions, dated: Callable[[str], bool]) -> int | None:
    if not rows:
        return None
    top = [[text_of(cell) for cell in row] for _, row in rows[:_SAMPLED_ROWS]]
    if options.date_column:
        for row in top:
            if options.date_column in row:
                column = row.index(options.date_column)
                return column if any(dated(text_of(row[column])) for _, row in rows) else None
        raise unknown(
            "date_column", options.date_column, max(top, key=lambda row: sum(map(bool, row)))
        )

    merits, first = {}, True
    for j, cells in enumerate(zip(*top, strict=True)):
        named = any(map(_DATE_HEADING.fullmatch, cells))
        if (
            not (first or named)
            and sum(map(is_label, cells[-3:])) + sum(map(is_date, cells[-3:])) == 0
        ):
            continue
        dates = [cell for cell in cells if cell and dated(cell)]
        spelt = any(not is_number(cell) for cell in dates)
        numbers = [cell for cell in cells if is_number(cell)]
        # 1995 or 2020.25 may well be a value, so such dates must come first, or be headed as dates.
        if dates and (spelt or ((first or named) and len(dates) > len(numbers) / 2)):
            merits[j] = (len(dates) > 1, named, spelt and len(set(dates)) > 1, -j)
        first = first and (not numbers or is_row_numbers(numbers))
    return max(merits, key=merits.__getitem__, default=None)


def is_row_numbers(cells: list[str]) -> bool:
    """As pandas and R write them."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _turned(rows: list[Row], dated: Callable[[str], bool]) -> list[Row]:
    """A table with its dates along a row, and a series in each row below."""
    for at, (_, row) in enumerate(rows[:_SAMPLED_ROWS]):
        dates = [j for j, cell in enumerate(row) if dated(text_of(cell))]
        if (
            len(dates) > 1
            and dates[0] > 0
            and len(dates) == sum(x != "" for x in row[dates[0] :])
            and not is_number(row[0])
            and not dated(text_of(row[0]))
        ):
            below = [
                cells for _, cells in rows[at + 1 :] if any(x != "" for x in cells[dates[0] :])
            ]
            names = max(range(dates[0]), key=lambda j: len({cells[j] for cells in below}))
            header: list[Cell] = ["date", *(cells[names] for cells in below)]
            turned = [
                (j + 1, [cells[j] for cells in (row, *below)]) for j in range(dates[0], len(row))
            ]
            return [(0, header), *turned]
    return []


def _header(above: list[Row], column: int, others: list[int], notes: list[str]) -> Row:
    """The nearest row that names most columns; or no row, for a file without a header."""

    def names_most(row: list[Cell]) -> bool:
        return sum(row[j] != "" for j in others) >= max(len(others) / 2, 1)

    rows = [(line, row) for line, row in above if not _METADATA.fullmatch(text_of(row[column]))]
    candidates = [(line, row) for line, row in rows if names_most(row)]
    for line, row in reversed(candidates):
        if _DATE_HEADING.fullmatch(text_of(row[column])):
            return line, row
    worded = [(line, row) for line, row in candidates if not all(is_number(row[j]) for j in others)]
    if not worded:
        return -1, []
    line, row = worded[-1]
    if len(worded) > 1 and worded[-2][0] == line - 1 and worded[-2][1][others[-1]] != "":
        notes.append(
            f"The names were taken from row {line}, such as {row[others[0]]!r}. If they are in "
            "another row, head the dates in that row with 'date'."
        )
    return line, row


def _check_stray(
    line: int, row: list[Cell], column: int, valued: list[int], inside: bool, notes: list[str]
) -> None:
    """A row without a date may hold words, but values there would be lost."""
    text = text_of(row[column])
    if _METADATA.fullmatch(text) or not any(row[j] != "" and is_number(row[j]) for j in valued):
        return
    if _SUMMARY.fullmatch(text):
        notes.append(f"Row {line}, {text!r}, was left out.")
    elif inside or not is_label(text) or any(character.isdigit() for character in text[:1]):
        what = f"{text!r} is not a date" if text else "it has no date"
        raise ValueError(f"Row {line} has values, but {what}. Correct the date, or remove the row.")


def _check_lengths(lengths: list[tuple[int, int]], header: list[Cell], notes: list[str]) -> None:
    named = max(j for j, cell in enumerate(header) if cell != "") + 1
    if cut := [line for line, length in lengths if length < named]:
        notes.append(
            f"Row {cut[0]} has fewer cells than the header, and the rest were read as missing. "
            "Check that the file is whole."
        )
