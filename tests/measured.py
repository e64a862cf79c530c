"""One series for each transform, made from known levels, and its results worked out by hand."""

import numpy as np
import pandas as pd

import protovar_jax as pv
from tests.support import flat, made_posterior

MONTHS = pd.period_range("2015-01", "2024-11", freq="M")
FORMULAS = {
    "level": lambda x: x,
    "difference": lambda x: x - x.shift(),
    "second_difference": lambda x: x - 2 * x.shift() + x.shift(2),
    "log": np.log,
    "log100": lambda x: 100 * np.log(x),
    "log_difference": lambda x: np.log(x / x.shift()),
    "second_log_difference": lambda x: np.log(x * x.shift(2) / x.shift() ** 2),
    "growth": lambda x: 100 * np.log(x / x.shift()),
    "ratio_difference": lambda x: x / x.shift() - x.shift() / x.shift(2),
    "annualised": lambda x: 100 * ((x / x.shift()) ** 12 - 1),
}
NOT_LINEAR = ["ratio_difference", "annualised"]


def true_levels(gap=None):
    steps = np.random.default_rng(0).normal(0.002, 0.002, (len(MONTHS), len(FORMULAS)))
    levels = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), MONTHS, list(FORMULAS))
    return levels.mask(np.broadcast_to((gap == MONTHS)[:, None], levels.shape)) if gap else levels


def independent_posterior(table, measured, draws=50, **kinds):
    """Each series is its own first-order autoregression, at its least-squares estimates."""
    slopes = np.array([column.autocorr() for _, column in table.items()])
    variances = (table - slopes * table.shift()).var()
    coefficients = (np.diag(slopes)[None], ((1 - slopes) * table.mean()).to_numpy())
    model = pv.Model(1, volatility="constant", measured=measured, **kinds)
    return made_posterior(model, table, coefficients, np.diag(variances), draws=draws)


def every_transform(levels=None, kept=slice(None)):
    """Each series is named after its transform. ``kept`` are the levels that its measure gets."""
    levels = true_levels() if levels is None else levels
    table = pd.DataFrame({name: rule(levels[name]) for name, rule in FORMULAS.items()}).iloc[2:]
    measured = {name: pv.Measure(name, levels=levels[name].iloc[kept]) for name in FORMULAS}
    return independent_posterior(table, measured)


def by_date(draws):
    """(chain, draw, time) as a table with a column for each draw."""
    return pd.DataFrame(flat(draws).T, draws.get_index("time"))


def quarterly(levels):
    return levels.groupby(levels.index.asfreq("Q")).mean()
