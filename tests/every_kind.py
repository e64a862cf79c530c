"""A simulated table with every kind of series, and a posterior that holds its true parameters."""

import numpy as np
import pandas as pd

import protovar_jax as pv
from protovar_jax.model.table_checks import checked_table
from tests.support import made_posterior

LEVELS = ["low", "middle", "high", "top"]
CUTS = np.array([0, 0.9, 2.2])
FLOOR = {"2000-01": 0.5, "2008-01": 0.0}
SERIES = ["GROWTH", "REC", "RATE", "RATING", "FAILURES"]
LAG = np.array(
    [
        [0.5, -0.2, 0, 0.1, 0],
        [-0.3, 0.5, 0, 0, 0.1],
        [0.2, 0, 0.7, 0, 0],
        [0.2, 0, 0, 0.6, -0.1],
        [0, 0.3, 0, -0.2, 0.7],
    ]
)
INTERCEPT = (np.eye(5) - LAG) @ [0, -0.3, 0.7, 1, 1.5]
EFFECT = np.array([[0.8, 0], [-0.5, 0], [0, 0.3], [0, 0.5], [0.6, 0]])
COVARIANCE = np.diag([0.5, 1, 0.2, 1, 0.4])
COVARIANCE[[0, 1, 3, 4], [1, 0, 4, 3]] = [-0.3, -0.3, -0.2, -0.2]


def model(volatility="constant", **options):
    kinds = {"count": ["FAILURES"], "ordinal": {"RATING": LEVELS}, "exogenous": ["STRIKE", "OIL"]}
    return pv.Model(1, ["REC"], {"RATE": FLOOR}, volatility, **kinds | options)


def simulated(periods=160, scales=1.0, seed=0):
    """The table, with an exogenous column first and ratings as text, and the latent values."""
    rng = np.random.default_rng(seed)
    x = np.c_[rng.random(periods) < 0.2, rng.normal(size=periods)]
    errors = rng.multivariate_normal(np.zeros(5), COVARIANCE, periods) * np.sqrt(np.c_[scales])
    y = np.zeros((periods, 5))
    for t in range(1, periods):
        y[t] = INTERCEPT + LAG @ y[t - 1] + EFFECT @ x[t] + errors[t]
    index = pd.period_range("2000-01", periods=periods, freq="M")
    latent = pd.DataFrame(y, index, SERIES)
    table = latent.assign(
        REC=(latent["REC"] > 0) * 1.0,
        RATE=np.maximum(latent["RATE"], np.where(index < "2008-01", 0.5, 0)),
        RATING=np.array(LEVELS, object)[np.searchsorted(CUTS, latent["RATING"])],
        FAILURES=np.floor(np.exp(latent["FAILURES"])),
        OIL=x[:, 1],
    )
    table.iloc[-2:, [1, 3]] = table.iloc[30, 4] = np.nan
    table.insert(0, "STRIKE", x[:, 0])
    return table, latent


def true_posterior(volatility="constant", draws=2000, probability=0.0, **parameters):
    stated = model(volatility)
    table = checked_table(stated, simulated()[0])
    more = {"cuts": CUTS[1:]} | {f"volatility.{name}": x for name, x in parameters.items()}
    return made_posterior(
        stated, table, (LAG, INTERCEPT, EFFECT), COVARIANCE, probability, draws, more
    )
