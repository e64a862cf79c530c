"""A forecast round as a spec states it: its scenarios, and what its report shows."""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from protovar_jax.alerts import names_of, series_position, unknown
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.futures import future_exogenous, future_links
from protovar_jax.forecasts.period_table import chosen_forms
from protovar_jax.forecasts.scenarios import readers
from protovar_jax.forecasts.scenarios.conversion import table_conditions
from protovar_jax.forecasts.scenarios.events import Event
from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.model import links
from protovar_jax.model.expressing import period_name
from protovar_jax.posterior.summaries import checked_shares
from protovar_jax.spec import schema
from protovar_jax.spec.spec import Spec
from protovar_jax.spec.stated_futures import overridden, read_future
from protovar_jax.tables.cells import naming
from protovar_jax.tables.options import ReadOptions


class Case(NamedTuple):
    """One of a round's forecasts, before it is drawn."""

    calls: list[readers.Call]
    """Those on a ``Scenario`` that state its conditions."""
    future: dict[str, Any]
    """The arguments ``exogenous`` and ``bounds`` of ``forecast``."""
    driven_by: tuple[str, ...]

    @property
    def scenario(self) -> Scenario | None:
        scenario = Scenario()
        for method, arguments in self.calls:
            scenario = getattr(scenario, method)(*arguments)
        return scenario if self.calls else None


class StatedRound(NamedTuple):
    cases: dict[str, Case]
    """The first is the baseline."""
    shown: dict[str, Any]
    """The options of ``write_report`` and ``write_workbook``."""


def build_round(
    document: Mapping[str, dict[str, Any]], folder: Path, spec: Spec, horizon: int
) -> StatedRound:
    """It finds the faults that need no fit to be found."""
    cases: dict[str, Case] = {}
    for name, entry in (document["scenarios"] or {"baseline": {}}).items():
        with naming(f"The scenario {name!r}"):
            cases[name] = _case(entry, cases, folder, spec)
            _check(cases[name], spec, horizon)
    with naming("[round]"):
        return StatedRound(cases, _shown(dict(document["round"]), spec))


def _case(entry: object, earlier: Mapping[str, Case], folder: Path, spec: Spec) -> Case:
    if not isinstance(entry, dict):
        raise ValueError(f"It is {entry!r}. Give it a section of its own, as in [scenarios.NAME].")
    own = {key: value for key, value in entry.items() if key in schema.SCENARIO}
    schema.checked("its section", own, schema.SCENARIO)
    if "on" in own and own["on"] not in earlier:
        raise unknown("earlier scenario in on:", own["on"], earlier)
    base = earlier[own["on"]] if "on" in own else Case([], spec.future, ())
    calls = list(base.calls)
    if "file" in own:
        file = {"path": own["file"]} if isinstance(own["file"], str) else own["file"]
        options = schema.checked("its file", file, schema.FILE)
        if "path" not in options:
            raise ValueError(f'Its file {file} has no path. Add path = "rates.csv".')
        path = folder / Path(options.pop("path")).expanduser()
        calls += readers.from_file(path, ReadOptions(**options))
    conditions = {key: value for key, value in entry.items() if key not in own}
    calls += readers.from_document(conditions, "the scenario", also=schema.SCENARIO)
    future = overridden(base.future, read_future(own.get("future", {}), folder, spec.model))
    return Case(calls, future, names_of(own.get("driven_by", base.driven_by)))


def _check(case: Case, spec: Spec, horizon: int) -> None:
    model, data = spec.model, spec.data
    for name in case.driven_by:
        if name not in (spec.shocks or ()):
            raise unknown("shock of [shocks] in driven_by:", name, spec.shocks or ())
    future_exogenous(model, data.index, horizon, case.future.get("exogenous"))
    ahead = future_links(links.build(model, data), data.index, case.future.get("bounds"))
    if scenario := case.scenario:
        # The forecast will give the same warnings.
        with warnings.catch_warnings(action="ignore"):
            table_conditions(scenario, model, data, ahead, Timeline(data.index), horizon)


def _shown(stated: dict[str, Any], spec: Spec) -> dict[str, Any]:
    modelled = [name for name in spec.data if name not in spec.model.exogenous]
    forms = stated.pop("forms", {})
    if forms or "series" in stated:
        names = list(chosen_forms(stated.get("series"), modelled))
        stated["series"] = chosen_forms(dict.fromkeys(names) | forms, names)
    for per in names_of(stated.get("per")):
        period_name(per, spec.data.index)
    checked_shares("bands", stated.get("bands", ()))
    events = {}
    for name, entry in stated.get("events", {}).items():
        given = schema.checked(f"the event {name!r}", entry, schema.EVENT)
        if not {"series", "date"} <= given.keys():
            raise ValueError(f"The event {name!r} needs both a series and a date. Add them.")
        series_position(given["series"], modelled)
        events[name] = Event(given.pop("series"), label(given.pop("date")), **given)
    return stated | {"events": events}


def as_plain(value: Any) -> Any:
    """A ``Case`` or any part of it, as JSON holds it."""
    if isinstance(value, Event):
        return {"event": as_plain(dataclasses.astuple(value))}
    if hasattr(value, "items"):
        return {"items": as_plain(list(value.items()))}
    if isinstance(value, list | tuple):
        return list(map(as_plain, value))
    if value is None or isinstance(value, int | str):
        return value
    return float(value) if isinstance(value, numbers.Real) else label(value)


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(from_plain, value))
    if isinstance(value, dict):
        [(kind, parts)] = value.items()
        return Event(*from_plain(parts)) if kind == "event" else dict(from_plain(parts))
    return value
