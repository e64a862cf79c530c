"""Helpers that several test folders share."""

import numpy as np
import pandas as pd

import protovar_jax as pv
from protovar_jax.fitting.labelling import label_counts, label_draws
from protovar_jax.fitting.states import real_sizes
from protovar_jax.model import links

MODEL = pv.Model(lags=2, binary=["REC"], censored={"RATE": (0.25, 2.5)})
TRUE_LAGS = np.array(
    [
        [[0.5, -0.2, 0, 0], [-0.3, 0.6, 0.2, 0], [0.1, 0, 0.7, 0], [0, 0.2, 0, 0.4]],
        [[0.2, 0, 0, 0], [0, 0, 0, 0], [0, -0.1, 0.1, 0], [0, 0, 0, 0.3]],
    ]
)
TRUE_INTERCEPT = (np.eye(4) - TRUE_LAGS.sum(axis=0)) @ [2, 0, 1, 5]
TRUE_COVARIANCE = np.array(
    [[0.5, -0.3, 0.1, 0], [-0.3, 1, -0.1, 0.2], [0.1, -0.1, 0.2, 0], [0, 0.2, 0, 0.3]]
)


def banded_matrix(rng, size, bandwidth):
    root = np.triu(np.tril(rng.normal(size=(size, size)) * 0.4, -1), -bandwidth) + np.eye(size)
    return root @ root.T + 0.2 * np.eye(size)


def to_bands(dense, bandwidth, outside=0.0):
    bands = np.full((bandwidth + 1, len(dense)), outside)
    for j in range(min(bandwidth + 1, len(dense))):
        bands[j, : len(dense) - j] = np.diagonal(dense, -j)
    return bands


def to_dense(bands):
    size = bands.shape[1]
    lower = sum(np.diag(bands[j, : size - j], -j) for j in range(min(len(bands), size)))
    return lower + np.tril(lower, -1).T


def assert_same_means(first, second, limit=4.5):
    """Two sets of independent draws, (draw, ...), have the same mean in every component."""
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    z = (first.mean(axis=0) - second.mean(axis=0)) / (error + 1e-12)
    assert np.abs(z).max() < limit, z


def simulated_table(periods=160, seed=0):
    """A VAR(2) with a continuous, a binary, a censored and another continuous series."""
    rng = np.random.default_rng(seed)
    y = np.zeros((periods + 50, 4))
    root = np.linalg.cholesky(TRUE_COVARIANCE)
    for t in range(2, len(y)):
        y[t] = TRUE_LAGS[0] @ y[t - 1] + TRUE_LAGS[1] @ y[t - 2] + root @ rng.normal(size=4)
    index = pd.period_range("2000-01", periods=periods, freq="M")
    latent = pd.DataFrame(y[50:] + np.array([2, 0, 1, 5]), index, ["GROWTH", "REC", "RATE", "JOBS"])
    table = latent.assign(REC=(latent["REC"] > 0) * 1.0, RATE=latent["RATE"].clip(0.25, 2.5))
    table.iloc[:5, 3] = table.iloc[40, :] = table.iloc[-4:, 1] = table.iloc[-1, 0] = np.nan
    return table, latent


def made_posterior(model, table, coefficients, covariance, probability=0.0, draws=2000, more=None):
    """A posterior of one chain with the given parameters, whose latent cells lie just inside.

    ``more`` has further leaves of the state, which are the same in every draw.
    """
    more = more or {}
    lower, upper = links.intervals(model, table, more.get("cuts"))
    cells = np.clip(np.clip(0.3, lower, upper - 0.5), lower + 0.5, upper)[lower < upper]
    location, scale = links.standardisation(model, table)
    series = np.nonzero(lower < upper)[1]
    n = len(scale)

    def each(value, *shape):
        return np.broadcast_to(value, (1, draws, *shape)).astype(float)

    arrays = {
        "latent": each((cells - location[series]) / scale[series], len(cells)),
        "coefficients": each(0, n, n * model.lags + len(model.exogenous) + 1),
        "covariance": each(0, n, n),
        "global_scale": each(1),
        "outlier_scale": each(1, len(table) - model.lags),
        "outlier_probability": each(probability),
    } | {name: each(value, *np.shape(value)) for name, value in more.items()}
    if tied := real_sizes(model, table)["offset"]:
        arrays["offset"] = each(0, tied)
    labelled = label_draws(model, table, arrays)
    labelled["coefficients"].data = each(coefficients[0], model.lags, n, n)
    labelled["intercept"].data = each(coefficients[1], n)
    labelled["covariance"].data = each(covariance, n, n)
    if model.exogenous:
        labelled["exogenous_coefficients"].data = each(coefficients[2], n, len(model.exogenous))
    return pv.Posterior(model, table, labelled, label_counts(np.zeros((1, 2, 4), int)), {})


def true_posterior(probability=0.0, draws=2000, lags=TRUE_LAGS):
    """The simulated table with its true parameters in every draw."""
    model = MODEL if probability else pv.Model(2, MODEL.binary, MODEL.censored, "constant")
    coefficients = (lags, TRUE_INTERCEPT)
    return made_posterior(
        model, simulated_table()[0], coefficients, TRUE_COVARIANCE, probability, draws
    )


def flat(draws):
    """(chain, draw, ...) as a plain (draw, ...) array."""
    return draws.to_numpy().reshape(-1, *draws.shape[2:])


def latent_paths(result, series=("GROWTH", "REC", "RATE", "JOBS")):
    return np.stack([flat(result.latent(name)) for name in series], axis=-1)


def companion_moments(history, horizon, lags=TRUE_LAGS):
    """The mean (horizon, series) and covariance of the stacked future, by the companion form."""
    companion = np.block([[*lags], [np.eye(4), np.zeros((4, 4))]])
    state, means = np.r_[history[-1], history[-2]], []
    for _ in range(horizon):
        state = companion @ state + np.r_[TRUE_INTERCEPT, np.zeros(4)]
        means.append(state[:4])
    psi = [np.linalg.matrix_power(companion, h)[:4, :4] for h in range(horizon)]
    moving = np.block([[psi[h - t] * (h >= t) for t in range(horizon)] for h in range(horizon)])
    return np.array(means), moving @ np.kron(np.eye(horizon), TRUE_COVARIANCE) @ moving.T
