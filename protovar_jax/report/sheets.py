"""Rows of text, numbers and dates, as the sheets of an .xlsx file."""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from protovar_jax.dates.frequencies import label
from protovar_jax.writing import replacing

_LONGEST_NAME, _HEAD_ROW, _WIDEST, _PROSE, _LINE = 31, 3, 44, 110, 15
# A spreadsheet has no earlier dates. It also takes 1900 for a leap year.
_YEARS = range(1901, 10_000)
_BOLD, _SHADE = Font("Calibri", 11, bold=True), PatternFill("solid", fgColor="EAF1FA")


class Date(NamedTuple):
    """A label of the time axis, which may be a plain number."""

    value: Any


class Ahead(NamedTuple):
    """A figure that is shaded as a forecast."""

    value: float


class Sheet(NamedTuple):
    name: str
    title: str
    heads: Sequence[Any]
    rows: Sequence[Sequence[Any]]
    captions: int
    """How many columns stay in view beside the figures."""


def write_sheets(
    path: Path, overwrite: bool, title: str, about: Iterable[Sequence[str]], sheets: Sequence[Sheet]
) -> None:
    """The first sheet has the pairs of ``about``, and lists the others."""
    book, names = openpyxl.Workbook(), sheet_names(["About", *(each.name for each in sheets)])
    listed = [(name, each.title) for name, each in zip(names[1:], sheets, strict=True)]
    first = book.active
    first.title = names[0]
    _fill(first, Sheet("", title, ["Sheet", "Holds"], [*listed, (), *about], 0))
    first.column_dimensions["B"].width = _PROSE
    for key, text in first.iter_rows(_HEAD_ROW):
        key.alignment = text.alignment = Alignment(wrap_text=True, vertical="top")
        # LibreOffice does not fit a row to its wrapped text.
        lines = max(len(key.value or "") // _WIDEST, len(text.value or "") // (_PROSE - 10)) + 1
        first.row_dimensions[key.row].height = _LINE * lines
    for name, sheet in zip(names[1:], sheets, strict=True):
        _fill(book.create_sheet(name), sheet)
    with replacing(path, overwrite) as draft:
        book.save(draft)


def sheet_names(wanted: Iterable[str]) -> list[str]:
    """As near to each as a spreadsheet allows: short, distinct in any case, and free of some signs."""
    taken = ["History"]  # Excel keeps it for itself.
    for name in wanted:
        plain = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", name).strip() or "_"
        endings = itertools.chain([""], (f" {i}" for i in itertools.count(2)))
        tries = (plain[: _LONGEST_NAME - len(end)] + end for end in endings)
        taken.append(next(x for x in tries if x.casefold() not in map(str.casefold, taken)))
    return taken[1:]


def _fill(page: Worksheet, sheet: Sheet) -> None:
    _put(page.cell(1, 1), sheet.title).font = Font("Calibri", 13, bold=True)
    for column, head in enumerate(sheet.heads, 1):
        cell, figures = page.cell(_HEAD_ROW, column), column > sheet.captions > 0
        _put(cell, head).font = _BOLD
        cell.alignment = Alignment("right" if figures else "left", wrap_text=figures)
        longest = max(
            _length(x) for row in (sheet.heads, *sheet.rows) for x in row[column - 1 : column]
        )
        width = min(longest + 2, 14 if figures else _WIDEST)
        page.column_dimensions[get_column_letter(column)].width = max(width, 12)
    for number, row in enumerate(sheet.rows, _HEAD_ROW + 1):
        for column, value in enumerate(row, 1):
            _put(page.cell(number, column), value)
    page.freeze_panes = page.cell(_HEAD_ROW + 1, sheet.captions + 1)
    page.print_title_rows = f"{_HEAD_ROW}:{_HEAD_ROW}"
    page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0
    page.sheet_properties.pageSetUpPr.fitToPage = True


def _length(value: Any) -> int:
    """Of a text or a date. A number needs no more than the narrowest column."""
    if isinstance(value, Date):
        return len(label(value.value))
    return len(value) if isinstance(value, str) else 0


def _put(cell: Cell, value: Any) -> Cell:
    if isinstance(value, Date):
        value, cell.number_format = _as_date(value.value)
        cell.alignment = Alignment("left")
    elif isinstance(value, Ahead):
        value, cell.fill = value.value, _SHADE
    if isinstance(value, float):
        if math.isnan(value):
            return cell
        size = abs(value)
        cell.number_format = "#,##0" if size >= 1000 else "0.0000" if 1e-9 < size < 0.01 else "0.00"
        value = value if math.isfinite(value) else str(value)
    if isinstance(value, str):
        cell.value = ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value)
        # openpyxl takes "=A1" for a formula, and "#N/A" for an error. So would an edit of the cell.
        cell.data_type, cell.quotePrefix = "s", True
    else:
        cell.value = value
    return cell


def _as_date(date: Any) -> tuple[Any, str]:
    """The value, and the format that shows it as the tables do."""
    if isinstance(date, numbers.Integral):
        return int(date), "0"
    if date.year not in _YEARS:
        return label(date), "@"
    if not isinstance(date, pd.Period):
        stamp = date.tz_localize(None)
        clock = " hh:mm:ss" * (stamp != stamp.normalize())
        return stamp.to_pydatetime(warn=False), f"yyyy-mm-dd{clock}"
    start = datetime.datetime.fromisoformat(str(date.asfreq("s", "start")))
    if named := re.fullmatch(rf"{start.year}(Q\d)?", str(date)):
        return start, f'yyyy"{named[1]}"' if named[1] else "yyyy"
    coarse = date.freqstr.lstrip("0123456789")[0] in "MQY"
    return start, "yyyy-mm" if coarse else "yyyy-mm-dd" + " hh:mm:ss" * (date.freqstr[-1].islower())
