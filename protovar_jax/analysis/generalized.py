"""Generalized responses: what a shock does to recorded values, which depends on when it comes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.analysis import dynamics
from protovar_jax.analysis.identification import Shock, identify
from protovar_jax.analysis.timeline import Timeline
from protovar_jax.estimation import links
from protovar_jax.estimation.alerts import series_position, whole_number
from protovar_jax.estimation.dates import label
from protovar_jax.estimation.labelling import sample_array, tidy_summary
from protovar_jax.estimation.posterior import Posterior, batches
from protovar_jax.estimation.runtime import require_memory

_CHUNK_BYTES = 100e6


class _Prediction(NamedTuple):
    """One series' predictive distribution h periods after any state, for every draw."""

    loadings: Float[np.ndarray, "chain draw horizon regressors"]
    deviation: Float[np.ndarray, "chain draw 1 horizon"]
    shift: Float[np.ndarray, "chain draw 1 horizon"]
    """The linear response."""


class GeneralizedResponses:
    """The change in the expected recorded value: a probability, for a binary series.

    ``generalized_responses`` makes one. The full array of draws, dates and horizons can take
    gigabytes, so each method works out what it needs a few dates at a time.

    Attributes:
        posterior: the fit behind them.
        shock: what was identified.
        size: the multiple of it that was applied.
        horizon: the last horizon.
        time: the dates at which a shock can come: all that have ``lags`` rows up to them.
        explosive: how many of the draws checked are explosive.
    """

    def __init__(
        self, posterior: Posterior, shock: Shock, horizon: int, size: float, seed: int
    ) -> None:
        self.posterior, self.shock, self.size, self._seed = posterior, shock, size, seed
        self.horizon = whole_number("horizon", horizon, 0)
        self._first = posterior.model.lags - 1
        self.time = posterior.data.index[self._first :]
        regressors = len(posterior.series) * posterior.model.lags + 1
        needed = 8.0 * np.prod(posterior.shape) * (horizon + 1) * regressors + 6 * _CHUNK_BYTES
        require_memory(needed, f"Generalized responses to horizon={horizon}", "Shorten it.")
        self._impacts = identify(posterior, shock, seed, size)
        self.explosive = dynamics.report_explosive(posterior)

    def at(self, name: str, dates: Any) -> xr.DataArray:
        """The responses to a shock at each of the dates, as (chain, draw, time, horizon)."""
        rows = self._rows(dates)
        needed = 16.0 * np.prod(self.posterior.shape) * len(rows) * (self.horizon + 1)
        require_memory(
            needed, f"Responses at {len(rows)} dates", "Use fewer, or median, peak or average."
        )
        values = np.concatenate(list(self._by_chunk(name, rows)), axis=2)
        return self._labelled(values, name, time=self.posterior.data.index[rows])

    def median(self, name: str, dates: Any = None) -> xr.DataArray:
        """The posterior median response at the dates, by default all, as (time, horizon)."""
        rows = self._rows(dates)
        medians = [_median(chunk) for chunk in self._by_chunk(name, rows)]
        coords = {
            "time": self.posterior.data.index[rows].rename("time"),
            "horizon": np.arange(self.horizon + 1),
        }
        return xr.DataArray(np.concatenate(medians), coords, tuple(coords), name=str(name))

    def peak(self, name: str) -> xr.DataArray:
        """The response at every date, at the horizon where its median is largest in size.

        Returns (chain, draw, time), with that horizon as the coordinate ``horizon``.
        """
        horizons, peaks = [], []
        for chunk in self._by_chunk(name, self._rows(None)):
            horizons.append(np.abs(_median(chunk)).argmax(axis=1))
            peaks.append(chunk[:, :, np.arange(chunk.shape[2]), horizons[-1]])
        result = sample_array(np.concatenate(peaks, axis=2), str(name), time=self.time)
        return result.assign_coords(horizon=("time", np.concatenate(horizons)))

    def average(self, name: str, dates: Any = None) -> xr.DataArray:
        """The average partial effect over dates, by default all, as (chain, draw, horizon).

        ``dates`` is a date, a list of them, or a boolean Series on the data's index.
        """
        rows = self._rows(dates)
        total = np.sum([chunk.sum(axis=2) for chunk in self._by_chunk(name, rows)], axis=0)
        return self._labelled(total / len(rows), name)

    def at_average(self, name: str, dates: Any = None) -> xr.DataArray:
        """The effect at the average state over dates, by default all, as (chain, draw, horizon)."""
        rows, prediction = self._rows(dates), self._predict(name)
        values = np.empty(prediction.shift.shape)
        for batch in batches(self.posterior, size=50):
            state = self._states(batch.values, rows).mean(axis=1, keepdims=True)
            values[batch.where] = self._effect(name, prediction, batch.where, state)
        return self._labelled(values[:, :, 0], name)

    def summary(self) -> pd.DataFrame:
        """A tidy table of the average partial effects on the binary and censored series."""
        model = self.posterior.model
        names = (*model.binary, *model.censored) or self.posterior.series
        return tidy_summary(("average partial effect", name, self.average) for name in names)

    def __repr__(self) -> str:
        return (
            f"Generalized responses to {self.size:g} × the {self.shock.label} shock at each date from "
            f"{label(self.time[0])} to {label(self.time[-1])}, horizons 0 to {self.horizon}"
        )

    def _labelled(self, values: np.ndarray, name: str, **axes: Any) -> xr.DataArray:
        return sample_array(values, str(name), **axes, horizon=np.arange(self.horizon + 1))

    def _rows(self, dates: Any) -> np.ndarray:
        timeline = Timeline(self.posterior.data.index)
        if dates is None:
            return np.arange(self._first, timeline.sample)
        if isinstance(dates, pd.Series) and dates.dtype == bool:
            flagged = dates.reindex(self.time, fill_value=False).to_numpy()
            rows = self._first + np.flatnonzero(flagged)
        else:
            several = isinstance(dates, Sequence | pd.Index | np.ndarray) and not isinstance(
                dates, str
            )
            rows = np.unique(
                [row for date in (dates if several else [dates]) for row in timeline.rows(date)]
            )
        span = f"from {label(self.time[0])} to {label(self.time[-1])}"
        if not len(rows):
            raise ValueError(f"No date is chosen. Choose some {span}, indexed as the data are.")
        for row in rows[(rows < self._first) | (rows >= timeline.sample)]:
            raise ValueError(f"There is no response at {timeline.label(row)}. Choose dates {span}.")
        return rows

    def _predict(self, name: str) -> _Prediction:
        posterior, steps = self.posterior, self.horizon + 1
        column, n = series_position(name, posterior.series), len(posterior.series)
        # The same outlier paths serve every series, date and call.
        rng = np.random.default_rng([self._seed, 1])
        size = (*posterior.shape, 1, steps)
        loadings = np.empty((*posterior.shape, steps, n * posterior.model.lags + 1))
        prediction = _Prediction(loadings, np.empty(size), np.empty(size))
        for batch in batches(posterior, slice(0)):
            rows = dynamics.loadings(batch.coefficients, [column], steps)
            responses = rows[..., :n] @ np.linalg.cholesky(batch.covariance)[:, None]
            variance = dynamics.forecast_variance(
                responses, dynamics.future_scales(rng, posterior, batch, steps)
            )
            # The state at the date of the shock is known, so horizon 0 has next to no variance.
            variance = np.concatenate([1e-30 * variance[:, :1], variance[:, :-1]], axis=1)
            loadings[batch.where] = rows[:, :, 0]
            prediction.deviation[batch.where] = np.sqrt(variance).mT
            prediction.shift[batch.where] = (
                rows[:, :, 0, :n] @ self._impacts[batch.where][..., None]
            ).mT
        return prediction

    def _states(
        self, values: np.ndarray, rows: np.ndarray
    ) -> Float[np.ndarray, "draws dates regressors"]:
        lagged = [values[:, rows - lag] for lag in range(self.posterior.model.lags)]
        return np.concatenate([*lagged, np.ones((len(values), len(rows), 1))], axis=2)

    def _effect(
        self, name: str, prediction: _Prediction, where: tuple, states: np.ndarray
    ) -> np.ndarray:
        loadings, deviation, shift = (array[where] for array in prediction)
        mean, model = states @ loadings.mT, self.posterior.model
        shocked = links.expected(model, str(name), mean + shift, deviation)
        return shocked - links.expected(model, str(name), mean, deviation)

    def _by_chunk(
        self, name: str, rows: np.ndarray
    ) -> Iterator[Float[np.ndarray, "chain draw dates horizon"]]:
        prediction = self._predict(name)
        width = max(1, int(_CHUNK_BYTES / prediction.shift.nbytes))
        for start in range(0, len(rows), width):
            part = rows[start : start + width]
            first = part[0] - self._first
            chunk = np.empty((*self.posterior.shape, len(part), self.horizon + 1))
            for batch in batches(self.posterior, slice(first, part[-1] + 1), size=50):
                states = self._states(batch.values, part - first)
                chunk[batch.where] = self._effect(name, prediction, batch.where, states)
            yield chunk


def _median(chunk: np.ndarray) -> Float[np.ndarray, "dates horizon"]:
    identified = chunk[~np.isnan(chunk[:, :, 0, 0])]
    return np.median(
        np.ascontiguousarray(np.moveaxis(identified, 0, -1)), axis=-1, overwrite_input=True
    )


def generalized_responses(
    posterior: Posterior, shock: Shock, horizon: int = 48, *, size: float = 1.0, seed: int = 0
) -> GeneralizedResponses:
    """Responses of probabilities and censored series to ``size`` times a shock, at every date.

    The shock is added to the latent state of a date. Both futures are Gaussian given a draw's
    simulated outlier scales, so their expected recorded values come from closed forms.
    """
    return GeneralizedResponses(posterior, shock, horizon, size, seed)
