"""The means that a scenario states, as quantities of one fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from protovar_jax.alerts import series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.quantities import Quantity, Reading
from protovar_jax.forecasts.scenarios import plausible_forms
from protovar_jax.forecasts.scenarios.conversion import Condition, setting_of, table_conditions
from protovar_jax.forecasts.scenarios.events import Event, dates_of
from protovar_jax.forecasts.scenarios.nowcast_window import FURTHEST_BACK
from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.forecasts.scenarios.statements import Setting, Stated, centre_of
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.links import Links, at_own_frequency
from protovar_jax.model.measures import RATES, Measure
from protovar_jax.posterior.posterior import Posterior


class Centred(NamedTuple):
    """One figure, and the mean that it is to have."""

    name: str
    quantity: Quantity
    value: float

    @property
    def series(self) -> str:
        return self.quantity.reading.series.name

    @property
    def last_row(self) -> int:
        return self.quantity.reading.row_of(self.quantity.spans[0][-1])


def place_centres(
    posterior: Posterior, links: Links, scenario: Scenario, horizon: int | None
) -> list[tuple[Centred, Condition]]:
    """Each with the sum of latent values that its figure is a function of, or else its tangent."""
    model, data, timeline = posterior.model, posterior.data, Timeline(posterior.data.index)
    setting = setting_of(scenario, model, data, links, timeline)
    found: dict[tuple[str, float], Centred] = {}
    for each in _stated(posterior, scenario, setting):
        if _is_open(each, scenario, timeline, horizon):
            _check_value(each, links)
            found.setdefault((each.name, each.value), each)
    if not (centred := list(found.values())):
        return []
    watched = [
        (Stated(name, {}, value, value), quantity.gauges(0, value, value, name, single=True)[0])
        for name, quantity, value in centred
    ]
    # With the other conditions, so that a curved figure which they also state has the same tangent.
    sums = table_conditions(scenario, model, data, links, timeline, horizon, watched)
    return list(zip(centred, sums[-len(centred) :], strict=True))


def _stated(posterior: Posterior, scenario: Scenario, setting: Setting) -> Iterator[Centred]:
    model, timeline = posterior.model, setting.timeline
    for name, form, entries in scenario.centres:
        if name in model.exogenous:
            raise ValueError(
                f"{name} is exogenous, so it has no centre. Give its future values to forecast "
                "instead, as exogenous=..."
            )
        series_position(name, posterior.series)
        if isinstance(setting.links[name], Ordinal):
            raise ValueError(
                f"{name} is ordinal, so it has no mean to centre. State the chance of a level with "
                "probability."
            )
        values = np.array([value for _, value in entries])
        read_as = form or _unsaid_form(posterior, scenario, name, values)
        reading, what = Reading.of(model, posterior.data, name, read_as), centre_of(name, form)
        if read_as == "level" and reading.series.base is not None:
            raise ValueError(f"The centre of {name} is a level. {reading.series.needs_levels()}")
        if form in (*RATES, "level"):
            plausible_forms.check_stated(reading, values, f"The centre of {name}")
        for date, value in entries:
            for rows in (figures := dates_of(Event(name, date, form=form), setting)):
                ends = ":".join(dict.fromkeys(timeline.label(row) for row in (rows[0], rows[-1])))
                words = ends if len(figures) > 1 or setting.shift else label(date)
                yield Centred(f"{what} at {words}", reading.at([rows]), value)


def _unsaid_form(posterior: Posterior, scenario: Scenario, name: str, values: np.ndarray) -> str:
    """As ``fix`` would read the values."""
    measure = posterior.model.measured.get(name, Measure())
    if not measure.transform or name in posterior.model.binary:
        return "data"
    if units := scenario.units.get(name, scenario.units.get(None)):
        return units
    recorded = at_own_frequency(posterior.model, posterior.data[[name]])[name]
    remedy = "To settle it, give centre a form, such as 'level', 'year_on_year' or 'data'."
    as_levels = plausible_forms.only_as_levels(name, measure, recorded, values, "scenario", remedy)
    return "level" if as_levels else "data"


def _is_open(centred: Centred, scenario: Scenario, timeline: Timeline, horizon: int | None) -> bool:
    """Whether it applies. One that cannot is refused, unless the scenario lets it go."""
    ahead = centred.last_row + 1 - timeline.sample
    if horizon is not None and ahead > horizon:
        raise ValueError(
            f"The condition on {centred.name} is outside the forecast horizon. Use a horizon of at "
            f"least {ahead}, or drop it."
        )
    if ahead > 0:
        return True
    closed = ahead <= -FURTHEST_BACK or not math.isnan(centred.quantity.recorded()[0])
    if scenario.past == "skip" or (closed and scenario.lapsing):
        return False
    if closed:
        raise ValueError(
            f"The condition on {centred.name} is within the sample, where only a value that is "
            f"missing in the last {FURTHEST_BACK} rows takes one. Drop it, or add .with_past('skip') "
            "or .with_past('shift') (--past skip, --past shift)."
        )
    return True


def _check_value(centred: Centred, links: Links) -> None:
    least, most = links[centred.series].limits(centred.last_row)
    if centred.quantity.as_recorded and not least < centred.value < most:
        raise ValueError(
            f"The condition on {centred.name} asks for a mean of {centred.value:g}. A series that "
            f"keeps its spread has one strictly between {least:g} and {most:g}. To hold it at a "
            "limit, use fix."
        )
