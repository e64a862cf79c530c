"""Numbers as people type them: either decimal mark, grouped thousands, signs, and yes or no."""

import math
import re
from collections.abc import Iterable

from protovar_jax.tables.cells import Cell
from protovar_jax.tables.options import ReadOptions, setting

_MISSING = {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "#nv", "nan"}
_MISSING |= {"nd", "null", "none", "(na)", "\\n"}
# Some offices write a dash for zero, and some files a code for what is missing.
_DASHES = {"-", "--", "–", "—"}
_CODES = {-999.0, -9999.0, -99999.0, -99.99, -999.9, -999.99}
_TRUTHS = dict.fromkeys(("yes", "y", "true", "t", "ja", "wahr", "oui", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("no", "n", "false", "f", "nein", "falsch", "non", "faux"), 0.0)
_DRESSED = re.compile(
    r"(?P<sign>[-+−–]?)[$€£¥]? ?(?P<inner>[-−]?)(?P<digits>[\d.,'’ ]*?[\d.])"
    r"(?P<exponent>[eE][-+]?\d+)? ?[%$€£¥]?"
)
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(([{other}'’ ])\d{{3}})(\3\d{{3}})*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
# Provisional, revised, a break and so on. Nothing that multiplies, like k, m, bn or B, is a flag.
_LETTERS = r"(?!bn|dec|feb|sep)[bcdefinprsuz]{1,3}|[ACDEFPR]|[a-z]{0,3}[@|][A-Z]"
_MARK = r"[(\[](?:[A-Za-z]{1,2}|\d|note \d+)[)\]]|[*†‡ᵖʳᵉ]{1,3}"
_FLAGGED = re.compile(rf"(.*[\d%])( (?:{_LETTERS})| ?(?:{_MARK})|[eprEPR])")
_FLAGGED_GAP = re.compile(rf"(:|\.\.+|-) ?({_LETTERS}|{_MARK}|m)|[(\[][A-Za-z][)\]]|#N/A .*")


def is_missing(cell: Cell) -> bool:
    if not isinstance(cell, str) or cell[:1].isdecimal():
        return False
    return cell.lower() in _MISSING or cell in _DASHES or _FLAGGED_GAP.fullmatch(cell) is not None


def is_flag(cell: Cell) -> bool:
    """A status flag in a cell of its own."""
    return isinstance(cell, str) and re.fullmatch(f"{_LETTERS}|{_MARK}", cell) is not None


def is_truth(cell: Cell) -> bool:
    """Yes or no, which may as well be a code: NO is Norway, and T a total."""
    return isinstance(cell, str) and cell.lower() in _TRUTHS


def flag_of(cell: Cell) -> str:
    """The status flag after a number, if it has one."""
    match = isinstance(cell, str) and not cell[-1:].isdecimal() and _FLAGGED.fullmatch(cell)
    return match[2].strip() if match else ""


def is_number(cell: Cell) -> bool:
    """Under either decimal mark."""
    return not isinstance(cell, str) or any(_number(cell, mark) is not None for mark in ".,")


def is_label(cell: Cell) -> bool:
    """Text that is not even a mistyped number."""
    if not isinstance(cell, str) or is_missing(cell) or is_number(cell):
        return False
    if cell.replace(" ", "").endswith("=100"):
        return True
    return re.match(r"[-+−($€£¥<>~ .]*\d[^A-Za-z]*[A-Za-z]?$|#|-?inf", cell, re.IGNORECASE) is None


def decimal_mark(cells: Iterable[Cell], delimiter: str | None, options: ReadOptions) -> str:
    """The mark that the file's numbers prove, or else the one that goes with its delimiter."""
    if options.decimal:
        return options.decimal
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    for cell in cells:
        if not isinstance(cell, str) or cell in options.missing:
            continue
        if "," in cell or ("." in cell and ("." not in proof or "," in proof)):
            point, comma = _number(cell, "."), _number(cell, ",")
            if (point is None) != (comma is None):
                proof.setdefault("." if comma is None else ",", cell)
            elif point != comma:
                doubt.setdefault("," if "," in cell else ".", cell)
    if len(proof) == 2:
        raise ValueError(
            f"It has both {proof['.']!r} and {proof[',']!r}. Use one decimal mark throughout."
        )
    usual = "," if delimiter == ";" else "."
    if not proof and (cell := doubt.get("." if usual == "," else ",", "")):
        raise ValueError(
            f"{cell!r} could have a decimal mark or a thousands separator. Set "
            f"{setting('decimal', '.')} or {setting('decimal', ',')}."
        )
    return next(iter(proof), usual)


def read_numbers(
    name: str,
    cells: list[Cell],
    dates: list[str],
    mark: str,
    options: ReadOptions,
    notes: list[str],
) -> list[float]:
    """One series. ``dates`` says where each cell is, for the messages."""
    codes = {_number(marker, mark) for marker in options.missing}
    values, doubtful, percent = [], {}, {}
    # Among amounts, an F or an N marks a suppressed value, and is no "false".
    binary = all(
        is_missing(cell) or cell in options.missing or _value(cell, mark) in (0, 1, None, *codes)
        for cell in cells
    )
    for cell, date in zip(cells, dates, strict=True):
        value = _value(cell, mark)
        if cell in options.missing or (value is not None and value in codes):
            value = math.nan
        elif is_missing(cell):
            value = math.nan
            if cell in _DASHES:
                doubtful["-"] = f"{cell!r} at {date}, read as missing. If it means zero, write 0"
        elif value is None or not math.isfinite(value) or (not binary and is_truth(cell)):
            raise ValueError(
                f"Series {name!r} has {cell!r} at {date}, which is not a number. Correct it, or set "
                f"{setting('missing', str(cell))} if it marks a missing value."
            )
        else:
            percent[isinstance(cell, str) and "%" in cell] = f"{cell!r} at {date}"
            if value in _CODES:
                option = setting("missing", f"{value:g}")
                doubtful["code"] = (
                    f"{value:g} at {date}. If that marks a missing value, set {option}"
                )
        values.append(value)
    if len(percent) == 2:
        raise ValueError(
            f"Series {name!r} has {percent[True]} and {percent[False]}. Write all of its values "
            "with the percent sign, or none."
        )
    notes += [f"Series {name!r} has {text}." for text in doubtful.values()]
    return values


def _value(cell: Cell, mark: str) -> float | None:
    return _number(cell, mark) if isinstance(cell, str) else cell


def _number(text: str, mark: str) -> float | None:
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text)
    if len(text) > 60:
        return None
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    text = text.removesuffix(flag_of(text)).rstrip()
    bracketed = text[:1] + text[-1:] == "()"
    match = _DRESSED.fullmatch(text[1:-1] if bracketed else text.removeprefix("'"))
    if not match or not _DIGITS[mark].fullmatch(match["digits"]) or match["digits"] == mark:
        return None
    signs = (match["sign"] + match["inner"]).replace("+", "")
    if len(signs) + bracketed > 1:
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(mark, ".")
    value = float(digits + (match["exponent"] or ""))
    return -value if signs or bracketed else value
