"""What each draw makes of the sample: its errors, and the means to which it would settle."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.model.model import Model
from protovar_jax.posterior.batches import walk
from protovar_jax.posterior.roots import are_explosive


def residuals(
    model: Model, data: pd.DataFrame, draws: xr.Dataset, column: int, standardised: bool
) -> Float[np.ndarray, "chain draw rows"]:
    lags, result = model.lags, np.empty(draws["outlier_scale"].shape)
    for batch in walk(model, data, draws, slice(None), 100):
        periods, n = batch.values.shape[1:]
        terms = batch.values @ batch.coefficients[:, column, :-1].reshape(-1, lags, n).mT
        errors = batch.values[:, lags:, column] - batch.coefficients[:, column, -1:]
        errors -= batch.effect(batch.exogenous[lags:])[..., column]
        errors -= sum(terms[:, lags - lag : periods - lag, lag - 1] for lag in range(1, lags + 1))
        if standardised:
            factors = batch.outlier_scale.take(column, axis=2, mode="clip")
            errors /= np.sqrt(factors * batch.covariance[:, column, column, None])
        result[batch.where] = errors
    return result


def long_run(model: Model, data: pd.DataFrame, draws: xr.Dataset) -> xr.DataArray:
    result, typical = (
        np.empty(draws["intercept"].shape),
        data[list(model.exogenous)].mean().to_numpy(),
    )
    scale = data.iloc[:, : result.shape[2]].std().to_numpy()
    for batch in walk(model, data, draws, slice(0), 20):
        lagged = batch.coefficients[..., :-1]
        total = lagged.reshape(*lagged.shape[:2], model.lags, -1).sum(axis=2)
        constant = batch.coefficients[..., -1] + batch.adjusted().effect(typical[None])[:, 0]
        means = np.linalg.solve(np.eye(len(scale)) - total, constant[..., None])[..., 0]
        explosive = are_explosive(lagged * np.tile(scale, model.lags) / scale[:, None])
        result[batch.where] = np.where(explosive[:, None], np.nan, means)
    return draws["intercept"].copy(data=result).rename("long_run")
