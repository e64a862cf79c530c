"""The unknown cells at the end of the sample, which a scenario may move along with the future."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from protovar_jax.model import links
from protovar_jax.posterior import recursion
from protovar_jax.posterior.posterior import Batch, Posterior

# A condition may lie so many rows before the end of the sample, and moves so many before itself.
FURTHEST_BACK, _BEFORE = 36, 24


class Normal(NamedTuple):
    """The batch's values are ``mean`` plus the window's directions times ``root`` times noise."""

    mean: Float[np.ndarray, "draws periods series"]
    root: Float[np.ndarray, "draws directions directions"]


class Window:
    """The missing cells from a row on, and the ways in which tied cells can move and keep their sums.

    Any other latent cell, such as that of a recorded recession, stays as it was drawn.

    Attributes:
        first: the first row that moves.
        directions: over the rows from ``lags`` before that one.
    """

    def __init__(self, posterior: Posterior, earliest: int) -> None:
        model, data = posterior.model, posterior.data
        self._lags, self._names = model.lags, posterior.series
        self.first = max(earliest - _BEFORE, model.lags)
        self._start, found = self.first - model.lags, []
        shape = (len(data) - self._start + 1, len(self._names))
        for series, column in enumerate(links.columns(model, data)):
            own = (
                np.zeros((len(data), 3)) if column.directions is None else column.directions.copy()
            )
            own[np.isinf(column.lower) & np.isinf(column.upper)] = (0, 1, 0)
            for row in range(self.first, len(data)):
                if own[row].any() and not (row == self.first and own[row, 0]):
                    found.append(np.zeros(shape))
                    found[-1][row - 1 - self._start : row + 2 - self._start, series] = own[row]
        self.directions = np.reshape(found, (-1, *shape))[:, :-1]

    def moves(self, cells: list[tuple[str, int]]) -> Float[np.ndarray, "cells directions"]:
        """How each direction moves each cell. It moves none outside the window."""
        result = np.zeros((len(cells), len(self.directions)))
        for i, (name, row) in enumerate(cells):
            if 0 <= row - self._start < self.directions.shape[1]:
                result[i] = self.directions[:, row - self._start, self._names.index(name)]
        return result

    def normal(self, batch: Batch) -> Normal:
        """Given each draw of all else. The batch has at least the window's rows, through the last."""
        return self.given(batch)(batch)

    def given(self, batch: Batch) -> Callable[[Batch], Normal]:
        """``normal`` for any values and exogenous series, under this batch's parameters."""
        (count, periods, _), lags, draws = self.directions.shape, self._lags, len(batch.values)
        if not count:
            return lambda other: Normal(other.values, np.zeros((draws, 0, 0)))
        polynomial = recursion.whitened_polynomial(batch)
        scale = batch.outlier_scale[:, lags - periods :] ** -0.5
        moved = np.flatnonzero(self.directions.any(axis=(0, 1)))
        lagged = [self.directions[:, lags - lag : periods - lag, moved] for lag in range(lags + 1)]
        weights = polynomial[:, : lags + 1, moved].reshape(draws, -1, polynomial.shape[3])
        loadings = np.dstack(lagged).reshape(count * (periods - lags), -1) @ weights
        loadings = loadings.reshape(draws, count, periods - lags, -1)
        loadings = recursion.weighted(batch, loadings, scale[:, None])
        loadings = loadings.reshape(draws, count, -1)
        root = np.linalg.inv(np.linalg.cholesky(loadings @ loadings.mT)).mT
        gain = root.mT @ loadings

        def normal(other: Batch) -> Normal:
            own = other._replace(
                values=other.values[:, -periods:], exogenous=other.exogenous[-periods:]
            )
            errors = (recursion.innovations(own, lags) * scale) @ polynomial[:, 0]
            pull = gain @ errors.reshape(draws, -1, 1)
            return Normal(self.values(Normal(other.values, root), -pull[..., 0]), root)

        return normal

    def values(
        self, normal: Normal, noise: Float[np.ndarray, "draws directions"]
    ) -> Float[np.ndarray, "draws periods series"]:
        values, steps = normal.mean.copy(), (normal.root @ noise[..., None])[..., 0]
        values[:, -self.directions.shape[1] :] += np.tensordot(steps, self.directions, 1)
        return values

    def responses(
        self, batch: Batch, normal: Normal, horizon: int
    ) -> Float[np.ndarray, "draws horizon series directions"]:
        """Those of the future to the noise."""
        history = self.directions[:, -self._lags :].transpose(1, 2, 0) @ normal.root[:, None]
        inputs = np.zeros((len(history), horizon, *history.shape[2:]))
        return recursion.propagate(batch.coefficients, inputs, history)
