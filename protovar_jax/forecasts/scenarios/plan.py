"""A whole scenario for one fit: its linear system, its events, and the nowcasts that it moves."""

import math
from typing import NamedTuple

import numpy as np

from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.quantities import Gauge
from protovar_jax.forecasts.scenarios import aggregates
from protovar_jax.forecasts.scenarios.conversion import Condition, setting_of, table_conditions
from protovar_jax.forecasts.scenarios.event_moves import Events
from protovar_jax.forecasts.scenarios.events import Placed, place
from protovar_jax.forecasts.scenarios.latent_scale import on_latent_scale
from protovar_jax.forecasts.scenarios.linear_system import System, build_system
from protovar_jax.forecasts.scenarios.nowcast_window import FURTHEST_BACK, Window
from protovar_jax.forecasts.scenarios.scenario import Scenario, with_flows
from protovar_jax.forecasts.scenarios.statements import Setting, Stated
from protovar_jax.forecasts.scenarios.steering import Steering
from protovar_jax.model.expressing import is_flow
from protovar_jax.model.links import Links, free_cells
from protovar_jax.posterior.posterior import Posterior, summed_series


class Given(NamedTuple):
    """An event of a scenario, without its recorded periods. Its limits are net of those."""

    placed: Placed
    probability: float


class Plan(NamedTuple):
    system: System
    forced: list[tuple[str, int]]
    """The censored cells that a sum keeps off their bounds."""
    given: list[Given]
    events: Events | None
    window: Window | None
    steering: Steering


def plan_scenario(
    posterior: Posterior, links: Links, scenario: Scenario, horizon: int | None, driven: bool
) -> Plan | None:
    """None if it restricts nothing. Under chosen shocks, which lie in the future, no nowcast moves."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a Scenario, not {type(scenario).__name__}. Scenario.from_frame and "
            "Scenario.read make one from a table or a file."
        )
    model, data, timeline = posterior.model, posterior.data, Timeline(posterior.data.index)
    flows = [name for name, link in links.items() if is_flow(model, name) and not link.discrete]
    scenario = with_flows(scenario, flows)
    setting = setting_of(scenario, model, data, links, timeline)
    given = _open_events(posterior, scenario, setting, horizon)
    watched = [pair for each, _ in given for pair in _gauges(each, setting)]
    stated = table_conditions(scenario, model, data, links, timeline, horizon, watched)
    count = len(stated) - len(watched)
    stated, (given, periods) = stated[:count], _as_sums(given, stated[count:], setting)
    window = window_for(posterior, stated + periods, scenario.past == "update", driven)
    conditions, forced = on_latent_scale(
        stated, links, timeline, window.first if window else timeline.sample
    )
    deviation = np.sqrt(np.diag(posterior.covariance.to_numpy().mean(axis=(0, 1))))
    deviations = dict(zip(posterior.series, deviation, strict=True))
    if not conditions + periods:
        return None
    moves = window.moves if window else None
    if not (system := build_system(conditions + periods, deviations, timeline.sample, moves)):
        return None
    events = _as_arrays(given, periods, system, deviations) if given else None
    steering = Steering(conditions + periods, system, links, setting.summed)
    return Plan(system, forced, given, events, window, steering)


def _open_events(
    posterior: Posterior, scenario: Scenario, setting: Setting, horizon: int | None
) -> list[Given]:
    """Those that the recorded periods do not settle."""
    timeline, found = setting.timeline, []
    for event, probability in scenario.events:
        units = scenario.units.get(str(event.name), scenario.units.get(None))
        placed = place(event, setting, posterior.model, posterior.data, units)
        rows = placed.rows
        if horizon is not None and rows[-1] >= timeline.sample + horizon:
            raise ValueError(
                f"The event {event} is outside the forecast horizon. Use a horizon of at least "
                f"{rows[-1] - timeline.sample + 1}, or drop it."
            )
        if scenario.past == "skip" and rows[-1] < timeline.sample:
            continue
        rest, largest = _without_recorded(posterior, placed, setting)
        certain = rest.least <= 0 and rest.most >= largest
        if certain or rest.most < 0 or rest.least > largest:
            if probability != certain and not scenario.lapsing:
                raise ValueError(
                    f"The event {event} is {'certain' if certain else 'impossible'}, given what is "
                    f"recorded, so it cannot have a probability of {probability:g}. Drop it."
                )
            continue
        least, most = rest.least if rest.least > 0 else -math.inf, rest.most
        most = most if most < largest else math.inf
        found.append(Given(rest._replace(least=least, most=most), probability))
    return found


def _without_recorded(
    posterior: Posterior, placed: Placed, setting: Setting
) -> tuple[Placed, float]:
    """And the largest total that the other periods can have."""
    name, rows, sample = placed.name, np.array(placed.rows), len(posterior.data)
    link, quantity = setting.links[name].of_draws((0, slice(1))), placed.quantity
    if quantity:
        amounts = placed.amounts(link, quantity.recorded())
        is_open = np.isnan(amounts)
        quantity = quantity.only(is_open)
    else:
        unknown = free_cells(posterior.model, posterior.data)[:, posterior.series.index(name)]
        unknown = posterior.data[name].isna().to_numpy() if name in setting.summed else unknown
        is_open = (rows >= sample) | unknown[np.minimum(rows, sample - 1)]
        future = np.zeros((*posterior.shape, max(rows[-1] + 1 - sample, 0)))
        amounts = placed.amounts(link, placed.latent_values(posterior, future)[0, :1])[0]
    for row in rows[is_open & (rows < sample - FURTHEST_BACK)]:
        raise ValueError(
            f"The event {placed.event} reaches a value that is missing at "
            f"{setting.timeline.label(row)}, long before the sample's end. Start it later."
        )
    recorded = float(amounts[~is_open].sum())
    rest = placed._replace(
        rows=rows[is_open].tolist(),
        quantity=quantity,
        intervals=placed.intervals[:, is_open],
        least=placed.least - recorded,
        most=placed.most - recorded,
    )
    return rest, math.inf if placed.scale and is_open.any() else float(is_open.sum())


def _gauges(placed: Placed, setting: Setting) -> list[tuple[Stated, Gauge]]:
    """One for each period of an event on a quantity."""
    if not (quantity := placed.quantity):
        return []
    if (kind := setting.links[placed.name].kind) != "continuous":
        raise ValueError(
            f"The event {placed.event} is on a rate or an average of the {kind} series "
            f"{placed.name!r}. A forecast gives its chance, but a scenario cannot impose it. State it "
            "period by period as the table holds the series, or with the scenario's other methods."
        )
    found = []
    for i, (row, limits) in enumerate(zip(placed.rows, placed.intervals.T, strict=True)):
        what = f"{placed.name} at {setting.timeline.label(row)}"
        [gauge] = quantity.gauges(i, limits[0], limits[1], what, single=True)
        found.append((Stated(what, {}, *limits), gauge))
    return found


def _as_sums(
    given: list[Given], converted: list[Condition], setting: Setting
) -> tuple[list[Given], list[Condition]]:
    """The events on sums of latent values, and those sums, which have no limits of their own.

    ``converted`` has the conditions of their ``_gauges``.
    """
    found, periods, remaining = [], [], iter(converted)
    for placed, probability in given:
        if placed.quantity:
            own = [next(remaining) for _ in placed.rows]
            intervals = np.array([(each.lower, each.upper) for each in own]).T
            placed = placed._replace(quantity=None, intervals=intervals)
        else:
            own = [
                Condition(
                    f"{placed.name} at {setting.timeline.label(row)}",
                    aggregates.on_cells({(placed.name, row): 1.0}, setting.summed),
                    *limits,
                )
                for row, limits in zip(placed.rows, placed.intervals.T, strict=True)
            ]
        found.append(Given(placed, probability))
        periods += [each._replace(lower=-math.inf, upper=math.inf) for each in own]
    return found, periods


def window_for(
    posterior: Posterior, conditions: list[Condition], always: bool, driven: bool
) -> Window | None:
    """The nowcasts that these conditions move, if they reach any or ``always`` do."""
    sample, coarse = len(posterior.data), summed_series(posterior)
    begun = {(name, own.end_of(sample) + 1 - own.span) for name, own in coarse.items()}
    begun = {(name, row) for name, row in begun if row < sample and coarse[name].how != "last"}
    within = [x for x in conditions if x.terms and max(row for _, row in x.terms) < sample]
    if driven and (within or always):
        what = f"The condition on {within[0].name}" if within else "with_past('update')"
        raise ValueError(f"{what} is about the sample, which no future shock can move. Drop it.")
    if driven or not (always or within or any(begun & each.terms.keys() for each in conditions)):
        return None
    earliest = min((row for each in conditions for _, row in each.terms), default=sample)
    window = Window(posterior, min(max(earliest, sample - FURTHEST_BACK), sample))
    return window if len(window.directions) else None


def _as_arrays(
    given: list[Given], periods: list[Condition], system: System, deviations: dict[str, float]
) -> Events:
    owners = np.repeat(np.arange(len(given)), [len(each.rows) for each, _ in given])
    placed = [given[owner].placed for owner in owners]
    terms = np.array([[each.terms.get(cell, 0.0) for cell in system.cells] for each in periods])
    scale = np.array([deviations[name] for name, _ in system.cells])
    return Events._make(
        (
            np.linalg.lstsq((system.basis * scale).T, (terms * scale).T)[0].T,
            np.abs(terms * scale).max(axis=1),
            np.array([bool(each.scale) for each in placed]),
            np.array([each.scale == "log" for each in placed]),
            np.array([each.outside for each in placed]),
            owners == np.arange(len(given))[:, None],
            *np.array([(each.least, each.most) for each, _ in given], float).T,
        )
    )
