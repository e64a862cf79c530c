"""Bring each path onto the conditions that are not linear, such as the growth of an annual average.

The chain draws a path given the tangent of such a condition. Where the figure itself then misses its
limits, the tangent's sum is shifted until the figure has the value that was drawn for the tangent. The
path follows as the normal distribution given the sums does, so every other sum stays as it was.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from protovar_jax.forecasts.scenarios.conversion import Condition
from protovar_jax.forecasts.scenarios.linear_system import System
from protovar_jax.forecasts.scenarios.tangents import Tangent
from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.links import Links

_STEPS, _NAMED = 40, 3
# On a gauge's own scale, which is percentage points or logs.
_MET, _MISSED = 1e-11, 1e-7

Paths = Float[np.ndarray, "draws rows series"]


class Steering:
    """The curved conditions of one scenario.

    Attributes:
        sums: the numbers of the system's sums that can be shifted.
        misses: for each condition that some paths still miss, how far each of them does, in the
            units in which it was stated.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        system: System,
        links: Links,
        summed: Mapping[str, Aggregation],
    ) -> None:
        curved = [each for each in conditions if each.restatement.tangent]
        self._links, self._summed, self._names = links, summed, [each.name for each in curved]
        self._tangents = [x for each in curved if (x := each.restatement.tangent)]
        self._limits = np.reshape(
            [(x.gauge.lower, x.gauge.upper) for x in self._tangents], (-1, 2)
        ).T
        rows = [[each.terms.get(cell, 0.0) for cell in system.cells] for each in curved]
        sizes = np.linalg.norm(system.basis, axis=0)
        sizes[sizes == 0] = 1
        terms = np.reshape(rows, (len(curved), len(sizes)))
        weights = np.linalg.lstsq((system.basis / sizes).T, (terms / sizes).T)[0].T
        self._slopes = weights * np.array([each.restatement.factor for each in curved])[:, None]
        self._offsets = np.array([each.restatement.offset for each in curved])
        # A condition that the others imply has no sum of its own, and can only be checked.
        own = np.abs(weights) > 1e-8 * np.abs(weights).max(axis=1, keepdims=True)
        self._steered = np.flatnonzero(own.sum(axis=1) == 1)
        self.sums, self._slots = np.unique(own[self._steered].argmax(axis=1), return_inverse=True)
        self.misses: dict[str, list[float]] = {}
        self._free: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._tangents)

    def forget(self) -> None:
        """Drop what was noted of the paths so far."""
        self.misses, self._free = {}, []

    def note_free(self, paths: Paths, first: int) -> None:
        """Keep the figures of paths without the conditions, which a tangent would misplace."""
        with np.errstate(all="ignore"):
            self._free.append(self._values(paths, first))

    def free_figures(self, tangent: Tangent) -> Float[np.ndarray, " draws"]:
        place = [*map(id, self._tangents)].index(id(tangent))
        assert tangent.gauge.figure is not None
        return tangent.gauge.figure(np.concatenate(self._free)[:, place])

    def shifts(
        self,
        sums: Float[np.ndarray, "draws sums"],
        paths_at: Callable[[Float[np.ndarray, "draws shifted"]], Paths],
        first: int,
    ) -> Float[np.ndarray, "draws shifted"]:
        """``paths_at`` gives the latent paths from the row ``first`` on, after shifts of ``sums``.

        They are NaN where a shift is too large to take. That draw keeps its path, and its miss is noted.
        """
        return self._shifts(sums @ self._slopes.T + self._offsets, paths_at, first)

    def shifts_back(
        self,
        before: Paths,
        paths_at: Callable[[Float[np.ndarray, "draws shifted"]], Paths],
        first: int,
    ) -> Float[np.ndarray, "draws shifted"]:
        """The same for paths that have been moved along the tangents, from where they were."""
        with np.errstate(all="ignore"):
            return self._shifts(self._values(before, first), paths_at, first)

    def _shifts(
        self,
        aims: Float[np.ndarray, "draws conditions"],
        paths_at: Callable[[Float[np.ndarray, "draws shifted"]], Paths],
        first: int,
    ) -> Float[np.ndarray, "draws shifted"]:
        shifts, steered, slots = np.zeros((len(aims), len(self.sums))), self._steered, self._slots
        slopes, active = self._slopes[steered, self.sums[slots]], np.zeros(aims.shape, bool)
        with np.errstate(all="ignore"):
            unsteered = values = self._values(paths_at(shifts), first)
            for _ in range(_STEPS):
                active |= self._amiss(values, aims, _MET)
                gaps = np.where(active, aims - values, 0)[:, steered]
                if not (np.abs(gaps) > _MET).any():
                    break
                # Conditions that share a sum ask for the same shift.
                step = np.zeros_like(shifts)
                draws, which = np.nonzero(gaps)
                step[draws, slots[which]] = gaps[draws, which] / slopes[which]
                shifts += step
                values = self._values(paths_at(shifts), first)
            failed = self._amiss(values, aims, _MISSED)[:, steered].any(axis=1)
            shifts[failed], values[failed] = 0, unsteered[failed]
            self._note(values, aims, np.isfinite(paths_at(shifts)).all(axis=(1, 2)))
        return shifts

    def describe_misses(self) -> str:
        worst = sorted(self.misses.items(), key=lambda item: -max(item[1]))[:_NAMED]
        parts = [f"{len(gaps)} paths miss {name}, by up to {max(gaps):.2g}" for name, gaps in worst]
        return (
            f"{len(self.misses)} conditions are not linear in the fitted series, and could not be met "
            f"in every path: {'; '.join(parts)}. State them for single periods, or drop those that "
            "others imply."
        )

    def _amiss(
        self,
        values: Float[np.ndarray, "draws conditions"],
        aims: Float[np.ndarray, "draws conditions"],
        slack: float,
    ) -> Bool[np.ndarray, "draws conditions"]:
        """Where a figure and its tangent are not on the same side of the limits, or there is none."""
        lower, upper = self._limits
        inside = [(x >= lower - slack) & (x <= upper + slack) for x in (values, aims)]
        return ((inside[0] != inside[1]) | (lower == upper) | np.isnan(values)) & ~(
            np.abs(values - aims) <= slack
        )

    def _note(self, values: np.ndarray, aims: np.ndarray, has_path: np.ndarray) -> None:
        for draw, i in np.argwhere(self._amiss(values, aims, _MISSED) & has_path[:, None]):
            figure, limits = self._tangents[i].gauge.figure, self._limits[:, i]
            assert figure is not None
            gaps = np.abs(figure(limits[np.isfinite(limits)]) - figure(values[draw, i]))
            self.misses.setdefault(self._names[i], []).append(
                np.nan_to_num(gaps.min(), nan=math.inf)
            )

    def _values(self, paths: Paths, first: int) -> Float[np.ndarray, "draws conditions"]:
        """Those of the gauges."""
        by_series: dict[int, list[Tangent]] = {}
        for tangent in self._tangents:
            by_series.setdefault(id(tangent.path), []).append(tangent)
        found: dict[int, np.ndarray] = {}
        for own in by_series.values():
            series = own[0].gauge.series
            start = series.start(min(each.gauge.periods.min() for each in own))
            periods = np.unique(np.concatenate([each.periods for each in own]))
            values = np.tile(own[0].path[start:], (len(paths), 1))
            values[:, periods - start] = self._as_recorded(series.name, paths, first, periods)
            levels = series.levels(values, start)
            found |= {id(each): each.gauge.of(levels, start) for each in own}
        return np.stack([found[id(each)] for each in self._tangents], axis=1)

    def _as_recorded(
        self, name: str, paths: Paths, first: int, periods: np.ndarray
    ) -> Float[np.ndarray, "draws periods"]:
        latent, rows = paths[..., list(self._links).index(name)], periods
        if own := self._summed.get(name):
            latent, rows = own.rolling(latent), own.row_of(periods)
        return self._links[name].observe(latent[:, rows - first], rows)
