"""A table of one series, whose loops over the equations have a single turn."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import protovar_jax as pv


@pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")
def test_an_autoregression_is_near_least_squares():
    y = signal.lfilter([1], [1, -0.5, -0.3], np.random.default_rng(0).normal(size=600))
    table = pd.DataFrame({"Y": y}, pd.period_range("1970-01", periods=len(y), freq="M"))
    model = pv.Model(2, volatility="constant")
    posterior = pv.fit(model, table, draws=300, warmup=100, thin=1, chains=1, progress=False)
    expected = np.linalg.lstsq(np.c_[y[1:-1], y[:-2], np.ones(len(y) - 2)], y[2:])[0][:2]
    means = posterior.coefficients.mean(["chain", "draw"]).squeeze()
    np.testing.assert_allclose(means, expected, atol=0.02)
