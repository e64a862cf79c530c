"""The recent rows as a normal distribution, given one draw of everything else.

The unknown cells have a dense precision. What is wanted of it is the distribution of a few weighted
sums: the targets, the aggregated values that stay, and the values that are new.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from protovar_jax.forecasts.news.changes import Assumption, Change
from protovar_jax.model import links
from protovar_jax.model.model import Model
from protovar_jax.posterior.batches import Batch
from protovar_jax.posterior.recursion import innovations, weighted, whitened_polynomial


class Normal(NamedTuple):
    """That of the sums, given the fit's values of the known cells."""

    drawn: Float[np.ndarray, "draws sums"]
    """Their values in the draw itself."""
    mean: Float[np.ndarray, "draws sums"]
    covariance: Float[np.ndarray, "draws sums sums"]
    shifts: Float[np.ndarray, "draws sums replaced"]
    """What the new value of each known cell, and of each exogenous one, adds to the mean."""
    targets: int
    """How many of the first sums are wanted."""


class Window:
    """The ``rows``, of which the first ``lags`` are history.

    Attributes:
        replaced: the changes that give a known cell another value.
        exogenous: new values of exogenous series, whose shifts come after those.
        observed: the change behind each of the last sums. One for an aggregated series that is no
            point holds in each row of its period, and so comes several times.
        left_out: how many changes lie too far back.
        targets: the rows, of those asked for, in which the series' value is unknown or has changed.
    """

    def __init__(
        self,
        model: Model,
        old: pd.DataFrame,
        changes: list[Change],
        exogenous: list[Assumption],
        rows: range,
        name: str,
        wanted: Sequence[int],
    ) -> None:
        self.rows, self._lags = rows, model.lags
        self._names = [each for each in old if each not in model.exogenous]
        self.exogenous, self._regressors = exogenous, model.exogenous
        self._coarse, self._summed = links.aggregations(model, old), links.summed(model, old)
        unknown = self._unknown_before(model, old)
        self.replaced: list[Change] = []
        self.observed: list[Change] = []
        fresh, self.left_out = [], 0
        for change in changes:
            sums = self._sums_of(change)
            cell = (change.row - rows.start, self._names.index(change.name))
            if change.row < rows.start or sums is None:
                self.left_out += 1
            elif self._is_one_point(change) and not unknown[cell]:
                self.replaced.append(change)
            elif np.any(sums, axis=0)[: self._lags].any():
                self.left_out += 1
            else:
                self.observed += [change] * len(sums)
                fresh += sums
        unknown |= np.any([unknown, *fresh], axis=0)
        counted = {change[:2] for change in self.observed}
        kept = [
            self._sum(other, row)
            for other, own in self._summed.items()
            for row in own.ends(range(max(rows.start + self._lags, len(own.weights) - 1), len(old)))
            if (other, row) not in counted and np.isfinite(old[other].iloc[row])
        ]
        kept = [each for each in kept if each[unknown].any()]
        changed = {change.row for change in (*self.replaced, *self.observed) if change.name == name}
        reach = len(self._summed[name].weights) if name in self._summed else 1
        self.targets = [
            row
            for row in wanted
            if row + 1 - reach >= rows.start
            and (row >= len(old) or row in changed or np.isnan(old[name].iloc[row]))
        ]
        sums = [*(self._sum(name, row) for row in self.targets), *kept, *fresh]
        self._sums = np.reshape(sums, (len(sums), *unknown.shape))
        self._unknown = np.nonzero(unknown)

    @property
    def size(self) -> int:
        """How many numbers one draw takes."""
        return (len(self._unknown[0]) + len(self.replaced) + 1) * len(self.rows) * len(self._names)

    def _unknown_before(self, model: Model, old: pd.DataFrame) -> Bool[np.ndarray, "rows series"]:
        """Any other latent cell, such as that of a recorded recession, stays as it was drawn."""
        aggregated = np.isin(self._names, list(self._summed))
        cells = links.free_cells(model, old) | (links.tied_cells(model, old) & aggregated)
        unknown = np.ones((len(self.rows), len(self._names)), bool)
        unknown[: len(old) - self.rows.start] = cells[self.rows.start :]
        unknown[: self._lags] = False
        return unknown

    def _is_one_point(self, change: Change) -> bool:
        own = self._coarse.get(change.name)
        return change.lower == change.upper and (own is None or own.how == "last")

    def _sums_of(self, change: Change) -> list[np.ndarray] | None:
        own = self._coarse.get(change.name)
        rows = list(own.terms(change.row)) if own else [change.row]
        if rows[0] < self.rows.start:
            return None
        if change.lower == change.upper:
            return [self._sum(change.name, change.row)]
        return [self._weights(change.name, {row: 1.0}) for row in rows]

    def _sum(self, name: str, row: int) -> Float[np.ndarray, "rows series"]:
        own = self._summed.get(name)
        return self._weights(name, own.terms(row) if own else {row: 1.0})

    def _weights(self, name: str, terms: dict[int, float]) -> Float[np.ndarray, "rows series"]:
        """Rows before the window are fixed, and so is their part of a sum."""
        weights = np.zeros((len(self.rows), len(self._names)))
        for row, weight in terms.items():
            if row >= self.rows.start:
                weights[row - self.rows.start, self._names.index(name)] = weight
        return weights

    def normal(self, batch: Batch) -> Normal:
        """The batch has values and volatility for all of the rows."""
        draws, lags = len(batch.values), self._lags
        polynomial = whitened_polynomial(batch)
        scale = batch.outlier_scale**-0.5
        errors = ((innovations(batch, lags) * scale) @ polynomial[:, 0]).reshape(draws, 1, -1)

        def loadings(period: np.ndarray, series: np.ndarray) -> np.ndarray:
            lag = np.arange(lags, len(self.rows)) - period[:, None]
            chosen = polynomial[:, np.where((lag >= 0) & (lag <= lags), lag, -1), series[:, None]]
            return weighted(batch, chosen, scale[:, None]).reshape(
                draws, len(period), errors.shape[-1]
            )

        unknown, weights = (
            loadings(*self._unknown),
            self._sums[:, self._unknown[0], self._unknown[1]],
        )
        gain = np.linalg.solve(unknown @ unknown.mT, weights.T[None])
        pull = unknown.mT @ gain
        drawn = batch.values.reshape(draws, -1) @ self._sums.reshape(len(weights), -1).T

        cells = self.replaced
        period = np.array([change.row - self.rows.start for change in cells], int)
        series = np.array([self._names.index(change.name) for change in cells], int)
        steps = np.array([change.new for change in cells]) - batch.values[:, period, series]
        slopes = self._sums[:, period, series] - (loadings(period, series) @ pull).mT
        shifts = [slopes * steps[:, None]]
        # What an exogenous value adds to the equations, it takes from their errors.
        for name, rows, assumed, new in self.exogenous:
            moved = np.zeros((len(self.rows), batch.exogenous.shape[1]))
            moved[np.isin(self.rows, rows), self._regressors.index(name)] = new - assumed
            white = (batch.effect(moved[lags:]) * scale) @ polynomial[:, 0]
            shifts.append((white.reshape(draws, 1, -1) @ pull).mT)
        mean = drawn - (errors @ pull)[:, 0]
        return Normal(drawn, mean, weights @ gain, np.dstack(shifts), len(self.targets))
