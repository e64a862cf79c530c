"""The VAR's recursion, for a batch of a posterior's draws."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.gibbs.recursion import (
    FutureScales,
    draw_scales,
    forecast_variance,
    impulse,
    loadings,
    propagate,
    simulate,
    variance_ahead,
)
from protovar_jax.model.model import Model
from protovar_jax.model.volatility import dated_volatility
from protovar_jax.posterior.batches import Batch
from protovar_jax.runtime import double_precision

__all__ = [
    "Coefficients",
    "FutureScales",
    "coloured",
    "forecast_variance",
    "impulse",
    "innovations",
    "loadings",
    "propagate",
    "scales_after",
    "simulate",
    "variance_ahead",
    "weighted",
    "whitened_polynomial",
    "whitened_responses",
    "whitened_variance",
]

Coefficients = Float[np.ndarray, "draws series regressors"]


def whitened_responses(
    batch: Batch, columns: list[int], steps: int
) -> Float[np.ndarray, "draws steps chosen series"]:
    """The chosen series' responses to each of n uncorrelated unit shocks."""
    rows = loadings(batch.coefficients, columns, steps)[..., : batch.covariance.shape[1]]
    return rows @ np.linalg.cholesky(batch.covariance)[:, None]


def whitened_variance(
    batch: Batch,
    responses: Float[np.ndarray, "draws steps chosen series"],
    scales: Float[np.ndarray, "draws steps #series"],
) -> Float[np.ndarray, "draws steps chosen"]:
    """The variance 1, 2, ... periods on, from ``whitened_responses`` and the future's factors."""
    if scales.shape[-1] == 1:
        return forecast_variance(responses, scales[..., 0])
    root = np.linalg.cholesky(batch.covariance)
    return np.asarray(variance_ahead(responses @ np.linalg.inv(root)[:, None], root, scales))


def coloured(
    batch: Batch,
    shocks: Float[np.ndarray, "draws steps series"],
    scales: Float[np.ndarray, "draws steps #series"],
) -> Float[np.ndarray, "draws steps series"]:
    """Innovations, from standard normal shocks and the factors on Σ."""
    return shocks @ np.linalg.cholesky(batch.covariance).mT * np.sqrt(scales)


def weighted(batch: Batch, white: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Errors or loadings that Σ has whitened, as their own periods' covariances would whiten them.

    Both arrays have draws first and series last. ``weights`` are the factors to the power -½.
    """
    if weights.shape[-1] == 1:
        return np.asarray(white * weights)
    root = np.linalg.cholesky(batch.covariance)
    plain = (white.reshape(len(root), -1, root.shape[1]) @ root.mT).reshape(white.shape) * weights
    return (plain.reshape(len(root), -1, root.shape[1]) @ np.linalg.inv(root).mT).reshape(
        plain.shape
    )


def scales_after(
    rng: np.random.Generator, model: Model, index: pd.Index, batch: Batch, horizon: int
) -> FutureScales:
    """A draw of the future's factors on Σ, given the sample alone."""
    process = dated_volatility(model, index)
    # A user's own process may well answer with JAX's arrays.
    with double_precision():
        trend = process.trend(batch.volatility, len(index), horizon)
        return jax.tree.map(np.array, draw_scales(rng, process, batch.volatility, trend))


def innovations(batch: Batch, lags: int) -> Float[np.ndarray, "draws rows series"]:
    """ε_t for each period after the first ``lags``."""
    _, periods, n = batch.values.shape
    errors = batch.values[:, lags:] - batch.coefficients[:, None, :, -1]
    errors -= batch.effect(batch.exogenous[lags:])
    for lag in range(1, lags + 1):
        block = batch.coefficients[:, :, (lag - 1) * n : lag * n]
        errors -= batch.values[:, lags - lag : periods - lag] @ block.mT
    return errors


def whitened_polynomial(batch: Batch) -> Float[np.ndarray, "draws lags+2 variable equation"]:
    """The weights of the values, by lag, in uncorrelated innovations of variance one.

    The last lag is all zeros, and stands for those that are out of reach.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(batch.covariance))
    stacked = np.dstack([whitener, -whitener @ batch.coefficients[..., :-1], 0 * whitener])
    return stacked.mT.reshape(len(whitener), -1, *whitener.shape[1:])
