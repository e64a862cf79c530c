"""The VAR's recursion, for a batch of draws at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.gibbs.volatility import Trend
from protovar_jax.model.model import Model
from protovar_jax.model.volatility import dated_volatility
from protovar_jax.posterior.batches import Batch

Coefficients = Float[np.ndarray, "draws series regressors"]


def propagate(
    coefficients: Coefficients,
    inputs: Float[np.ndarray, "draws horizon series paths"],
    history: Float[np.ndarray, "draws lags series paths"] | None = None,
) -> Float[np.ndarray, "draws horizon series paths"]:
    """y_t = A₁ y_{t-1} + ... + A_P y_{t-P} + input_t, from zeros unless there is a history.

    This is forward substitution in the paper's M, the block-banded root of the paths' precision.
    """
    draws, horizon, n, paths = inputs.shape
    lags = (coefficients.shape[2] - 1) // n
    oldest_first = (
        coefficients[..., :-1].reshape(draws, n, lags, n)[:, :, ::-1].reshape(draws, n, -1)
    )
    values = np.concatenate(
        [np.zeros((draws, lags, n, paths)) if history is None else history, inputs], 1
    )
    for t in range(horizon):
        values[:, lags + t] += oldest_first @ values[:, t : t + lags].reshape(draws, -1, paths)
    return values[:, lags:]


def simulate(
    coefficients: Coefficients,
    history: Float[np.ndarray, "draws lags series"],
    errors: Float[np.ndarray, "draws horizon series"],
) -> Float[np.ndarray, "draws horizon series"]:
    """The path that follows ``history`` under the given innovations, intercept included."""
    inputs = errors + coefficients[:, None, :, -1]
    return propagate(coefficients, inputs[..., None], history[..., None])[..., 0]


def impulse(
    coefficients: Coefficients, impact: Float[np.ndarray, "draws series paths"], horizon: int
) -> Float[np.ndarray, "draws horizon+1 series paths"]:
    """Ψ_h times the impact, for h from 0 to ``horizon``."""
    return propagate(coefficients, np.pad(impact[:, None], ((0, 0), (0, horizon), (0, 0), (0, 0))))


def loadings(
    coefficients: Coefficients, columns: list[int], steps: int
) -> Float[np.ndarray, "draws steps chosen regressors"]:
    """The mean of chosen series h = 0, 1, ... periods on, as a function of [y_t, y_{t-1}, ..., 1].

    Its first n entries are those series' rows of Ψ_h.
    """
    draws, n, size = coefficients.shape
    rows = np.zeros((draws, steps, len(columns), size))
    rows[:, 0, np.arange(len(columns)), columns] = 1
    for h in range(1, steps):
        rows[:, h] = rows[:, h - 1, :, :n] @ coefficients
        rows[:, h, :, : size - 1 - n] += rows[:, h - 1, :, n:-1]
        rows[:, h, :, -1] += rows[:, h - 1, :, -1]
    return rows


def whitened_responses(
    batch: Batch, columns: list[int], steps: int
) -> Float[np.ndarray, "draws steps chosen series"]:
    """The chosen series' responses to each of n uncorrelated unit shocks."""
    rows = loadings(batch.coefficients, columns, steps)[..., : batch.covariance.shape[1]]
    return rows @ np.linalg.cholesky(batch.covariance)[:, None]


def forecast_variance(
    responses: Float[np.ndarray, "draws steps chosen series"],
    scales: Float[np.ndarray, "draws steps"],
) -> Float[np.ndarray, "draws steps chosen"]:
    """The variance 1, 2, ... periods on, given each future period's factor on Σ."""
    squares, steps = (responses**2).sum(axis=-1), scales.shape[1]
    variance = np.zeros_like(squares)
    for t in range(steps):
        variance[:, t:] += scales[:, t, None, None] * squares[:, : steps - t]
    return variance


class FutureScales(NamedTuple):
    """What makes up the factors on Σ of future periods."""

    trend: Trend
    noise: Float[np.ndarray, "draws horizon"]
    """The standard normal shocks to the trend."""
    jumps: Float[np.ndarray, "draws horizon"]

    def scales(self) -> Float[np.ndarray, "draws horizon"]:
        wandering = self.noise * self.trend.deviation[:, None]
        for t in range(1, wandering.shape[1]):
            wandering[:, t] += self.trend.persistence * wandering[:, t - 1]
        return self.jumps * np.exp(self.trend.level + wandering)


def scales_after(
    rng: np.random.Generator, model: Model, index: pd.Index, batch: Batch, horizon: int
) -> FutureScales:
    """A draw of them, given the sample alone."""
    process = dated_volatility(model, index)
    jumps = process.draw_jumps(rng, batch.volatility, horizon)
    noise = rng.normal(size=jumps.shape) if process.wanders else np.zeros_like(jumps)
    return FutureScales(process.trend(batch.volatility, len(index), horizon), noise, jumps)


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
