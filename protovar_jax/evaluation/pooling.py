"""``pool``: several backtests, or several forecasts, as one."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.alerts import names_of, series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.evaluation import pools
from protovar_jax.evaluation.results import Backtest
from protovar_jax.forecasts.forecasting import Forecast
from protovar_jax.model.model import probit_series
from protovar_jax.posterior.summaries import sample_array, tidy_summary


def pool(
    results: Mapping[str, Backtest] | Mapping[str, Forecast],
    weights: str | Mapping[str, float] | Mapping[str, Backtest] | None = None,
    *,
    series: str | Sequence[str] = (),
) -> Any:
    """Mix the predictive distributions of backtests, or those of forecasts, keyed by name.

    Args:
        weights: ``"equal"``, or a number for each name. For backtests the default is ``"past"``: for
            each series and horizon, the inverse of the CRPS on the targets that the origin knew. For
            forecasts the default is ``"equal"``, and their models' backtests give those past weights.
        series: by default, all that every member has.

    Returns:
        A ``Backtest`` that also has ``weights(name, horizon)``, or a ``PooledForecast``.
    """
    members: Any = results
    if isinstance(members, Mapping) and len(members) > 1:
        if all(isinstance(each, Backtest) for each in members.values()):
            return pools.pool_backtests(members, "past" if weights is None else weights, series)
        if all(isinstance(each, Forecast) for each in members.values()):
            return PooledForecast(members, "equal" if weights is None else weights, series)
    raise TypeError(
        "pool takes two or more backtests, or forecasts, as in {'small': a, 'large': b}."
    )


class PooledForecast:
    """A mixture for each series and period by itself. Its draws are no joint paths.

    Attributes:
        time: the future periods that all members have.
        series: those that were pooled.
    """

    def __init__(self, members: Mapping[str, Forecast], weights: Any, series: Any) -> None:
        first = next(iter(members.values()))
        self._members, self._model = dict(members), first.posterior.model
        self.time = first.time[: min(len(each.time) for each in members.values())]
        lists = [each.posterior.series for each in members.values()]
        self.series = list(names_of(series)) or [x for x in lists[0] if all(x in y for y in lists)]
        for key, each in members.items():
            if not each.time[: len(self.time)].equals(self.time):
                raise ValueError(
                    f"The forecast {key} starts in {label(each.time[0])}, and the first in "
                    f"{label(self.time[0])}. Fit all to tables with the same dates at their end."
                )
            for name in self.series:
                series_position(name, each.posterior.series)
        self._weights = {name: self._weights_of(name, weights) for name in self.series}

    def weights(self, name: str) -> pd.DataFrame:
        """Period by member."""
        series_position(name, self.series)
        return pd.DataFrame(self._weights[str(name)].T, self.time, list(self._members))

    def draws(self, name: str) -> xr.DataArray:
        """The values as they would be observed, as (chain, draw, time) with one chain."""
        return self._mixed(name, Forecast.draws)

    def probability(self, name: str) -> xr.DataArray:
        """As ``Forecast.probability``."""
        return self._mixed(name, Forecast.probability)

    def summary(self) -> pd.DataFrame:
        """A tidy table: mean, deviation, median, and 68% and 90% bands, by series and date."""
        probit = [name for name in probit_series(self._model) if name in self.series]
        return tidy_summary(
            [
                ("observed", name, self.draws)
                for name in self.series
                if name not in self._model.binary
            ]
            + [("probability", name, self.probability) for name in probit]
        )

    def __repr__(self) -> str:
        span = f"{label(self.time[0])} to {label(self.time[-1])}"
        return f"Pooled forecast of {', '.join(self._members)}: {len(self.series)} series, {span}"

    def _mixed(self, name: str, read: Callable[[Forecast, str], xr.DataArray]) -> xr.DataArray:
        """Each member gives its share of the draws, evenly spread over its own."""
        weights, parts = (
            self.weights(name).to_numpy(),
            [read(x, name) for x in self._members.values()],
        )
        flat = [part.to_numpy().reshape(-1, *part.shape[2:]) for part in parts]
        count = sum(map(len, flat))
        shares = np.diff(np.rint(count * weights.cumsum(axis=1)).astype(int), prepend=0)
        periods = [
            np.concatenate(
                [x[np.arange(k) * len(x) // max(k, 1), t] for x, k in zip(flat, own, strict=True)]
            )
            for t, own in enumerate(shares)
        ]
        axes = {axis: parts[0][axis].to_numpy() for axis in map(str, parts[0].dims[3:])}
        return sample_array(np.stack(periods, axis=1)[None], str(name), time=self.time, **axes)

    def _weights_of(self, name: str, weights: Any) -> np.ndarray:
        keys, steps = list(self._members), range(1, len(self.time) + 1)
        if not (
            isinstance(weights, Mapping) and any(isinstance(x, Backtest) for x in weights.values())
        ):
            if isinstance(weights, str) and weights == "past":
                raise ValueError(
                    "Forecasts have no past. Give their backtests: weights={name: backtest}."
                )
            return np.tile(pools.fixed_weights(keys, weights)[:, None], len(steps))
        if set(weights) != set(keys):
            raise ValueError(
                f"weights has the backtests {list(weights)}. Give one for each of {keys}."
            )
        known = next(iter(self._members.values())).posterior.data[name].last_valid_index()
        scored = partial(_losses, name=name, end=known)
        losses = pd.concat({key: scored(weights[key]) for key in keys}, axis=1).dropna()
        by_horizon = losses.groupby(level="horizon")
        # A horizon beyond the backtests' takes their last.
        totals, counts = (
            x.reindex(steps).ffill().fillna(0) for x in (by_horizon.sum(), by_horizon.size())
        )
        return pools.by_inverse_loss(totals.to_numpy().T, counts.to_numpy())


def _losses(result: Backtest, name: str, end: Any) -> pd.Series:
    return result.prediction(name, "crps").where(result.outcome(name, end=end).notna()).stack()
