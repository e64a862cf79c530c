"""The data as the sampler sees them: every cell is an interval for its latent value."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


class Panel(eqx.Module):
    """Observed cells, the bounds of the latent ones, and index tables built once.

    Latent cells are kept in time order, and by series within a period. Build one with
    ``Panel.from_intervals``.
    """

    observed: Float[Array, "series periods"]
    """Zero where the cell is latent."""
    lower: Float[Array, " cells"]
    upper: Float[Array, " cells"]
    cell_period: Int[Array, " cells"]
    cell_series: Int[Array, " cells"]
    pair_index: Int[Array, "cells band"]
    """For cell a and cell a + j, their row in the table of (series, periods apart, series)."""
    binary_cells: Int[Array, "binary periods"]
    """The cells of each binary series, all of which are latent."""
    lags: int = eqx.field(static=True)
    binary: tuple[int, ...] = eqx.field(static=True)
    """The series whose innovation variance is one."""
    latent_series: tuple[int, ...] = eqx.field(static=True)
    length: Int[Array, ""] | None = None
    """In a padded panel, how many periods are real. See ``gibbs.padding``."""

    @classmethod
    def from_intervals(
        cls,
        lower: Float[ArrayLike, "periods series"],
        upper: Float[ArrayLike, "periods series"],
        lags: int,
        binary: Sequence[int] = (),
    ) -> Self:
        """Index a panel of intervals. The pattern sets array shapes, so call it outside ``jit``.

        A point is an observed value, the whole line a missing one, and a half-line a binary or
        censored one. The series numbered in ``binary`` may only have bounds of zero or infinity.
        """
        return jax.tree.map(jnp.asarray, cls(**index_intervals(lower, upper, lags, binary)))

    @property
    def n_series(self) -> int:
        return self.observed.shape[-2]

    @property
    def n_periods(self) -> int:
        """All rows, the first ``lags`` included."""
        return self.observed.shape[-1]

    @property
    def n_cells(self) -> int:
        return self.lower.shape[-1]

    @property
    def real_periods(self) -> Int[Array, ""] | int:
        return self.n_periods if self.length is None else self.length

    def by_row(self, real: Array, padding: float) -> Array:
        """``real`` in the periods after the first ``lags``, but ``padding`` in those that pad."""
        if self.length is None:
            return real
        counted = jnp.arange(self.lags, self.n_periods) < self.length
        return jnp.where(jnp.broadcast_to(counted, real.shape), real, padding)

    def by_cell(self, real: Array, padding: float) -> Array:
        """``real`` for the latent cells, but ``padding`` for those that pad."""
        if self.length is None:
            return real
        return jnp.where(self.cell_period < self.length, real, padding)

    def complete(self, latent: Float[Array, " cells"]) -> Float[Array, "series periods"]:
        """The panel with its latent cells filled in."""
        cells = self.observed.at[self.cell_series, self.cell_period]
        return cells.set(latent, unique_indices=True, mode="drop")


def index_intervals(
    lower: ArrayLike, upper: ArrayLike, lags: int, binary: Sequence[int], slots: Sequence[int] = ()
) -> dict[str, Any]:
    """The fields of a ``Panel`` as NumPy arrays. The series in ``slots`` count as latent in any case."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    _check(lower, upper, lags, binary)
    latent = lower < upper
    period, series = np.nonzero(latent)
    latent_series = np.union1d(series, np.array(slots, int))
    slot = np.searchsorted(latent_series, series)

    cells = np.arange(len(period))
    reach = np.searchsorted(period, period + lags, side="right") - cells
    partner = cells[:, None] + np.arange(reach.max(initial=1))
    coupled = partner < (cells + reach)[:, None]
    partner = np.where(coupled, partner, 0)
    apart = period[partner] - period[:, None]
    index = (slot[:, None] * (lags + 1) + apart) * len(latent_series) + slot[partner]
    binary_cells = np.array([cells[series == i] for i in sorted(binary)], np.int32)
    return {
        "observed": np.ascontiguousarray(np.where(latent, 0, lower).T),
        "lower": lower[latent],
        "upper": upper[latent],
        "cell_period": period.astype(np.int32),
        "cell_series": series.astype(np.int32),
        "pair_index": np.where(coupled, index, uncoupled(len(latent_series), lags)).astype(
            np.int32
        ),
        "binary_cells": binary_cells.reshape(len(binary), len(lower)),
        "lags": int(lags),
        "binary": tuple(sorted(int(i) for i in binary)),
        "latent_series": tuple(latent_series.tolist()),
    }


def uncoupled(latent_series: int, lags: int) -> int:
    """The ``pair_index`` of two cells that share no equation."""
    return latent_series**2 * (lags + 1)


def regressors(
    values: Float[Array, "series periods"], lags: int
) -> Float[Array, "regressors rows"]:
    """X', with a column for each period after the first ``lags``: lag 1, lag 2, ..., then a one."""
    periods = values.shape[1]
    lagged = [values[:, lags - lag : periods - lag] for lag in range(1, lags + 1)]
    return jnp.concatenate([*lagged, jnp.ones((1, periods - lags), values.dtype)])


def predictions(
    values: Float[Array, "series periods"], coefficients: Float[Array, "equations regressors"]
) -> Float[Array, "equations rows"]:
    """The conditional mean of each period after the first ``lags``, without forming X."""
    n, periods = values.shape
    lags = (coefficients.shape[1] - 1) // n
    terms = (coefficients[:, :-1].reshape(-1, n) @ values).reshape(-1, lags, periods)
    shifted = (terms[:, lag - 1, lags - lag : periods - lag] for lag in range(1, lags + 1))
    return sum(shifted, coefficients[:, -1:])


def residuals(
    values: Float[Array, "series periods"], coefficients: Float[Array, "series regressors"]
) -> Float[Array, "series rows"]:
    """The innovations ε of each period after the first ``lags``."""
    predicted = predictions(values, coefficients)
    return values[:, -predicted.shape[1] :] - predicted


def _check(lower: np.ndarray, upper: np.ndarray, lags: int, binary: Sequence[int]) -> None:
    if lower.ndim != 2 or lower.shape != upper.shape:
        raise ValueError(
            f"lower and upper must both be (periods, series); got {lower.shape} and {upper.shape}."
        )
    if not 1 <= lags < len(lower):
        raise ValueError(f"lags={lags}: use at least 1, and fewer than the {len(lower)} periods.")
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        period, series = np.argwhere(empty)[0]
        raise ValueError(
            f"Series {series} has the empty interval [{lower[period, series]}, "
            f"{upper[period, series]}] in period {period}. A missing cell is (-inf, inf), not NaN."
        )
    if len(set(binary)) < len(binary) or not all(0 <= i < lower.shape[1] for i in binary):
        raise ValueError(f"binary={binary}: give distinct column numbers below {lower.shape[1]}.")
    for series in binary:
        bounds = np.stack([lower[:, series], upper[:, series]])
        if (np.isfinite(bounds) & (bounds != 0)).any() or (bounds[0] == bounds[1]).any():
            raise ValueError(
                f"Series {series} is binary, so each of its cells must be (0, inf), (-inf, 0) or "
                "(-inf, inf)."
            )
