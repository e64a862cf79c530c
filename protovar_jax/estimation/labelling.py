"""Put the sampler's arrays into the data's units, under the user's names."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.estimation import links
from protovar_jax.estimation.chains import COUNTED
from protovar_jax.estimation.dates import label
from protovar_jax.estimation.model import Model
from protovar_jax.estimation.states import BY_ROW

SAMPLE = ("chain", "draw")


def label_draws(model: Model, table: pd.DataFrame, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Undo the standardising in place, since the arrays may fill much of the memory."""
    location, scale = links.standardisation(model, table)
    period, series = np.nonzero(np.less(*links.intervals(model, table)))
    chains, kept, n, _ = draws["coefficients"].shape

    draws["latent"] *= scale[series]
    draws["latent"] += location[series]
    draws["covariance"] *= np.outer(scale, scale)
    stacked = draws["coefficients"]
    centre, spread = links.exogenous_standardisation(model, table)
    stacked *= scale[:, None] / np.r_[np.tile(scale, model.lags), spread, 1]
    intercept = stacked @ np.r_[-np.tile(location, model.lags), -centre, 1] + location
    lagged = stacked[..., : n * model.lags].reshape(chains, kept, n, model.lags, n).swapaxes(2, 3)

    names = table.columns[:n].to_numpy(object)
    cells = [f"{names[i]} {label(table.index[t])}" for t, i in zip(period, series, strict=True)]
    labelled = xr.Dataset(
        {
            "coefficients": ((*SAMPLE, "lag", "equation", "variable"), lagged),
            "intercept": ((*SAMPLE, "equation"), intercept),
            "covariance": ((*SAMPLE, "equation", "variable"), draws["covariance"]),
            "latent": ((*SAMPLE, "cell"), draws["latent"]),
            "global_scale": (SAMPLE, draws["global_scale"]),
            "outlier_scale": ((*SAMPLE, "time"), draws["outlier_scale"]),
            "outlier_probability": (SAMPLE, draws["outlier_probability"]),
        },
        coords={
            "chain": np.arange(chains),
            "draw": np.arange(kept),
            "lag": np.arange(1, model.lags + 1),
            "equation": names,
            "variable": names,
            "time": table.index[model.lags :].rename("time"),
            "cell": np.array(cells, object),
            "cell_row": ("cell", period),
            "cell_column": ("cell", series),
        },
    )
    if model.exogenous:
        effects = stacked[..., n * model.lags : -1]
        labelled["exogenous_coefficients"] = ((*SAMPLE, "equation", "regressor"), effects)
        labelled.coords["regressor"] = np.array(model.exogenous, object)
    if "cuts" in draws:
        above = {name: (model.ordinal.get(name) or ())[2:] for name in names}
        cuts = [f"{name} below {level}" for name in names for level in above[name]]
        labelled["cut_points"] = ((*SAMPLE, "cut"), draws["cuts"])
        labelled.coords["cut"] = np.array(cuts, object)
    for key, values in draws.items():
        if (name := key.removeprefix("volatility.")) != key:
            axes = ("time",) if key in BY_ROW else (f"{name}_period",)
            labelled[name] = ((*SAMPLE, *axes)[: values.ndim], values)
    return labelled


def volatility_names(model: Model) -> list[str]:
    """The variables of ``label_draws`` that belong to the volatility process."""
    return list(model.volatility.init(np.ones(1, np.float32)))  # type: ignore[arg-type]


def label_counts(counts: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {name: (("chain", "stage"), counts[..., i]) for i, name in enumerate(COUNTED)},
        coords={"chain": np.arange(len(counts)), "stage": np.array(["warmup", "sampling"], object)},
    )


def sample_array(values: np.ndarray, name: str, **axes: object) -> xr.DataArray:
    """Label (chain, draw, ...) values; ``axes`` are the remaining coordinates, in order."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])} | {
        axis: labels.rename(axis) if isinstance(labels, pd.Index) else labels
        for axis, labels in axes.items()
    }
    return xr.DataArray(values, coords, tuple(coords), name=name)


def summarise(draws: xr.DataArray) -> pd.DataFrame:
    """Mean, standard deviation, median and the 68% and 90% bands, one row for each quantity."""
    values = draws.transpose(*SAMPLE, ...).to_numpy()
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    # Draws that an identification could not serve are missing as a whole, and were counted there.
    values = values[~np.isnan(values).all(axis=1)] if np.isnan(values[:, :1]).any() else values
    # A count on the log scale can have draws so large that its mean is infinite, and is shown so.
    with np.errstate(over="ignore", invalid="ignore"):
        quantiles = np.quantile(values, [0.05, 0.16, 0.5, 0.84, 0.95], axis=0)
        columns = {"mean": values.mean(axis=0), "sd": values.std(axis=0)}
    columns |= dict(zip(["q05", "q16", "median", "q84", "q95"], quantiles, strict=True))
    axes = [draws.get_index(axis) for axis in draws.dims if axis not in SAMPLE]
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0] if axes else [draws.name]
    return pd.DataFrame(columns, index=index)


def tidy_summary(parts: Iterable[tuple[str, str, Callable[[str], xr.DataArray]]]) -> pd.DataFrame:
    """One long table from (quantity, series, the method that gives its draws)."""
    tables = {}
    for quantity, name, method in parts:
        draws = method(name)
        if "level" not in draws.dims:
            tables[name, quantity] = summarise(draws)
        for level in draws.get_index("level") if "level" in draws.dims else ():
            tables[name, f"{quantity} of {level}"] = summarise(draws.sel(level=level))
    return pd.concat(tables, names=["series", "quantity"]).reset_index()
