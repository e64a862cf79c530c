import jax
import numpy as np
import pytest
import scipy.signal
from blackjax import diagnostics

from protovar_jax.posterior import estimators
from protovar_jax.posterior.estimators import monte_carlo_error, rhat_and_ess


def autoregression(shape, persistence, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return scipy.signal.lfilter([1], [1, -persistence], noise, axis=-1)


@pytest.mark.usefixtures("x64")
@jax.numpy_rank_promotion("allow")
def test_matches_blackjax_with_ties_drift_unequal_spreads_and_any_persistence(monkeypatch):
    monkeypatch.setattr(estimators, "_VALUES_AT_ONCE", 2000)
    persistent = [autoregression((2, 200), p, i) for i, p in enumerate(np.linspace(-0.6, 0.99, 30))]
    draws = np.dstack([np.random.default_rng(0).normal(size=(2, 200, 4)), *persistent])
    draws[..., 1] = draws[..., 1].round()
    draws[..., 2] += np.linspace(0, 3, 200)
    draws[0, :, 3] *= 4
    rhat, ess = rhat_and_ess(draws).T
    expected = jax.jit(diagnostics.rhat)(draws)
    np.testing.assert_allclose(rhat[:4], expected[:4], rtol=1e-4)
    # Rounding decides whether the two draws that fold onto each other about the median are tied.
    np.testing.assert_allclose(rhat, expected, rtol=5e-4)
    np.testing.assert_allclose(ess, jax.jit(diagnostics.ess_bulk)(draws), rtol=1e-6)
    assert list(rhat[:4] > 1.05) == [False, False, True, True]


def test_chains_that_stand_still_are_worth_nothing():
    rhat, ess = rhat_and_ess(np.repeat([[[1.0]], [[2.0]]], 21, axis=1))[0]
    assert rhat > 100
    assert ess == 0


@pytest.mark.parametrize("quantile", [None, 0.05, 0.5])
def test_the_monte_carlo_error_is_the_spread_over_repeated_runs(quantile):
    runs = autoregression((300, 2, 1100), 0.8)[..., 100:]
    figures = runs.mean((1, 2)) if quantile is None else np.quantile(runs, quantile, (1, 2))
    errors = [monte_carlo_error(run, quantile) for run in runs[:40]]
    assert np.mean(errors) == pytest.approx(figures.std(), rel=0.15)


def test_the_monte_carlo_error_of_a_fixed_value_and_of_a_short_run():
    assert monte_carlo_error(np.ones((2, 50))) == 0
    assert np.isnan(monte_carlo_error(autoregression((2, 5), 0), 0.5))
