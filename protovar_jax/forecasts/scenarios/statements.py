"""What each method of a ``Scenario`` says, once its dates are rows."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from protovar_jax.alerts import series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.matching import match_dates
from protovar_jax.dates.timeline import Timeline
from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.kinds.censored import Censored
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.links import Links

Range = tuple[float, float]
Terms = dict[tuple[str, int], float]
Entries = list[tuple[Any, Any]]
# Limits on the numbers of cut points, and on single cells even of an aggregated series.
AS_THEY_STAND = ("cuts", "cells")


class Stated(NamedTuple):
    """lower <= a weighted sum, or the growth of an average, <= upper. Terms are by series and row."""

    name: str
    terms: Terms
    lower: float
    upper: float
    form: str | None = None
    """A form of ``Measure.shown``; None if it was not said; or one of ``AS_THEY_STAND``."""
    measured: str | None = None
    """The series' transform, if the statement names it."""
    heading: str = ""
    """The column of a published table from which it comes."""


class Setting(NamedTuple):
    """The fit that a scenario meets, and by how many rows its dates are moved."""

    timeline: Timeline
    links: Links
    summed: dict[str, Aggregation]
    shift: int = 0

    def place(
        self, what: str, entries: Entries, names: Iterable[str] = ()
    ) -> Iterator[tuple[str, range, Any]]:
        """Each date in words and as rows, with its value. The ``names`` all have those rows."""
        for date, rows, value in match_dates(self.timeline, entries, what):
            rows = rows or self.timeline.rows(date)
            rows = range(rows.start + self.shift, rows.stop + self.shift)
            ends = dict.fromkeys(self.timeline.label(row) for row in (rows[0], rows[-1]))
            words = f"{':'.join(ends)} (for {label(date)})" if self.shift else label(date)
            coarse = [self.summed[name] for name in names if name in self.summed]
            for aggregation in sorted(coarse, key=lambda each: each.span)[-1:]:
                rows = self._period_ends(aggregation, words, rows)
            yield words, rows, value

    def _period_ends(self, own: Aggregation, date: str, rows: range) -> range:
        if not own.whole(rows):
            raise ValueError(
                f"The condition on {own.name} at {date} covers part of a {own.word}, and the series "
                f"has one value a {own.word}. State it for whole {own.word}s, or name one by its last "
                f"row, such as {self.timeline.label(own.end_of(rows[0]))}."
            )
        return own.ends(rows)


class Statement(NamedTuple):
    lines: list[str]
    dates: list[Any]
    rule: Callable[[Setting], Iterator[Stated]]


class Centre(NamedTuple):
    """The means of one series in one form, by date."""

    name: str
    form: str | None
    entries: Entries


def centre_of(name: str, form: str | None) -> str:
    """A centred quantity in words."""
    words = {"level": "level", "change": "change", "data": "table's value"}
    what = words.get(form, f"{form} rate".replace("_", "-")) if form else ""
    return f"the centre of {f'the {what} of ' * bool(what)}{name}"


def no_limits(setting: Setting) -> Iterator[Stated]:
    """The rule of a statement that restricts no single path."""
    return iter(())


def stated_range(what: str, value: Any) -> Range:
    """A number, or two with None for an open side."""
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


def shift_to_future(dates: Iterable[Any], timeline: Timeline) -> int:
    """The fewest rows that put every date after the sample. Quarters and years stay whole."""
    spans = [(date, timeline.rows(date)) for date in dates]
    step = max((len(rows) for date, rows in spans if ":" not in str(date)), default=1)
    passed = max((timeline.sample - rows.start for _, rows in spans), default=0)
    return max(0, math.ceil(passed / step) * step)


def each_period(
    weights: dict[str, float], what: str, entries: Entries, setting: Setting
) -> Iterator[Stated]:
    for _, rows, limits in setting.place(what, entries, weights):
        for row in rows:
            terms = {(name, row): weight for name, weight in weights.items()}
            yield Stated(f"{what} at {setting.timeline.label(row)}", terms, *limits)


def over_date(
    name: str, what: str, entries: Entries, setting: Setting, summed: bool = False, **units: Any
) -> Iterator[Stated]:
    """The average or the sum over each date, or its growth."""
    for date, rows, limits in setting.place(what, entries, [name]):
        text = name if len(rows) == 1 and what.startswith("the average") else what
        terms = {(name, row): 1 if summed else 1 / len(rows) for row in rows}
        yield Stated(f"{text} at {date}", terms, *limits, **units)


def at_bound(name: str, until: Any, side: str, setting: Setting) -> Iterator[Stated]:
    timeline, links = setting.timeline, setting.links
    series_position(name, list(links))
    [(_, rows, _)] = setting.place(name, [(until, side)])
    for row in range(min(timeline.sample, rows[-1]), rows.stop):
        bound = float(links[name].limits(row)[side == "upper"])
        if math.isinf(bound) or not isinstance(links[name], Censored):
            raise ValueError(
                f"The model gives {name!r} no {side} bound at {timeline.label(row)}. Use fix to hold "
                "it at a value."
            )
        what = f"{name} at its bound at {timeline.label(row)}"
        yield Stated(what, {(name, row): 1}, bound, bound, "cells")


def at_level(name: str, entries: Entries, setting: Setting) -> Iterator[Stated]:
    series_position(name, list(setting.links))
    if not isinstance(link := setting.links[name], Ordinal):
        raise ValueError(
            f"Series {name!r} is not ordinal, so it has no levels. Use fix or between."
        )
    for date, rows, level in setting.place(name, entries):
        limits = link.stated_between(level, f"{name} at {date}")
        for row in rows:
            what = f"{name} at {setting.timeline.label(row)}"
            yield Stated(what, {(name, row): 1}, *limits, "cuts")


def combination(
    what: str, weights: dict[str, Entries], limits: Range, setting: Setting
) -> Iterator[Stated]:
    terms: Terms = {}
    for series, entries in weights.items():
        for _, rows, weight in setting.place(f"the weights of {series}", entries, [series]):
            for row in rows:
                terms[series, row] = terms.get((series, row), 0) + weight
    yield Stated(what, terms, *limits)


def interpolate(name: str, _: str, anchors: Entries, setting: Setting) -> Iterator[Stated]:
    timeline = setting.timeline
    placed, aggregation = setting.place(name, anchors, [name]), setting.summed.get(name)
    points = sorted((rows[-1], limits) for _, rows, limits in placed)
    for i, (row, limits) in enumerate(points):
        previous, before = points[max(i - 1, 0)]
        inside = range(max(previous + 1, timeline.sample), row)
        for between in aggregation.ends(inside) if aggregation else inside:
            share = (between - previous) / (row - previous)
            # Written so that an open side stays open all the way to its neighbours.
            lower, upper = (
                a if a == b else (1 - share) * a + share * b
                for a, b in zip(before, limits, strict=True)
            )
            yield Stated(f"{name} at {timeline.label(between)}", {(name, between): 1}, lower, upper)
        if row >= timeline.sample or i == len(points) - 1:
            yield Stated(f"{name} at {timeline.label(row)}", {(name, row): 1}, *limits)
