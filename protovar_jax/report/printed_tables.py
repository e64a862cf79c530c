"""A round's tables as a page prints them: rounded, captioned, and cut to the paper's width."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.dates.frequencies import label
from protovar_jax.forecasts.period_table import Row
from protovar_jax.posterior.summaries import band_ends, quantile_name
from protovar_jax.report.rounds import Round, Table, gap_table

# The characters that fit beside the captions on an upright page, and those between two columns.
_WIDTH, _GAP = 84, 2


class Cell(NamedTuple):
    text: str = ""
    kind: str = ""
    """``recorded``; ``estimate``, for a past figure that lacks some record; or ``forecast``."""


class Line(NamedTuple):
    kind: str
    """``series`` opens a group, and is followed by ``range`` and ``other``. A ``heading`` is bare."""
    caption: str
    unit: str
    color: str
    cells: dict[Any, Cell]


class Printed(NamedTuple):
    """As many columns as fit on a page."""

    heads: list[list[str]]
    """The lines of each column's heading."""
    lines: list[tuple[Line, list[Cell]]]


def figures(round_: Round, table: Table) -> list[Printed]:
    """Each series in the leading forecast, with its ranges and the other forecasts below it."""
    lines, captions = [], captions_of(table)
    for series, caption in captions.items():
        rows = {name: row for (key, name), row in table.rows.items() if key == series}
        first = round_.lead if round_.lead in rows else next(iter(rows))
        row, digits = rows[first], _digits(rows.values())
        cells, unit = _cells(row, digits), "% " * row.is_chance + row.unit
        named = first != round_.lead
        lines.append(Line("series", caption, unit, "", {} if named else cells))
        if named:
            lines.append(Line("other", first, "", round_.charts.colors[first], cells))
        for band in () if row.is_chance else round_.bands:
            ranges = _ranges(row, band, digits, cells)
            lines.append(Line("range", f"{100 * band:g}% range", "", "", ranges))
        for name in (name for name in rows if name != first):
            own = {
                date: cell._replace(text="")
                if cell.kind != "forecast" and cell == cells.get(date)
                else cell
                for date, cell in _cells(rows[name], digits).items()
            }
            lines.append(Line("other", name, "", round_.charts.colors[name], own))
    return _cut(lines)


def differences(round_: Round, table: Table) -> list[Printed]:
    """A group for each pair of forecasts."""
    if not table.gaps:
        return []
    lines, captions, pair = [], captions_of(table), ("", "")
    ahead = gap_table(table.gaps, revisions=False)
    for gap, (_, values) in zip(table.gaps, ahead.iterrows(), strict=True):
        if pair != (pair := (gap.name, gap.base)):
            other = gap.base if gap.name == next(iter(round_.charts.colors)) else gap.name
            color = round_.charts.colors[other]
            lines.append(Line("heading", f"{gap.name}, less {gap.base}", "", color, {}))
        series, chance = str(gap.rows[0].draws.name), gap.rows[0].is_chance
        digits = _digits(row for (key, _), row in table.rows.items() if key == series)
        cells = {
            date: Cell(number(value * (100 if chance else 1), digits, "+"))
            for date, value in values.dropna().items()
        }
        unit = "% points" if chance or gap.unit.startswith("percentage points") else gap.unit
        lines.append(Line("difference", captions[series], unit, "", cells))
    return _cut(lines)


def captions_of(table: Table) -> dict[str, str]:
    """By series. Those that share a label also have their names."""
    labels = {key: row.label for (key, _), row in reversed(table.rows.items())}
    return {
        key: labels[key] + f" ({key})" * (list(labels.values()).count(labels[key]) > 1)
        for key, _ in table.rows
    }


def number(value: float, digits: int, sign: str = "") -> str:
    """A figure that rounds to zero has no sign."""
    if math.isnan(value):
        return ""
    if abs(value) >= 1e15:
        return f"{value:{sign}.2g}".replace("-", "−")
    layout = f"{sign if round(value, digits) else ''}z,.{digits}f"
    return format(value, layout).replace("-", "−")


def _digits(rows: Iterable[Row]) -> int:
    """The decimals that show the first figure of a forecast's uncertainty; one at least, below 100."""
    tables = [row.figures([0.68]).iloc[row.past :] for row in rows]
    if len(tables[0].columns) == 1:
        return 0
    whole = pd.concat(tables)
    whole = whole[np.isfinite(whole).all(axis=1)]
    size, spread = whole["median"].abs().max(), (whole["q84"] - whole["q16"]) / 2
    spread = spread[spread > 1e-9 * size]
    scale = spread.median() if len(spread) else size / 10
    return max(int(size < 100), -math.floor(math.log10(scale)) if scale > 0 else 0)


def _cells(row: Row, digits: int) -> dict[Any, Cell]:
    values = row.figures().iloc[:, 0] * (100 if row.is_chance else 1)
    draws = row.draws.to_numpy().reshape(-1, len(values))[:, : row.past]
    exact = np.isclose(np.nanmin(draws, axis=0), np.nanmax(draws, axis=0), 1e-9, 1e-9)
    kinds = ["recorded" if each else "estimate" for each in exact]
    kinds += ["forecast"] * (len(values) - row.past)
    return {
        date: Cell(number(value, digits), kind)
        for (date, value), kind in zip(values.items(), kinds, strict=True)
    }


def _ranges(row: Row, band: float, digits: int, cells: dict[Any, Cell]) -> dict[Any, Cell]:
    found = {}
    for date, *ends in row.figures([band])[
        list(map(quantile_name, band_ends([band])))
    ].itertuples():
        low, high = (number(end, digits) for end in ends)
        found[date] = cells[date]._replace(text=f"{low} to {high}" * (low != high))
    return found


def _cut(lines: list[Line]) -> list[Printed]:
    """Into the fewest parts of about equal width that fit a page."""
    dates: Sequence[Any] = sorted({date for line in lines for date in line.cells})
    heads = [re.sub(r"(?<=\d)(?=Q)|[ /]", "\n", label(date)).split() for date in dates]
    widths = [
        _GAP + max(*map(len, head), *(_length(line, date) for line in lines))
        for date, head in zip(dates, heads, strict=True)
    ]
    parts = np.array_split(np.arange(len(dates)), min(math.ceil(sum(widths) / _WIDTH), len(dates)))
    return [
        Printed(
            [heads[i] for i in part],
            [(line, [line.cells.get(dates[i], Cell()) for i in part]) for line in lines],
        )
        for part in parts
    ]


def _length(line: Line, date: Any) -> float:
    """Ranges are set in smaller type."""
    return len(line.cells.get(date, Cell()).text) * (0.7 if line.kind == "range" else 1)
