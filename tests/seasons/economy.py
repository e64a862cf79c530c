"""A simulated economy with quarterly GDP, a binary series, and prices with a seasonal pattern."""

import numpy as np
import pandas as pd

from protovar_jax.model import links
from tests.support import made_posterior

SERIES = ["GDP", "REC", "CPI", "JOBS"]
LAGS = np.array(
    [
        [
            [0.4, -0.05, -0.2, 0.2],
            [-0.4, 0.7, 0.8, -0.3],
            [0.1, 0, 0.4, 0],
            [0.2, -0.05, -0.2, 0.4],
        ],
        [[0, 0, 0, 0], [0, 0.1, 0, 0], [0, 0, 0.2, 0], [0, 0, 0.1, 0.1]],
    ]
)
MEANS = np.array([0.2, -1.0, 0.2, 0.1])
INTERCEPT = (np.eye(4) - LAGS.sum(axis=0)) @ MEANS
COVARIANCE = np.array(
    [[0.09, -0.06, 0.01, 0.04], [-0.06, 1, 0, -0.05], [0.01, 0, 0.04, 0], [0.04, -0.05, 0, 0.06]]
)
PATTERN = np.array([-0.7, 0.3, 0.1, 0.5, 0.1, -0.1, -0.4, 0.2, 0.1, 0, -0.2, 0.1])
KINDS = {"lags": 2, "binary": ["REC"], "aggregated": {"GDP": "growth"}}


def seasons_at(index):
    return PATTERN[index.month - 1]


def simulated(periods, seed=0):
    """The table with adjusted prices, and the latent values. It begins in May and ends raggedly."""
    rng, y = np.random.default_rng(seed), np.zeros((periods + 50, 4))
    errors = rng.multivariate_normal(np.zeros(4), COVARIANCE, len(y))
    for t in range(2, len(y)):
        y[t] = LAGS[0] @ y[t - 1] + LAGS[1] @ y[t - 2] + errors[t]
    y += MEANS
    index = pd.period_range("2000-05", periods=periods, freq="M")
    latent = pd.DataFrame(y[50:], index, SERIES)
    quarterly = np.convolve(y[:, 0], np.array([1, 2, 3, 2, 1]) / 3)[50 : len(y)]
    table = latent.assign(
        GDP=np.where(index.month % 3 == 0, quarterly, np.nan), REC=(latent["REC"] > 0) * 1.0
    )
    table.iloc[-3:, 0] = table.iloc[-5:, 1] = table.iloc[[1, 20, -2, -1], 2] = np.nan
    return table, latent


def unadjusted(table):
    return table.assign(CPI=table["CPI"] + seasons_at(table.index))


def true_fit(model, table, draws):
    """With the true parameters in every draw, and an effect of any exogenous series on all."""
    more = {}
    if model.seasonal:
        more["pattern"] = np.zeros((len(model.seasonal), 12))
        more["pattern"][0] = (
            seasons_at(table.index[:12]) / links.standardisation(model, table)[1][2]
        )
    coefficients = (LAGS, INTERCEPT, np.array([[0.1], [0.3], [0.2], [-0.1]]))
    return made_posterior(model, table, coefficients, COVARIANCE, 0.05, draws, more)
