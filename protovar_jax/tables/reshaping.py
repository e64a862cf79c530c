"""Bring the rows of a file into one shape: a column of whole dates, with the series beside it."""

import itertools
import re
from collections.abc import Sequence

from protovar_jax.tables import headings
from protovar_jax.tables.cells import Cell, Column, Row, text_of
from protovar_jax.tables.context import Context, is_named
from protovar_jax.tables.date_spellings import in_year, is_date, part_month, part_span
from protovar_jax.tables.headers import carried, distinct_names
from protovar_jax.tables.number_spellings import is_label, is_missing, is_number

SAMPLED_ROWS = 200
FISCAL = " (fiscal)"
"""Follows the first calendar year of a year that was written as two."""
_YEAR = re.compile(r"[12]\d{3}")
_TWO_YEARS = re.compile(r"(?:FY ?)?([12]\d{3}) ?[-–/] ?(?:[12]\d)?(\d\d)")


def with_whole_dates(rows: list[Row]) -> list[Row]:
    """Years and their months or quarters, in two columns or in two rows, become one."""
    steps = (_joined_by_heading, _joined_columns, _joined_rows, _joined_by_content, _fiscal_years)
    return next(filter(None, (step(rows) for step in steps)), rows)


def _joined_by_heading(rows: list[Row]) -> list[Row]:
    for at, (_, header) in enumerate(rows[:SAMPLED_ROWS]):
        texts = [text_of(cell) for cell in header]
        year = next((j for j, text in enumerate(texts) if headings.YEAR.fullmatch(text)), None)
        parts = [(j, match) for j, x in enumerate(texts) if (match := headings.PART.fullmatch(x))]
        if year is None or not parts or headings.FREQUENCY.fullmatch(texts[0]):
            continue
        if sum(row[year] == header[year] for _, row in rows[max(at - 1, 0) : at + 2]) > 1:
            continue  # A long table says "year" in every row.
        part, match = max(parts, key=lambda each: bool(each[1][2]))
        prefix = "Q" if match[1] else "M" if match[2] else ""
        days = [j for j, text in enumerate(texts) if match[2] and headings.DAY.fullmatch(text)]
        dropped = {year, *days, *(j for j, _ in parts)}
        joined, first = [], ""
        for line, row in rows[at:]:
            second = text_of(row[part])
            first = text_of(row[year]) or (first if second else "")
            if row is header:
                date = "date"
            elif len(second) > 5 and is_date(second):
                date = second
            elif days and (day := text_of(row[days[0]])):
                date = f"{first} {second} {day}"
            else:
                date = in_year(first, prefix * second.isdecimal() + second)
            joined.append((line, [date, *(x for j, x in enumerate(row) if j not in dropped)]))
        return joined
    return []


def _joined_columns(rows: list[Row]) -> list[Row]:
    for j in range(min(len(rows[0][1]) - 1, 4)):
        years, parts = ([text_of(row[k]) for _, row in rows] for k in (j, j + 1))
        if dates := _whole_dates(years, parts):
            return [
                (line, [*row[:j], date, *row[j + 2 :]])
                for (line, row), date in zip(rows, dates, strict=True)
            ]
    return []


def _joined_rows(rows: list[Row]) -> list[Row]:
    for at, ((_, upper), (line, lower)) in enumerate(itertools.pairwise(rows[:20])):
        if dates := _whole_dates(list(map(text_of, upper)), list(map(text_of, lower))):
            return [*rows[:at], (line, [*dates]), *rows[at + 2 :]]
    return []


def _joined_by_content(rows: list[Row]) -> list[Row]:
    """A column of years and one of months' names, wherever they stand and however they are headed."""
    width = len(rows[0][1])
    middle = list(map(text_of, rows[len(rows) // 2][1]))
    for part in (j for j in range(width) if is_label(middle[j]) and part_span(middle[j])):
        parts = [text_of(row[part]) for _, row in rows]
        body = [i for i, text in enumerate(parts) if part_span(text)]
        years = [
            j
            for j in range(width)
            if all(_YEAR.fullmatch(text_of(rows[i][1][j])) for i in body)
            and body[0]
            and headings.DATE.fullmatch(text_of(rows[body[0] - 1][1][j]))
        ]
        named = {parts[i] for i in body}
        monthly = all(part_span(text) == 1 and text.rstrip(".").isalpha() for text in named)
        timed = headings.TIME.search(parts[body[0] - 1])
        if not years or not _are_parts(named, parts) or not (monthly or timed):
            continue
        if len(body) < 0.8 * sum(map(bool, parts[body[0] :])):
            continue
        written = {j: [text_of(row[j]) for _, row in rows] for j in range(width)}
        dates = list(map(in_year, written[years[0]], parts))
        dates[body[0] - 1] = "date"
        # Codes of the years or of the months would split each series into twelve.
        kept = [
            j
            for j, cells in written.items()
            if j not in (part, *years)
            and not (
                re.search("(?i)code", cells[body[0] - 1])
                and any(_in_step(cells, each, body) for each in (parts, written[years[0]]))
            )
        ]
        joined = zip(rows, dates, strict=True)
        return [(line, [date, *(row[j] for j in kept)]) for (line, row), date in joined]
    return []


def _in_step(first: list[str], second: list[str], rows: list[int]) -> bool:
    """Whether each cell of one column goes with just one of the other, and they vary."""
    pairs = {(first[i], second[i]) for i in rows}
    return 1 < len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def _fiscal_years(rows: list[Row]) -> list[Row]:
    """Beside the months from April to March, 2010-11 is two years, and not a November."""

    def first_year(cell: Cell) -> Cell:
        match = _TWO_YEARS.fullmatch(text_of(cell))
        return match[1] + FISCAL if match and (int(match[1]) + 1) % 100 == int(match[2]) else cell

    if any(new_year([text_of(x) for x in row[:20] if is_label(x)]) for _, row in rows[:20]):
        return [(line, [first_year(row[0]), *row[1:]]) for line, row in rows]
    return []


def new_year(names: list[str]) -> int:
    """Where January stands among twelve months that follow each other; 0 if they do not."""
    months = [part_month(name) for name in names if part_span(name) == 1]
    following = all(b == a % 12 + 1 for a, b in itertools.pairwise(months))
    return months.index(1) if len(months) == 12 and following else 0


def _whole_dates(years: list[str], parts: list[str]) -> list[str]:
    """A year may be written only beside its first month. Cells that are no dates keep their text."""
    start = next(
        (i for i, year in enumerate(years) if _YEAR.fullmatch(year) and part_span(parts[i])),
        len(years),
    )
    named = {part for part in set(parts[start:]) if part_span(part)}
    count = sum(part in named for part in parts)
    if not _are_parts(named, parts) or count < 0.8 * sum(map(bool, parts[start:])):
        return []
    pairs = zip(years, carried(years), parts, strict=True)
    return [
        in_year(year, part) if part and _YEAR.fullmatch(year) else written or part
        for written, year, part in pairs
    ]


def _are_parts(named: set[str], cells: list[str]) -> bool:
    """M1 to M4 are measures of money, I to III may number anything, and Q1 to Q5 are quintiles."""
    doubtful = all(re.fullmatch("(?i)m[1-4]|i{1,3}", name) for name in named)
    keyed = any(headings.SUBJECT.fullmatch(cell) or cell == "Q5" for cell in set(cells))
    return len(named) > 1 and not (doubtful or keyed)


def on_one_axis(rows: list[Row], context: Context) -> list[Row]:
    """Tables that stand side by side, each with its own dates, as one table."""

    def spelt(cell: Cell) -> bool:
        return not is_number(cell)

    def date_columns(row: list[Cell]) -> list[int]:
        return [j for j, cell in enumerate(row) if spelt(cell) and context.dated(text_of(cell))]

    for at, (_, row) in enumerate(rows[:20]):
        starts = date_columns(row)
        if starts and all(j + 1 < len(row) and is_number(row[j + 1]) for j in starts):
            titles = {re.sub(r"\.\d+$", "", text_of(rows[at - 1][1][j])) for j in starts}
            if at and len(starts) > 1 and len(titles) == 1:
                return _merged(rows[:at], rows[at:], starts, context)
            break
    return rows


def _merged(above: list[Row], body: list[Row], starts: list[int], context: Context) -> list[Row]:
    width = len(body[0][1])
    blocks = [range(j + 1, end) for j, end in itertools.pairwise([*starts, width])]
    merged: dict[tuple[str, int], Row] = {}
    for start, block in zip(starts, blocks, strict=True):
        seen: dict[str, int] = {}
        for line, row in body:
            date = text_of(row[start])
            seen[date] = seen.get(date, 0) + 1
            if any(row[j] != "" for j in block):
                _, cells = merged.setdefault((date, seen[date]), (line, [""] * width))
                cells[starts[0]] = date
                cells[block.start : block.stop] = row[block.start : block.stop]
    header = [(line, list(row)) for line, row in above]
    for (line, row), j in itertools.product(header, starts):
        # A ticker may stand above the dates of its table.
        if line < header[-1][0] and not row[j + 1] and all(row[k] != "" for k in starts[1:]):
            row[j + 1] = row[j]
    for (_, row), j in itertools.product(header, starts[1:]):
        row[j] = ""
    ordered = sorted(
        merged.values(), key=lambda entry: not context.dated(text_of(entry[1][starts[0]]))
    )
    return header + ordered


def date_row(rows: list[Row], context: Context) -> tuple[int, list[int]] | None:
    """The first row that is a label and then different dates, and the columns of those dates."""
    for at, (_, row) in enumerate(rows[:SAMPLED_ROWS]):
        if is_number(row[0]) or context.dated(text_of(row[0])):
            continue
        dates = [j for j, cell in enumerate(row) if context.dated(text_of(cell))]
        if len({row[j] for j in dates}) < 2:
            continue
        inside = [cell for cell in row[dates[0] : dates[-1] + 1] if cell != ""]
        after = [cell for cell in row[dates[-1] + 1 :] if cell != ""]
        if len(inside) == len(dates) > 2 * len(after) and not any(map(is_number, after)):
            return at, dates
    return None


def turned(rows: list[Row], at: int, dates: list[int], context: Context) -> list[Row]:
    """A table with its dates along the row ``at``, and a series in each row below."""
    top = rows[at][1]
    below = _series_rows([row for _, row in rows[at + 1 :]], dates)
    labels: list[Column] = [(text_of(top[j]), [row[j] for row in below]) for j in range(dates[0])]
    chosen = context.chosen_rows([*labels, *_dimensions(labels)], len(below))
    below = [below[i] for i in chosen]
    names = _row_names(
        [(heading, [cells[i] for i in chosen]) for heading, cells in labels], context
    )
    context.notes += [
        f"The column {text_of(cell)!r} is no date, and was left out."
        for cell in top[dates[-1] + 1 :]
        if cell != ""
    ]
    # Where the dates start again, a row above them says for which region or measure.
    above = [list(map(text_of, row)) for _, row in rows[max(at - 3, 0) : at]]
    groups = [row for row in above if len({row[j] for j in dates} - {""}) > 1]
    groups = [carried(row) for row in groups if len({top[j] for j in dates}) < len(dates)]
    header: list[Cell] = ["date", *(row[0] or "group" for row in groups), *names]
    columns = [j for j in range(dates[0], dates[-1] + 1) if top[j] != "" or _numbers_in(below, j)]
    kept: list[Sequence[Cell]] = [top, *groups, *below]
    return [(0, header), *((j + 1, [row[j] for row in kept]) for j in columns)]


def _series_rows(rows: list[list[Cell]], dates: list[int]) -> list[list[Cell]]:
    """Those that hold values. Where inner labels recur, an outer one holds until the next."""
    kept = [i for i, row in enumerate(rows) if _holds_values([row[j] for j in dates])]
    labels = [[text_of(row[j]) for row in rows] for j in range(dates[0])]
    whole = [j for j, cells in enumerate(labels) if all(cells[i] for i in kept)]
    if not whole or len({tuple(labels[j][i] for j in whole) for i in kept}) == len(kept):
        return [rows[i] for i in kept]
    outer = [carried(cells) for cells in labels[: whole[-1]]]
    return [[*(cells[i] for cells in outer), *rows[i][len(outer) :]] for i in kept]


def _numbers_in(rows: list[list[Cell]], column: int) -> bool:
    return any(is_number(row[column]) and not str(row[column]).isalpha() for row in rows)


def _holds_values(cells: list[Cell]) -> bool:
    """A row of units, such as "2002=100", has one cell at the start of each span."""
    filled = [cell for cell in cells if cell != ""]
    return 2 * len(filled) > len(cells) or any(is_number(x) or is_missing(x) for x in filled)


def _dimensions(labels: list[Column]) -> list[Column]:
    r"""Eurostat packs them into one column, headed "freq,unit,geo\TIME_PERIOD"."""
    columns: list[Column] = []
    for heading, cells in labels:
        names = heading.partition("\\")[0].split(",")
        parts = [text_of(cell).split(",") for cell in cells]
        if names != [heading] and all(len(each) == len(names) for each in parts):
            columns += [(name, [each[k] for each in parts]) for k, name in enumerate(names)]
    return columns


def _row_names(labels: list[Column], context: Context) -> list[str]:
    """From the column that tells most rows apart, and from more columns if that is not enough."""

    def merit(column: Column) -> tuple[bool, int, bool, bool, bool]:
        heading, cells = column
        texts = list(map(text_of, cells))
        subject = bool(context.selected and headings.SUBJECT.search(heading))
        aside = is_counting(texts) or headings.SIDE_DATE.search(heading) or not any(texts)
        picked = any(is_named(heading, key) for key in context.selected)
        return not aside, len(set(cells)), subject, picked, not all(map(str.isdecimal, texts))

    ranked = [list(map(text_of, cells)) for _, cells in sorted(labels, key=merit, reverse=True)]
    return [" ".join(filter(None, parts)) for parts in zip(*distinct_names(ranked), strict=True)]


def is_counting(texts: list[str]) -> bool:
    """Line numbers, as pandas and R write them: they may start anywhere, and skip."""
    if not texts or not all(text.isdecimal() for text in texts):
        return False
    steps = [int(b) - int(a) for a, b in itertools.pairwise(texts)]
    return all(step > 0 for step in steps) and 2 * steps.count(1) >= len(steps)
