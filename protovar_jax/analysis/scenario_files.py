"""Turn tables and TOML files into calls on a ``Scenario``."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from protovar_jax.estimation.alerts import unknown
from protovar_jax.estimation.dates import label

Call = tuple[str, tuple[Any, ...]]

_BY_SERIES = ("fix", "between", "average", "annualised", "year_on_year", "interpolate")
_SECTIONS = (*_BY_SERIES, "at_bound", "spread", "combination")


def from_file(path: Path) -> Iterator[Call]:
    if path.suffix.lower() == ".toml":
        return _from_toml(path)
    table = _read_csv(path)
    return from_frame(table.set_index(table.columns[0]))


def from_frame(frame: pd.DataFrame) -> Iterator[Call]:
    for heading, column in frame.items():
        sided = re.fullmatch(r"(.+)\.(lower|upper)", str(heading))
        for date, cell in column.dropna().items():
            value: Any = _number(heading, date, cell)
            if sided:
                value = (value, None) if sided[2] == "lower" else (None, value)
            yield "average", (sided[1] if sided else str(heading), {date: value})


def from_stress_test(path: Path, columns: Mapping[str, str]) -> Iterator[Call]:
    table = _read_csv(path)
    if "Date" not in table:
        raise ValueError(
            f"{path} has no column 'Date'. Use a stress-test table as it is published."
        )
    table = table.set_index("Date")
    for heading, name in columns.items():
        if heading not in table:
            raise unknown(f"column of {path.name}", heading, table.columns)
        if "(Level)" in heading:
            raise ValueError(
                f"{heading!r} is the level of an index, not a quarterly average or rate. State it "
                "in your series' own terms, with Scenario.combination."
            )
        method = (
            "annualised" if re.search("growth|inflation", heading, re.IGNORECASE) else "average"
        )
        cells = table[heading].dropna().items()
        yield method, (name, {date: _number(heading, date, cell) for date, cell in cells})


def _require(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"There is no scenario file {path}.")


def _read_csv(path: Path) -> pd.DataFrame:
    _require(path)
    try:
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False)
    except (UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(
            f"{path} cannot be read ({error}). Save it as comma-separated UTF-8."
        ) from None
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    cells = cells.mask(cells == "").dropna(how="all").dropna(how="all", axis=1)
    if min(cells.shape) < 2:
        raise ValueError(
            f"{path} holds no conditions. It needs a header, then dates in the first column and "
            "values in the others, separated by commas."
        )
    return cells.iloc[1:].set_axis(cells.iloc[0].fillna("").tolist(), axis=1)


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
        document = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    for section, body in document.items():
        if section not in _SECTIONS:
            raise unknown(f"section of {path.name}", section, _SECTIONS)
        try:
            yield from _section(section, body)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"{path}: the section [{section}] is not laid out as docs/scenarios.md shows."
            ) from None


def _section(section: str, body: Any) -> Iterator[Call]:
    if section == "combination":
        for entry in body:
            weights = {(series, date): float(weight) for series, date, weight in entry["terms"]}
            yield section, (weights, entry["value"])
        return
    for name, values in body.items():
        if section == "spread":
            yield from ((section, (name, second, dict(dates))) for second, dates in values.items())
        elif section == "at_bound":
            options = values if isinstance(values, dict) else {"until": values}
            yield section, (name, options["until"], options.get("side", "lower"))
        elif section in ("annualised", "year_on_year"):
            rates = {date: rate for date, rate in values.items() if date != "measured"}
            yield section, (name, rates, values.get("measured", "growth"))
        else:
            yield section, (name, values)
