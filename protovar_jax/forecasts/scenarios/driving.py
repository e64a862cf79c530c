"""A scenario that chosen shocks bring about alone, and how plausible that is.

As in Antolín-Díaz, Petrella and Rubio-Ramírez (2021), all other shocks keep their usual
distribution. So does the volatility. Given those, the chosen shocks are normal under the conditions.
"""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from protovar_jax.dates.frequencies import label
from protovar_jax.forecasts.scenarios import reach, shock_chain
from protovar_jax.forecasts.scenarios.plan import Plan
from protovar_jax.forecasts.scenarios.sampler import Future, ScenarioSampler
from protovar_jax.gibbs import ConstantVolatility
from protovar_jax.model.links import Links
from protovar_jax.posterior import recursion
from protovar_jax.posterior.posterior import Batch
from protovar_jax.posterior.summaries import SAMPLE, sample_array
from protovar_jax.structural.identification import Orthogonal

# A sum that the chosen shocks move by less than this share of its deviation is out of their reach.
_UNMOVED = 1e-7
# In the same deviations. Shocks that grow without bound lose the digits that meet the conditions.
_TOLERANCE = 1e-6
# Each draw has a target of its own, and its chain starts at the mode.
_SWEEPS = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plausibility:
    """What a scenario asks of the shocks that drive it, in deviations of an ordinary period.

    Attributes:
        shocks: (chain, draw, time, shock): those of each path, which also offset all other shocks.
        intervention: the same axes: the smallest shocks that take a draw's expected path to the
            fixed values, and shift any ranges and events as the scenario does on average.
        size: (chain, draw): the root of their sum of squares. Beyond 2, an intervention is not
            modest in the sense of Leeper and Zha (2003).
        q: (chain, draw): the divergence size² / 2, as the bias of a coin that is tossed for every
            shock of every period. It is 0.5 without an intervention, and near 1 for an absurd one.
    """

    shocks: xr.DataArray
    intervention: xr.DataArray
    size: xr.DataArray
    q: xr.DataArray

    @property
    def spread(self) -> float:
        """The root mean square of ``shocks``, in the median draw."""
        return float(np.sqrt((self.shocks**2).mean(["time", "shock"], skipna=False).median()))

    def __repr__(self) -> str:
        low, size, high = np.nanquantile(self.size, [0.16, 0.5, 0.84])
        path = self.intervention.median(SAMPLE)
        step, shock = np.unravel_index(np.abs(path.to_numpy()).argmax(), path.shape)
        return (
            f"It takes {' and '.join(path.get_index('shock'))} shocks with a joint size of {size:.1f} "
            f"standard deviations (68% band {low:.1f} to {high:.1f}); the largest is "
            f"{float(path[step, shock]):+.1f} in {label(path.get_index('time')[step])}. The calibrated "
            f"divergence q is {float(self.q.median()):.2f}, from 0.5 for none to 1. With "
            f"what offsets the other shocks, they are {self.spread:.1f} times their usual size."
        )


class DrivenSampler(ScenarioSampler):
    """The chain sees a VAR that has only the chosen shocks, around a mean that has all the others."""

    def __init__(self, driven: Orthogonal, links: Links, plan: Plan, sweeps: int | None) -> None:
        super().__init__(driven.posterior, links, plan, sweeps or _SWEEPS)
        self._driven, self._target = driven, self._target._replace(volatility=ConstantVolatility())
        self._shocks = np.empty((*driven.posterior.shape, self.steps, len(driven.labels)))
        self._plain = np.empty((*driven.posterior.shape, len(self._weights)))

    def draw(self, rng: np.random.Generator, batch: Batch, free: Future) -> Future:
        self._note_free(batch, free)
        steps, scales, shocks = self.steps, free.volatility.scales(), free.shocks
        directions, identified = self._directions(batch)
        shocks[:, :steps] -= shocks[:, :steps] @ directions @ directions.mT
        early = scales * (np.arange(scales.shape[1]) < steps)[:, None]
        others, root = (
            recursion.coloured(batch, shocks, early),
            np.linalg.cholesky(batch.covariance),
        )
        unwhitener = np.linalg.inv(root)[:, None]
        self._plain[batch.where] = self._draws(batch, free)[0].mean
        draws, centre = self._draws(batch, free._replace(drift=free.drift + others))

        deviations = np.sqrt(scales[:, :steps])
        whole = (
            reach.loadings(self._weights, np.asarray(draws.responses) @ unwhitener)
            * deviations[:, None]
        )
        whole = whole @ root[:, None]
        loading = (whole @ directions[:, None]).reshape(*whole.shape[:2], -1)
        sizes = np.linalg.norm(whole, axis=(2, 3))
        met = self._within_reach(loading, sizes, identified)
        start, met = self._modes(draws, loading, met)
        level = np.log(scales[:, :steps]).reshape(draws.trend.level.shape)
        known = draws.trend._replace(level=level, deviation=0 * draws.trend.deviation)
        draws = draws._replace(
            trend=known,
            sweeps=draws.sweeps * met,
            start=start,  # type: ignore[arg-type]
        )
        result = self._run(rng, batch, draws, directions)
        own = np.asarray(result.shocks)
        reached = draws.mean + (loading @ own.reshape(len(own), -1, 1))[..., 0]
        met &= result.met & (np.abs(reached - result.sums) <= _TOLERANCE * sizes).all(axis=1)

        def future_of(result: shock_chain.Result) -> Future:
            driven = shocks[:, :steps] + result.shocks @ directions.mT
            return free._replace(shocks=np.hstack([driven, shocks[:, steps:]]))

        result = self._steered(batch, result, future_of, met)
        own = np.asarray(result.shocks)
        sized = own * deviations if deviations.shape[2] == 1 else own
        self._shocks[batch.where] = np.where(met[:, None, None], sized, np.nan)
        rest = root - root @ directions @ directions.mT
        explained = recursion.variance_ahead(free.probit_responses @ unwhitener, rest, early)
        future = future_of(result)._replace(centre=centre, explained=explained)
        return self._concluded(batch, draws, result, future, met)

    def _directions(
        self, batch: Batch
    ) -> tuple[Float[np.ndarray, "draws series shocks"], Bool[np.ndarray, " draws"]]:
        """In the whitened innovations, and the draws that have them. The others get stand-ins."""
        root = np.linalg.cholesky(batch.covariance)
        found = np.linalg.solve(root, self._driven.impacts[batch.where])
        identified = np.isfinite(found[:, :1, :1])
        return np.where(identified, found, np.eye(*found.shape[1:])), identified.ravel()

    def _within_reach(
        self,
        loading: Float[np.ndarray, "draws sums shocks"],
        sizes: Float[np.ndarray, "draws sums"],
        identified: Bool[np.ndarray, " draws"],
    ) -> Bool[np.ndarray, " draws"]:
        """The draws in which the shocks move each sum apart from those before it."""
        padded = np.pad(loading, ((0, 0), (0, 0), (0, max(loading.shape[1] - loading.shape[2], 0))))
        own = np.diagonal(np.linalg.qr(padded.mT, mode="r"), axis1=1, axis2=2)
        moved = np.abs(own) > _UNMOVED * sizes
        if identified.any() and not (ever := moved[identified].any(axis=0)).all():
            raise ValueError(
                f"The {' and '.join(self._driven.labels)} shocks cannot meet the condition on "
                f"{self._plan.system.names[np.argmin(ever)]}: they do not move it in time, or the "
                "other conditions already decide them. Drive it by more shocks, or drop conditions."
            )
        return identified & moved.all(axis=1)

    def _modes(
        self, draws: shock_chain.Draw, loading: np.ndarray, met: Bool[np.ndarray, " draws"]
    ) -> tuple[Float[np.ndarray, "draws sums"], Bool[np.ndarray, " draws"]]:
        """And the draws whose ranges are not too far out."""
        system, limits = self._plan.system, np.stack([draws.lower, draws.upper], axis=1)
        modes, near = np.tile(system.start, (len(met), 1)), met.copy()
        for i in np.flatnonzero(met):
            point = reach.nearest(system, loading[i], np.asarray(draws.mean[i]), limits[i])
            modes[i], near[i] = point.sums, point.distance <= reach.FURTHEST
        return modes, near

    def plausibility(self, time: pd.Index) -> Plausibility:
        """``time`` has the future's periods."""
        seen, held, driven = self._all_seen(), self._plan.system.held, self._driven
        gaps = np.broadcast_to((seen.met - seen.means).mean(axis=0), self._plain.shape).copy()
        gaps[..., :held] = self._plan.system.start[:held] - self._plain[..., :held]
        moves = np.empty_like(self._shocks)
        for batch in self.batches():
            responses = recursion.whitened_responses(batch, list(self._involved), self.steps)
            loading = reach.loadings(self._weights, responses @ self._directions(batch)[0][:, None])
            least = (
                np.linalg.pinv(loading.reshape(*loading.shape[:2], -1))
                @ gaps[batch.where][..., None]
            )
            moves[batch.where] = least.reshape(len(least), self.steps, -1)
        moves[np.isnan(self._shocks)] = np.nan
        return _plausibility(driven, self._shocks, moves, time)


def with_add_factors(
    others: Plausibility | None,
    driven: Orthogonal,
    errors: Float[np.ndarray, "chain draw steps series"],
    added: Float[np.ndarray, "chain draw steps series"],
    scales: Float[np.ndarray, "chain draw horizon #series"],
    time: pd.Index,
) -> Plausibility:
    """That of paths with these innovations, of which centres have ``added`` some."""
    steps, covariance = errors.shape[2], driven.posterior.covariance.to_numpy()
    own = np.sqrt(scales[:, :, :steps]) if scales.shape[3] > 1 else 1
    shocks, moves = (x / own @ np.linalg.solve(covariance, driven.impacts) for x in (errors, added))
    if others:
        moves[:, :, : others.intervention.sizes["time"]] += others.intervention.to_numpy()
    return _plausibility(driven, shocks, np.where(np.isnan(shocks), np.nan, moves), time)


def _plausibility(
    driven: Orthogonal,
    shocks: Float[np.ndarray, "chain draw steps shocks"],
    moves: Float[np.ndarray, "chain draw steps shocks"],
    time: pd.Index,
) -> Plausibility:
    steps = shocks.shape[2]
    squares, tosses = (moves**2).sum(axis=(2, 3)), steps * len(driven.posterior.series)
    axes = {"time": time[:steps], "shock": driven.labels}
    return Plausibility(
        sample_array(shocks, "shocks", **axes),
        sample_array(moves, "intervention", **axes),
        sample_array(np.sqrt(squares), "size"),
        sample_array((1 + np.sqrt(-np.expm1(-squares / tosses))) / 2, "q"),
    )
