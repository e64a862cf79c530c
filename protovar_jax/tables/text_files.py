"""The encoding and the delimiter of a text file."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.options import check_shape, setting

# The 32-bit marks come first, as one of them starts with a 16-bit mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = ",;\t| "
_SAMPLED_LINES = 300


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not (marked or encoding) and raw[:1000].count(0) > len(raw[:1000]) / 4:
        marked = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except (UnicodeDecodeError, LookupError):
        if marked or encoding:
            raise ValueError(
                f"It is not valid {marked or encoding} text. Check the encoding, or save it as UTF-8."
            ) from None
        text = _western(raw, notes) if b"\0" not in raw else "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise ValueError("It is neither text nor an Excel, Parquet or Stata file. Save it as one.")
    if text.lstrip()[:1] == "<" and re.search("(?i)<html|<!doctype|<\\?xml", text[:1000]):
        raise ValueError("It is a web page, not a table. Download it again, or save it as CSV.")
    return text.rstrip("\0")


def _western(raw: bytes, notes: list[str]) -> str:
    """A code page is not marked in the file. Other scripts show up as runs of accented letters."""
    text = raw.decode("cp1252", errors="replace")
    if strange := re.search(r"[^\0-\x7f]{3,20}|\ufffd", text):
        line = text.count("\n", 0, strange.start()) + 1
        raise ValueError(
            f"It is neither UTF-8 nor Western European text (line {line}). Name its encoding, as in "
            f"{setting('encoding', 'cp1251')}, or save it as UTF-8."
        )
    if word := re.search(r"\w{0,20}[^\0-\x7f\xa0]\w{0,20}", text):
        notes.append(
            f"It is not UTF-8, and was read as Western European text, which gives {word[0]!r}. If "
            f"that is wrong, name its encoding, as in {setting('encoding', 'cp1250')}."
        )
    return text


def split(text: str) -> tuple[Iterator[list[str]], str]:
    """The rows, and the delimiter that leaves the most dates standing alone."""
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*[\r\n]', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        lines = list(itertools.islice(io.StringIO(text, newline=""), _SAMPLED_LINES))
        check_shape(1, max((line.count(each) for line in lines for each in ",;\t"), default=0))
        delimiter = max(_DELIMITERS, key=lambda each: _merit("".join(lines), each))
    check_shape(text.count(delimiter) if delimiter != " " else 0, 1)
    check_shape(max(text.count("\n"), text.count("\r")), 1)
    return _rows(text, delimiter), delimiter


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line + 1 and any(map(_holds_rows, row)):
                raise csv.Error("a quote is not closed")
            line = reader.line_num
            yield row
    except csv.Error as error:
        raise ValueError(f"Line {line + 1} cannot be read: {error}. Check its quotes.") from None


def _holds_rows(cell: str) -> bool:
    return any(is_date(re.split(r"[,;\t|]", line)[0].strip()) for line in cell.splitlines()[1:])


def _merit(sample: str, delimiter: str) -> tuple[bool, int, int]:
    rows = []
    try:
        for row in _rows(sample, delimiter):
            rows += [row] * (len(row) > 1)
    except ValueError:
        pass
    # "2020;1,5" splits at the comma too, but then the other delimiter is left inside a cell.
    clean = [row for row in rows if delimiter in ";\t" or not re.search(r"[;\t]", row[0].strip())]
    dated = sum(any(is_date(cell.strip()) for cell in row[:12]) for row in clean)
    even = max(Counter(map(len, clean)).values(), default=0)
    # Spaces also occur within dates, so they separate cells only if nothing else does.
    return delimiter != " " and dated > 0, dated, even
