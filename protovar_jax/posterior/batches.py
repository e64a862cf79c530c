"""Labelled draws as plain arrays, a few at a time.

A seasonal series is held as it is recorded. Given a draw, its pattern s is then a known drift of
s_t - A₁ s_{t-1} - ... - A_P s_{t-P} in the equations, which depends on the season alone. So a batch has
a dummy for each season among its exogenous series, and no analysis needs to know of patterns.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from protovar_jax.model import seasons
from protovar_jax.model.model import Model, volatility_names


class Batch(NamedTuple):
    """Consecutive draws of one chain as plain arrays, in the data's units."""

    where: tuple[int, slice]
    """Their place in a (chain, draw) array."""
    coefficients: Float[np.ndarray, "draws series regressors"]
    """[A₁, ..., A_P, a]."""
    covariance: Float[np.ndarray, "draws series series"]
    outlier_scale: Float[np.ndarray, "draws rows #series"]
    """The factors on Σ in every period after the first ``lags``: one for all series, or each one's."""
    volatility: dict[str, np.ndarray]
    """The process's parameters, and ``outlier_probability``."""
    values: Float[np.ndarray, "draws periods series"]
    """The latent path, in the periods asked for."""
    exogenous: Float[np.ndarray, "periods exogenous"]
    """In the same periods, followed by the dummies of any seasons."""
    exogenous_coefficients: Float[np.ndarray, "draws series exogenous"]
    pattern: Float[np.ndarray, "draws seasons series"]
    """Zero for a series without one. A model without any has no seasons."""

    @property
    def n_exogenous(self) -> int:
        """How many of the ``exogenous`` columns are the model's own."""
        return self.exogenous.shape[1] - self.pattern.shape[1]

    @property
    def seasons(self) -> Float[np.ndarray, "draws periods series"]:
        """What the patterns add to ``values``."""
        return self.exogenous[:, self.n_exogenous :] @ self.pattern

    def adjusted(self) -> Self:
        """The batch of the adjusted series, without patterns or their dummies."""
        if not self.pattern.size:
            return self
        return self._replace(
            values=self.values - self.seasons,
            exogenous=self.exogenous[:, : self.n_exogenous],
            exogenous_coefficients=self.exogenous_coefficients[..., : self.n_exogenous],
            pattern=self.pattern[:, :0],
        )

    def ahead(
        self, future: Float[np.ndarray, "horizon own"]
    ) -> Float[np.ndarray, "horizon exogenous"]:
        """The model's own exogenous series after the batch's last period, with the dummies there."""
        if not (count := self.pattern.shape[1]):
            return future
        following = self.exogenous[-1, -count:].argmax() + 1 + np.arange(len(future))
        return np.hstack([future, np.eye(count)[following % count]])

    @property
    def own_deviation(self) -> Float[np.ndarray, "draws rows #series"]:
        """D_t, by which a structural shock's impact is multiplied: one unless it goes by series."""
        scale = self.outlier_scale
        return np.sqrt(scale) if scale.shape[2] > 1 else np.ones_like(scale)

    @property
    def shock_variance(self) -> Float[np.ndarray, "draws rows"]:
        """That of every structural shock: the factor that all series share."""
        scale = self.outlier_scale
        return scale[..., 0] if scale.shape[2] == 1 else np.ones(scale.shape[:2])

    def effect(self, exogenous: np.ndarray) -> Float[np.ndarray, "draws periods series"]:
        """What a path of the exogenous series adds to each equation. ``ahead`` gives a future one."""
        return exogenous @ self.exogenous_coefficients.mT


def factors(draws: Mapping[Any, Any]) -> Float[np.ndarray, "*draws rows #series"]:
    """The factors on Σ, with a last axis of one if all series share them."""
    if "outlier_factor" not in draws:
        return np.asarray(draws["outlier_scale"])[..., None]
    return np.exp(np.asarray(draws["log_volatility"]), dtype=float) * np.asarray(
        draws["outlier_factor"]
    )


def _drift(
    lagged: Float[np.ndarray, "draws series lagged"],
    pattern: Float[np.ndarray, "draws seasons series"],
) -> Float[np.ndarray, "draws seasons series"]:
    lags = lagged.shape[2] // lagged.shape[1]
    earlier = np.dstack([np.roll(pattern, lag, axis=1) for lag in range(1, lags + 1)])
    return pattern - earlier @ lagged.mT


def walk(
    model: Model, data: pd.DataFrame, draws: xr.Dataset, periods: slice, size: int
) -> Iterator[Batch]:
    """Chain by chain, in batches of at most ``size`` draws."""
    chains, kept, n = (draws.sizes[axis] for axis in ("chain", "draw", "equation"))
    recorded, exogenous = np.hsplit(data.to_numpy()[periods], [n])
    parameters = ["outlier_probability", *volatility_names(model)]
    rows = draws["cell_row"].to_numpy() - periods.indices(len(data))[0]
    columns, cells = draws["cell_column"].to_numpy(), (rows >= 0) & (rows < len(recorded))
    arrays = {name: variable.to_numpy() for name, variable in draws.items()}
    seasonal = [list(data).index(name) for name in seasons.seasonal_series(model, data)]
    if seasonal:
        dummies = np.eye(draws.sizes["season"])[seasons.seasons_of(data.index)[periods]]
        exogenous = np.hstack([exogenous, dummies])

    def batch(where: tuple[int, slice]) -> Batch:
        part = {name: array[where] for name, array in arrays.items()}
        count = len(part["intercept"])
        lagged = part["coefficients"].swapaxes(1, 2).reshape(count, n, -1)
        values = np.repeat(recorded[None], count, axis=0)
        values[:, rows[cells], columns[cells]] = part["latent"][:, cells]
        effects = part.get("exogenous_coefficients", np.empty((count, n, 0)))
        pattern = np.zeros((count, draws.sizes.get("season", 0), n))
        if seasonal:
            pattern[..., seasonal] = part["seasonal_pattern"].mT
            effects = np.dstack([effects, _drift(lagged, pattern).mT])
        return Batch(
            where=where,
            coefficients=np.concatenate([lagged, part["intercept"][..., None]], axis=-1),
            covariance=part["covariance"],
            outlier_scale=factors(part),
            volatility={name: part[name] for name in parameters},
            values=values,
            exogenous=exogenous,
            exogenous_coefficients=effects,
            pattern=pattern,
        )

    # The matrices are small. BLAS's threads gain nothing on them, and on a busy machine they spend
    # many times the work itself waiting for each other.
    with threadpool_limits(1):
        for chain in range(chains):
            for first in range(0, kept, size):
                yield batch((chain, slice(first, min(first + size, kept))))
