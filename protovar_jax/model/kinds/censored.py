"""A series that is recorded only within bounds, which may change over time."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.matching import by_date
from protovar_jax.dates.timeline import Timeline
from protovar_jax.model.kinds.base import Interval, Link, normal_density
from protovar_jax.model.kinds.rounding import as_written, indistinguishable

Bound = float | dict[str, float | None] | None
"""No bound, a constant one, or the value that holds from each date."""
_Given: TypeAlias = float | Mapping[Any, float | None] | pd.Series | None
Bounds = _Given | tuple[_Given, _Given]


def parse_bounds(name: str, given: Any) -> tuple[Bound, Bound]:
    """What a user gives, as plain values."""
    try:
        first, second = given if isinstance(given, tuple | list) else (given, None)
        lower, upper = _parse(first, -math.inf), _parse(second, math.inf)
        crossed = isinstance(lower, float) and isinstance(upper, float) and lower >= upper
    except (TypeError, ValueError):
        crossed = True
    if crossed or (lower is None and upper is None):
        raise ValueError(
            f"Censored series {name!r} has the bounds {given!r}. Give a lower bound, or "
            "(lower, upper) with lower below upper and None for one open side. A bound that changes "
            "is one value for each date, as in {'2012-07': 0, '2014-06': -0.1}."
        )
    return lower, upper


def _parse(given: Any, unbounded: float) -> Bound:
    given = by_date(given)
    if isinstance(given, pd.Series):
        written = [unbounded if pd.isna(x) else as_written(x) for x in given.array]
        values = pd.Series(written, given.index, float).sort_index()
        if (values.groupby(level=0).nunique() > 1).any():
            raise ValueError
        given = values[values != values.shift()].to_dict()
    if isinstance(given, Mapping):
        return {
            label(date): _number(value, unbounded, True) for date, value in given.items()
        } or None
    return _number(given, unbounded, False)


def _number(given: Any, unbounded: float, may_lapse: bool) -> float | None:
    if given is None or float(given) == unbounded or (may_lapse and math.isnan(float(given))):
        return None
    if not math.isfinite(float(given)):
        raise ValueError
    return as_written(given)


def check_dates(name: str, bounds: tuple[Bound, Bound], index: pd.Index, first: int = 0) -> None:
    """Say so if a bound changes twice within one period, from row ``first`` on."""
    for bound in (side for side in bounds if isinstance(side, dict)):
        timeline = Timeline(index)
        for (row, date, value), (same, later, last) in itertools.pairwise(_steps(bound, timeline)):
            if row == same >= first and value != last and timeline.overlap(date):
                warnings.warn(
                    f"The bound of {name!r} changes twice in {timeline.label(row)}, at {date} and at "
                    f"{later}. In each such period the last value holds throughout. To choose "
                    "otherwise, give one for each period.",
                    DataWarning,
                    stacklevel=4,
                )
                return


def _steps(bound: dict[str, float | None], timeline: Timeline) -> list[tuple[int, str, Any]]:
    """The row, the date and the value of each change, in order."""
    dates = sorted(bound, key=timeline.beginning)
    return [(timeline.overlap(date).start, date, bound[date]) for date in dates]


@dataclasses.dataclass(frozen=True, eq=False)
class Censored(Link):
    """A value at or beyond a bound only says that the latent value is."""

    floor: Float[np.ndarray, " rows"]
    ceiling: Float[np.ndarray, " other_rows"]
    """By row. The last value of each holds for ever."""
    kind: ClassVar[str] = "censored"

    @classmethod
    def build(cls, name: str, bounds: tuple[Bound, Bound], index: pd.Index) -> Self:
        return cls(name, np.array([-np.inf]), np.array([np.inf])).changed(bounds, index, 0)

    def changed(self, bounds: tuple[Bound, Bound], index: pd.Index, first: int) -> Self:
        """With these bounds from row ``first`` on. A side that is None stays as it was."""
        floor = _path(self.floor, bounds[0], -np.inf, index, first)
        ceiling = _path(self.ceiling, bounds[1], np.inf, index, first)
        link = dataclasses.replace(self, floor=floor, ceiling=ceiling)
        crossed = np.greater_equal(*link.limits(np.arange(max(len(floor), len(ceiling)))))
        if crossed.any():
            raise ValueError(
                f"The lower bound of {self.name!r} is not below its upper one at "
                f"{Timeline(index).label(int(np.argmax(crossed)))}. Change one of them."
            )
        return link

    def describe(self) -> str:
        sides = []
        for side, path in (("below", self.floor), ("above", self.ceiling)):
            if len(values := np.unique(path[np.isfinite(path)])):
                span = f"{values[0]:g}" + f" to {values[-1]:g}" * (len(values) > 1)
                sides.append(f"{side} at {span}" + ", by date" * (len(path) > 1))
        return f"censored {' and '.join(sides)}"

    def snapped(self, values: np.ndarray, rows: Any) -> np.ndarray:
        for bound, inside in zip(self.limits(rows), (np.greater, np.less), strict=True):
            near = inside(values, bound) & indistinguishable(values, bound)
            values = np.where(near, bound, values)
        return values

    def span(self, lower: float, upper: float, row: int) -> Interval:
        lower, upper = self.snapped(np.array([lower, upper], float), row)
        return super().span(lower, upper, row)

    def check_variation(self, recorded: pd.Series) -> None:
        lower, upper = self.limits(np.arange(len(recorded)))
        if not ((recorded > lower) & (recorded < upper)).any():
            raise ValueError(
                f"Series {self.name!r} is censored throughout: no value lies inside "
                f"({np.min(lower):g}, {np.max(upper):g}). Nothing then fixes the level or the scale "
                "of its latent value. Check that the bounds are in the series' units, use a longer "
                "sample, or drop the series."
            )
        super().check_variation(recorded)

    def limits(self, rows: Any) -> Interval:
        floor, ceiling = (
            path[0] if len(path) == 1 else path.take(rows, mode="clip")
            for path in (self.floor, self.ceiling)
        )
        return floor, ceiling

    def interval(self, values: np.ndarray, rows: Any) -> Interval:
        floor, ceiling = self.limits(rows)
        lower = np.where(values > floor, np.minimum(values, ceiling), -np.inf)
        upper = np.where(values < ceiling, np.maximum(values, floor), np.inf)
        return lower, upper

    def observe(self, latent: np.ndarray, rows: Any) -> np.ndarray:
        return np.clip(latent, *self.limits(rows))

    def expected(self, mean: np.ndarray, deviation: np.ndarray, rows: Any) -> np.ndarray:
        result = mean
        for bound, side in zip(self.limits(rows), (1, -1), strict=True):
            if (binds := np.isfinite(bound)).any():
                beyond = side * (np.where(binds, bound, 0) - mean) / deviation
                lift = deviation * (beyond * ndtr(beyond) + normal_density(beyond))
                result = result + side * binds * lift
        return result


def _path(
    old: np.ndarray, bound: Bound, unbounded: float, index: pd.Index, first: int
) -> np.ndarray:
    steps = [(first, bound)] if isinstance(bound, float) else []
    if isinstance(bound, dict):
        steps = [
            (max(row, first), unbounded if value is None else value)
            for row, _, value in _steps(bound, Timeline(index))
        ]
    for row, value in steps:
        old = np.append(old.take(np.arange(row), mode="clip"), value)
    return old
