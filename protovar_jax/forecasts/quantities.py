"""A quantity is a series, a date and a form. This module alone says what number that is.

A ``Reading`` is a series in a form, and gives the ``Quantity`` at any dates. That turns paths into
figures, for ``express``, events and news; and limits into ``Gauge``s, for scenarios.

Periods are numbered at the series' own frequency, so those of quarterly GDP in a monthly table are
quarters. A span is the run of them that makes one figure.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Inexact, Int

from protovar_jax.alerts import DataWarning, NumericalWarning
from protovar_jax.dates.frequencies import calendar_periods, extended, label, periods_per_year
from protovar_jax.model import links
from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.expressing import PER_YEAR, measure_for, table_caption, whole_periods
from protovar_jax.model.measures import RATES, caption, form_name
from protovar_jax.model.model import Model
from protovar_jax.model.untransformed import Untransformed
from protovar_jax.posterior.posterior import Posterior

Levels = Inexact[np.ndarray, "*paths periods"]


class Gauge(NamedTuple):
    """Limits on a function of one series' levels that is linear in the table's values, or nearly."""

    series: Untransformed
    periods: Int[np.ndarray, " used"]
    function: Callable[[np.ndarray], np.ndarray]
    """Of the levels in those periods."""
    lower: float
    upper: float
    linear: bool
    figure: Callable[[np.ndarray], np.ndarray] | None
    """The way back to the figure that was stated, if the function determines it."""

    def of(self, levels: Levels, start: int) -> Inexact[np.ndarray, "*paths"]:
        """From levels that begin in the period ``start``."""
        return self.function(levels[..., self.periods - start])


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """One series in one form.

    Attributes:
        compares: the figure is the growth of the level. A level that is itself a rate is not compared.
    """

    series: Untransformed
    form: str
    aggregation: Aggregation | None
    compares: bool

    @classmethod
    def of(cls, model: Model, data: pd.DataFrame, name: str, form: str) -> Self:
        """As the model declares the series, or with a warning, as such a series usually is."""
        form, aggregation = form_name(form), links.summed(model, data[[name]]).get(name)
        recorded = aggregation.coarse(data[name]) if aggregation else data[name]
        series = Untransformed(name, measure_for(model, name, form, data.index), recorded)
        if series.base is not None and not series.logged and form in RATES:
            raise ValueError(series.needs_levels())
        return cls(series, form, aggregation, form in RATES and not series.is_rate("the rate"))

    def row_of(self, period: int) -> int:
        """The table's row that holds a period's value."""
        return self.aggregation.row_of(period) if self.aggregation else period

    def at(self, dates: Sequence[range]) -> "Quantity":
        """One figure for each run of the table's rows, over the periods that end within it."""
        if own := self.aggregation:
            ends = [own.ends(rows) for rows in dates]
            dates = [range(each[0] // own.span, each[-1] // own.span + 1) for each in ends]
        return self.over(dates, self.series.recorded.index)

    def over(self, spans: Sequence[range], index: pd.Index) -> "Quantity":
        """One figure for each span of the periods that ``index`` begins."""
        if not self.compares:
            return Quantity(self, spans, (), 1)
        per_year, yearly = periods_per_year(index), self.form == "year_on_year"
        if uneven := _calendar_spans(index, spans):
            every, per_year = uneven
            gap, places = round(per_year) if yearly else 1, {x: i for i, x in enumerate(every)}
            earlier = [every[places[x] - gap] if places[x] >= gap else range(-1, 0) for x in spans]
        else:
            gap = max(1, round(per_year)) if yearly else len(spans[0])
            earlier = [range(span.start - gap, span.stop - gap) for span in spans]
        if earlier[0].start < 0:
            date = label(extended(index, spans[0].stop)[spans[0][-1]])
            raise ValueError(
                f"The {self.form.replace('_', '-')} figure of {self.series.name} at {date} reaches "
                "back before the sample. Choose a later date."
            )
        return Quantity(self, spans, earlier, 1 if self.form == "change" else per_year / gap)

    def caption(self, model: Model) -> tuple[str, str]:
        """The label and the unit of the figures."""
        series = self.series
        if self.form == "data":
            return table_caption(model, series.name)
        text, unit = caption(series.name, series.measure, self.form)
        if self.form in RATES:
            return text if self.compares else series.measure.label or series.name, unit
        if series.base is None:
            return text, unit
        base = label(series.recorded.index[series.base])
        if series.logged:
            return text, f"index, {base} = 100"
        warnings.warn(
            f"{series.needs_levels()} Until then, this is its change since {base}.",
            DataWarning,
            stacklevel=4,
        )
        return text, f"change since {base}"


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """The figures of a reading in some spans, in order, as a statistical office works them out.

    The level of a span is the arithmetic average of its periods' levels, or their sum for a flow.
    A rate is 100 × ((that level / the one of the ``earlier`` span) ^ ``power`` - 1).
    """

    reading: Reading
    spans: Sequence[range]
    earlier: Sequence[range]
    power: float

    @property
    def periods(self) -> range:
        """Those that a path must have. They reach a known level."""
        series, first = self.reading.series, (self.earlier or self.spans)[0].start
        return range(series.start(first), series.stop(self.spans[-1].stop))

    @property
    def linear(self) -> bool:
        """Whether the figures are linear in the table's values."""
        return not (self.earlier or self.reading.series.logged)

    @property
    def as_recorded(self) -> bool:
        """Whether each figure is one of the table's values."""
        single = all(len(span) == 1 for span in self.spans)
        return single and not self.earlier and self.reading.series.measure == "level"

    def only(self, kept: Bool[np.ndarray, " spans"]) -> Self:
        spans, earlier = ([*itertools.compress(x, kept)] for x in (self.spans, self.earlier))
        return dataclasses.replace(self, spans=spans, earlier=earlier)

    def figures(self, levels: Levels, start: int) -> Inexact[np.ndarray, "*paths spans"]:
        """From levels that begin in the period ``start``."""

        def totals(spans: Sequence[range]) -> np.ndarray:
            parts = [levels[..., x.start - start : x.stop - start].sum(axis=-1) for x in spans]
            return np.stack(parts, axis=-1) / [self._divisor(span) for span in spans]

        with np.errstate(all="ignore"):
            if not self.earlier:
                return totals(self.spans)
            return 100 * np.expm1(self.power * np.log(totals(self.spans) / totals(self.earlier)))

    def values(
        self, paths: Float[np.ndarray, "*paths periods"]
    ) -> Float[np.ndarray, "*paths spans"]:
        """From the table's values in ``periods``."""
        start = self.periods.start
        return self.figures(self.reading.series.levels(paths, start), start)

    def recorded(self) -> Float[np.ndarray, " spans"]:
        """The figures that the table settles, and NaN for the others."""
        known = self.reading.series.recorded.reset_index(drop=True)
        return self.values(known.reindex(self.periods).to_numpy())

    def past(self, posterior: Posterior) -> Float[np.ndarray, "chain draw periods"]:
        """The table's values in the ``periods`` within the sample, and each draw's where it has none."""
        series, periods = self.reading.series, self.periods
        known = series.recorded.to_numpy()[periods.start : periods.stop]
        if np.isnan(known).any():
            rows = [self.reading.row_of(period) for period in periods[: len(known)]]
            return posterior.draws(series.name).to_numpy()[..., rows]
        return np.broadcast_to(known, (*posterior.shape, len(known)))

    def draws(
        self, posterior: Posterior, future: Float[np.ndarray, "chain draw horizon"]
    ) -> Float[np.ndarray, "chain draw spans"]:
        """``future`` is the series in each row after the sample, as it would be recorded."""
        past = self.past(posterior)
        rows = [self.reading.row_of(period) for period in self.periods[past.shape[-1] :]]
        ahead = future[..., np.array(rows, int) - len(posterior.data)]
        return self.checked(self.values(np.concatenate([past, ahead], axis=-1)), future)

    def checked(
        self,
        values: Float[np.ndarray, "chain draw spans"],
        future: Float[np.ndarray, "chain draw horizon"],
    ) -> Float[np.ndarray, "chain draw spans"]:
        """Blank the draws that have no path, which summaries then leave out, and count other gaps."""
        pathless = np.isnan(future).all(axis=-1)
        values[pathless] = np.nan
        if broken := int((~np.isfinite(values[~pathless])).any(axis=-1).sum()):
            warnings.warn(
                f"In {broken} draws, {self.reading.series.name} has no finite value in this form at "
                "some date: its level overflows, or is not positive.",
                NumericalWarning,
                stacklevel=5,
            )
        return values

    def gauges(
        self, place: int, lower: float, upper: float, what: str, single: bool = False
    ) -> list[Gauge]:
        """Limits on one of the figures. Unless ``single``, each side may get a gauge of its own."""
        series, now = self.reading.series, self.spans[place]
        if not self.earlier:
            return [
                sum_gauge(series, dict.fromkeys(now, 1 / self._divisor(now)), lower, upper, what)
            ]
        if upper <= -100:
            raise ValueError(f"{what} is {upper:g}%. A rate must be above -100%.")
        before, power = self.earlier[place], self.power
        periods, factors = np.r_[now, before], [max(1 + x / 100, 0) for x in (lower, upper)]

        def both(levels: np.ndarray) -> list[np.ndarray]:
            parts = zip(np.split(levels, [len(now)], axis=-1), (now, before), strict=True)
            return [part.sum(axis=-1) / self._divisor(span) for part, span in parts]

        def of_ratio(forth: Callable, back: Callable, linear: bool) -> list[Gauge]:
            """On a rising function of the ratio of the two levels, which ``back`` inverts."""
            least, most = (float(forth(x ** (1 / power))) if x else -math.inf for x in factors)

            def function(levels: np.ndarray) -> np.ndarray:
                return forth(np.divide(*both(levels)))

            def figure(values: np.ndarray) -> np.ndarray:
                return 100 * back(values) ** power - 100

            return [Gauge(series, periods, function, least, most, linear, figure)]

        def excess(factor: float, least: float, most: float) -> Gauge:
            """On how far the level exceeds the one that this growth gives, which is linear in both."""
            weights = [1, -(factor ** (1 / power))]
            return Gauge(
                series, periods, lambda x: np.stack(both(x), -1) @ weights, least, most, True, None
            )

        alone = len(now) == len(before) == 1
        if series.logged and not series.transform.linear and alone and before.stop == now.start:
            # This power of one period's ratio is linear in the table's value.
            own = series.per_year if series.measure == "annualised" else 1
            return of_ratio(
                lambda x: 100 * x**own - 100, lambda y: np.fmax(1 + y / 100, 0) ** (1 / own), True
            )
        sides = [
            (factor, *limits)
            for factor, limits in zip(factors, ((0, math.inf), (-math.inf, 0)), strict=True)
            if 0 < factor < math.inf
        ]
        sides = [(factors[0], 0, 0)] if lower == upper else sides
        if not series.logged and (len(sides) == 1 or not single):
            return [excess(*side) for side in sides]
        linear = alone and series.logged and series.transform.linear
        return of_ratio(
            lambda x: 100 * power * np.log(x), lambda y: np.exp(y / 100 / power), linear
        )

    def _divisor(self, span: range) -> int:
        return 1 if self.reading.series.measure.flow else len(span)


def sum_gauge(
    series: Untransformed, weights: Mapping[int, float], lower: float, upper: float, what: str
) -> Gauge:
    """Limits on a weighted sum of levels, by period. For a series in logs no weight is negative."""
    periods, shares = np.array(list(weights)), np.array(list(weights.values()))
    if not series.logged:
        return Gauge(series, periods, lambda x: x @ shares, lower, upper, True, np.asarray)
    if upper <= 0:
        raise ValueError(
            f"The condition on {what} asks for a level of {upper:g}, but a series held as "
            f"{series.measure.transform!r} is positive."
        )
    least, most = (math.log(limit) if limit > 0 else -math.inf for limit in (lower, upper))
    linear = series.transform.linear and len(periods) == 1
    return Gauge(series, periods, lambda x: np.log(x @ shares), least, most, linear, np.exp)


def _calendar_spans(index: pd.Index, spans: Sequence[range]) -> tuple[list[range], int] | None:
    """Weeks and days fill months unevenly. If the spans are months, say, all those, and 12."""
    if isinstance(index, pd.RangeIndex) or calendar_periods(index) is not None:
        return None
    longer = extended(index, max(spans[-1].stop - len(index), 0) + 1)
    for per, per_year in PER_YEAR.items():
        if per_year < periods_per_year(index):
            every = whole_periods(longer, per).spans
            if set(spans) <= set(every):
                return every, per_year
    return None
