"""The default sweep as users run it: with all its moves, and with XLA's optimiser on."""

import os

import numpy as np
import pytest

import protovar_jax as pv
from tests.support import MODEL, TRUE_COVARIANCE, TRUE_LAGS, flat, simulated_table

pytestmark = pytest.mark.optimised


@pytest.fixture(autouse=True)
def optimiser_is_on():
    assert "optimization_level=0" not in os.environ.get("XLA_FLAGS", "")


@pytest.mark.xdist_group("invariance")
def test_it_keeps_the_posterior():
    prior = pv.Prior(intercept_variance=1)
    assert 0.8 < pv.testing.check_invariance(pv.gibbs.Sweep(prior)).std() < 1.2


@pytest.mark.xdist_group("recovery")
def test_it_recovers_the_parameters_and_the_latent_paths():
    table, latent = simulated_table(600)
    posterior = pv.fit(MODEL, table, draws=1000, warmup=400, thin=1, progress=False)
    assert posterior.convergence.table["rhat"].max() < 1.1
    for draws, truth in (
        (posterior.coefficients, TRUE_LAGS),
        (posterior.covariance, TRUE_COVARIANCE),
    ):
        draws = flat(draws)
        assert (np.abs(draws.mean(axis=0) - truth) <= 4 * draws.std(axis=0) + 1e-9).all()
        assert draws.std(axis=0).max() < 0.12
    for name in ("REC", "RATE"):
        low, high = np.quantile(flat(posterior.latent(name)), [0.05, 0.95], axis=0)
        inside = ((low <= latent[name]) & (latent[name] <= high))[high > low]
        assert abs(inside.mean() - 0.9) < 0.06
