"""The series of a table and their names, whether it is laid out wide, long or as a panel."""

import re
from collections import Counter

from protovar_jax.alerts import unknown
from protovar_jax.tables import headings
from protovar_jax.tables.cells import Cell, Column, text_of
from protovar_jax.tables.context import Context, is_named
from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.layout import Layout, is_spelt_date
from protovar_jax.tables.number_spellings import is_label, is_missing, is_truth
from protovar_jax.tables.options import ReadOptions, setting

Columns = dict[str, tuple[list[int], list[Cell]]]
"""For each series, its rows of the layout and its cells in them."""

OFFER_EVENTS = f"To count a list of events, set {setting('events', 'NAME')}."


def find_series(layout: Layout, dates: list[object] | None, context: Context) -> Columns:
    """``dates`` are equal for rows of the same date; or None, if the table cannot be long."""
    repeated = dates is not None and len(set(dates)) < len(dates)
    columns = _numbered(layout, context.options)
    picked = [x for x in columns if any(is_named(x[0], key) for key in context.selected)]
    if picked:  # A country's number goes with its name.
        columns = [
            x for x in columns if _holds_labels(*x, False) or not _is_one_area(*x) or x in picked
        ]
    labels = [x for x in columns if _holds_labels(*x, repeated) or any(x is y for y in picked)]
    valued = [column for column in columns if not any(column is label for label in labels)]
    if not valued:
        raise ValueError(f"It has dates, but no column of numbers beside them. {OFFER_EVENTS}")
    if layout.date_heading is None:
        stem, many = context.path.stem, len(valued) > 1
        valued = [(stem + f"_{i + 1}" * many, cells) for i, (_, cells) in enumerate(valued)]
        context.notes += [f"It has no header, so its series are named {stem}_1 and so on."] * many
    _check_names(valued)

    plain = [column for column in valued if headings.VALUE.fullmatch(column[0])]
    plain = [column for column in plain if any(cell != "" for cell in column[1])] or plain
    codes = [column for column in valued if plain and not headings.VALUE.fullmatch(column[0])]
    if dates is not None and repeated and (labels or codes):
        return _long(labels, codes, plain or valued, dates)
    sdmx = any(name.upper().startswith("OBS_VALUE") for name, _ in plain)
    if plain and (sdmx or (labels and all(_describes(*column) for column in codes))):
        valued = plain
    context.notes += [
        f"The column {name!r} holds text, and was left out. If it is ordinal, list its levels."
        for name, cells in labels
        if len(set(cells)) > 1 and not is_date(str(cells[0])) and not _describes(name, cells)
    ]
    if plain == valued and len(plain) == 1:
        valued = [(_lone_name([*labels, *codes], picked) or plain[0][0], plain[0][1])]
    return {name: (list(range(len(cells))), cells) for name, cells in valued}


def _numbered(layout: Layout, options: ReadOptions) -> list[Column]:
    """The columns with each listed level replaced by its position."""

    def position(name: str, date: str, cell: Cell) -> Cell:
        levels = [str(level) for level in options.levels[name]]
        if text_of(cell) in levels:
            return float(levels.index(text_of(cell)))
        if is_missing(cell) or cell in options.missing:
            return ""
        raise unknown(f"level of {name!r} at {date}:", text_of(cell), levels)

    return [
        (name, [position(name, *each) for each in zip(layout.dates, cells, strict=True)])
        if name in options.levels
        else (name, cells)
        for name, cells in layout.columns
    ]


def _holds_labels(name: str, cells: list[Cell], repeated: bool) -> bool:
    """Words, codes or dates throughout; in a long table, also anything headed "series" or "country"."""
    if repeated and headings.KEY.fullmatch(name.lower().removesuffix("_id")):
        return True
    if repeated and headings.AREA.fullmatch(name) and 2 * len(set(cells)) <= len(cells):
        return True
    worded = False
    for cell in dict.fromkeys(cells):
        if is_label(cell) or is_spelt_date(cell) or re.match(r"\d{4}-\d\d", str(cell)):
            worded = True
        elif not (is_missing(cell) or (repeated and is_truth(cell))):
            return False
    return worded


def _describes(name: str, cells: list[Cell]) -> bool:
    """A column that says something about the values, such as their decimals or their status."""
    described = headings.ATTRIBUTE.fullmatch(name) or headings.FREQUENCY.fullmatch(name)
    return bool(described) or _is_one_area(name, cells) or set(cells) == {""}


def _is_one_area(name: str, cells: list[Cell]) -> bool:
    return headings.AREA.fullmatch(name) is not None and len(set(cells)) == 1


def _check_names(valued: list[Column]) -> None:
    names = Counter(name for name, _ in valued)
    if "" in names:
        example = next(cell for cell in dict(valued)[""] if cell != "")
        raise ValueError(
            f"The column that holds {example!r} has no name. Name it; or, if a comma within a "
            "number has split it, put the numbers in quotes or separate the cells by semicolons."
        )
    if len(names) < len(valued):
        raise ValueError(f"It has two columns named {names.most_common(1)[0][0]!r}. Rename one.")


def _lone_name(labels: list[Column], picked: list[Column]) -> str:
    """For the one series of a long table: its key, or its data set and area, or what picked it."""
    constant = {
        name: text_of(cells[0])
        for name, cells in labels
        if len(set(cells)) == 1 and cells[0] != "" and not headings.ATTRIBUTE.fullmatch(name)
    }
    # "ESTAT:UNE_RT_M(1.0)" has an agency, a data set and a version.
    sets = [
        re.sub(r".*[:@]|\(.*", "", x) for n, x in constant.items() if headings.DATASET.fullmatch(n)
    ]
    areas = [text for name, text in constant.items() if headings.AREA.fullmatch(name)]
    keys = [
        text
        for name, text in constant.items()
        if (headings.KEY.search(name) or name.upper() == "VECTOR")
        and not (text.isdecimal() and text in areas)
        and not (sets and name.lower().startswith("structure"))
    ]
    chosen = [constant[name] for name, _ in picked if name in constant]
    return " ".join(chosen or keys[:1] or (sets and [sets[0], *areas[:1]]))


def _long(
    labels: list[Column], codes: list[Column], valued: list[Column], dates: list[object]
) -> Columns:
    keys = _keys(labels, codes, dates)
    if len(set(keys)) > max(len(keys) / 1.5, 10) and len(set(dates)) > 2:
        raise ValueError(f"Its rows are separate records, and form no series. {OFFER_EVENTS}")
    columns: Columns = {}
    for heading, cells in valued:
        for row, (key, cell) in enumerate(zip(keys, cells, strict=True)):
            name = key if key and len(valued) == 1 else f"{key} {heading}".strip()
            rows, values = columns.setdefault(name, ([], []))
            rows.append(row)
            values.append(cell)
    return columns


def _keys(labels: list[Column], codes: list[Column], dates: list[object]) -> list[str]:
    """Name each row's series by the one column that tells the rows of a date apart, or by several."""

    def told_apart(columns: list[list[str]]) -> int:
        return len(set(zip(dates, *columns, strict=True)))

    labels = sorted(labels, key=lambda column: not headings.KEY.search(column[0]))
    worded, spare = [], []
    for i, (name, cells) in enumerate([*labels, *codes]):
        texts = list(map(text_of, cells))
        if headings.ATTRIBUTE.fullmatch(name) and name.lower() != "symbol":
            continue
        if i >= len(labels) or "" in texts or headings.FREQUENCY.fullmatch(name):
            spare += [texts] * (2 * len(set(texts)) <= len(texts))
        elif not all(map(is_spelt_date, set(texts))):
            worded.append(texts)
    varying = [each for each in worded if len(set(each)) > 1]
    if alone := next((each for each in varying if told_apart([each]) == len(dates)), None):
        return alone
    # Codes that look like numbers, or that are partly blank, count only where they are needed.
    for each in spare:
        if told_apart([*varying, each]) > told_apart(varying):
            varying.append(each)
    parts = zip(*(varying or worded or [[""] * len(dates)]), strict=True)
    return [" ".join(filter(None, each)) for each in parts]
