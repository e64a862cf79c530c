"""One series of a table before its transform: its level in the sample, and along any future."""

import copy
import warnings
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Inexact

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import label, periods_per_year
from protovar_jax.dates.matching import values_by_row
from protovar_jax.dates.timeline import Timeline
from protovar_jax.model.measures import Measure
from protovar_jax.model.transforms import TRANSFORMS

_INDEX_BASE = 100.0
# Levels may be rounded or slightly revised: by this share of the series' deviation in the table.
_AGREEMENT = 0.1
# A rate in percent is typically below the first, and moves by more than the second share of itself.
_RATE_SIZE, _RATE_MOVE = 25, 0.05


def stated_levels(name: str, measure: Measure, index: pd.Index) -> Float[np.ndarray, " periods"]:
    """The measure's levels by row, with NaN where it gives none."""
    # A spec's levels carry the index's own labels, which need no parsing.
    stated, labels = measure.levels, [label(date) for date in index]
    levels = np.array([stated.get(each, np.nan) for each in labels])
    if others := {date: stated[date] for date in stated.keys() - set(labels)}:
        what, rows = f"the levels of {name!r}", range(len(index))
        levels = np.fmax(levels, values_by_row(Timeline(index), others, what, rows))
    transform = TRANSFORMS[measure.transform or "level"]
    if transform.log_points and transform.linear and (levels <= 0).any():
        raise ValueError(
            f"The level of {name!r} at {labels[np.argmax(levels <= 0)]} is not positive, so it "
            f"cannot be measured as {measure.transform!r}. Give the untransformed series."
        )
    return levels


class Untransformed:
    """Recorded levels stay as they are. Every other one follows from its neighbours and the table.

    Attributes:
        known: the level in each period of the sample, NaN where it differs from draw to draw.
        base: the row at which the level was set to 100 or to zero, if the measure gives none.
    """

    def __init__(self, name: str, measure: Measure, recorded: pd.Series) -> None:
        self.name, self.measure, self.recorded = name, measure, recorded
        self.transform = TRANSFORMS[measure.transform or "level"]
        self.logged = self.transform.log_points is not None
        self.per_year = periods_per_year(recorded.index)
        self.base: int | None = None
        values = recorded.to_numpy()
        stated = self._stated_levels()
        if self.transform.differences and not len(self._runs(stated)):
            if self.transform.differences > 1:
                raise ValueError(self.needs_levels())
            self.base = int(np.flatnonzero(np.isfinite(values))[-1])
            stated[self.base] = _INDEX_BASE * self.logged
        self.known = self._integrate(values, np.isfinite(values), stated)

    def levels(
        self, values: Inexact[np.ndarray, "*paths periods"], first: int = 0
    ) -> Inexact[np.ndarray, "*paths periods"]:
        """The levels along complete paths of the table's values, which begin at row ``first``.

        ``first`` must come from ``start``.
        """
        known = np.full(values.shape[-1], np.nan)
        sample = self.known[first : first + len(known)]
        known[: len(sample)] = sample
        return self._integrate(values, np.ones(len(known), bool), known)

    def open_from(self, row: int) -> Self:
        """The series with levels that follow a path's values from ``row`` on, as after a revision."""
        opened = copy.copy(self)
        if count := self.transform.differences:
            kept = max(row, self._runs(self.known)[0] + count)
            opened.known = np.where(np.arange(len(self.known)) < kept, self.known, np.nan)
        return opened

    def start(self, row: int) -> int:
        """The last row from which a path gives the right levels at ``row`` and after."""
        row = max(row, 0)
        if not self.transform.differences:
            return row
        runs = self._runs(self.known)
        return int(runs[runs <= row].max(initial=0 if runs[0] <= row else row))

    def stop(self, row: int) -> int:
        """The first row at which a path may end, to give the right levels before ``row``."""
        count = self.transform.differences
        return max(row, int(self._runs(self.known)[0]) + count) if count else row

    @property
    def is_large(self) -> bool:
        """Whether the levels are positive, and too large to be rates in percent."""
        return bool(np.nanmedian(self.known) >= _RATE_SIZE and np.nanmin(self.known) > 0)

    def is_rate(self, what: str) -> bool:
        """Whether a level is itself a rate of growth, so that ``what`` is no ratio of two of them."""
        if self.logged or self.base is not None:
            return False
        known = self.known[np.isfinite(self.known)]
        size = np.median(np.abs(known))
        if self.measure.unit.startswith("%") and self.measure.label.endswith(
            ("growth", "inflation")
        ):
            return True
        if self.is_large:
            return False
        rate = known.min() <= 0 or np.median(np.abs(np.diff(known))) > _RATE_MOVE * size
        reading = (
            "looks like a rate already, so its own value is taken as"
            if rate
            else "is taken as a quantity, whose growth gives"
        )
        warnings.warn(
            f"{self.name} is measured as a level, and {reading} {what}. If it is a transform of a "
            f"level, declare which, as in measured={{{self.name!r}: 'annualised'}} or 'growth'.",
            DataWarning,
            stacklevel=4,
        )
        return bool(rate)

    def needs_levels(self) -> str:
        """The message for a conversion that the table alone cannot give."""
        count = self.transform.differences
        dates = ", ".join(f"{label(date)!r}: ..." for date in self.recorded.index[-count:])
        return (
            f"The table holds {self.name!r} as {self.measure.transform!r}, which does not give its "
            f"level. Read it with a spec, or state its last {'levels' if count > 1 else 'level'}: "
            f"measured={{{self.name!r}: Measure({self.measure.transform!r}, levels={{{dates}}})}}."
        )

    def _runs(self, known: Float[np.ndarray, " periods"]) -> np.ndarray:
        """The rows that begin enough known levels to go on from."""
        count = self.transform.differences
        return np.flatnonzero(np.convolve(np.isfinite(known), np.ones(count), "valid") == count)

    def _stated_levels(self) -> Float[np.ndarray, " periods"]:
        index = self.recorded.index
        if not self.transform.differences or not self.measure.levels:
            return np.full(len(index), np.nan)
        levels = stated_levels(self.name, self.measure, index)
        implied = self.transform.apply(pd.Series(levels), self.per_year).to_numpy()
        differs = np.abs(implied - self.recorded.to_numpy()) > _AGREEMENT * self.recorded.std()
        if differs.any():
            row = int(np.flatnonzero(differs)[-1])
            warnings.warn(
                f"The levels of {self.name!r} give {implied[row]:.4g} at {label(index[row])}, where "
                f"the table has {self.recorded.iloc[row]:.4g}. What is converted with them may be "
                "wrong. Give the measure the levels of this table, or read both with a spec.",
                DataWarning,
                stacklevel=5,
            )
        # A value that was blanked in the table, to test a nowcast say, must not return by its level.
        return np.where(np.isfinite(implied) & self.recorded.isna(), np.nan, levels)

    def _integrate(
        self,
        values: Inexact[np.ndarray, "*paths periods"],
        usable: Bool[np.ndarray, " periods"],
        known: Float[np.ndarray, " periods"],
    ) -> Inexact[np.ndarray, "*paths periods"]:
        """Fill in levels forwards from the known ones, and then backwards before the first."""
        transform, count = self.transform, self.transform.differences
        steps, filled = np.moveaxis(values, -1, 0), np.isfinite(known)
        with np.errstate(all="ignore"):
            if not count:
                return transform.later(values, self.per_year)
            levels = np.empty(steps.shape, steps.dtype)
            levels.T[...] = known
            for row in np.flatnonzero(usable & ~filled):
                if row >= count and filled[row - count : row].all():
                    before = levels[row - count : row][::-1]
                    levels[row], filled[row] = (
                        transform.later(steps[row], self.per_year, *before),
                        True,
                    )
            for row in np.flatnonzero(usable[count:] & ~filled[:-count])[::-1]:
                if filled[row + 1 : row + count + 1].all():
                    after = levels[row + 1 : row + count + 1]
                    levels[row] = transform.earlier(steps[row + count], self.per_year, *after)
                    filled[row] = True
        return np.moveaxis(levels, 0, -1)
