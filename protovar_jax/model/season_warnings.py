"""Warn of seasons that a model leaves out, or takes up in a way that reaches other series."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc, ndtri

from protovar_jax.alerts import DataWarning
from protovar_jax.model import links
from protovar_jax.model.model import Model, linked_series, probit_series
from protovar_jax.model.seasons import count_seasons

# A series is clearly seasonal if the seasons explain this share of what its own lags leave, and
# chance would do so less often than that. Adjusted series often keep a faint pattern.
_LEAST_SHARE, _CHANCE = 0.25, 1e-5
_LAGS, _FEWEST_YEARS = 2, 3
# Errors are cut back to so many typical deviations, so that 2020 neither hides nor makes a pattern.
_LARGEST_ERROR, _PASSES = 4, 8
_MOST_NAMED = 12


class Evidence(NamedTuple):
    share: float
    """Of the variance that the series' own lags leave, the part that the seasons explain."""
    chance: float
    """The p-value of the F test."""

    @property
    def clear(self) -> bool:
        return self.share >= _LEAST_SHARE and self.chance < _CHANCE


def warn_of_seasons(model: Model, table: pd.DataFrame) -> None:
    dummies = [name for name in model.exogenous if _repeats_yearly(table[name])]
    messages = _about_dummies(model, table, dummies) if dummies else _about_series(model, table)
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)


def _repeats_yearly(column: pd.Series) -> bool:
    count, values = count_seasons(column.index), column.dropna().to_numpy()
    if not 0 < 2 * count <= len(values) or not np.ptp(values):
        return False
    return bool(np.abs(values[count:] - values[:-count]).max() <= 1e-6 * np.ptp(values))


def _about_dummies(model: Model, table: pd.DataFrame, dummies: list[str]) -> list[str]:
    """They do no harm in an equation whose series is seen in every period."""
    harms = []
    if summed := list(links.summed(model, table)):
        harms.append(
            f"In that of {_listed(summed)} they are not identified, so the estimates for single "
            "rows get seasons that the data do not have."
        )
    if probit := list(probit_series(model)):
        harms.append(f"They make the probabilities of {_listed(probit)} swing with the calendar.")
    opening = f"The seasonal dummies {_listed(dummies)} enter every equation."
    remedy = "Drop them, and name the unadjusted series in Model(seasonal=[...]) (--seasonal NAME)."
    return [" ".join([opening, *harms, remedy])] * bool(harms)


def _about_series(model: Model, table: pd.DataFrame) -> list[str]:
    skipped = (*model.seasonal, *model.exogenous, *probit_series(model))
    found = [
        name
        for name, column in links.at_own_frequency(model, table).items()
        if name not in skipped and evidence(column).clear
    ]
    others = [name for name in found if name in (*linked_series(model), *model.aggregated)]
    plain, messages = [name for name in found if name not in others], []
    harm = "Forecasts will miss the pattern, and other series may pick it up."
    if plain:
        messages.append(
            f"There is a clear seasonal pattern in {_listed(plain)}, which the model does not "
            f"declare. {harm} Use Model(seasonal={[*model.seasonal, *plain]}) (--seasonal "
            f"{plain[0]}), or adjusted data."
        )
    if others:
        messages.append(
            f"There is a clear seasonal pattern in {_listed(others)}. {harm} Use adjusted data: a "
            "pattern is estimated only for a continuous series at the table's own frequency."
        )
    return messages


def evidence(recorded: pd.Series) -> Evidence:
    """From the series' autoregression, with and without a mean for each season."""
    count, nothing = count_seasons(recorded.index), Evidence(0.0, 1.0)
    values = recorded.to_numpy(float)
    if not count or len(values) <= _LAGS or not np.isfinite(values).any():
        return nothing
    windows = sliding_window_view(values, _LAGS + 1)
    rows = np.flatnonzero(np.isfinite(windows).all(axis=1))
    if np.bincount(rows % count, minlength=count).min() < _FEWEST_YEARS:
        return nothing
    windows = windows[rows] - windows[rows].mean()
    if not np.ptp(windows[:, -1]):
        return nothing
    lagged, target = np.hsplit(windows / windows.std(), [_LAGS])
    full, target = np.c_[lagged, np.eye(count)[rows % count]], target[:, 0]
    # A series that mostly stands still, such as an administered price, has no typical deviation.
    if np.median(np.abs(np.diff(target))) > 0:
        tamed = _tamed(full, target)
        # A wild value would also decide the coefficients of the rows that have it as a lag.
        kept = ~np.isin(rows, rows[tamed != target, None] + np.arange(1, _LAGS + 1))
        full, target = full[kept], tamed[kept]
    left, before = (
        float((_errors(design, target) ** 2).sum()) + 1e-12
        for design in (full, np.c_[full[:, :_LAGS], np.ones(len(full))])
    )
    freedom = max(len(full) - full.shape[1], 1)
    statistic = max(before / left - 1, 0) * freedom / (count - 1)
    return Evidence(1 - left / before, float(fdtrc(count - 1, freedom, statistic)))


def _tamed(
    design: Float[np.ndarray, "rows regressors"], target: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """The values with their errors cut back, around Huber's robust fit."""
    tamed = target
    for _ in range(_PASSES):
        fitted = tamed - _errors(design, tamed)
        limit = _LARGEST_ERROR * np.quantile(np.abs(target - fitted), 0.9) / ndtri(0.95)
        tamed = target.clip(fitted - limit, fitted + limit)
    return tamed


def _errors(
    design: Float[np.ndarray, "rows regressors"], target: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    return target - design @ np.linalg.lstsq(design, target)[0]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
