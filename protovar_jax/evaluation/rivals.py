"""Simple or published rivals, on the origins and information of a backtest."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from protovar_jax.alerts import series_position
from protovar_jax.evaluation.calendars import Calendar
from protovar_jax.evaluation.origins import Design, Vintages, build_design, outcome_links
from protovar_jax.evaluation.predictions import QUANTILES, Finished, unpublished
from protovar_jax.evaluation.published import laid_out
from protovar_jax.evaluation.results import Backtest
from protovar_jax.evaluation.stores import Store
from protovar_jax.model.kinds.censored import Bounds
from protovar_jax.model.model import Model

# A N(0, 100) prior keeps the probit's estimate finite where the spread separates the outcomes.
_PRIOR_PRECISION = 0.01
_NEWTON_STEPS = 12


def rival(
    model: Model,
    data: pd.DataFrame,
    origins: Any,
    horizon: int = 24,
    *,
    spread: str | None = None,
    published: Mapping[Any, pd.DataFrame] | None = None,
    backcasts: int = 10,
    calendar: Calendar | None = None,
    vintages: Vintages | None = None,
    window: int | None = None,
    outcome_bounds: Mapping[str, Bounds] | None = None,
) -> Backtest:
    """A simple or a published forecast to compare a backtest with. The arguments are those of ``backtest``.

    By default every series stays at its last published value. With ``spread``, each binary series
    gets a probit for each horizon, on the latest value of that series. These are point forecasts.

    ``published`` has other people's forecasts of some series, in the data's units or as probabilities.
    Each table has a row for each origin and a column for each horizon; or it has a column ``mean``
    and two of ``origin``, ``target`` and ``horizon``.
    """
    if spread is not None and published is not None:
        raise ValueError("Give spread or published, not both. Each makes a rival of its own.")
    design = build_design(
        model, data, origins, horizon, backcasts, calendar, window, vintages, outcome_bounds
    )
    if published is not None:
        means = dict(zip(design.rows, laid_out(design, published), strict=True))
        return _run(design, "published", lambda _, row: means[row])
    if spread is not None:
        column = series_position(spread, list(design.data))
        return _run(design, f"probit on {spread}", lambda table, _: _probit(design, table, column))
    bounded = outcome_links(model, design.outcomes, outcome_bounds)

    def no_change(table: pd.DataFrame, row: int) -> np.ndarray:
        last = table.ffill().iloc[-1]
        return np.array([link.observe(last[name], row) for name, link in bounded.items()])

    return _run(design, "no change", no_change)


def _probit(design: Design, table: pd.DataFrame, column: int) -> np.ndarray:
    means = np.full((len(design.horizons), design.outcomes.shape[1]), np.nan)
    x = table.iloc[:, column].ffill().to_numpy()
    rows = np.arange(len(table))[None, :] + np.array(design.horizons)[:, None]
    for name in design.model.binary:
        y = table[name].to_numpy().take(rows, mode="clip")
        estimate = fit_probit(x, np.where((rows >= 0) & (rows < len(table)), y, np.nan))
        means[:, table.columns.get_loc(name)] = ndtr(estimate[:, 0] + estimate[:, 1] * x[-1])
    return means


def fit_probit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The intercept and slope for each row of y, leaving out what is missing."""
    sign = np.nan_to_num(2 * y - 1) * ~np.isnan(x)
    design = np.stack([np.ones_like(x), np.nan_to_num(x)], axis=1)
    estimate = np.zeros((len(y), 2))
    for _ in range(_NEWTON_STEPS):
        index = sign * (estimate @ design.T)
        ratio = np.abs(sign) * np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
        gradient = (sign * ratio) @ design - _PRIOR_PRECISION * estimate
        curvature = (design.T * (ratio * (ratio + index))[:, None]) @ design
        step = np.linalg.solve(curvature + _PRIOR_PRECISION * np.eye(2), gradient[..., None])[
            ..., 0
        ]
        estimate += step
        if np.abs(step).max() < 1e-6:
            break
    return estimate


def _run(design: Design, name: str, predict: Callable[[pd.DataFrame, int], np.ndarray]) -> Backtest:
    """Point predictions, whose CRPS is the absolute error, or for a probability the squared one."""
    store, power = Store(), 1 + design.outcomes.columns.isin(design.model.binary)
    for row in design.rows:
        table = design.known(row)
        point = np.where(
            unpublished(table[list(design.outcomes)], design.horizons), predict(table, row), np.nan
        )
        crps = np.abs(point - design.targets(row)) ** power
        store.write(
            row, Finished(np.stack([*[point] * (1 + len(QUANTILES)), crps], axis=-1), {}, {})
        )
    return Backtest(design.describe() | {"rival": name}, design.outcomes, store)
