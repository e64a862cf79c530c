"""Move a forecast's paths until the centred figures have their stated means.

Every path's sum moves by the same amount, so the sum keeps its spread. The sums of the scenario's
other conditions stay as they were drawn, so those conditions still hold.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from protovar_jax.forecasts.scenarios import distance, driving
from protovar_jax.forecasts.scenarios.add_factors import AddFactors, Directions
from protovar_jax.forecasts.scenarios.centred_means import Means
from protovar_jax.forecasts.scenarios.centres import Centred, place_centres
from protovar_jax.forecasts.scenarios.conversion import Condition
from protovar_jax.forecasts.scenarios.plan import Plan, window_for
from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.model.links import Links
from protovar_jax.model.model import probit_series
from protovar_jax.posterior import recursion
from protovar_jax.posterior.posterior import Posterior, batches, revised
from protovar_jax.runtime import require_memory
from protovar_jax.structural.identification import Orthogonal

# Over the draws. More than one is needed only if another condition is not linear.
_PASSES = 6


class Moved(NamedTuple):
    """The fields of a ``Forecast`` that change, beside its paths."""

    posterior: Posterior
    distance: distance.Distance
    plausibility: driving.Plausibility | None


def plan_centres(
    posterior: Posterior,
    links: Links,
    scenario: Scenario | None,
    plan: Plan | None,
    horizon: int | None,
    driven: bool,
) -> "Centring | None":
    """None if the scenario centres nothing. ``plan`` is that of its other conditions."""
    if scenario is None or not scenario.centres:
        return None
    placed = place_centres(posterior, links, scenario, horizon)
    if not (placed or plan or scenario.lapsing):
        raise ValueError(
            "The whole scenario lies within the sample, so skipping the past leaves nothing. Use "
            "with_past('shift') (--past shift)."
        )
    return Centring(posterior, placed, plan, scenario.past == "update", driven) if placed else None


class Centring:
    """The centres of one scenario.

    Attributes:
        steps: how many future periods they reach.
    """

    def __init__(
        self,
        posterior: Posterior,
        placed: list[tuple[Centred, Condition]],
        plan: Plan | None,
        update: bool,
        driven: bool,
    ) -> None:
        self._centred, sums = [each for each, _ in placed], [each for _, each in placed]
        self._steering = plan.steering if plan and plan.steering else None
        held = (
            [dict(zip(plan.system.cells, x, strict=True)) for x in plan.system.basis]
            if plan
            else []
        )
        terms = [*held, *(each.terms for each in sums)]
        self._cells = sorted({cell for each in terms for cell in each})
        self._weights = np.array([[each.get(cell, 0.0) for cell in self._cells] for each in terms])
        self._own = np.arange(len(held), len(terms))
        windows = (window_for(posterior, sums, update, driven), plan.window if plan else None)
        self._window = min(filter(None, windows), key=lambda each: each.first, default=None)
        self.steps = max(each.last_row for each in self._centred) + 1 - len(posterior.data)

    def move(
        self,
        drawn: tuple[Posterior, distance.Distance | None, driving.Plausibility | None],
        links: Links,
        paths: tuple[np.ndarray, ...],
        exogenous: Float[np.ndarray, "horizon exogenous"],
        time: pd.Index,
        shocks: Orthogonal | None,
    ) -> Moved:
        """``drawn`` is as ``Moved``, under the other conditions. ``paths`` are changed in place."""
        (posterior, apart, plausibility), (latent, centre, _, scales) = drawn, paths
        impacts = shocks.impacts if shocks else None
        factors = AddFactors(posterior, self._cells, self._weights, self._window, scales, impacts)
        past = [batch.values for batch in batches(posterior, slice(-factors.history, None))]
        values = np.dstack(
            [np.concatenate(past).reshape(*posterior.shape, *past[0].shape[1:]), latent]
        )
        first, ahead = len(posterior.data) - factors.history, slice(factors.history, None)

        means = Means(posterior, links, self._centred, first)
        slopes, able = self._slopes(factors, means.columns, values.shape, shocks)
        values[~able, ahead] = np.nan
        live = np.isfinite(values).all(axis=(2, 3))
        sums, figures = self._sums(posterior, values, first)[live], means.figures(values)[live]

        shifts = np.zeros(len(self._own))
        errors = np.zeros((*posterior.shape, factors.steps, len(posterior.series)))
        chosen = np.r_[self._own, self._steering.sums] if self._steering else self._own
        for _ in range(_PASSES):
            if not (step := means.shifts(values, slopes, live)).any():
                break
            shifts += step
            for batch, directions in factors.walk(chosen):
                amounts = self._amounts(step, values[batch.where], directions, first)
                values[batch.where] += np.einsum("drnc,dc->drn", directions.paths, amounts)
                errors[batch.where] += np.einsum("drnc,dc->drn", directions.errors, amounts)
        means.check(values, live)

        probit = [posterior.series.index(name) for name in probit_series(posterior.model)]
        centre += (values[:, :, ahead] - latent)[..., probit]
        latent[...] = values[:, :, ahead]
        if shocks:
            whole = _innovations(posterior, values, exogenous)[:, :, : factors.steps]
            plausibility = driving.with_add_factors(
                plausibility, shocks, whole, errors, scales, time
            )
        if self._window:
            posterior = revised(
                posterior, values[:, :, self._window.first - first : factors.history]
            )
        stated = pd.Series([x.value for x in self._centred], [x.name for x in self._centred])
        return Moved(
            posterior, distance.with_centres(apart, stated, sums, shifts, figures), plausibility
        )

    def _slopes(
        self,
        factors: AddFactors,
        columns: list[int],
        shape: tuple[int, ...],
        shocks: Orthogonal | None,
    ) -> tuple[
        Float[np.ndarray, "chain draw rows columns centres"], Bool[np.ndarray, "chain draw"]
    ]:
        """How the centred series follow each sum, and the draws in which all sums can move."""
        size = (*shape[:3], len(columns), len(self._own))
        require_memory(8.0 * math.prod(size), "The scenario's centres", "State fewer of them.")
        slopes, able = np.empty(size), np.empty((*shape[:2], len(self._weights)), bool)
        for batch, directions in factors.walk(self._own):
            slopes[batch.where], able[batch.where] = (
                directions.paths[:, :, columns],
                directions.able,
            )
        for centred, place in zip(self._centred, self._own, strict=True):
            ever = able[..., place].any()
            if shocks and not ever:
                raise ValueError(
                    f"The {' and '.join(shocks.labels)} shocks cannot meet the condition on "
                    f"{centred.name}: they do not move it in time, or the other conditions already "
                    "decide them. Drive it by more shocks, or drop conditions."
                )
            if not ever:
                raise ValueError(
                    f"The condition on {centred.name} cannot move: the record, or the scenario's other "
                    "conditions, ranges and events, already decide that figure in each path. Drop it, "
                    "or one of those."
                )
        return slopes, np.asarray(able.all(axis=2))

    def _sums(
        self, posterior: Posterior, values: Float[np.ndarray, "chain draw rows series"], first: int
    ) -> Float[np.ndarray, "chain draw sums"]:
        rows = [row - first for _, row in self._cells]
        columns = [posterior.series.index(name) for name, _ in self._cells]
        return values[:, :, rows, columns] @ self._weights.T

    def _amounts(
        self,
        step: Float[np.ndarray, " centres"],
        values: Float[np.ndarray, "draws rows series"],
        directions: Directions,
        first: int,
    ) -> Float[np.ndarray, "draws chosen"]:
        """The step in each draw, and what brings it back onto the conditions that are not linear."""
        amounts = np.tile(step, (len(values), 1))
        if not self._steering:
            return amounts

        def paths_at(shifts: Float[np.ndarray, "draws steered"]) -> np.ndarray:
            return values + np.einsum("drnc,dc->drn", directions.paths, np.c_[amounts, shifts])

        return np.c_[amounts, self._steering.shifts_back(values, paths_at, first)]


def _innovations(
    posterior: Posterior,
    values: Float[np.ndarray, "chain draw rows series"],
    exogenous: Float[np.ndarray, "horizon exogenous"],
) -> Float[np.ndarray, "chain draw horizon series"]:
    """Those of the future, with which the paths end."""
    lags, errors = posterior.model.lags, np.empty_like(values[:, :, -len(exogenous) :])
    for batch in batches(posterior, slice(-lags, None)):
        whole = batch._replace(
            values=values[batch.where][:, -lags - len(exogenous) :],
            exogenous=np.vstack([batch.exogenous, batch.ahead(exogenous)]),
        )
        errors[batch.where] = recursion.innovations(whole, lags)
    return errors
