"""The result of a fit."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from protovar_jax.estimation import diagnostics, links, nowcasts, storage
from protovar_jax.estimation.alerts import series_position
from protovar_jax.estimation.dates import label
from protovar_jax.estimation.labelling import sample_array, summarise, tidy_summary
from protovar_jax.estimation.model import Model


class Batch(NamedTuple):
    """Consecutive draws of one chain as plain arrays, in the data's units."""

    where: tuple[int, slice]
    """Their place in a (chain, draw) array."""
    coefficients: Float[np.ndarray, "draws series regressors"]
    """[A₁, ..., A_P, a]."""
    covariance: Float[np.ndarray, "draws series series"]
    outlier_scale: Float[np.ndarray, "draws rows"]
    outlier_probability: Float[np.ndarray, " draws"]
    values: Float[np.ndarray, "draws periods series"]
    """The latent path, in the periods asked for."""


class Posterior:
    """Draws in the data's units, labelled by chain, draw, series and date. ``fit`` makes one.

    Attributes:
        model: the model that was fitted.
        data: the table that it was fitted to.
        settings: run lengths, seed, samplers, timings and versions.
        counts: the latent sampler's events, and its capped and failed steps, by chain and stage.
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        draws: xr.Dataset,
        counts: xr.Dataset,
        settings: dict[str, Any],
        states: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.model, self.data, self.counts, self.settings = model, data, counts, settings
        self._draws, self._states = draws, states or {}

    @property
    def series(self) -> list[str]:
        """The names, in the table's order."""
        return list(self.data.columns)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self._draws.sizes["chain"], self._draws.sizes["draw"]

    @property
    def coefficients(self) -> xr.DataArray:
        """A₁ to A_P, as (chain, draw, lag, equation, variable)."""
        return self._draws["coefficients"]

    @property
    def intercept(self) -> xr.DataArray:
        """(chain, draw, equation)."""
        return self._draws["intercept"]

    @property
    def covariance(self) -> xr.DataArray:
        """Σ of an ordinary period, as (chain, draw, equation, variable)."""
        return self._draws["covariance"]

    @property
    def global_scale(self) -> xr.DataArray:
        """The horseshoe's τ, as (chain, draw). It applies to the standardised coefficients."""
        return self._draws["global_scale"]

    @property
    def outlier_scale(self) -> xr.DataArray:
        """The factor on Σ in each period after the first ``lags``, as (chain, draw, time)."""
        return self._draws["outlier_scale"]

    @property
    def outlier_probability(self) -> xr.DataArray:
        """(chain, draw). It is zero under constant volatility."""
        return self._draws["outlier_probability"]

    def latent(self, name: str) -> xr.DataArray:
        """The value before the link, as (chain, draw, time). Observed cells are as observed."""
        column = series_position(name, self.series)
        cells = self._draws["cell_column"].to_numpy() == column
        values = np.tile(self.data.iloc[:, column].to_numpy(), (*self.shape, 1))
        rows = self._draws["cell_row"].to_numpy()[cells]
        values[..., rows] = self._draws["latent"].to_numpy()[..., cells]
        return sample_array(values, str(name), time=self.data.index)

    def draws(self, name: str) -> xr.DataArray:
        """The series as recorded, with backcasts and nowcasts where it is missing."""
        latent = self.latent(name)
        recorded = self.data[str(name)].to_numpy()
        imputed = links.observe(self.model, str(name), latent.to_numpy())
        return latent.copy(data=np.where(np.isnan(recorded), imputed, recorded))

    def probability(self, name: str) -> xr.DataArray:
        """The probability that a binary series is one, as (chain, draw, time).

        It is 0 or 1 where the series is recorded. Where it is missing, it is the closed form given
        each draw's parameters and restricted cells, with the missing cells integrated out.
        """
        column = binary_position(self, name)
        result, lags = self.draws(name), self.model.lags
        missing = self.data.isna().to_numpy(copy=True)
        missing[:lags] = False
        rows = np.flatnonzero(missing[:, column])
        if not len(rows):
            return result
        # Conditioning on the draws outside this window changes no mean, and saves most of the work.
        first, last = rows[0] - lags, rows[-1] + lags + 1
        missing = missing[first:last]
        missing[:lags] = missing[rows[-1] + 1 - first :] = False
        wanted = np.nonzero(missing)[1] == column
        for batch in batches(self, slice(first, last)):
            scales = batch.outlier_scale[:, first : last - lags]
            cells = nowcasts.positive_probability(
                missing, batch.values, batch.coefficients, batch.covariance, scales
            )
            result.data[batch.where][:, rows] = cells[:, wanted]
        return result

    @functools.cached_property
    def convergence(self) -> diagnostics.Convergence:
        """R-hat and ESS of everything that is not fixed, and a verdict."""
        return diagnostics.assess(self.model, self.series, self._draws)

    def summary(self) -> pd.DataFrame:
        """A tidy table of the parameters: mean, deviation, median, and 68% and 90% bands."""
        names = ["coefficients", "intercept", "covariance", "global_scale", "outlier_probability"]
        tables = [
            summarise(self._draws[name]).reset_index().assign(parameter=name) for name in names
        ]
        keys = ["parameter", "equation", "variable", "lag"]
        table = pd.concat(tables, ignore_index=True).drop(columns="index").astype({"lag": "Int64"})
        return table[keys + [column for column in table if column not in keys]]

    def latent_summary(self) -> pd.DataFrame:
        """The same by series and date, for latent paths and the binary series' probabilities."""
        return tidy_summary(
            [("probability", name, self.probability) for name in self.model.binary]
            + [("latent", name, self.latent) for name in self.series]
        )

    def to_datatree(self) -> xr.DataTree:
        """The draws and the data in ArviZ's layout."""
        return storage.to_datatree(self._contents())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as NetCDF, whole or not at all. ``load`` reads it."""
        storage.write(self._contents(), Path(path), overwrite)

    def _contents(self) -> storage.Contents:
        return storage.Contents(
            self.model, self.data, self._draws, self.counts, self.settings, self._states
        )

    def __repr__(self) -> str:
        index, (chains, draws) = self.data.index, self.shape
        lines = [
            f"Posterior: {len(self.series)} series ({len(self.model.binary)} binary, "
            f"{len(self.model.censored)} censored), {self.model.lags} lags, "
            f"{label(index[0])} to {label(index[-1])}, {chains} chains of {draws} draws",
            self.convergence.message,
            numerical_trouble(self),
        ]
        return "\n".join(filter(None, lines))


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a fit that ``Posterior.save`` wrote."""
    return Posterior(*storage.read(Path(path)))


def last_states(posterior: Posterior) -> list[dict[str, np.ndarray]]:
    """Where each chain ended."""
    if not isinstance(posterior, Posterior) or not posterior._states:
        raise TypeError("Only a Posterior that fit made, or that load read, can be continued.")
    leaves = posterior._states.items()
    return [{name: leaf[chain] for name, leaf in leaves} for chain in range(posterior.shape[0])]


def binary_position(posterior: Posterior, name: str) -> int:
    """The column number of a series that has a probability."""
    column = series_position(name, posterior.series)
    if str(name) not in posterior.model.binary:
        raise ValueError(
            f"Series {name!r} is not binary, so it has no probability. Use draws({name!r}), and "
            "count those that meet your condition."
        )
    return column


def numerical_trouble(posterior: Posterior) -> str:
    """The capped loops and numerical failures in words, or nothing if there were none."""
    meanings = {
        "latent_capped": "latent trajectories reached their cap",
        "latent_failed": "latent moves failed numerically",
        "sweep_failed": "sweeps gave numbers that are not finite",
    }
    parts = [
        f"{int(count.sum())} {meaning} ({int(count.sel(stage='sampling').sum())} after warm-up)"
        for name, meaning in meanings.items()
        if (count := posterior.counts[name]).any()
    ]
    if not parts:
        return ""
    return (
        f"{'; '.join(parts)}. Each left its part of the state as it was. If there are many after "
        "warm-up, look for wild values in the data, or try another latent_sampler."
    )


def batches(posterior: Posterior, periods: slice = slice(None), size: int = 250) -> Iterator[Batch]:
    """Walk through the draws a few at a time, so that no analysis needs a second copy of them."""
    # The matrices are small. BLAS's threads gain nothing on them, and on a busy machine they spend
    # many times the work itself waiting for each other.
    with threadpool_limits(1):
        yield from _batches(posterior, periods, size)


def _batches(posterior: Posterior, periods: slice, size: int) -> Iterator[Batch]:
    draws, (chains, kept) = posterior._draws, posterior.shape
    recorded = posterior.data.to_numpy()[periods]
    rows = draws["cell_row"].to_numpy() - periods.indices(len(posterior.data))[0]
    columns, cells = draws["cell_column"].to_numpy(), (rows >= 0) & (rows < len(recorded))
    for chain in range(chains):
        for first in range(0, kept, size):
            where = (chain, slice(first, min(first + size, kept)))
            part = {name: variable.to_numpy()[where] for name, variable in draws.items()}
            count, _, n, _ = part["coefficients"].shape
            lagged = part["coefficients"].swapaxes(1, 2).reshape(count, n, -1)
            values = np.repeat(recorded[None], count, axis=0)
            values[:, rows[cells], columns[cells]] = part["latent"][:, cells]
            yield Batch(
                where=where,
                coefficients=np.concatenate([lagged, part["intercept"][..., None]], axis=-1),
                covariance=part["covariance"],
                outlier_scale=part["outlier_scale"],
                outlier_probability=part["outlier_probability"],
                values=values,
            )
