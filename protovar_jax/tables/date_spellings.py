"""Dates as spreadsheets, statistical offices and statistics packages spell them.

A column is read as a whole, since its other rows usually settle what one date leaves open.
"""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from protovar_jax.tables.options import setting


class Stamp(NamedTuple):
    year: int
    """Below 100 if the century is not written."""
    month: int
    day: int = 0
    """0 if it is not written."""
    span: int = 0
    """The months that it covers, if the spelling says so: 3 for a quarter."""


class Dates(NamedTuple):
    """A column of dates. ``days`` and ``spans`` are 0 where the spelling does not give them."""

    texts: Shaped[np.ndarray, " rows"]
    months: Int[np.ndarray, " rows"]
    """Since January 1970."""
    days: Int[np.ndarray, " rows"]
    spans: Int[np.ndarray, " rows"]

    def take(self, rows: np.ndarray | list[int]) -> "Dates":
        return Dates(*(each[rows] for each in self))

    def day_numbers(self) -> Int[np.ndarray, " rows"]:
        """Days since 1970. A month, quarter or year stands for its first day."""
        months = self.months - self.months % np.maximum(self.spans, 1)
        return first_day(months) + np.maximum(self.days, 1) - 1


def first_day(months: Any) -> Any:
    """Months since 1970 as days since 1970."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(int)


def month_of(days: Any) -> Any:
    """Days since 1970 as months since 1970."""
    return np.asarray(days).astype("datetime64[D]").astype("datetime64[M]").astype(int)


# English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters or more of any do.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

_YEAR, _ANY_YEAR = r"(?P<y>[12]\d{3})", r"'?(?P<y>[12]\d{3}|\d\d)"
_GAP, _NAME, _DAY = r"[-/.:_, ]{0,2}", r"(?P<name>[^\W\d_]{3,10})", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_QUARTER = r"(?:quarter|quartal|qtr|kw|[qtk])"
_TIME = re.compile(r"[t ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
# As in "2024 Q1 (p)", "2024*" and "1960 [YR1960]".
_REMARK = re.compile(r" ?(\([^()]{1,12}\)|\[[^][]{1,12}\]|[*†]+)$|(?<=\d) ?[pr]$|(?<=[a-z]) [pr]$")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/. ](?P<m>\d\d?)[-/. ](?P<d>\d\d?)\.?",
        rf"{_YEAR}[-/](?P<m>\d\d)",
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)?",
        rf"{_YEAR}年 ?(?P<m>\d\d?)月(?: ?(?P<d>\d\d?)日)?",
        rf"{_YEAR}(?:年|{_GAP}(?:a0?1?|m13|q05|jj00|annual))?",
        rf"{_YEAR}{_GAP}(?:[sh]|half ?)0?(?P<half>[12])",
        rf"{_YEAR}{_GAP}w(?P<week>\d\d?)",
        rf"{_YEAR}{_GAP}(?P<monthly>mm?)(?P<m>\d\d?)",
        rf"(?P<monthly>m)(?P<m>\d\d?)[-/ ]{_YEAR}",
        rf"(?P<m>\d\d?)[-/. ]{_YEAR}",
        rf"{_ANY_YEAR}{_GAP}{_QUARTER} ?0?(?P<q>[1-4])",
        rf"{_YEAR}[-/ ](?P<q>[1-4])q",
        rf"{_QUARTER} ?(?P<q>[1-4]){_GAP}{_ANY_YEAR}",
        rf"(?P<q>[1-4])(?:st|nd|rd|th|\.)? ?{_QUARTER}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}[-/.: ](?P<roman>i{{1,3}}|iv)",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_ANY_YEAR}{_GAP}{_NAME}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"(?:[a-z]+day, )?{_NAME}{_GAP}{_DAY}[-/, ]{{1,2}}{_ANY_YEAR}",
    )
]
_THREE_NUMBERS = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?([12]\d{3}|\d\d)")
_YEAR_AND_PART = re.compile(rf"{_YEAR}(?:(?P<mark>[-/.,: ])(?P<part>\d+))?")
_ORDERS = {"%m/%d/%Y": (2, 0, 1), "%d/%m/%Y": (2, 1, 0), "%y/%m/%d": (0, 1, 2)}
_SERIAL = re.compile(r"\d{3,5}")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def is_date(text: str, date_format: str | None = None) -> bool:
    """Whether one cell could be a date."""
    if date_format:
        return _formatted(text, date_format) is not None
    if len(text) > 40:
        return False
    text = _plain(text)
    if _spelt(text) or any(_ordered(text, order) for order in _ORDERS.values()):
        return True
    parts = _YEAR_AND_PART.fullmatch(text)
    if parts and parts["part"]:
        return parts["mark"] in ".," or 1 <= int(parts["part"]) <= 12
    return len(text) == 5 and text.isdecimal()


def part_span(text: str) -> int:
    """The months in the part of a year that "Jan", "M01", "Qtr1" or "IV" names; or else 0."""
    stamp = _part(text)
    return 0 if stamp is None else stamp.span or 1


def part_month(text: str) -> int:
    """The last month of that part, from 1 to 12; or else 0."""
    stamp = _part(text)
    return 0 if stamp is None else stamp.month


@functools.lru_cache(maxsize=1024)
def _part(text: str) -> Stamp | None:
    stamp = _spelt(_plain(in_year("2000", text))) if re.search(r"[^\W\d]", text) else None
    return None if stamp is None or stamp.span == 12 or stamp.day else stamp


def in_year(year: str, part: str) -> str:
    """The date of a year's month or quarter."""
    part = part.rstrip(".")
    return f"{part} {year}" if re.match(r"[1-4]\D{2}", part) else f"{year} {part}".strip()


def read_dates(texts: Sequence[str], date_format: str | None, notes: list[str]) -> Dates:
    stamps = _read_stamps(texts, date_format, notes)
    years, months, days, spans = np.array([stamps[text] for text in texts]).T
    return Dates(np.array(texts, object), (years - 1970) * 12 + months - 1, days, spans)


def _read_stamps(
    texts: Sequence[str], date_format: str | None, notes: list[str]
) -> dict[str, Stamp]:
    distinct = list(dict.fromkeys(texts))
    if date_format:
        stamps = [_formatted(text, date_format) for text in distinct]
    else:
        stamps = _unformatted([_plain(text) for text in distinct])
    known = [stamp for stamp in stamps if stamp]
    if len(known) < len(stamps):
        raise ValueError(
            f"{distinct[stamps.index(None)]!r} is not a date like the others. Correct it, or state "
            f"the spelling, as in {setting('date_format', '%d.%m.%Y')}."
        )
    years = _with_centuries(np.array([stamp.year for stamp in known]), notes)
    return {
        text: stamp._replace(year=int(year))
        for text, stamp, year in zip(distinct, known, years, strict=True)
    }


def _plain(text: str) -> str:
    text = text.lower().lstrip("'").replace("–", "-").replace("\u2011", "-")
    return _TIME.sub("", _REMARK.sub("", text))


def _stamp(year: int, month: int, day: int | None = None, span: int = 0) -> Stamp | None:
    try:
        datetime.date(year if year >= 100 else 2000, month, 1 if day is None else day)
    except ValueError:
        return None
    return Stamp(year, month, day or 0, span)


def _spelt(text: str) -> Stamp | None:
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    parts = {name: value for name, value in match.groupdict().items() if value}
    year = int(parts.pop("y"))
    if not parts:
        return Stamp(year, 1, span=12)
    if "half" in parts:
        return Stamp(year, 6 * int(parts["half"]), span=6)
    if "week" in parts:
        # A week belongs to the month that has most of its days, and so its Thursday.
        return _formatted(f"{year} {parts['week']} 4", "%G %V %u")
    if "q" in parts or "roman" in parts:
        return Stamp(year, 3 * int(parts.get("q") or _ROMAN[parts["roman"]]), span=3)
    month = int(parts.get("m") or _MONTHS.get(parts["name"], 0))
    return _stamp(year, month, int(parts["d"]) if "d" in parts else None, int("monthly" in parts))


def _formatted(text: str, date_format: str) -> Stamp | None:
    try:
        if date_format == "excel":
            date = _EXCEL_EPOCH + datetime.timedelta(float(text))
            return Stamp(date.year, date.month, date.day)
        if "%q" in date_format:
            date = datetime.datetime.strptime(text, date_format.replace("%q", "%m"))
            return _stamp(date.year, 3 * date.month, span=3)
        date = datetime.datetime.strptime(text, date_format)
    except (ValueError, OverflowError, re.error):
        return None
    day = date.day if re.search("%[djuwxc]", date_format) else 0
    return Stamp(date.year % 100 if "%y" in date_format else date.year, date.month, day)


def _unformatted(texts: list[str]) -> list[Stamp | None]:
    if all(_SERIAL.fullmatch(text) for text in texts) and any(len(text) == 5 for text in texts):
        return _five_digits(texts)
    parts = [match for text in texts if (match := _YEAR_AND_PART.fullmatch(text))]
    if len(parts) == len(texts) and any(
        match["part"] and (match["mark"] not in "-/" or len(match["part"]) == 1) for match in parts
    ):
        return _years_and_parts(parts)
    ordered = _in_one_order([text for text in texts if _THREE_NUMBERS.fullmatch(text)])
    return [ordered[text] if text in ordered else _spelt(text) for text in texts]


def _five_digits(texts: list[str]) -> list[Stamp | None]:
    """Excel's day numbers. Those of Stata and SAS for a first day would pass for month ends."""
    if all((_EXCEL_EPOCH + datetime.timedelta(int(text))).day == 1 for text in texts):
        return [_formatted(text, "excel") for text in texts]
    raise ValueError(
        f"Dates such as {texts[0]} are bare numbers. Format them as dates, or set "
        f"{setting('date_format', 'excel')} for Excel's day numbers or "
        f"{setting('date_format', '%Y%q')} for a year and its quarter."
    )


def _years_and_parts(matches: list[re.Match[str]]) -> list[Stamp | None]:
    """2020:1 and 2020.01 number the months or quarters; 2020.25 is a fraction of the year."""
    years, parts = (
        [int(match["y"]) for match in matches],
        [match["part"] or "" for match in matches],
    )
    if all(match["mark"] in (None, ".", ",") for match in matches):
        twelfths = np.array([12 * float(f"0.{part}") for part in parts])
        if np.abs(twelfths - twelfths.round()).max() < 0.07:
            return [_stamp(year, round(x) + 1) for year, x in zip(years, twelfths, strict=True)]
        # A spreadsheet drops the zero of 2020.10.
        if any(part.startswith("0") for part in parts):
            parts = [part.ljust(2, "0") for part in parts]
    numbers = [int(part or 0) for part in parts]
    if max(numbers) > 4:
        return [_stamp(year, number) for year, number in zip(years, numbers, strict=True)]
    if len(set(years)) == 1:
        mark = matches[0]["mark"] or "."
        raise ValueError(
            f"Dates such as {matches[0][0]!r} could be months or quarters. Set "
            f"{setting('date_format', f'%Y{mark}%m')} or {setting('date_format', f'%Y{mark}%q')}."
        )
    return [_stamp(year, 3 * n, span=3) for year, n in zip(years, numbers, strict=True)]


def _ordered(text: str, order: tuple[int, int, int]) -> Stamp | None:
    match = _THREE_NUMBERS.fullmatch(text)
    if match is None or len(match[order[0] + 1]) < 2:
        return None
    year, month, day = (int(match[i + 1]) for i in order)
    return _stamp(year, month, day)


def _in_one_order(texts: list[str]) -> dict[str, Stamp | None]:
    """Of day, month and year: the order that makes them all dates, evenly spaced or at least sorted."""
    readings = [[_ordered(text, order) for text in texts] for order in _ORDERS.values()]

    def merit(stamps: list[Stamp | None]) -> tuple[bool, ...]:
        known = [stamp for stamp in stamps if stamp]
        # Two-digit years are counted from the first one, so that 99 may be followed by 00.
        first = known[0].year - 50 if known and known[0].year < 100 else 0
        years = [(s.year - first) % 100 if s.year < 100 else s.year for s in known]
        months = np.array([12 * year + s.month for year, s in zip(years, known, strict=True)], int)
        gaps = set(np.diff(np.sort(months)))
        steps = np.diff(31 * months + [stamp.day for stamp in known])
        even = len(gaps) == 1 and 0 not in gaps
        ordered = even or bool((steps >= 0).all() or (steps <= 0).all())
        # Only a table of months is expected to have each date in a month of its own.
        return all(stamps), even, ordered, 0 not in gaps

    best = max(readings, key=merit)
    month_first, day_first = readings[:2]
    tied = all(best) and merit(month_first) == merit(day_first) == merit(best)
    # Once a year, both orders give the same years, which is all that annual dates say.
    annual = len(texts) > 1 and len({text.rstrip("0123456789") for text in texts}) == 1
    if tied and month_first != day_first and not annual:
        text = next(text for text, a, b in zip(texts, *readings[:2], strict=True) if a != b)
        mark, year = re.sub(r"\d", "", text)[0], "%Y" if text[-4:].isdecimal() else "%y"
        spellings = (mark.join((*order, year)) for order in (("%d", "%m"), ("%m", "%d")))
        raise ValueError(
            f"{text!r} could have the day or the month first. Set "
            f"{' or '.join(setting('date_format', spelling) for spelling in spellings)}."
        )
    return dict(zip(texts, best, strict=True))


def _with_centuries(years: np.ndarray, notes: list[str]) -> np.ndarray:
    """Two-digit years become the latest unbroken run that ends within ten years from now."""
    short = years < 100
    if not short.any():
        return years
    seen = np.unique(years[short])
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    latest = datetime.date.today().year + 10
    last_year = latest - (latest - last) % 100
    full = np.where(short, last_year - (last - years) % 100, years)
    notes.append(
        f"Its years have two digits, and were read as {full[short].min()} to {full[short].max()}. "
        "If that is wrong, write them in full."
    )
    return full
