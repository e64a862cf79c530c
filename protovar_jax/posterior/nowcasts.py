"""The normal distribution of the missing cells, for the closed forms of their probabilities."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from protovar_jax.model import links
from protovar_jax.model.kinds.binary import Probit
from protovar_jax.model.model import Model
from protovar_jax.posterior.batches import Batch, walk
from protovar_jax.posterior.recursion import innovations, weighted, whitened_polynomial

# Cells are eliminated in blocks of at least this many periods.
_BLOCK_PERIODS = 8
_VALUES_AT_ONCE = 500_000


class _Block(NamedTuple):
    """The cells of some periods, given the later ones and with the earlier ones integrated out."""

    mean: Float[np.ndarray, "draws cells 1"]
    """Where the next block is zero."""
    covariance: Float[np.ndarray, "draws cells cells"]
    gain: Float[np.ndarray, "draws cells next"]
    """Minus the slope of the mean in the next block."""


def probabilities(
    model: Model,
    data: pd.DataFrame,
    draws: xr.Dataset,
    link: Probit,
    rows: Int[np.ndarray, " rows"],
) -> Float[np.ndarray, "chain draw rows *levels"]:
    """Those of a series in the rows where it is missing, from ``rows[0]`` through ``rows[-1]``."""
    # Conditioning on the draws outside this window changes no mean, and saves most of the work.
    lags = model.lags
    first, last = rows[0] - lags, rows[-1] + lags + 1
    missing = links.free_cells(model, data)[first:last]
    missing[:lags] = missing[rows[-1] + 1 - first :] = False
    wanted = np.nonzero(missing)[1] == data.columns.get_loc(link.name)
    parts, size = [], min(250, -(-_VALUES_AT_ONCE // missing.size))
    for batch in walk(model, data, draws, slice(first, last), size):
        batch = batch._replace(outlier_scale=batch.outlier_scale[:, first : last - lags])
        mean, deviation = moments(missing, batch)[..., wanted]
        parts.append(link.of_draws(batch.where).probability(mean, deviation))
    return np.concatenate(parts).reshape(draws.sizes["chain"], -1, *parts[0].shape[1:])


def moments(
    missing: Bool[np.ndarray, "periods series"], batch: Batch
) -> Float[np.ndarray, "2 draws cells"]:
    """The mean and the deviation of each missing cell, given a draw of all that is not missing.

    Their precision is block-tridiagonal. Blocks are eliminated forwards, and Takahashi's recursion
    gives the variances on the way back.
    """
    (periods, n), (draws, rows, _) = missing.shape, batch.outlier_scale.shape
    lags = periods - rows
    span = max(lags, _BLOCK_PERIODS)
    polynomial = whitened_polynomial(batch)
    known = batch._replace(values=np.where(missing, 0, batch.values))
    padding = ((0, 0), (lags, span + lags), (0, 0))
    weights = np.pad(batch.outlier_scale**-0.5, padding)
    errors = (weights * np.pad(innovations(known, lags), padding)) @ polynomial[:, 0]

    blocks: list[_Block] = []
    before = None
    for first in range(0, periods, span):
        period, series = np.nonzero(missing[first : first + span])
        if not len(period):
            before = None
            continue
        equations, lag = slice(first, first + span + lags), np.arange(span + lags) - period[:, None]
        loadings = polynomial[:, np.where((lag >= 0) & (lag <= lags), lag, -1), series[:, None]]
        loadings = weighted(batch, loadings, weights[:, None, equations]).reshape(
            draws, len(period), -1
        )
        precision = loadings @ loadings.mT
        information = -loadings @ errors[:, equations].reshape(draws, -1, 1)
        if before is not None:
            coupling = before[..., span * n :] @ loadings[..., : lags * n].mT
            blocks[-1] = blocks[-1]._replace(gain=blocks[-1].covariance @ coupling)
            precision -= coupling.mT @ blocks[-1].gain
            information -= coupling.mT @ blocks[-1].mean
        covariance, before = np.linalg.inv(precision), loadings
        blocks.append(_Block(covariance @ information, covariance, covariance[..., :0]))

    result, (mean, covariance, _) = [], blocks[-1]
    for block in reversed(blocks):
        if block.gain.size:
            mean = block.mean - block.gain @ mean
            covariance = block.covariance + block.gain @ covariance @ block.gain.mT
        else:
            mean, covariance = block.mean, block.covariance
        result.append([mean[..., 0], np.sqrt(covariance.diagonal(axis1=1, axis2=2))])
    return np.concatenate(result[::-1], axis=-1)
