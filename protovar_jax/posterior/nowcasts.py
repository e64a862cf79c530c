"""The normal distribution of the missing cells, for the closed forms of their probabilities."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from protovar_jax import linalg
from protovar_jax.gibbs import Panel, Prior, State
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.runtime import compiler_options, double_precision

# Up to this many cells times values, dense algebra is quicker than compiling the banded kind.
_LARGEST_DENSE = 40_000


def moments(
    missing: Bool[np.ndarray, "periods series"],
    values: Float[np.ndarray, "draws periods series"],
    coefficients: Float[np.ndarray, "draws series regressors"],
    exogenous: Float[np.ndarray, "periods exogenous"],
    covariance: Float[np.ndarray, "draws series series"],
    outlier_scale: Float[np.ndarray, "draws rows"],
) -> Float[np.ndarray, "2 draws cells"]:
    """The mean and the deviation of each missing cell, given a draw of everything that is not missing."""
    (periods, n), (draws, rows) = missing.shape, outlier_scale.shape
    lags, cells = periods - rows, np.argwhere(missing)
    if len(cells) * missing.size > _LARGEST_DENSE:
        with double_precision():
            panel = _missing_panel(missing, lags, exogenous)
            return np.asarray(_banded(panel, values, coefficients, covariance, outlier_scale))

    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    polynomial = np.concatenate([whitener, -whitener @ coefficients[..., : n * lags]], axis=-1)
    known = np.where(missing, 0, values)
    stacked = np.concatenate([known[:, lags - m : periods - m] for m in range(lags + 1)], axis=-1)
    unshrunk = np.c_[exogenous[lags:], np.ones(rows)]
    errors = stacked @ polynomial.mT - unshrunk @ (whitener @ coefficients[..., n * lags :]).mT
    loadings = np.zeros((draws, len(cells), rows + lags, n))
    for cell, (period, series) in enumerate(cells):
        loadings[:, cell, period - lags : period + 1] = polynomial[..., series::n].mT
    weights = outlier_scale[..., None] ** -0.5
    loadings = (loadings[:, :, :rows] * weights[:, None]).reshape(draws, len(cells), -1)
    spread = np.linalg.inv(loadings @ loadings.mT)
    mean = -spread @ (loadings @ (errors * weights).reshape(draws, -1, 1))
    return np.stack([mean[..., 0], np.sqrt(spread.diagonal(axis1=1, axis2=2))])


def _missing_panel(
    missing: Bool[np.ndarray, "periods series"], lags: int, exogenous: np.ndarray
) -> Panel:
    """A panel whose only latent cells are the missing ones."""
    bound = np.where(missing, np.inf, 0)
    return Panel.from_intervals(
        -bound, bound, lags, exogenous=exogenous if exogenous.size else None
    )


@jax.jit(compiler_options=compiler_options())
def _banded(
    panel: Panel,
    values: Float[Array, "draws periods series"],
    coefficients: Float[Array, "draws series regressors"],
    covariance: Float[Array, "draws series series"],
    outlier_scale: Float[Array, "draws rows"],
) -> Float[Array, "2 draws cells"]:
    def one(draw: tuple[Array, ...]) -> Array:
        values, coefficients, covariance, outlier_scale = draw
        known = values.T.at[panel.cell_series, panel.cell_period].set(0)
        unused = jnp.zeros(())
        state = State(unused, coefficients, covariance, unused, unused, outlier_scale, unused)
        normal = latent_conditional(dataclasses.replace(panel, observed=known), Prior(), state)
        factor = linalg.cholesky(linalg.BlockTridiagonal.from_bands(normal.precision))
        mean = linalg.solve(factor, normal.information)
        return jnp.stack([mean, jnp.sqrt(linalg.inverse_diagonal(factor))])

    return lax.map(one, (values, coefficients, covariance, outlier_scale)).swapaxes(0, 1)
