"""Feed the conditioning chain with a posterior's draws."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from protovar_jax.forecasts.scenarios import chances, distance, reach, shock_chain
from protovar_jax.forecasts.scenarios.event_moves import Wanted
from protovar_jax.forecasts.scenarios.plan import Plan
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.links import Links
from protovar_jax.model.model import probit_series
from protovar_jax.posterior import recursion
from protovar_jax.posterior.posterior import Batch, Posterior, batches, revised
from protovar_jax.runtime import double_precision, random_key

_BURN_IN = 60
# Sweeps for each draw of the parameters: a sweep on few sums costs next to nothing.
_FEW_SUMS, _SWEEPS_ON_FEW, _SWEEPS_ON_MANY = 48, 6, 2
_TRIAL_SWEEPS = 2
_PATHS = ("log_volatility", "outlier_factor")
DRAWS_AT_ONCE = 100
# If so many of a batch's draws find no state within the events, there is taken to be none.
_HOPELESS_SHARE = 0.2
# Steering is a first-order correction. It may move a path's standard shocks by this share of their
# length, or by one deviation if that is more.
_STEERED_SHARE = 0.1


class Future(NamedTuple):
    """All that decides a batch's paths and probabilities."""

    values: Float[np.ndarray, "draws periods series"]
    """The end of the sample."""
    drift: Float[np.ndarray, "draws horizon series"]
    """What the exogenous series add."""
    shocks: Float[np.ndarray, "draws horizon series"]
    """Whitened, and over their deviations. They are NaN in a draw that has no path."""
    volatility: recursion.FutureScales
    probit_responses: Float[np.ndarray, "draws horizon probit series"]
    centre: Float[np.ndarray, "draws horizon probit"]
    """The means of the series that have probabilities."""
    explained: Float[np.ndarray, "#draws #horizon #probit"]
    """What a scenario takes from their variances."""

    def paths(self, batch: Batch) -> Float[np.ndarray, "draws horizon series"]:
        errors = recursion.coloured(batch, self.shocks, self.volatility.scales())
        lags = batch.coefficients.shape[2] // self.values.shape[2]
        return recursion.simulate(batch.coefficients, self.values[:, -lags:], errors + self.drift)


class ScenarioSampler:
    """Call ``draw`` on each of ``batches`` in turn, and then ask for the rest.

    If it ``needs_trial``, first do that once, and call ``choose_outcomes``.

    Attributes:
        steps: how many future periods the conditions reach.
        refused: moves that reached their cap, or that rounding left outside the limits.
    """

    def __init__(self, posterior: Posterior, links: Links, plan: Plan, sweeps: int | None) -> None:
        self._posterior, self._links, self._plan = posterior, links, plan
        system, sample, count = plan.system, len(posterior.data), len(plan.system.basis)
        rows = np.array([row - sample for _, row in system.cells])
        columns = np.array([posterior.series.index(series) for series, _ in system.cells])
        future, window = rows >= 0, plan.window.directions.shape[1] if plan.window else 0
        self.steps = max(int(rows.max()), 0) + 1
        self._history = max(posterior.model.lags, -int(rows.min()), window)
        self._involved, slots = np.unique(columns, return_inverse=True)
        self._weights = np.zeros((count, self.steps, len(self._involved)))
        self._weights[:, rows[future], slots[future]] = system.basis[:, future]
        self._past = [(i, rows[i], columns[i]) for i in np.flatnonzero(~future)]
        self._probit = [posterior.series.index(name) for name in probit_series(posterior.model)]

        self._target = shock_chain.Target._make(
            (
                self._weights,
                system.walls,
                posterior.model.volatility,
                plan.events,
                plan.steering.sums,
            )
        )
        few = count <= _FEW_SUMS or plan.events
        self._sweeps = sweeps or (_SWEEPS_ON_FEW if few else _SWEEPS_ON_MANY)
        self._stated = np.array([probability for _, probability in plan.given])
        outcomes = (self._stated == 1).astype(int) - (self._stated == 0)
        self._outcomes = np.tile(outcomes, (*posterior.shape, 1))
        self._begin()

    def _begin(self) -> None:
        self._seen: list[distance.Seen] = []
        self._covariances: list[np.ndarray] = []
        self._happened: list[np.ndarray] = []
        self._freely: list[np.ndarray] = []
        self._nowcasts: list[np.ndarray] = []
        self._plan.steering.forget()
        self.refused = 0

    def batches(self) -> Iterator[Batch]:
        return batches(self._posterior, slice(-self._history, None), DRAWS_AT_ONCE)

    @property
    def needs_trial(self) -> bool:
        """Whether some event is to happen in a share of the draws, which are not yet chosen."""
        return not self._outcomes.all()

    def choose_outcomes(self, rng: np.random.Generator) -> None:
        free = np.flatnonzero(self._outcomes[0, 0] == 0)
        chosen = chances.assign(rng, np.concatenate(self._happened)[..., free], self._stated[free])
        self._outcomes[..., free] = np.where(chosen, 1, -1).reshape(*self._posterior.shape, -1)
        self._begin()

    def draw(self, rng: np.random.Generator, batch: Batch, free: Future) -> Future:
        """Turn a future without the conditions into one with them."""
        system, window, steps = self._plan.system, self._plan.window, self.steps
        self._note_free(batch, free)
        normal = window.normal(batch) if window else None
        values = normal.mean if normal else free.values
        draws, centre = self._draws(batch, free._replace(values=values))
        if window and normal:
            effects: Any = window.responses(batch, normal, free.drift.shape[1])
            on_sums = np.einsum("shm,dhmk->dsk", self._weights, effects[:, :steps, self._involved])
            on_sums += system.basis @ window.moves(system.cells) @ normal.root
            draws = draws._replace(nowcast_sums=on_sums, nowcast_binary=effects[:, :, self._probit])
        if not self._seen:
            first = jax.tree.map(lambda each: each[:1], draws)
            loading = reach.loadings(self._weights, first.responses).reshape(len(self._weights), -1)
            loading, limits = np.c_[loading, first.nowcast_sums[0]], np.r_[first.lower, first.upper]
            reach.check_reach(system, reach.nearest(system, loading, first.mean[0], limits))

        result = self._run(rng, batch, draws)
        free.volatility.jumps[:, :steps], free.volatility.noise[:, :steps] = (
            result.jumps,
            result.noise,
        )

        def future_of(result: shock_chain.Result) -> Future:
            shocks = np.hstack([result.shocks, free.shocks[:, steps:]])
            if window and normal:
                moved = window.values(normal, np.asarray(result.nowcast_noise))
                return free._replace(values=moved, shocks=shocks, centre=centre)
            return free._replace(shocks=shocks, centre=centre)

        result = self._steered(batch, result, future_of, np.asarray(result.met))
        future = future_of(result)
        if window:
            self._nowcasts.append(future.values[:, window.first - len(self._posterior.data) :])
        return self._concluded(batch, draws, result, future, np.asarray(result.met))

    def _note_free(self, batch: Batch, free: Future) -> None:
        if self._plan.steering:
            paths = np.hstack([free.values, free.paths(batch)])
            self._plan.steering.note_free(paths, len(self._posterior.data) - batch.values.shape[1])

    def _steered(
        self,
        batch: Batch,
        result: shock_chain.Result,
        future_of: Callable[[shock_chain.Result], Future],
        met: Bool[np.ndarray, " draws"],
    ) -> shock_chain.Result:
        """The result with its paths on the conditions that are not linear."""
        if not self._plan.steering:
            return result

        def shifted(shifts: Float[np.ndarray, "draws steered"]) -> shock_chain.Result:
            moved = {
                name: getattr(result, name) + np.einsum("ds,ds...->d...", shifts, slopes)
                for name, slopes in result.slopes._asdict().items()
            }
            return result._replace(**moved)

        def standard(each: shock_chain.Result) -> Float[np.ndarray, "draws shocks"]:
            return np.hstack([np.reshape(each.shocks, (len(met), -1)), each.nowcast_noise])

        def paths_at(shifts: Float[np.ndarray, "draws steered"]) -> np.ndarray:
            moved = shifted(shifts)
            future, step = (
                future_of(moved),
                np.linalg.norm(standard(moved) - standard(result), axis=1),
            )
            near = step <= np.maximum(_STEERED_SHARE * np.linalg.norm(standard(result), axis=1), 1)
            paths = np.hstack([future.values, future.paths(batch)])
            return np.where((met & near)[:, None, None], paths, np.nan)

        first = len(self._posterior.data) - batch.values.shape[1]
        return shifted(self._plan.steering.shifts(np.asarray(result.sums), paths_at, first))

    def _draws(
        self, batch: Batch, future: Future
    ) -> tuple[shock_chain.Draw, Float[np.ndarray, "draws horizon probit"]]:
        """What the chain needs, and the means of the series that have probabilities."""
        posterior, system, steps = self._posterior, self._plan.system, self.steps
        history, count = future.values[:, -posterior.model.lags :], len(future.values)
        mean = recursion.simulate(batch.coefficients, history, future.drift)
        sums = np.einsum("shm,dhm->ds", self._weights, mean[:, :steps, self._involved])
        for cell, row, column in self._past:
            value, place = future.values[:, row, column], len(posterior.data) + row
            if not self._plan.window or place < self._plan.window.first:
                value = (
                    self._links[posterior.series[column]]
                    .of_draws(batch.where)
                    .observe(value, place)
                )
            sums += value[:, None] * system.basis[:, cell]
        trend = future.volatility.trend
        draws = (
            sums,
            recursion.whitened_responses(batch, list(self._involved), steps),
            future.probit_responses,
            *self._limits(batch),
            {name: values for name, values in batch.volatility.items() if name not in _PATHS},
            trend._replace(level=trend.level[:, :steps]),
            future.volatility.scales()[:, :steps],
            np.full(count, min(self._sweeps, _TRIAL_SWEEPS) if self.needs_trial else self._sweeps),
            np.zeros((*sums.shape, 0)),
            np.zeros((*future.centre.shape, 0)),
            self._wanted(batch),
            None,
            None,
        )
        return shock_chain.Draw._make(draws), mean[..., self._probit]

    def _limits(self, batch: Batch) -> Float[np.ndarray, "2 draws conditions"]:
        """The system's limits, with each draw's cut points in place of their numbers."""
        system = self._plan.system
        stated = np.stack([system.lower, system.upper])
        limits = np.repeat(stated[:, None], len(batch.covariance), axis=1)
        for condition, cell in np.argwhere(system.basis):
            if isinstance(link := self._links[system.cells[cell][0]], Ordinal):
                limits[..., condition] = link.of_draws(batch.where).place(stated[:, condition]).T
        return limits

    def _wanted(self, batch: Batch) -> Wanted | None:
        limits = [
            np.broadcast_to(
                each.limits(self._links[each.name].of_draws(batch.where)).reshape(
                    2, -1, len(each.rows)
                ),
                (2, len(batch.covariance), len(each.rows)),
            )
            for each, _ in self._plan.given
        ]
        return Wanted._make((self._outcomes[batch.where], *np.dstack(limits))) if limits else None

    def _run(
        self,
        rng: np.random.Generator,
        batch: Batch,
        draws: shock_chain.Draw,
        directions: np.ndarray | None = None,
    ) -> shock_chain.Result:
        """With ``directions`` in the whitened innovations, only those shocks meet the conditions."""
        system, turn, root = self._plan.system, directions, None
        if self._posterior.model.volatility.by_series:
            root = np.linalg.cholesky(batch.covariance)
            turn, root = np.linalg.inv(root), root if directions is None else root @ directions
        if turn is not None:
            own, binary = (x @ turn[:, None] for x in (draws.responses, draws.binary_responses))
            draws = draws._replace(responses=own, binary_responses=binary, root=root)  # type: ignore[arg-type]
        # The chain has the least way to go if draws with the same outcomes follow each other.
        order = np.lexsort([np.arange(len(draws.mean)), *self._outcomes[batch.where].T])
        draws = jax.tree.map(lambda each: each[order], draws)
        if batch.where[1].start == 0:
            calm = np.zeros(draws.trend.level.shape[1:])
            self._chain = shock_chain.Chain._make((system.start, 1 + calm, calm))
            draws.sweeps[0] += _BURN_IN * (draws.start is None)  # type: ignore[index]
        thin = bool((system.lower < system.upper)[: system.held].any())
        with double_precision():
            key = random_key(int(rng.integers(2**31)))
            outputs = shock_chain.condition(
                key, self._target, self._chain, draws, system.held, thin
            )
            self._chain, result, covariance = jax.tree.map(np.asarray, outputs)
        self._covariances.append(covariance)
        self.refused += int(result.refused.sum())
        if np.mean(~result.met & (draws.sweeps > 0)) > _HOPELESS_SHARE:
            events = "; ".join(str(each.event) for each, _ in self._plan.given)
            raise ValueError(
                f"No path was found with the events as stated: {events}. They contradict each other "
                "or another condition, or lie too far out. Drop one, or change its probability."
            )
        return jax.tree.map(lambda each: each[np.argsort(order)], result)

    def _concluded(
        self,
        batch: Batch,
        draws: shock_chain.Draw,
        result: shock_chain.Result,
        future: Future,
        met: Bool[np.ndarray, " draws"],
    ) -> Future:
        """Note what the summaries need, and blank the draws that do not meet the conditions."""
        seen = (draws.mean, result.sums, result.free_sums, draws.lower, draws.upper)
        self._seen.append(distance.Seen._make(np.asarray(each)[met] for each in seen))
        self._happened.append(np.asarray(result.happened))
        self._freely.append(np.stack([result.happened[:, -1], result.happened_freely], axis=1)[met])
        centre = future.centre + np.asarray(result.binary_shift)
        future.shocks[~met] = centre[~met] = np.nan
        explained = future.explained + np.asarray(result.binary_explained)
        return future._replace(centre=centre, explained=explained)

    def _all_seen(self) -> distance.Seen:
        seen = distance.Seen._make(map(np.concatenate, zip(*self._seen, strict=True)))
        if not len(seen.met):
            raise ValueError(
                "No draw can meet the scenario. Drop conditions, or drive it by more shocks."
            )
        return seen

    def distance(self) -> distance.Distance:
        seen, names = self._all_seen(), [str(each.event) for each, _ in self._plan.given]
        events = pd.DataFrame(
            np.c_[self._stated, np.concatenate(self._freely).mean(axis=0).T],
            pd.Index(names, name="event"),
            distance.EVENT_COLUMNS,
        )
        covariance = np.mean(self._covariances, axis=0)
        return distance.measure(self._plan.system, self._plan.steering, seen, covariance, events)

    def posterior(self) -> Posterior:
        """The draws behind the paths, with any nowcasts that the conditions have moved."""
        if not self._nowcasts:
            return self._posterior
        values = np.concatenate(self._nowcasts)
        return revised(self._posterior, values.reshape(*self._posterior.shape, *values.shape[1:]))
