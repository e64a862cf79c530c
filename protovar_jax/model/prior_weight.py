"""Warn when the covariance's prior would outweigh the data, as it does for series in levels."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from protovar_jax.alerts import DataWarning
from protovar_jax.model import links
from protovar_jax.model.model import Model, probit_series

_MOST_NAMED = 8


def warn_of_prior_weight(model: Model, table: pd.DataFrame, stacklevel: int = 4) -> None:
    """The prior adds one to each standardised series' sum of squared innovations.

    It outweighs the data where that sum is less than one. The series' own autoregression estimates
    the sum.
    """
    if model.volatility.prior_in_force(model.prior).covariance_scale == "data":
        return
    lower, upper = links.standardised_intervals(model, table)
    known = np.isfinite(lower) & np.isfinite(upper) & ~links.tied_cells(model, table)
    values = (np.where(known, lower, np.nan) + np.where(known, upper, np.nan)) / 2
    for series, pattern in links.rough_patterns(model, table).items():
        values[:, series] -= np.resize(pattern, len(values))
    factors = {
        name: np.sqrt(1 + 1 / max(squares, 1e-12))
        for name, column in zip(table, values.T, strict=False)
        if name not in probit_series(model) and (squares := _squares(column, model.lags)) < 1
    }
    if not factors:
        return
    worst = sorted(factors, key=factors.__getitem__, reverse=True)
    named = ", ".join(worst[:_MOST_NAMED]) + " and others" * (len(worst) > _MOST_NAMED)
    remedy = "prior='levels'" if model.prior == Model().prior else "Prior(covariance_scale='data')"
    warnings.warn(
        f"The prior outweighs the data for the variance of {named}, as it does for smooth series in "
        f"levels. It makes the innovations of {worst[0]} about {factors[worst[0]]:.1f} times too "
        f"large, and its bands too wide. Use {remedy} (--prior levels).",
        DataWarning,
        stacklevel=stacklevel,
    )


def _squares(column: Float[np.ndarray, " periods"], lags: int) -> float:
    """NaN if too few periods are recorded to tell."""
    windows = sliding_window_view(column, lags + 1)
    windows = windows[np.isfinite(windows).all(axis=1)]
    if len(windows) < 2 * (lags + 1):
        return np.nan
    regressors = np.c_[windows[:, :-1], np.ones(len(windows))]
    residuals = windows[:, -1] - regressors @ np.linalg.lstsq(regressors, windows[:, -1])[0]
    # Each recorded period has an innovation, even where a gap among its lags hides it here.
    periods = np.isfinite(column[lags:]).sum()
    return float(residuals @ residuals * periods / (len(windows) - lags - 1))
