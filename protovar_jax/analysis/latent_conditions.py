"""Restate a scenario's conditions on recorded values as linear conditions on latent ones."""

import math

import numpy as np

from protovar_jax.analysis.scenario import Condition, Scenario
from protovar_jax.analysis.timeline import Timeline
from protovar_jax.estimation import links
from protovar_jax.estimation.alerts import series_position
from protovar_jax.estimation.model import Model
from protovar_jax.estimation.posterior import Posterior


def stated_conditions(
    scenario: Scenario, posterior: Posterior, timeline: Timeline, horizon: int | None
) -> list[Condition]:
    """The conditions, checked, with the recorded part of each sum moved into its limits."""
    conditions = []
    for _, statement in scenario.statements:
        for name, terms, lower, upper in statement(timeline, posterior.model):
            terms = {cell: weight for cell, weight in terms.items() if weight}
            for series, _ in terms:
                series_position(series, posterior.series)
            _check_dates(name, [row for _, row in terms], timeline, horizon)
            for (series, row), weight in list(terms.items()):
                if row < timeline.sample and not math.isnan(
                    known := posterior.data[series].iloc[row]
                ):
                    lower, upper = lower - weight * known, upper - weight * known
                    del terms[series, row]
            conditions.append(Condition(name, terms, lower, upper))
    return conditions


def _check_dates(name: str, rows: list[int], timeline: Timeline, horizon: int | None) -> None:
    first = timeline.label(timeline.sample)
    if max(rows, default=0) < timeline.sample:
        raise ValueError(
            f"The condition on {name} is outside the forecast horizon, which starts at {first}. A "
            "value within the sample belongs in the data."
        )
    if min(rows) < 0:
        raise ValueError(f"The condition on {name} reaches back before the sample. Drop it.")
    if horizon is not None and max(rows) >= timeline.sample + horizon:
        raise ValueError(
            f"The condition on {name} is outside the forecast horizon, {first} to "
            f"{timeline.label(timeline.sample + horizon - 1)}. Use a horizon of at least "
            f"{max(rows) - timeline.sample + 1}, or drop it."
        )


def on_latent_scale(
    conditions: list[Condition], model: Model, timeline: Timeline
) -> tuple[list[Condition], list[tuple[str, int]]]:
    """The latent conditions, and the censored cells that a sum forces to stay off their bounds.

    A sum of censored values is not linear in the latent ones. A cell that is known to be at its
    bound enters the sum as that bound. Any other is kept inside its bounds, where recorded and
    latent values agree, so that every draw meets the condition as it was stated.
    """
    parts = [part for whole in conditions for part in _simplified(whole, model, timeline.sample)]
    sums = [part for part in parts if len(part.terms) > 1]
    result = [_through_link(part, model) for part in parts if len(part.terms) == 1]

    _check_binary(result, model)

    at_bound, inside = {}, set()
    for _, terms, lower, upper in result:
        (cell,) = terms
        floor, ceiling = model.bounds(cell[0])
        if upper <= floor or lower >= ceiling:
            at_bound[cell] = floor if upper <= floor else ceiling
        elif lower >= floor and upper <= ceiling:
            inside.add(cell)

    forced = []
    for name, terms, lower, upper in sums:
        known = sum(weight * at_bound.get(cell, 0) for cell, weight in terms.items())
        terms = {cell: weight for cell, weight in terms.items() if cell not in at_bound}
        result.append(Condition(name, terms, lower - known, upper - known))
        for series, row in terms:
            if series in model.censored and row >= timeline.sample and (series, row) not in inside:
                inside.add((series, row))
                forced.append((series, row))
                what = f"the bound of {series} at {timeline.label(row)}"
                result.append(Condition(what, {(series, row): 1}, *model.bounds(series)))
    return [c for c in result if math.isfinite(c.lower) or math.isfinite(c.upper)], forced


def _check_binary(singles: list[Condition], model: Model) -> None:
    """The half-lines of 0 and 1 share a point, so this contradiction would pass for feasible."""
    ones = {
        cell: c.name
        for c in singles
        for cell in c.terms
        if cell[0] in model.binary and c.lower == 0
    }
    for name, terms, _, upper in singles:
        for cell in terms.keys() & ones.keys() if upper == 0 else ():
            raise ValueError(
                f"The conditions on {ones[cell]} and on {name} contradict each other. Drop one."
            )


def _simplified(condition: Condition, model: Model, sample: int) -> list[Condition]:
    """Split a sum that can only be met with every term at its extreme; drop idle limits."""
    name, terms, lower, upper = condition
    if len(terms) == 1:
        ((cell, weight),) = terms.items()
        return [Condition(name, {cell: 1}, *sorted((lower / weight, upper / weight)))]

    def extreme(high: bool) -> dict[tuple[str, int], float]:
        ranges = {
            cell: (0, 1) if cell[0] in model.binary else model.bounds(cell[0]) for cell in terms
        }
        return {cell: ranges[cell][(weight > 0) == high] for cell, weight in terms.items()}

    least, most = (sum(terms[c] * v for c, v in extreme(high).items()) for high in (False, True))
    for high, reached in ((False, upper <= least + 1e-12), (True, lower >= most - 1e-12)):
        if reached and all(row >= sample for _, row in terms):
            return [
                Condition(name, {cell: 1}, value, value) for cell, value in extreme(high).items()
            ]
    if lower <= least and upper >= most:
        return []
    for series, _ in terms:
        if series in model.binary:
            raise ValueError(
                f"The condition on {name} sums the binary series {series!r}. Fix it at 0 or 1, "
                "period by period."
            )
    return [condition]


def _through_link(condition: Condition, model: Model) -> Condition:
    name, terms, lower, upper = condition
    ((series, _),) = terms
    if series in model.binary:
        allowed = [value for value in (0, 1) if lower <= value <= upper]
        if not allowed:
            raise ValueError(
                f"The condition on {name} allows neither 0 nor 1, and {series!r} is binary."
            )
        lower, upper = allowed[0], allowed[-1]
    lowers, uppers = links.interval(model, series, np.array([lower, upper]))
    return Condition(name, terms, float(lowers[0]), float(uppers[1]))
