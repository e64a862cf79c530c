"""The encoding and the delimiter of a text file."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from bs4 import UnicodeDammit

from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.options import check_shape, setting

_WESTERN = "windows-1252"
_ENCODINGS = ("utf-8", _WESTERN)
# Any bytes are valid in this one. It ends the list, or the library would go on to guess.
_ANY_BYTES = "iso-8859-1"
_DELIMITERS = ",;\t| "
_SAMPLED_LINES = 300


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    """By its byte-order mark, or else in the first of the listed encodings in which it is valid."""
    # The library takes no text at all for a failure, and logs it.
    raw = path.read_bytes() or b"\n"
    listed = [encoding.lower()] if encoding else _encodings(raw[:1000])
    decoded = UnicodeDammit(raw, user_encodings=[*listed, _ANY_BYTES])
    text, used = decoded.unicode_markup or "", decoded.original_encoding
    if encoding and used == _ANY_BYTES != listed[0]:
        raise ValueError(
            f"It is not valid {encoding} text. Check the encoding, or save it as UTF-8."
        )
    if "\0" in text.rstrip("\0") or text == "\0":
        raise ValueError("It is neither text nor an Excel, Parquet or Stata file. Save it as one.")
    if text.lstrip()[:1] == "<" and re.search("(?i)<html|<!doctype|<\\?xml", text[:1000]):
        raise ValueError("It is a web page, not a table. Download it again, or save it as CSV.")
    if not encoding and used in (_WESTERN, _ANY_BYTES):
        _check_western(text, notes)
    return text.rstrip("\0")


def _encodings(head: bytes) -> Sequence[str]:
    """UTF-16 without a mark is also valid UTF-8, with a zero beside each letter."""
    if head.count(0) <= len(head) / 4:
        return _ENCODINGS
    return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]


def _check_western(text: str, notes: list[str]) -> None:
    """A code page is not marked in the file. Other scripts show up as runs of accented letters."""
    if strange := re.search(r"[^\0-\x7f]{3,20}|[\x80-\x9f]", text):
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
