"""Turn a scenario into linear conditions on the values that the table holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import series_position
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.quantities import Gauge, sum_gauge
from protovar_jax.forecasts.scenarios import aggregates
from protovar_jax.forecasts.scenarios.nowcast_window import FURTHEST_BACK
from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.forecasts.scenarios.statements import (
    AS_THEY_STAND,
    Setting,
    Stated,
    Terms,
    shift_to_future,
)
from protovar_jax.forecasts.scenarios.tangents import Tangent, tangents
from protovar_jax.forecasts.scenarios.units import Units
from protovar_jax.model.links import Links, summed
from protovar_jax.model.measures import RATES
from protovar_jax.model.model import Model
from protovar_jax.model.untransformed import Untransformed


def _unknown(values: np.ndarray) -> np.ndarray:
    return np.full_like(values, np.nan)


class Restatement(NamedTuple):
    """The way back from a condition's sum to the figure that the user stated."""

    inverse: Callable[[np.ndarray], np.ndarray] = _unknown
    factor: float = 1.0
    offset: float = 0.0
    banded: bool = True
    """Whether the figure's unconditional band is shown: not under a transform that is not linear."""
    tangent: Tangent | None = None
    """What the sum stands in for, if the condition is not linear."""

    def of(self, sums: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.inverse(self.factor * sums + self.offset)

    def after(self, factor: float = 1.0, offset: float = 0.0) -> "Restatement":
        """For a new sum, of which the old one is this multiple plus this offset."""
        return self._replace(factor=self.factor * factor, offset=self.factor * offset + self.offset)


AS_STATED = Restatement(np.asarray)


class Condition(NamedTuple):
    """lower <= the weighted sum of recorded values <= upper. Terms are keyed by series and row."""

    name: str
    terms: Terms
    lower: float
    upper: float
    restatement: Restatement = Restatement()


class OnLevels(Condition):
    """One cell of an ordinal series. Its limits are the numbers of cut points."""


def setting_of(
    scenario: Scenario, model: Model, data: pd.DataFrame, links: Links, timeline: Timeline
) -> Setting:
    dates = [date for each in scenario.statements for date in each.dates]
    dates += [event.date for event, _ in scenario.events]
    shift = shift_to_future(dates, timeline) if scenario.past == "shift" else 0
    return Setting(timeline, links, summed(model, data), shift)


def table_conditions(
    scenario: Scenario,
    model: Model,
    data: pd.DataFrame,
    links: Links,
    timeline: Timeline,
    horizon: int | None,
    watched: Sequence[tuple[Stated, Gauge]] = (),
) -> list[Condition]:
    """The conditions, checked, with the recorded part of each sum moved into its limits.

    One for each of the ``watched`` gauges comes after them.
    """
    setting, units = setting_of(scenario, model, data, links, timeline), Units(model, data)
    coarse = setting.summed
    stated = [
        each._replace(terms={cell: weight for cell, weight in each.terms.items() if weight})
        for statement in scenario.statements
        for each in statement.rule(setting)
    ]
    for each in stated:
        _check_series(each, data, links)
    stated = units.rebased(stated)
    if scenario.lapsing:
        stated = [each for each in stated if _is_open(each, data)]
    if scenario.past == "skip" and stated:
        stated = [each for each in stated if any(row >= timeline.sample for _, row in each.terms)]
        if not (stated or scenario.events or scenario.centres or scenario.lapsing):
            raise ValueError(
                f"The whole scenario lies before {timeline.label(timeline.sample)}, so skipping the "
                "past leaves nothing. Use with_past('shift') (--past shift)."
            )
    _check_dates(stated, data, timeline, horizon)
    units.warn_of_assumptions(stated)
    stated = [aggregates.by_period(each, coarse) for each in stated]

    in_levels = units.in_levels(stated, scenario.units)
    parts = [part for each in stated for part in _split(each, units, in_levels)]
    linear = tangents([gauge for _, gauges in parts for gauge in gauges], [x for _, x in watched])
    parts += [(each, [gauge]) for each, gauge in watched]
    conditions = []
    for (name, terms, lower, upper, form, *_), gauges in parts:
        terms, offset, back = dict(terms), 0.0, AS_STATED
        for tangent in (linear[id(gauge)] for gauge in gauges):
            gauge, offset = tangent.gauge, offset + tangent.constant
            cells = [(gauge.series.name, period) for period in tangent.periods.tolist()]
            terms |= dict(zip(cells, tangent.weights.tolist(), strict=True))
            lower, upper, back = gauge.lower, gauge.upper, Restatement(gauge.figure or _unknown)
            if not gauge.linear:
                back = back._replace(banded=gauge.series.transform.linear, tangent=tangent)
        own = {} if form in AS_THEY_STAND else coarse
        terms = aggregates.by_row(terms, own)
        for (series, row), weight in list(terms.items()):
            if row < timeline.sample and not math.isnan(known := data[series].iloc[row]):
                offset += weight * known
                del terms[series, row]
        terms = aggregates.on_cells(terms, own)
        back = back.after(offset=offset)
        conditions.append(
            OnLevels(name, terms, lower, upper)
            if form == "cuts"
            else Condition(name, terms, lower - offset, upper - offset, back)
        )
    return conditions


def _check_series(stated: Stated, data: pd.DataFrame, links: Links) -> None:
    for series, _ in stated.terms:
        if series in data and series not in links:
            raise ValueError(
                f"The condition on {stated.name} is on an exogenous series. Give its future values "
                "to forecast instead, as exogenous=..."
            )
        series_position(series, list(links))


def _is_open(stated: Stated, data: pd.DataFrame) -> bool:
    """Whether it reaches the future, or a value that is still being nowcast."""
    recent = range(len(data) - FURTHEST_BACK, len(data))
    return any(
        row >= len(data) or (row in recent and math.isnan(data[series].iloc[row]))
        for series, row in stated.terms
    )


def _check_dates(
    stated: list[Stated], data: pd.DataFrame, timeline: Timeline, horizon: int | None
) -> None:
    ends = [(max((row for _, row in each.terms), default=0), each.name) for each in stated]
    first = timeline.label(timeline.sample)
    for each in stated:
        if not _is_open(each, data):
            raise ValueError(
                f"The condition on {each.name} is outside the forecast horizon, which starts at {first}. "
                f"Within the sample, only a value that is missing in the last {FURTHEST_BACK} rows "
                "takes a condition; any other belongs in the data. For a scenario that has begun, add "
                ".with_past('skip') or .with_past('shift') (--past skip, --past shift)."
            )
    row, name = max(ends, default=(0, ""))
    if horizon is not None and row >= timeline.sample + horizon:
        raise ValueError(
            f"The condition on {name} is outside the forecast horizon, {first} to "
            f"{timeline.label(timeline.sample + horizon - 1)}. Use a horizon of at least "
            f"{row - timeline.sample + 1}, or drop it."
        )


def _split(
    stated: Stated, units: Units, in_levels: set[str]
) -> Iterator[tuple[Stated, list[Gauge]]]:
    """The terms that are on the table's own values, and gauges for the rest."""
    names = list(dict.fromkeys(name for name, _ in stated.terms))
    if stated.form in RATES:
        reading, periods = units.reading(names[0], stated), [at for _, at in stated.terms]
        span = range(min(periods), max(periods) + 1)
        quantity = reading.over([span], reading.series.recorded.index)
        for gauge in quantity.gauges(0, stated.lower, stated.upper, stated.name):
            yield stated._replace(terms={}), [gauge]
        return
    converted = [name for name in names if stated.form is None and name in in_levels]
    if stated.form == "level" and units.series(names[0], stated).measure != "level":
        converted = names
    gauges = [_level_gauge(units.series(name, stated), stated) for name in converted]
    terms = {cell: weight for cell, weight in stated.terms.items() if cell[0] not in converted}
    yield stated._replace(terms=terms), gauges


def _level_gauge(series: Untransformed, stated: Stated) -> Gauge:
    if series.base is not None:
        raise ValueError(f"The condition on {stated.name} is on a level. {series.needs_levels()}")
    own = {at: weight for (name, at), weight in stated.terms.items() if name == series.name}
    if series.logged and (len(own) < len(stated.terms) or min(own.values()) < 0):
        raise ValueError(
            f"The condition on {stated.name} is not linear in {series.name!r}, which the table holds "
            f"as {series.measure.transform!r}. State it with fix, average or a rate, or in the "
            f"table's units with .stated_in({{{series.name!r}: 'data'}})."
        )
    return sum_gauge(series, own, stated.lower, stated.upper, stated.name)
