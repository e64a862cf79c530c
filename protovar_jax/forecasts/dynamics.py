"""The VAR's recursion, for a batch of draws at once."""

import warnings
import weakref
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from protovar_jax.alerts import NumericalWarning
from protovar_jax.fitting.variants import dated_volatility
from protovar_jax.gibbs.volatility import Trend
from protovar_jax.posterior.posterior import Batch, Posterior, batches

Coefficients = Float[np.ndarray, "draws series regressors"]

# A draw that this many squarings leave open is settled by its eigenvalues.
_SQUARINGS = 16
# Beyond about 6,000 draws of 25 series at 6 lags, a spaced sample of the draws is checked.
_ROOT_BUDGET = 6000 * 150**3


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


def future_scales(
    rng: np.random.Generator, posterior: Posterior, batch: Batch, horizon: int
) -> FutureScales:
    """A draw of them, given the sample alone."""
    process = dated_volatility(posterior.model, posterior.data.index)
    jumps = process.draw_jumps(rng, batch.volatility, horizon)
    noise = rng.normal(size=jumps.shape) if process.wanders else np.zeros_like(jumps)
    return FutureScales(process.trend(batch.volatility, len(posterior.data), horizon), noise, jumps)


def innovations(batch: Batch, lags: int) -> Float[np.ndarray, "draws rows series"]:
    """ε_t for each period after the first ``lags``."""
    _, periods, n = batch.values.shape
    errors = batch.values[:, lags:] - batch.coefficients[:, None, :, -1]
    errors -= batch.effect(batch.exogenous[lags:])
    for lag in range(1, lags + 1):
        block = batch.coefficients[:, :, (lag - 1) * n : lag * n]
        errors -= batch.values[:, lags - lag : periods - lag] @ block.mT
    return errors


class Explosive(NamedTuple):
    """How many of the draws checked have a root on or outside the unit circle."""

    draws: int
    checked: int


_counted: weakref.WeakKeyDictionary[Posterior, Explosive] = weakref.WeakKeyDictionary()


def report_explosive(posterior: Posterior, stacklevel: int = 3) -> Explosive:
    """Count the explosive draws, once for each posterior, and warn if there are any."""
    if posterior not in _counted:
        _counted[posterior] = _count_explosive(posterior)
    count = _counted[posterior]
    if count.draws:
        warnings.warn(
            f"{count.draws} of the {count.checked} draws checked are explosive. They are kept, as "
            "the posterior does not exclude them. Series in levels often have a root just above "
            "one; at long horizons, read medians and bands, not means.",
            NumericalWarning,
            stacklevel=stacklevel,
        )
    return count


def _count_explosive(posterior: Posterior) -> Explosive:
    lags, scale = posterior.model.lags, posterior.data[posterior.series].std().to_numpy()
    n, size = len(scale), len(scale) * lags
    stride = -(-int(np.prod(posterior.shape)) * size**3 // _ROOT_BUDGET)
    verdicts = []
    for batch in batches(posterior, slice(0)):
        for coefficients in batch.coefficients[::stride]:
            companion = np.eye(size, k=-n)
            companion[:n] = coefficients[:, :-1] * np.tile(scale, lags) / scale[:, None]
            verdicts.append(_is_explosive(companion))
    return Explosive(sum(verdicts), len(verdicts))


def _is_explosive(power: np.ndarray) -> bool:
    """By repeated squaring, which takes a tenth of the time of the eigenvalues."""
    for _ in range(_SQUARINGS):
        power = power @ power
        if np.linalg.norm(power) < 1:
            return False
        if abs(np.trace(power)) > len(power):
            return True
    return bool(np.abs(np.linalg.eigvals(power)).max() >= 1)
