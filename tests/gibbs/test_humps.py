"""One period's errors are large in two series that nearly move as one: a hump, or two outliers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from protovar_jax.gibbs import Outliers, Panel, State, VolatilityBySeries
from protovar_jax.gibbs.tuning import Tuning
from protovar_jax.gibbs.volatility import by_series
from protovar_jax.runtime import random_key

pytestmark = pytest.mark.usefixtures("x64")

ROWS, PEAK, FACTOR, PHI, SIGMA, RATE = 24, 11, 9.0, 0.9, 0.3, 0.002
COVARIANCE = np.array([[1, 0.97], [0.97, 1]])
PROCESS = VolatilityBySeries(Outliers([FACTOR]), floor=0)
ERRORS = np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(0).normal(size=(2, ROWS))
ERRORS[:, PEAK] = 7.5


def share_by_importance_sampling(draws=40_000):
    """The probability that both are outliers, with the paths and all other factors summed out."""
    basis = np.linalg.svd(np.ones((1, ROWS)))[2][1:]
    lags = np.abs(np.subtract.outer(range(ROWS), range(ROWS)))
    prior = basis @ np.linalg.inv(SIGMA**2 / (1 - PHI**2) * PHI**lags) @ basis.T
    pairs = np.array(list(itertools.product([1, FACTOR], repeat=2)))
    odds = np.where(pairs > 1, np.log(RATE / FACTOR**0.5), np.log1p(-RATE)).sum(axis=1)

    def log_density(flat, pair):
        free = flat.reshape(-1, 2, ROWS - 1)
        scaled = (ERRORS * np.exp(-free @ basis / 2))[:, None] / pairs[:, :, None] ** 0.5
        fit = odds[:, None] - (scaled * (np.linalg.inv(COVARIANCE) @ scaled)).sum(axis=2) / 2
        others = np.delete(special.logsumexp(fit, axis=1), PEAK, axis=1).sum(axis=1)
        return others + fit[:, pair, PEAK] - (free * (free @ prior)).sum(axis=(1, 2)) / 2

    def log_mass(pair):
        mode = optimize.minimize(lambda x: -log_density(x, pair)[0], np.zeros(2 * ROWS - 2)).x
        steps = 1e-3 * np.eye(len(mode))
        corners = [
            a * b * log_density(mode + a * steps[:, None] + b * steps[None, :], pair)
            for a, b in itertools.product([1, -1], repeat=2)
        ]
        curvature = -sum(corners).reshape(steps.shape) / 4e-6
        proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=50, seed=0)
        drawn = proposal.rvs(draws)
        return special.logsumexp(log_density(drawn, pair) - proposal.logpdf(drawn))

    return special.softmax([log_mass(pair) for pair in range(4)])[3]


def visits(monkeypatch, sweeps):
    """For each step on the paths and factors, whether both are outliers. The laws are held."""
    draw = by_series.draw_outliers_and_deviations

    def with_fixed_laws(key, given, moving, *rest):
        return moving._replace(factors=draw(key, given, moving, *rest).factors)

    monkeypatch.setattr(by_series, "draw_outliers_and_deviations", with_fixed_laws)
    values = np.c_[np.zeros(2), ERRORS].T
    panel, one = Panel.from_intervals(values, values, 1), jnp.ones(ROWS)
    held = {"volatility_persistence": PHI, "volatility_deviation": SIGMA, "outlier_rate": RATE}
    held = {name: jnp.full(2, value) for name, value in held.items()}
    tuning = Tuning(volatility=PROCESS.init_tuning(one[0]))

    def step(parameters, key):
        fields = (None, None, jnp.asarray(COVARIANCE), None, None, one, None, tuning)
        state = State(*fields, volatility=parameters | held)
        parameters = PROCESS.step(key, panel, jnp.asarray(ERRORS), state).volatility
        return parameters, (parameters["outlier_factor"][PEAK] > 1).all()

    keys = jax.random.split(random_key(0), sweeps)
    return np.asarray(jax.lax.scan(step, PROCESS.init(one, 2), keys)[1])


def test_a_hump_and_joint_outliers_get_their_weights(monkeypatch):
    share, inside = share_by_importance_sampling(), visits(monkeypatch, 20_000)
    assert 0.2 < share < 0.8
    error = inside.reshape(50, -1).mean(axis=1).std() / 50**0.5
    assert error < 0.015
    assert abs(inside.mean() - share) < 4 * error


def test_without_trades_the_chain_stays_in_one_mode(monkeypatch):
    monkeypatch.setattr(by_series, "trade_humps", lambda key, given, moving, outliers: moving)
    assert np.count_nonzero(np.diff(visits(monkeypatch, 5000))) < 5


def test_a_start_with_outliers_loses_them_in_a_model_without():
    process, one = VolatilityBySeries(outliers=False), jnp.ones(ROWS)
    values = np.c_[np.zeros(2), ERRORS].T
    parameters = process.init(one, 2) | {"outlier_factor": jnp.full((ROWS, 2), FACTOR)}
    tuning = Tuning(volatility=process.init_tuning(one[0]))
    state = State(None, None, COVARIANCE, None, None, one, None, tuning, volatility=parameters)
    panel = Panel.from_intervals(values, values, 1)
    after = jax.jit(process.step)(random_key(0), panel, ERRORS, state)
    assert (after.volatility["outlier_factor"] == 1).all()
