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

from protovar_jax.alerts import series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.model import links
from protovar_jax.model.kinds.binary import Probit
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.model import Model, count_kinds, probit_series, volatility_names
from protovar_jax.posterior import diagnostics, nowcasts, storage
from protovar_jax.posterior.summaries import sample_array, summarise, tidy_summary


class Batch(NamedTuple):
    """Consecutive draws of one chain as plain arrays, in the data's units."""

    where: tuple[int, slice]
    """Their place in a (chain, draw) array."""
    coefficients: Float[np.ndarray, "draws series regressors"]
    """[A₁, ..., A_P, a]."""
    covariance: Float[np.ndarray, "draws series series"]
    outlier_scale: Float[np.ndarray, "draws rows"]
    volatility: dict[str, np.ndarray]
    """The process's parameters, and ``outlier_probability``."""
    values: Float[np.ndarray, "draws periods series"]
    """The latent path, in the periods asked for."""
    exogenous: Float[np.ndarray, "periods exogenous"]
    """In the same periods."""
    exogenous_coefficients: Float[np.ndarray, "draws series exogenous"]

    def effect(self, exogenous: np.ndarray) -> Float[np.ndarray, "draws periods series"]:
        """What a path of the exogenous series adds to each equation."""
        return exogenous @ self.exogenous_coefficients.mT


class Posterior:
    """Draws in the data's units, labelled by chain, draw, series and date. ``fit`` makes one.

    Attributes:
        model: the model that was fitted.
        data: the table that it was fitted to, with any exogenous series last.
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
        """The names of all but the exogenous series, in the table's order."""
        return [name for name in self.data if name not in self.model.exogenous]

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
    def exogenous_coefficients(self) -> xr.DataArray:
        """(chain, draw, equation, regressor)."""
        if not self.model.exogenous:
            raise ValueError(
                "The model has no exogenous series. Name them in Model(exogenous=...)."
            )
        return self._draws["exogenous_coefficients"]

    @property
    def covariance(self) -> xr.DataArray:
        """Σ of an ordinary period, as (chain, draw, equation, variable)."""
        return self._draws["covariance"]

    @property
    def global_scale(self) -> xr.DataArray:
        """τ, or Minnesota's tightness, as (chain, draw). It applies on the standardised scale."""
        return self._draws["global_scale"]

    @property
    def outlier_scale(self) -> xr.DataArray:
        """The factor on Σ in each period after the first ``lags``, as (chain, draw, time)."""
        return self._draws["outlier_scale"]

    @property
    def outlier_probability(self) -> xr.DataArray:
        """(chain, draw). It is zero in a model without outliers."""
        return self._draws["outlier_probability"]

    @property
    def volatility(self) -> xr.Dataset:
        """The further parameters of the volatility process, such as its persistence."""
        return self._draws[volatility_names(self.model)]

    def cut_points(self, name: str) -> xr.DataArray:
        """Where each level of an ordinal series but the lowest begins, as (chain, draw, level)."""
        link = probit_link(self, name)
        if not isinstance(link, Ordinal):
            raise ValueError(f"Series {name!r} is not ordinal, so it has no cut points.")
        return sample_array(link.cuts, str(name), level=list(link.levels[1:]))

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
        imputed = links_of(self)[str(name)].observe(latent.to_numpy(), np.arange(len(recorded)))
        return latent.copy(data=np.where(np.isnan(recorded), imputed, recorded))

    def probability(self, name: str) -> xr.DataArray:
        """The probability that a binary series is one, as (chain, draw, time).

        For an ordinal series it is that of each level, as (chain, draw, time, level). It is 0 or 1
        where the series is recorded. Where it is missing, it is the closed form given each draw's
        parameters and restricted cells, with the missing cells integrated out.
        """
        link, column, lags = probit_link(self, name), self.series.index(str(name)), self.model.lags
        certain = link.certainty(self.draws(name).to_numpy())
        result = sample_array(certain, str(name), time=self.data.index, **link.axes)
        missing = self.data[self.series].isna().to_numpy(copy=True)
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
            lagged, intercept = np.dsplit(batch.coefficients, [-1])
            stacked = np.dstack([lagged, batch.exogenous_coefficients, intercept])
            mean, deviation = nowcasts.moments(
                missing, batch.values, stacked, batch.exogenous, batch.covariance, scales
            )[..., wanted]
            result.data[batch.where][:, rows] = link.of_draws(batch.where).probability(
                mean, deviation
            )
        return result

    @functools.cached_property
    def convergence(self) -> diagnostics.Convergence:
        """R-hat and ESS of everything that is not fixed, and a verdict."""
        return diagnostics.assess(self.model, self.series, self._draws)

    def summary(self) -> pd.DataFrame:
        """A tidy table of the parameters: mean, deviation, median, and 68% and 90% bands."""
        names = ["coefficients", "intercept", "covariance", "global_scale", "outlier_probability"]
        names += [name for name in self._draws if name not in (*names, "latent")]  # type: ignore[misc]
        tables = [
            summarise(self._draws[name])
            .reset_index()
            .rename(columns=dict.fromkeys(("regressor", "cut", f"{name}_period"), "variable"))
            .assign(parameter=name)
            for name in names
            if "time" not in self._draws[name].dims
        ]
        keys = ["parameter", "equation", "variable", "lag"]
        table = pd.concat(tables, ignore_index=True).drop(columns="index").astype({"lag": "Int64"})
        return table[keys + [column for column in table if column not in keys]]

    def latent_summary(self) -> pd.DataFrame:
        """The same by series and date, for latent paths and probabilities."""
        return tidy_summary(
            [("probability", name, self.probability) for name in probit_series(self.model)]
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
            f"Posterior: {self.data.shape[1]} series ({count_kinds(self.model)}), "
            f"{self.model.lags} lags, "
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


def thinned(posterior: Posterior, step: int) -> Posterior:
    """A view of every so-manyth draw of each chain, for analyses alone."""
    draws = posterior._draws.isel(draw=slice(None, None, step))
    return Posterior(posterior.model, posterior.data, draws, posterior.counts, posterior.settings)


def links_of(posterior: Posterior) -> links.Links:
    """The links, with the cut points of every draw."""
    cuts = posterior._draws.get("cut_points")
    free = np.empty((*posterior.shape, 0)) if cuts is None else cuts.to_numpy()
    return links.build(posterior.model, posterior.data, free)


def probit_link(posterior: Posterior, name: str) -> Probit:
    """The link of a series that has a probability."""
    series_position(name, posterior.series)
    link = links_of(posterior)[str(name)]
    if not isinstance(link, Probit):
        raise ValueError(
            f"Series {name!r} is not binary or ordinal, so it has no probability. Use draws({name!r}), and "
            "count those that meet your condition."
        )
    return link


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
    recorded, exogenous = np.hsplit(posterior.data.to_numpy()[periods], [len(posterior.series)])
    parameters = ["outlier_probability", *volatility_names(posterior.model)]
    rows = draws["cell_row"].to_numpy() - periods.indices(len(posterior.data))[0]
    columns, cells = draws["cell_column"].to_numpy(), (rows >= 0) & (rows < len(recorded))
    arrays = {name: variable.to_numpy() for name, variable in draws.items()}
    for chain in range(chains):
        for first in range(0, kept, size):
            where = (chain, slice(first, min(first + size, kept)))
            part = {name: array[where] for name, array in arrays.items()}
            count, _, n, _ = part["coefficients"].shape
            lagged = part["coefficients"].swapaxes(1, 2).reshape(count, n, -1)
            values = np.repeat(recorded[None], count, axis=0)
            values[:, rows[cells], columns[cells]] = part["latent"][:, cells]
            yield Batch(
                where=where,
                coefficients=np.concatenate([lagged, part["intercept"][..., None]], axis=-1),
                covariance=part["covariance"],
                outlier_scale=part["outlier_scale"],
                volatility={name: part[name] for name in parameters},
                values=values,
                exogenous=exogenous,
                exogenous_coefficients=part.get("exogenous_coefficients", np.empty((count, n, 0))),
            )
