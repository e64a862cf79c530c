"""Turn tables and TOML files into calls on a ``Scenario``."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from protovar_jax.alerts import names_of, unknown
from protovar_jax.dates.frequencies import label
from protovar_jax.forecasts.scenarios.events import Event
from protovar_jax.model.measures import RATES
from protovar_jax.tables.options import ReadOptions
from protovar_jax.tables.series_file import read_rows
from protovar_jax.tables.text_files import decode

Call = tuple[str, tuple[Any, ...]]

_BY_SERIES = ("fix", "between", "average", *RATES, "interpolate", "at_level")
_SECTIONS = (
    *_BY_SERIES,
    "centre",
    "at_bound",
    "spread",
    "combination",
    "probability",
    "total",
    "given",
    "stated_in",
    "with_past",
)
# Dates that need no translating: ISO days and months, quarters, years, rows, and ranges of them.
_DATE = r"(\d{4}(-\d\d(-\d\d)?|[ -]?Q[1-4])|\d{1,4})"
_AS_WRITTEN = re.compile(rf"{_DATE}|(?!\d+:\d\d?$){_DATE} ?: ?{_DATE}")


def from_file(path: Path, options: ReadOptions) -> Iterator[Call]:
    if path.suffix.lower() == ".toml":
        return _from_toml(path)
    return from_frame(_read_conditions(path, options))


def from_frame(frame: pd.DataFrame) -> Iterator[Call]:
    for heading, column in frame.items():
        values = _numbers(heading, column)
        if chances := re.fullmatch(r"(.+)\.probability", str(heading)):
            yield "probability", (chances[1], values)
            continue
        if centred := re.fullmatch(r"(.+)\.centre(?:\.(\w+))?", str(heading)):
            yield "centre", (centred[1], values, centred[2])
            continue
        if sided := re.fullmatch(r"(.+)\.(lower|upper)", str(heading)):
            pairs = [(x, None) if sided[2] == "lower" else (None, x) for x in values]
            values = pd.Series(pairs, values.index, object)
        yield "average", (sided[1] if sided else str(heading), values)


def from_stress_test(
    path: Path, columns: Any, options: ReadOptions
) -> Iterator[tuple[str, str, str, pd.Series]]:
    """Each heading, its series, the form of its values, and those values."""
    table = _read_conditions(path, options)
    named = columns if isinstance(columns, Mapping) else {name: name for name in names_of(columns)}
    for heading, name in named.items():
        if heading not in table:
            raise unknown(f"column of {path.name}", heading, table.columns)
        form = "annualised" if re.search("growth|inflation", heading, re.IGNORECASE) else "level"
        yield heading, str(name), form, _numbers(heading, table[heading])


def _numbers(heading: object, column: pd.Series) -> pd.Series:
    cells = column.dropna()
    return pd.Series([_number(heading, *cell) for cell in cells.items()], cells.index, float)


def _require(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"There is no scenario file {path}.")


def _read_conditions(path: Path, options: ReadOptions) -> pd.DataFrame:
    _require(path)
    return read_rows(path, options, _AS_WRITTEN)


def _number(heading: object, date: object, cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise ValueError(
            f"The scenario has {cell!r} for {heading} at {label(date)}. Use a number, or a blank."
        ) from None


def _from_toml(path: Path) -> Iterator[Call]:
    _require(path)
    try:
        document = tomllib.loads(decode(path, None, []))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    return from_document(document, path.name)


def from_document(
    document: Mapping[str, Any], source: str, also: Iterable[str] = ()
) -> Iterator[Call]:
    """From parsed TOML. ``also`` are further keys that a misspelt one may have meant."""
    for section, body in document.items():
        if section not in _SECTIONS:
            raise unknown(f"section of {source}", section, [*_SECTIONS, *also])
        try:
            yield from _section(section, body)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"{source}: the section [{section}] is not laid out as docs/scenarios.md shows."
            ) from None


def _section(section: str, body: Any) -> Iterator[Call]:
    if section in ("stated_in", "with_past"):
        yield section, (body,)
        return
    if section == "combination":
        for entry in body:
            weights = {(series, date): float(weight) for series, date, weight in entry["terms"]}
            yield section, (weights, entry["value"])
        return
    if section == "given":
        for entry in body:
            stated = {key: value for key, value in entry.items() if key != "probability"}
            yield section, (Event(stated.pop("series"), **stated), entry.get("probability", 1))
        return
    for name, values in body.items():
        if section == "spread":
            yield from ((section, (name, second, dict(dates))) for second, dates in values.items())
        elif section == "at_bound":
            options = values if isinstance(values, dict) else {"until": values}
            yield section, (name, options["until"], options.get("side", "lower"))
        elif section in RATES:
            rates = {date: rate for date, rate in values.items() if date != "measured"}
            yield section, (name, rates, values.get("measured"))
        elif section == "centre":
            for entry in values if isinstance(values, list) else [values]:
                means = {date: mean for date, mean in entry.items() if date != "form"}
                yield section, (name, means, entry.get("form"))
        elif section == "probability":
            chances = {date: chance for date, chance in values.items() if date != "value"}
            yield section, (name, chances, values.get("value"))
        else:
            yield section, (name, values)
