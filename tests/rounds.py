"""A small economy whose levels are known, for the tables, charts and files of a round."""

import functools

import numpy as np
import pandas as pd

import protovar_jax as pv
from tests.measured import by_date, independent_posterior, true_levels

PRICES = true_levels()["growth"]
RATE = pd.Series(np.random.default_rng(1).normal(3, 1, len(PRICES)), PRICES.index)
DEAR = pv.Scenario().fix("RATE", {"2025": 6.0})


def fit(end="2024-11", names=("CPI", "RATE"), rate=RATE, unit="%", draws=40):
    """The sample starts in 2015-02."""
    table = pd.DataFrame({names[0]: 100 * np.log(PRICES).diff(), names[1]: rate})[1:].loc[:end]
    measured = {
        names[0]: pv.Measure("growth", "CPI inflation", "index", PRICES[:end]),
        names[1]: pv.Measure("level", "Policy rate", unit),
    }
    posterior = independent_posterior(table, measured, draws)
    posterior.settings |= {"sampling_seconds": 1, "versions": {}}
    return posterior


@functools.cache
def forecasts():
    """A baseline and a scenario to 2026-12, and the round of three months before."""
    posterior = fit()
    return {
        "baseline": pv.forecast(posterior, 25),
        "dear": pv.forecast(posterior, 25, scenario=DEAR),
        "August": pv.forecast(fit("2024-08"), 16),
    }


def inflation(result, per):
    """Period by draw, from the drawn monthly changes: by year on the year, by quarter annualised."""
    changes = by_date(result.draws("CPI"))
    known = PRICES[: result.posterior.data.index[-1]]
    past = pd.DataFrame({draw: known for draw in changes})
    levels = pd.concat([past, known.iloc[-1] * np.exp(changes.cumsum() / 100)])
    means = levels.groupby(levels.index.asfreq(per)).mean()
    return 100 * ((means / means.shift()) ** {"Y": 1, "Q": 4}[per] - 1)
