"""The links between recorded and latent values. Nothing else knows the kinds of series."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from protovar_jax.estimation.model import Model


def interval(model: Model, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latent values that would be recorded as ``values``, as (lower, upper)."""
    if name in model.binary:
        return np.where(values == 1, 0, -np.inf), np.where(values == 0, 0, np.inf)
    floor, ceiling = model.bounds(name)
    lower = np.where(values > floor, np.minimum(values, ceiling), -np.inf)
    upper = np.where(values < ceiling, np.maximum(values, floor), np.inf)
    return lower, upper


def intervals(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, "periods series"], Float[np.ndarray, "periods series"]]:
    """Each cell of the table as an interval for its latent value."""
    lower, upper = zip(
        *(interval(model, name, table[name].to_numpy()) for name in table), strict=True
    )
    return np.stack(lower, axis=1), np.stack(upper, axis=1)


def observe(model: Model, name: str, latent: np.ndarray) -> np.ndarray:
    """What would be recorded, given the latent values."""
    if name in model.binary:
        return np.heaviside(latent, 0)
    return np.clip(latent, *model.bounds(name))


def expected(model: Model, name: str, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The mean of what would be recorded, if the latent value is normal."""
    if name in model.binary:
        return ndtr(mean / deviation)
    result = mean
    for bound, side in zip(model.bounds(name), (1, -1), strict=True):
        if np.isfinite(bound):
            beyond = side * (bound - mean) / deviation
            density = np.exp(-(beyond**2) / 2) / np.sqrt(2 * np.pi)
            result = result + side * deviation * (beyond * ndtr(beyond) + density)
    return result


def standardisation(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """The mean and standard deviation of the recorded values; binary series are left alone."""
    binary = table.columns.isin(model.binary)
    return np.where(binary, 0, table.mean()), np.where(binary, 1, table.std())


def standardised_intervals(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, "periods series"], Float[np.ndarray, "periods series"]]:
    """The intervals as the sampler sees them."""
    location, scale = standardisation(model, table)
    lower, upper = intervals(model, table)
    return (lower - location) / scale, (upper - location) / scale


def kind(model: Model, name: str) -> str:
    """A series' kind in words."""
    if name in model.binary:
        return "binary"
    bounds = zip(("below", "above"), model.bounds(name), strict=True)
    sides = [f"{side} at {bound:g}" for side, bound in bounds if np.isfinite(bound)]
    return f"censored {' and '.join(sides)}" if sides else "continuous"
