"""What is kept of one origin's posterior: its predictions in brief, and its convergence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.evaluation.scores import sample_crps
from protovar_jax.fitting.states import Leaves
from protovar_jax.forecasts.forecasting import Paths, as_recorded, draw_paths
from protovar_jax.model.model import linked_series, probit_series
from protovar_jax.posterior.diagnostics import rhat_and_ess
from protovar_jax.posterior.posterior import Posterior, batches, links_of, probit_link

QUANTILES = {"q05": 0.05, "q16": 0.16, "median": 0.5, "q84": 0.84, "q95": 0.95}
STATISTICS = ("mean", *QUANTILES, "crps")
_DIAGNOSED = 128


class Finished(NamedTuple):
    """One origin."""

    statistics: Float[np.ndarray, "horizon series statistic"]
    """NaN where the value was already published."""
    record: dict[str, float | bool | str]
    state: Leaves
    """The chain's end, without padding, for the next origin."""
    levels: Float[np.ndarray, "horizon levels"] | None = None
    """The probability of each level of each ordinal series, in the model's order."""


def failed(horizons: range, series: int, error: str) -> Finished:
    return Finished(np.full((len(horizons), series, len(STATISTICS)), np.nan), {"error": error}, {})


def unpublished(table: pd.DataFrame, horizons: range) -> np.ndarray:
    """Which (horizon, series) an origin with this table has to predict."""
    rows = len(table) - 1 + np.array(horizons)
    missing = table.isna().reset_index(drop=True).reindex(rows, fill_value=True)
    return missing.to_numpy(bool) & (rows >= 0)[:, None]


def predict(
    posterior: Posterior,
    horizons: range,
    exogenous: np.ndarray,
    targets: np.ndarray,
    seed: list[int],
) -> Finished:
    """The statistics, and the worst R-hat and ESS of the predictions and of the state behind them."""
    model, names, rng = posterior.model, posterior.series, np.random.default_rng(seed)
    parts = [
        draw_paths(rng, posterior, batch, exogenous, None)
        for batch in batches(posterior, slice(-model.lags, None), size=100)
    ]
    paths = Paths(*(np.concatenate(part)[None] for part in zip(*parts, strict=True)))
    wanted, now = unpublished(posterior.data[names], horizons), 1 - horizons[0]

    def joined(name: str, future: np.ndarray, past: Callable[[str], xr.DataArray]) -> np.ndarray:
        """(draws, horizon, ...), with zeros where the sample has no need of a backcast."""
        values = np.zeros((future.shape[1], len(horizons), *future.shape[3:]))
        values[:, now:] = future[0]
        if wanted[:now, names.index(name)].any():
            recent = past(name).to_numpy()[0, :, -now:]
            values[:, now - recent.shape[1] : now] = recent
        return values

    chances = {}
    for slot, name in enumerate(probit_series(model)):
        normal = (paths.centre[..., slot], paths.deviation[..., slot])
        future = probit_link(posterior, name).probability(*normal)
        chances[name] = joined(name, future, posterior.probability)
    levels = [
        np.where(wanted[:, names.index(name), None], chances[name].mean(axis=0), np.nan)
        for name in model.ordinal
    ]
    draws, last = np.zeros((posterior.shape[1], *wanted.shape)), len(posterior.data) - 1
    for column, (name, link) in enumerate(links_of(posterior).items()):
        # An origin knows of no later change to a bound.
        future = link.observe(as_recorded(posterior, name, paths.latent[..., column]), last)
        binary = name in model.binary
        draws[..., column] = chances[name] if binary else joined(name, future, posterior.draws)
    if not np.isfinite(draws).all():
        raise FloatingPointError("some forecast paths are not finite. Shorten the horizon.")

    chance, is_binary = draws.mean(axis=0), np.isin(names, model.binary)
    crps = np.where(is_binary, (chance - targets) ** 2, sample_crps(draws, targets))
    quantiles = np.quantile(draws, list(QUANTILES.values()), axis=0)
    statistics = np.where(wanted[..., None], np.stack([chance, *quantiles, crps], axis=-1), np.nan)

    state = [posterior.latent(name).to_numpy()[0] for name in linked_series(model)]
    state = [_spaced(np.hstack(state), 100)] if state else []
    state += [posterior.global_scale.to_numpy().T, posterior.intercept.to_numpy()[0]]
    record: dict[str, float | bool | str] = {}
    for group, values in {"prediction": draws[:, wanted], "state": np.hstack(state)}.items():
        rhat, ess = rhat_and_ess(_spaced(values, _DIAGNOSED)[None]).T
        record |= {f"{group}_rhat": float(rhat.max()), f"{group}_ess": float(ess.min())}
    return Finished(statistics, record, {}, np.hstack(levels) if levels else None)


def _spaced(values: Float[np.ndarray, "draws quantities"], most: int) -> np.ndarray:
    """At most so many of the quantities that vary, evenly spread, the first and last among them."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    if not len(varying):
        return values[:, :1]
    return values[:, varying[np.unique(np.linspace(0, len(varying) - 1, most).astype(int))]]
