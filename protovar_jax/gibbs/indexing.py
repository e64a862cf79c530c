"""The fields of a ``Panel``, checked and built once in NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

# A series that its own lags predict exactly must not give a prior of no width.
_LEAST_SCALE = 1e-3


def index_intervals(
    lower: ArrayLike,
    upper: ArrayLike,
    lags: int,
    binary: Sequence[int],
    levels: Mapping[int, int] | None = None,
    exogenous: ArrayLike | None = None,
    ties: Mapping[int, ArrayLike] | None = None,
    innovation_scale: Mapping[int, float] | None = None,
    standardised_by: ArrayLike | None = None,
    seasons: Mapping[int, ArrayLike] | None = None,
    slots: Sequence[int] = (),
) -> dict[str, Any]:
    """The fields of a ``Panel`` as NumPy arrays. The series in ``slots`` count as latent in any case."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    ordinal = dict(levels or {})
    binary = sorted([*binary, *ordinal])
    _check(lower, upper, lags, binary, ordinal)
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
    binary_cells = np.array([cells[series == i] for i in binary], np.int32)
    seasonal, rough = _seasonal(seasons or {}, lower, upper, binary)
    low, high = lower - rough, upper - rough
    if seasonal:
        seasonal["first_level"] = np.where(latent, 0, low)[:lags].mean(axis=0)
    scales = [
        1.0 if i in binary else own_innovation_scale(low[:, i], high[:, i], lags)
        for i in range(lower.shape[1])
    ]
    scales = [(innovation_scale or {}).get(i, scale) for i, scale in enumerate(scales)]
    optional = _tied(ties or {}, latent) | seasonal
    return optional | {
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
        "binary": tuple(map(int, binary)),
        "latent_series": tuple(latent_series.tolist()),
        "exogenous": None if exogenous is None else _by_regressor(exogenous, len(lower)),
        "innovation_scale": np.array(scales),
        "standardised_by": None if standardised_by is None else np.asarray(standardised_by, float),
        "cut_series": tuple(int(i) for i in binary for _ in range(ordinal.get(i, 2) - 2)),
        "bounded": bool((latent & np.isfinite(lower) & np.isfinite(upper)).any()),
    }


def uncoupled(latent_series: int, lags: int) -> int:
    """The ``pair_index`` of two cells that share no equation."""
    return latent_series**2 * (lags + 1)


def _tied(ties: Mapping[int, ArrayLike], latent: np.ndarray) -> dict[str, np.ndarray]:
    for series, given in ties.items():
        rows = np.asarray(given, float)
        if rows.shape != (len(latent), 3) or not 0 <= series < latent.shape[1]:
            raise ValueError(
                f"ties must map column numbers to arrays of ({len(latent)} periods, 3)."
            )
        closed = np.r_[True, latent[:, series], True]
        if rows[np.lib.stride_tricks.sliding_window_view(closed, 3)].any():
            raise ValueError(
                f"The ties of series {series} move a cell that is no point, or lies outside the panel."
            )
    if not ties:
        return {}
    directions = np.array(list(ties.values()), float).T
    return {"tied_series": np.array(list(ties), np.int32), "tied_directions": directions.copy()}


def _seasonal(
    seasons: Mapping[int, ArrayLike], lower: np.ndarray, upper: np.ndarray, binary: Sequence[int]
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "periods series"]]:
    """The fields for seasons, and what the first guesses add to each cell."""
    added = np.zeros(lower.shape)
    if not seasons:
        return {}, added
    guesses = [np.asarray(guess, float) for guess in seasons.values()]
    walled = ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).any(axis=0)
    for series, guess in zip(seasons, guesses, strict=True):
        usable = guess.shape == (guesses[0].size,) and guess.size > 1 and np.isfinite(guess).all()
        if not usable or not 0 <= series < lower.shape[1]:
            raise ValueError(
                "seasons must map column numbers to finite patterns of one length, at least 2."
            )
        if walled[series] or series in binary:
            raise ValueError(
                f"Series {series} has seasons, so each of its cells must be a point or missing."
            )
    columns = np.array(list(seasons), np.int32)
    rough = np.array([guess - guess.mean() for guess in guesses])
    added[:, columns] = rough.T[np.arange(len(added)) % rough.shape[1]]
    return {"seasonal_series": columns, "rough_pattern": rough}, added


def own_innovation_scale(
    lower: Float[np.ndarray, " periods"], upper: Float[np.ndarray, " periods"], lags: int
) -> float:
    """The residual deviation of a series' own autoregression, with each cell at its middle or wall."""
    low, high = (np.where(np.isfinite(bound), bound, np.nan) for bound in (lower, upper))
    values = (np.fmin(low, high) + np.fmax(low, high)) / 2
    rows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 2 * (lags + 1):
        return 1.0
    design = np.c_[rows[:, :-1], np.ones(len(rows))]
    errors = rows[:, -1] - design @ np.linalg.lstsq(design, rows[:, -1])[0]
    return max(float(errors @ errors / (len(rows) - lags - 1)) ** 0.5, _LEAST_SCALE)


def _by_regressor(exogenous: ArrayLike, periods: int) -> Float[np.ndarray, "exogenous periods"]:
    values = np.asarray(exogenous, float)
    if values.ndim != 2 or len(values) != periods or not np.isfinite(values).all():
        raise ValueError(f"exogenous must be finite, and ({periods} periods, regressors).")
    return np.ascontiguousarray(values.T)


def _check(
    lower: np.ndarray,
    upper: np.ndarray,
    lags: int,
    binary: Sequence[int],
    levels: Mapping[int, int],
) -> None:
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
        cuts = range(levels.get(series, 2) - 1)
        if not np.isin(bounds, [-np.inf, *cuts, np.inf]).all() or (bounds[0] == bounds[1]).any():
            raise ValueError(
                f"Series {series} is ordinal, so each of its cells must span some of the cut "
                f"numbers -inf, 0, ..., {len(cuts) - 1}, inf."
                if series in levels
                else f"Series {series} is binary, so each of its cells must be (0, inf), (-inf, 0) "
                "or (-inf, inf)."
            )
