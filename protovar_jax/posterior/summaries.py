"""Draws as labelled arrays, and as tables of means and bands."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.dates.arrays import dated

SAMPLE = ("chain", "draw")
QUANTILES = (0.05, 0.16, 0.5, 0.84, 0.95)

Shares: TypeAlias = float | Sequence[float]


def sample_array(values: np.ndarray, name: str, **axes: object) -> xr.DataArray:
    """Label (chain, draw, ...) values; ``axes`` are the remaining coordinates, in order."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])} | {
        axis: labels.rename(axis) if isinstance(labels, pd.Index) else labels
        for axis, labels in axes.items()
    }
    return dated(xr.DataArray(values, coords, tuple(coords), name=name))


def checked_shares(option: str, given: Any) -> tuple[float, ...]:
    """One share of the draws or several, each once and in rising order."""
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for share in listed:
        if not isinstance(share, numbers.Real) or not 0 < float(share) < 1:
            raise ValueError(
                f"{option} has {share!r}. Use numbers between 0 and 1, such as 0.9 for 90%."
            )
    return tuple(sorted({round(float(share), 12) for share in listed}))


def quantile_name(share: float) -> str:
    """Its column in a summary, such as q05, q02.5 or median."""
    percent = np.format_float_positional(round(100 * share, 10), trim="-")
    return "median" if percent == "50" else f"q{'0' * (share < 0.1)}{percent}"


def band_ends(bands: Iterable[float]) -> list[float]:
    """The quantiles between which central bands hold these shares of the draws."""
    return sorted(round(0.5 + side * band / 2, 12) for band in bands for side in (-1, 1))


def summarise(draws: xr.DataArray, quantiles: Shares = QUANTILES) -> pd.DataFrame:
    """Mean, standard deviation, median and these quantiles, one row for each quantity."""
    shares = sorted({0.5, *checked_shares("quantiles", quantiles)})
    values = draws.transpose(*SAMPLE, ...).to_numpy()
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    # Draws that an identification could not serve are missing as a whole, and were counted there.
    values = values[~np.isnan(values).all(axis=1)] if np.isnan(values[:, :1]).any() else values
    # A count on the log scale can have draws so large that its mean is infinite, and is shown so.
    with np.errstate(over="ignore", invalid="ignore"):
        points = _quantiles(values, np.array(shares))
        columns = {"mean": values.mean(axis=0), "sd": values.std(axis=0)}
    columns |= dict(zip(map(quantile_name, shares), points, strict=True))
    axes = [draws.get_index(axis) for axis in draws.dims if axis not in SAMPLE]
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0] if axes else [draws.name]
    return pd.DataFrame(columns, index=index)


def _quantiles(
    values: Float[np.ndarray, "draws quantities"], shares: Float[np.ndarray, " shares"]
) -> Float[np.ndarray, "shares quantities"]:
    """As ``np.quantile``, whose selection takes several times as long as a whole sort."""
    ordered = np.array(values.T, float, order="C")
    ordered.sort()
    places = shares * (len(values) - 1)
    low, high = (ordered.T[side(places).astype(int)] for side in (np.floor, np.ceil))
    between = np.where(low == high, low, low + (high - low) * (places % 1)[:, None])
    return np.where(np.isnan(ordered[:, -1]), np.nan, between)


def tidy_summary(
    parts: Iterable[tuple[str, str, Callable[[str], xr.DataArray]]], quantiles: Shares = QUANTILES
) -> pd.DataFrame:
    """One long table from (quantity, series, the method that gives its draws)."""
    tables = {}
    for quantity, name, method in parts:
        draws = method(name)
        if "level" not in draws.dims:
            tables[name, quantity] = summarise(draws, quantiles)
        for level in draws.get_index("level") if "level" in draws.dims else ():
            tables[name, f"{quantity} of {level}"] = summarise(draws.sel(level=level), quantiles)
    return pd.concat(tables, names=["series", "quantity"]).reset_index()
