"""A file of any supported format as grids of cells, with no meaning given to them yet."""

import contextlib
import datetime
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import unknown
from protovar_jax.tables import text_files
from protovar_jax.tables.options import ReadOptions, check_bytes, check_shape

Cell = str | float
Row = tuple[int, list[Cell]]
"""A line's number in the file, and its cells."""
Column = tuple[str, list[Cell]]
"""A heading, which may be empty, and the cells below it."""
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")
_PERCENT_FORMAT = re.compile(r'[^"\\]*%')


class Grid(NamedTuple):
    rows: list[list[Cell]]
    """Trimmed text, or a number where the format stores one. Stored dates become ISO text."""
    delimiter: str | None = None
    """Of a text file."""


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the name of a file, or of a part of one, before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_grids(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, Grid]:
    """One grid for each sheet. The first bytes, not the suffix, tell the format."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(12)
    if head.startswith(b"PK\x03\x04"):
        kind, reader = "an Excel workbook", _xlsx
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        kind, reader = "an Excel workbook", _xls
    elif head.startswith(b"PAR1"):
        kind, reader = "Parquet", _parquet
    elif head.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        kind, reader = "a Stata file", _stata
    else:
        rows, delimiter = text_files.split(text_files.decode(path, options.encoding, notes))
        return {"": Grid(_cleaned(rows), delimiter)}

    sheets = _guarded(kind, reader(path))
    with warnings.catch_warnings():
        # They are about styles, footers and extensions, which play no part here.
        warnings.filterwarnings("ignore", module="openpyxl")
        grids = {
            name: Grid(_cleaned(_guarded(kind, rows)))
            for name, rows in sheets
            if options.sheet in (None, name) or not name
        }
    if not grids:
        raise unknown("sheet", str(options.sheet), (name for name, _ in reader(path)))
    return grids


def text_of(cell: Cell) -> str:
    """A stored number as it would be typed."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


class _BeyondLimitError(ValueError):
    """Our own refusal, which must not pass for a reader's failure."""


def _guarded(kind: str, items: Iterable[Any]) -> Iterator[Any]:
    try:
        yield from items
    except _BeyondLimitError:
        raise
    # Each reader has exceptions of its own for a damaged file, and few of them are documented.
    except Exception as error:
        raise ValueError(
            f"It cannot be read as {kind} ({error}). It may be damaged, encrypted or an archive. "
            "Save it again as CSV, Excel, Parquet or Stata."
        ) from None


@contextlib.contextmanager
def _limit() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _BeyondLimitError(error) from None


def _cleaned(rows: Iterable[Sequence[Any]]) -> list[list[Cell]]:
    grid: list[list[Cell]] = []
    width = height = 0
    for row in rows:
        cells = [_cell(value) for value in row]
        filled = next((i for i in range(len(cells), 0, -1) if cells[i - 1] != ""), 0)
        width, height = max(width, filled), height + bool(filled)
        check_shape(height, width)
        grid.append(cells[:width] if filled else [])
    return grid


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        if not value.isascii() or "\x1a" in value:
            value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
        return " ".join(value.split())
    if pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    return str(value)


def _xlsx(path: Path) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet

    with zipfile.ZipFile(path) as archive, _limit():
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file:
        # These are the steps of load_workbook that cells depend on. The others read properties,
        # links and print areas, which exporters write sloppily and Excel forgives.
        with warnings.catch_warnings(action="ignore"):
            reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            apply_stylesheet(reader.archive, reader.wb)
            reader.read_worksheets()
        for sheet in reader.wb.worksheets:
            sheet.reset_dimensions()
            yield sheet.title, ([_as_shown(cell) for cell in row] for row in sheet.iter_rows())


def _as_shown(cell: Any) -> Any:
    """A cell shown as 5.25% stores 0.0525. It is read as shown, like the same cell in a CSV file."""
    if isinstance(cell.value, int | float) and _PERCENT_FORMAT.match(cell.number_format or ""):
        return float(f"{100 * cell.value:.15g}")
    return cell.value


def _xls(path: Path) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    import xlrd

    book = xlrd.open_workbook(path, formatting_info=True, ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        cell.number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _as_shown(cell)

    for sheet in book.sheets():
        yield sheet.name, ([value(cell) for cell in row] for row in sheet.get_rows())


def _parquet(path: Path) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    import pyarrow.parquet

    described = pyarrow.parquet.read_metadata(path)
    with _limit():
        check_shape(described.num_rows, described.num_columns)
    frame = pd.read_parquet(path)
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.start > 1:
        frame = frame.reset_index(names=[name or "" for name in frame.index.names])
    yield "", _frame_rows(frame)


def _stata(path: Path) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    yield "", _frame_rows(pd.read_stata(path, convert_categoricals=False))


def _frame_rows(frame: pd.DataFrame) -> Iterator[Sequence[Any]]:
    with _limit():
        check_shape(*frame.shape)
    yield [str(name) for name in frame.columns]
    # Widening a single-precision 0.1 gives 0.10000000149, which would lie above a bound of 0.1.
    columns = (
        column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float)
        if str(column.dtype).lower() == "float32"
        else column
        for _, column in frame.items()
    )
    yield from zip(*columns, strict=True)
