"""A series of ordered levels, which cut points divide the latent line into."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import DataWarning, unknown
from protovar_jax.dates.frequencies import label
from protovar_jax.linalg.arrays import namespace, ndtr
from protovar_jax.model.kinds.base import Interval
from protovar_jax.model.kinds.binary import Probit
from protovar_jax.model.kinds.rounding import as_written, indistinguishable

Levels = tuple[float, ...] | tuple[str, ...]
_MOST_LEVELS = 50


def parse_levels(name: str, given: Any) -> Levels:
    """What a user lists, as numbers or as text."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    levels: Any = tuple(str(level).strip() for level in listed)
    if all(isinstance(level, numbers.Real | np.bool_) for level in listed):
        values = [as_written(level) for level in listed]
        levels = tuple(int(x) if x.is_integer() else x for x in values if math.isfinite(x))
    if len(listed) > _MOST_LEVELS:
        raise ValueError(
            f"Ordinal series {name!r} has {len(listed)} levels, and the limit is {_MOST_LEVELS}. "
            "Merge some, or treat it as a count or as continuous."
        )
    if not 2 <= len(set(levels)) == len(listed):
        raise ValueError(
            f"Ordinal series {name!r} has the levels {given!r}. It needs a list of two or more "
            "distinct ones, from the lowest to the highest."
        )
    return levels


def find_levels(name: str, column: pd.Series) -> Levels:
    """Those of an ordered categorical, or else the column's own values in sorted order."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return parse_levels(name, column.dtype.categories)
    recorded = column.dropna().astype(object)
    values = pd.to_numeric(recorded, errors="coerce")
    if values.notna().all():
        return parse_levels(name, sorted(set(values.tolist())))
    levels = parse_levels(name, sorted({str(value).strip() for value in recorded}))
    warnings.warn(
        f"The levels of {name!r} were put in alphabetical order: {', '.join(map(str, levels))}. If "
        f"that is not their order, list them, as in ordinal={{{name!r}: [lowest, ..., highest]}}.",
        DataWarning,
        stacklevel=4,
    )
    return levels


def numbered(name: str, levels: Levels, column: pd.Series) -> pd.Series:
    """Levels that are text become their positions, from zero. Numbers stay as they are."""
    if not isinstance(levels[0], str) or column.dtype.kind in "fiu":
        return column
    text = column.astype(object).map(lambda value: str(value).strip(), na_action="ignore")
    for date, value in text[text.notna() & ~text.isin(levels)].items():
        raise unknown(f"level of {name!r} at {label(date)}:", value, map(str, levels))
    return text.map({level: position for position, level in enumerate(levels)})


@dataclasses.dataclass(frozen=True, eq=False)
class Ordinal(Probit):
    """``interval`` and ``span`` give the numbers of cut points, and ``place`` gives their values."""

    levels: Levels
    values: Float[np.ndarray, " levels"]
    """The number that stands for each level in the table."""
    cuts: Float[np.ndarray, "*draws levels-1"]
    """The first is zero. Its leading axes are those of the latent values that it meets."""
    kind: ClassVar[str] = "ordinal"

    @classmethod
    def build(cls, name: str, levels: Levels) -> Self:
        positions = np.arange(len(levels), dtype=float)
        values = positions if isinstance(levels[0], str) else np.array(levels, float)
        return cls(name, levels, values, positions[:-1])

    def given(self, free: Float[np.ndarray, "*draws levels-2"]) -> Self:
        return dataclasses.replace(self, cuts=np.insert(free, 0, 0, axis=-1))

    def of_draws(self, where: tuple[int, slice]) -> Self:
        return dataclasses.replace(self, cuts=self.cuts[where])

    def indicator(self, level: object) -> Self:
        """The link of a series that is one at that level, and zero at the others."""
        return dataclasses.replace(self, values=np.eye(len(self.levels))[self.position(level)])

    def position(self, level: object) -> int:
        if level not in self.levels:
            raise unknown(f"level of {self.name!r}:", str(level), map(str, self.levels))
        return self.levels.index(level)

    def describe(self) -> str:
        return f"ordinal: {' < '.join(map(str, self.levels))}"

    def snapped(self, values: np.ndarray, rows: Any) -> np.ndarray:
        near = np.array([indistinguishable(values, value) for value in self.values])
        return np.where(near.sum(axis=0) == 1, self.values[near.argmax(axis=0)], values)

    def check_values(self, recorded: pd.Series) -> None:
        allowed = ", ".join(f"{value:g}" for value in self.values)
        text = isinstance(self.levels[0], str)
        remedy = f"It may only hold {'its levels, or their positions ' * text}{allowed} and NaN."
        self._refuse(recorded[~recorded.isin(self.values)], remedy)

    def check_variation(self, recorded: pd.Series) -> None:
        if recorded.nunique() == 1:
            level = self.levels[int(np.argmax(self.values == recorded.max()))]
            raise ValueError(
                f"Ordinal series {self.name!r} never leaves the level {level}, so the result would be "
                "the prior's. Use a sample with two levels or more, or drop the series."
            )

    def unseen(self, recorded: pd.Series) -> list[str]:
        """The levels that never occur."""
        return [str(self.levels[k]) for k in np.flatnonzero(~np.isin(self.values, recorded))]

    @property
    def axes(self) -> dict[str, Any]:
        return {"level": list(self.levels)}

    def limits(self, rows: Any) -> Interval:
        return self.values.min(), self.values.max()

    def interval(self, values: np.ndarray, rows: Any) -> Interval:
        position = self.certainty(values).argmax(axis=-1)
        lower, upper = self.between(position, position)
        return np.where(np.isnan(values), -np.inf, lower), np.where(np.isnan(values), np.inf, upper)

    def between(self, first: Any, last: Any) -> Interval:
        """The interval of the levels from one position through another."""
        edges = np.r_[-np.inf, np.arange(len(self.levels) - 1), np.inf]
        return edges[first], edges[last + 1]

    def stated_between(self, level: Any, what: str) -> Interval:
        """That of a level, or of (lowest, highest) with None for an open side."""
        ends = list(level) if isinstance(level, tuple | list) else [level, level]
        positions = [
            open_end if end is None else self.position(end)
            for end, open_end in zip(ends, (0, len(self.levels) - 1), strict=False)
        ]
        if len(ends) != 2 or positions[0] > positions[1]:
            raise ValueError(f"{what} is {level!r}. Use a level, or (lowest, highest).")
        return self.between(*positions)

    def span(self, lower: float, upper: float, row: int) -> Interval:
        allowed = np.flatnonzero((self.values >= lower) & (self.values <= upper))
        if not len(allowed) or np.ptp(allowed) >= len(allowed):
            raise ValueError(f"allows no run of levels of {self.name!r}. Name them with at_level")
        return self.between(allowed[0], allowed[-1])

    def place(self, cut_numbers: np.ndarray) -> np.ndarray:
        """The cut points with those numbers, where infinity stays as it is."""
        finite = np.isfinite(cut_numbers)
        chosen = np.rint(np.where(finite, cut_numbers, 0)).astype(int)
        return np.where(finite, self.cuts[..., chosen], cut_numbers)

    def observe(self, latent: np.ndarray, rows: Any) -> np.ndarray:
        passed = sum(latent > cut for cut in self._aligned(latent))
        return namespace(latent).asarray(self.values)[passed]

    def probability(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        xp = namespace(mean)
        below = xp.stack([ndtr((cut - mean) / deviation) for cut in self._aligned(mean)], axis=-1)
        return xp.diff(below, prepend=0, append=1)

    def certainty(self, values: np.ndarray) -> np.ndarray:
        return (values[..., None] == self.values).astype(float)

    def expected(self, mean: np.ndarray, deviation: np.ndarray, rows: Any) -> np.ndarray:
        rises = zip(np.diff(self.values), self._aligned(mean), strict=True)
        steps = (rise * ndtr((mean - cut) / deviation) for rise, cut in rises if rise)
        return sum(steps, self.values[0])

    def _aligned(self, latent: np.ndarray) -> np.ndarray:
        cuts = namespace(self.cuts).moveaxis(self.cuts, -1, 0)
        return cuts.reshape(*cuts.shape, *[1] * (latent.ndim + 1 - cuts.ndim))
