"""What is kept of one origin's posterior: its predictions in brief, and its convergence."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.analysis.forecasting import draw_paths
from protovar_jax.estimation import links
from protovar_jax.estimation.diagnostics import rhat_and_ess
from protovar_jax.estimation.posterior import Posterior, batches
from protovar_jax.estimation.states import Leaves
from protovar_jax.evaluation.scores import sample_crps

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


def failed(horizons: range, series: int, error: str) -> Finished:
    return Finished(np.full((len(horizons), series, len(STATISTICS)), np.nan), {"error": error}, {})


def unpublished(table: pd.DataFrame, horizons: range) -> np.ndarray:
    """Which (horizon, series) an origin with this table has to predict."""
    rows = len(table) - 1 + np.array(horizons)
    missing = table.isna().reset_index(drop=True).reindex(rows, fill_value=True)
    return missing.to_numpy(bool) & (rows >= 0)[:, None]


def predict(
    posterior: Posterior, horizons: range, targets: np.ndarray, seed: list[int]
) -> tuple[Float[np.ndarray, "horizon series statistic"], dict[str, float]]:
    """The statistics, and the worst R-hat and ESS of the predictions and of the state behind them."""
    model, names, rng = posterior.model, posterior.series, np.random.default_rng(seed)
    parts = [
        draw_paths(rng, posterior, batch, horizons[-1], None)[:2]
        for batch in batches(posterior, slice(-model.lags, None), size=100)
    ]
    paths, chances = (np.concatenate(part) for part in zip(*parts, strict=True))
    wanted, now = unpublished(posterior.data, horizons), 1 - horizons[0]
    draws = np.zeros((len(paths), *wanted.shape))
    for column, name in enumerate(names):
        binary = name in model.binary
        future = chances[..., model.binary.index(name)] if binary else paths[..., column]
        draws[:, now:, column] = future if binary else links.observe(model, name, future)
        if wanted[:now, column].any():
            past = (posterior.probability if binary else posterior.draws)(name).to_numpy()[
                0, :, -now:
            ]
            draws[:, now - past.shape[1] : now, column] = past
    if not np.isfinite(draws).all():
        raise FloatingPointError("some forecast paths are not finite. Shorten the horizon.")

    chance, is_binary = draws.mean(axis=0), np.isin(names, model.binary)
    crps = np.where(is_binary, (chance - targets) ** 2, sample_crps(draws, targets))
    quantiles = np.quantile(draws, list(QUANTILES.values()), axis=0)
    statistics = np.where(wanted[..., None], np.stack([chance, *quantiles, crps], axis=-1), np.nan)

    state = [posterior.latent(name).to_numpy()[0] for name in (*model.binary, *model.censored)]
    state = [_spaced(np.hstack(state), 100)] if state else []
    state += [posterior.global_scale.to_numpy().T, posterior.intercept.to_numpy()[0]]
    record: dict[str, float] = {}
    for group, values in {"prediction": draws[:, wanted], "state": np.hstack(state)}.items():
        rhat, ess = rhat_and_ess(_spaced(values, _DIAGNOSED)[None]).T
        record |= {f"{group}_rhat": float(rhat.max()), f"{group}_ess": float(ess.min())}
    return statistics, record


def _spaced(values: Float[np.ndarray, "draws quantities"], most: int) -> np.ndarray:
    """At most so many of the quantities that vary, evenly spread, the first and last among them."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    if not len(varying):
        return values[:, :1]
    return values[:, varying[np.unique(np.linspace(0, len(varying) - 1, most).astype(int))]]
