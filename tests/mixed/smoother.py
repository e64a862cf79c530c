"""A monthly VAR seen at several frequencies, and its Kalman smoother in dense NumPy."""

import numpy as np
import pandas as pd

import protovar_jax as pv
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    made_posterior,
    simulated_table,
)

GROWTH = np.array([1, 2, 3, 2, 1]) / 3
WEIGHTS = {
    ("growth", 3): GROWTH,
    ("growth", 12): np.r_[1:13, 11:0:-1] / 12,
    **{("mean", span): np.full(span, 1 / span) for span in (3, 4, 12)},
    **{("sum", span): np.ones(span) for span in (3, 12)},
    ("last", 3): np.ones(1),
}
SERIES = ["GROWTH", "REC", "RATE", "JOBS"]


def recorded(path, weights, span, last_month=12):
    """A series as a publisher gives it: a weighted sum, in the last row of each period."""
    sums = path.rolling(len(weights)).apply(lambda rows: rows @ weights, raw=True)
    months = span * (3 if path.index.freqstr[0] == "Q" else 1)
    return sums.where((path.index.month - last_month) % months == 0)


def mixed_table(periods=160):
    """The usual simulated table, with GROWTH as quarterly growth, which is published late."""
    table, latent = simulated_table(periods)
    table["GROWTH"] = recorded(latent["GROWTH"], GROWTH, 3)
    table.iloc[-2:, 0] = np.nan
    return table, latent


class Smoother:
    """The state is the whole path, so filtering all observations smooths it."""

    def __init__(self, periods, lags, intercept, covariance, scales=1.0, start=(0, 1)):
        order, n = len(lags), len(intercept)
        moving = np.eye(periods * n)
        for t, lag in np.ndindex(periods, order):
            if t >= order:
                moving[t * n : (t + 1) * n, (t - lag - 1) * n : (t - lag) * n] = -lags[lag]
        noise = np.kron(
            np.diag(np.r_[np.zeros(order), np.ones(periods - order) * scales]), covariance
        )
        noise[: order * n, : order * n] = start[1] * np.eye(order * n)
        inverse = np.linalg.inv(moving)
        self.shape = periods, n
        self.mean = (
            inverse @ np.r_[np.full(order * n, start[0]), np.tile(intercept, periods - order)]
        )
        self.covariance = inverse @ noise @ inverse.T

    def loading(self, row, column, weights=(1,)):
        cells = np.zeros(self.shape)
        cells[row + 1 - len(weights) : row + 1, column] = weights
        return cells.ravel()

    def observe(self, loading, value):
        spread = self.covariance @ loading
        gain = spread / (loading @ spread)
        self.mean = self.mean + gain * (value - loading @ self.mean)
        self.covariance = self.covariance - np.outer(gain, spread)

    def observe_table(self, values, weights):
        """``weights`` has those of the aggregated columns."""
        for row, column in np.argwhere(~np.isnan(values)):
            if row + 1 >= len(own := weights.get(column, (1,))):
                self.observe(self.loading(row, column, own), values[row, column])
        return self

    def moments(self, loading):
        return loading @ self.mean, loading @ self.covariance @ loading

    def sample(self, rng, draws):
        values, vectors = np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(np.where(values > 1e-9, values, 0))
        return (self.mean + rng.normal(size=(draws, len(values))) @ root.T).reshape(-1, *self.shape)


def true_smoother(table, periods):
    """Of the simulated VAR, with all series taken as continuous."""
    smoother = Smoother(periods, TRUE_LAGS, TRUE_INTERCEPT, TRUE_COVARIANCE, start=(2, 10))
    return smoother.observe_table(table.to_numpy(), {0: GROWTH})


def exact_posterior(model, table, seen=None, draws=2000):
    """The true parameters, with latent cells from the smoother of ``seen``, by default the table."""
    posterior = made_posterior(
        model, table, (TRUE_LAGS, TRUE_INTERCEPT), TRUE_COVARIANCE, draws=draws
    )
    smoother = true_smoother(table if seen is None else seen, len(table))
    paths, cells = smoother.sample(np.random.default_rng(0), draws), posterior._draws
    cells["latent"].data = paths[None, :, cells["cell_row"].data, cells["cell_column"].data]
    return posterior


def gaussian_case(periods=59, **measure):
    """A model and a table without walls. It ends in November, and GROWTH in June."""
    latent = simulated_table(periods)[1]
    table = latent.assign(GROWTH=recorded(latent["GROWTH"], GROWTH, 3))
    table.iloc[-5:, 0] = table.iloc[-1, 3] = np.nan
    quarters = table["GROWTH"].dropna()
    levels = pd.Series(500 * np.exp(quarters.cumsum().to_numpy() / 100), quarters.index.asfreq("Q"))
    measured = {"GROWTH": pv.Measure("growth", "Real GDP", "euros", levels, **measure)}
    return pv.Model(
        2, volatility="constant", aggregated={"GROWTH": "growth"}, measured=measured
    ), table
