"""Conditions on the future, as a user states them."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from protovar_jax.alerts import series_position, unknown
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.scenarios import readers
from protovar_jax.model.kinds.censored import Censored
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.links import Links
from protovar_jax.tables.options import ReadOptions

Value = float | tuple[float | None, float | None]
Range = tuple[float, float]
Terms = dict[tuple[str, int], float]


class Condition(NamedTuple):
    """lower <= the weighted sum of recorded values <= upper. Terms are keyed by series and row."""

    name: str
    terms: Terms
    lower: float
    upper: float


class OnLevels(Condition):
    """One cell of an ordinal series. Its limits are the numbers of cut points."""


Statement = Callable[[Timeline, Links], Iterator[Condition]]


@dataclasses.dataclass(frozen=True, repr=False)
class Scenario:
    """A set of conditions on future values, in the data's units. Each method returns a new one.

    A date is a period of the data, a longer period such as ``"2025Q1"`` or ``"2025"``, or a range
    such as ``"2024-03:2024-08"``. A value is a number, which is a hard condition, or
    ``(lower, upper)`` with ``None`` for an open side, which is a soft one.
    """

    statements: tuple[tuple[str, Statement], ...] = ()

    def fix(self, name: str, values: Mapping[Any, Value]) -> Self:
        """Set a series in every period of each date.

        A binary series takes 0 or 1, and a count a whole number. A censored series at or beyond its
        bound is censored there.
        """
        return self._add(str(name), values, partial(_each_period, {str(name): 1.0}))

    def between(self, name: str, ranges: Mapping[Any, tuple[float | None, float | None]]) -> Self:
        """Keep a series within ``(lower, upper)`` in every period of each date."""
        for date, pair in _items(name, ranges):
            if not isinstance(pair, tuple | list | np.ndarray):
                raise ValueError(
                    f"{name} at {label(date)}: between takes (lower, upper), not {pair!r}."
                )
        return self.fix(name, ranges)

    def at_bound(self, name: str, until: Any, side: str = "lower") -> Self:
        """Keep a censored series at its bound from the first forecast through ``until``."""
        if side not in ("lower", "upper"):
            raise unknown("side", side, ["lower", "upper"])
        return self._with(
            f"{name} at its {side} bound until {until}", partial(_at_bound, str(name), until, side)
        )

    def at_level(self, name: str, levels: Mapping[Any, Any]) -> Self:
        """Keep an ordinal series at a level, or within ``(lowest, highest)``, through each date."""
        scenario = self
        for date, level in _items(name, levels):
            statement = partial(_at_level, str(name), date, level)
            scenario = scenario._with(f"{name} at {label(date)}: {level}", statement)
        return scenario

    def average(self, name: str, values: Mapping[Any, Value]) -> Self:
        """Condition on the mean over each date, such as a quarter. Part of it may be history."""
        return self._add(f"the average of {name}", values, partial(_average, str(name)))

    def annualised(self, name: str, rates: Mapping[Any, Value], measured: str = "growth") -> Self:
        """Condition on growth over the date before, in percent at a compound annual rate.

        For a quarter of monthly data this compares the quarter's (geometric) average level with that
        of the one before. ``measured`` says how the data hold the series: ``"growth"`` for 100 times
        the log difference, or ``"log"`` for the logarithm of the level.
        """
        rule = partial(_growth, str(name), _measure(measured), False)
        return self._add(f"the annualised rate of {name}", rates, rule)

    def year_on_year(self, name: str, rates: Mapping[Any, Value], measured: str = "growth") -> Self:
        """Condition on growth over the same date a year before, in percent. See ``annualised``."""
        rule = partial(_growth, str(name), _measure(measured), True)
        return self._add(f"the year-on-year rate of {name}", rates, rule)

    def spread(self, first: str, second: str, values: Mapping[Any, Value]) -> Self:
        """Condition on ``first`` minus ``second`` in every period of each date."""
        if str(first) == str(second):
            raise ValueError(f"The spread of {first} over itself is zero. Name two series.")
        rule = partial(_each_period, {str(first): 1.0, str(second): -1.0})
        return self._add(f"{first} - {second}", values, rule)

    def combination(self, weights: Mapping[tuple[str, Any], float], value: Value) -> Self:
        """Condition on any weighted sum, with weights keyed by ``(series, date)``."""
        name = " ".join(f"{w:+g} {series}[{label(date)}]" for (series, date), w in weights.items())
        if not np.isfinite(list(weights.values())).all() or not any(weights.values()):
            raise ValueError(f"The combination {name!r} needs finite weights, not all zero.")
        return self._with(name, partial(_combination, name, dict(weights), _range(name, value)))

    def interpolate(self, name: str, anchors: Mapping[Any, Value]) -> Self:
        """Join values or ranges by straight lines, each anchored at the end of its date.

        ``{"2023": 3.8, "2024": (4.0, 4.2)}`` gives a range for every month of 2024. An anchor in the
        sample only starts the line. Nothing is imposed before the first anchor.
        """
        ranges = [
            (date, _range(f"{name} at {label(date)}", v)) for date, v in _items(name, anchors)
        ]
        return self._with(f"{name} along {dict(anchors)}", partial(_interpolate, str(name), ranges))

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """Conditions from a table with dates as its index, where a blank cell is free.

        A column ``X`` fixes the series X, and ``X.lower`` and ``X.upper`` bound it. A row for a
        longer period than the data's is an average over it.
        """
        return cls()._apply(readers.from_frame(frame))

    @classmethod
    def read(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """Conditions from TOML, or from a table laid out as for ``from_frame``.

        A table may have any of the formats of ``read_table``, and takes its options.
        """
        return cls()._apply(readers.from_file(Path(path), ReadOptions(**options)))

    @classmethod
    def from_stress_test(
        cls, path: str | os.PathLike[str], columns: Mapping[str, str], **options: Any
    ) -> Self:
        """Conditions from a stress-test table of the Federal Reserve, as published.

        ``columns`` maps its headings to series. Growth and inflation columns are annualised rates, of
        series held as 100 times the log difference; the others are quarterly averages.
        """
        return cls()._apply(readers.from_stress_test(Path(path), columns, ReadOptions(**options)))

    def _apply(self, calls: Iterator[readers.Call]) -> Self:
        scenario = self
        for method, arguments in calls:
            scenario = getattr(scenario, method)(*arguments)
        return scenario

    def _with(self, description: str, statement: Statement) -> Self:
        return dataclasses.replace(self, statements=(*self.statements, (description, statement)))

    def _add(self, what: str, values: Mapping[Any, Value], rule: Callable[..., Any]) -> Self:
        scenario = self
        for date, value in _items(what, values):
            limits = _range(f"{what} at {label(date)}", value)
            scenario = scenario._with(
                f"{what} at {label(date)}: {value}", partial(rule, what, date, limits)
            )
        return scenario

    def __repr__(self) -> str:
        lines = [description for description, _ in self.statements]
        return "\n  ".join([f"Scenario of {len(lines)} statements", *lines])


def _items(what: str, values: Any) -> list[tuple[Any, Any]]:
    if not hasattr(values, "items"):
        raise ValueError(f"{what}: give values by date, as in {{'2024-06': 5.0}}, not {values!r}.")
    return list(values.items())


def _range(what: str, value: Any) -> Range:
    try:
        first, second = (
            value if isinstance(value, tuple | list | np.ndarray) else (float(value),) * 2
        )
        lower = -math.inf if first is None else float(first)
        upper = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise ValueError(
            f"{what} is given as {value!r}. Use a finite number, or (lower, upper) with lower at "
            "most upper and None for an open side."
        )
    return lower, upper


def _measure(measured: str) -> str:
    if measured not in ("growth", "log"):
        raise unknown("value of measured", measured, ["growth", "log"])
    return measured


def _each_period(
    weights: dict[str, float], what: str, date: Any, limits: Range, timeline: Timeline, _: Links
) -> Iterator[Condition]:
    for row in timeline.rows(date):
        terms = {(name, row): weight for name, weight in weights.items()}
        yield Condition(f"{what} at {timeline.label(row)}", terms, *limits)


def _at_bound(
    name: str, until: Any, side: str, timeline: Timeline, links: Links
) -> Iterator[Condition]:
    series_position(name, list(links))
    last = timeline.rows(until)[-1]
    for row in range(min(timeline.sample, last), last + 1):
        bound = float(links[name].limits(row)[side == "upper"])
        if math.isinf(bound) or not isinstance(links[name], Censored):
            raise ValueError(
                f"The model gives {name!r} no {side} bound at {timeline.label(row)}. Use fix to hold "
                "it at a value."
            )
        yield Condition(
            f"{name} at its bound at {timeline.label(row)}", {(name, row): 1}, bound, bound
        )


def _at_level(
    name: str, date: Any, level: Any, timeline: Timeline, links: Links
) -> Iterator[Condition]:
    series_position(name, list(links))
    if not isinstance(link := links[name], Ordinal):
        raise ValueError(
            f"Series {name!r} is not ordinal, so it has no levels. Use fix or between."
        )
    ends = list(level) if isinstance(level, tuple | list) else [level, level]
    positions = [
        open_end if end is None else link.position(end)
        for end, open_end in zip(ends, (0, len(link.levels) - 1), strict=False)
    ]
    if len(ends) != 2 or positions[0] > positions[1]:
        raise ValueError(
            f"{name} at {label(date)} is {level!r}. Use a level, or (lowest, highest)."
        )
    for row in timeline.rows(date):
        yield OnLevels(
            f"{name} at {timeline.label(row)}", {(name, row): 1}, *link.between(*positions)
        )


def _average(
    name: str, what: str, date: Any, limits: Range, timeline: Timeline, _: Links
) -> Iterator[Condition]:
    rows = timeline.rows(date)
    what = what if len(rows) > 1 else name
    yield Condition(
        f"{what} at {label(date)}", {(name, row): 1 / len(rows) for row in rows}, *limits
    )


def _growth(
    name: str,
    measured: str,
    yearly: bool,
    what: str,
    date: Any,
    limits: Range,
    timeline: Timeline,
    _: Links,
) -> Iterator[Condition]:
    rows = timeline.rows(date)
    gap = max(1, round(timeline.per_year)) if yearly else len(rows)
    terms: Terms = {}
    for row in rows:
        change = (
            {row: 100, row - gap: -100}
            if measured == "log"
            else dict.fromkeys(range(row - gap + 1, row + 1), 1)
        )
        for when, weight in change.items():
            terms[name, when] = terms.get((name, when), 0) + weight * timeline.per_year / gap / len(
                rows
            )
    if limits[1] <= -100:
        raise ValueError(f"{what} at {label(date)} is {limits[1]:g}%. A rate must be above -100%.")
    lower, upper = (100 * math.log1p(rate / 100) if rate > -100 else -math.inf for rate in limits)
    yield Condition(f"{what} at {label(date)}", terms, lower, upper)


def _combination(
    name: str, weights: dict[tuple[str, Any], float], limits: Range, timeline: Timeline, _: Links
) -> Iterator[Condition]:
    terms: Terms = {}
    for (series, date), weight in weights.items():
        for row in timeline.rows(date):
            terms[str(series), row] = terms.get((str(series), row), 0) + weight
    yield Condition(name, terms, *limits)


def _interpolate(
    name: str, anchors: list[tuple[Any, Range]], timeline: Timeline, _: Links
) -> Iterator[Condition]:
    points = sorted((timeline.rows(date)[-1], limits) for date, limits in anchors)
    for i, (row, limits) in enumerate(points):
        previous, before = points[max(i - 1, 0)]
        for between in range(max(previous + 1, timeline.sample), row):
            share = (between - previous) / (row - previous)
            # Written so that an open side stays open all the way to its neighbours.
            lower, upper = (
                a if a == b else (1 - share) * a + share * b
                for a, b in zip(before, limits, strict=True)
            )
            yield Condition(
                f"{name} at {timeline.label(between)}", {(name, between): 1}, lower, upper
            )
        if row >= timeline.sample or i == len(points) - 1:
            yield Condition(f"{name} at {timeline.label(row)}", {(name, row): 1}, *limits)
