"""The step for seasonal patterns, against the dense Gaussian."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg

from protovar_jax.gibbs import Panel, Prior, State, padding, seasons

pytestmark = pytest.mark.usefixtures("x64")

N, LAGS, PERIODS, SEASONS, SEASONAL = 3, 5, 23, 4, (2, 0)
PRIOR = Prior(intercept_variance=0.8, initial_variance=0.6)
GUESSES = dict.fromkeys(SEASONAL, np.zeros(SEASONS))


def example(by_series, spare):
    """A panel with missing cells and so many padding periods, a state, and the recorded values."""
    rng = np.random.default_rng(0)
    recorded = rng.normal(size=(PERIODS, N))
    missing = rng.random(recorded.shape) < 0.2
    intervals = np.where(missing, -np.inf, recorded), np.where(missing, np.inf, recorded), LAGS
    shape = padding.Shape(PERIODS + spare, missing.sum() + spare, 20, (0, 1, 2))
    panel = jax.tree.map(
        jax.numpy.asarray, padding.padded_panel(*intervals, (), shape, seasons=GUESSES)
    )
    pattern = rng.normal(size=(len(SEASONAL), SEASONS))
    pattern -= pattern.mean(axis=1, keepdims=True)
    rows, root = PERIODS - LAGS, rng.normal(size=(N, N))
    paths = {"log_volatility": rng.normal(size=(rows + spare, N))}
    state = State(
        latent=np.r_[adjusted(recorded, pattern)[missing], np.ones(spare)],
        coefficients=rng.normal(0, 0.3, (N, N * LAGS + 1)),
        covariance=root @ root.T + np.eye(N),
        local_scale=np.ones((N, N * LAGS)),
        global_scale=1.0,
        outlier_scale=np.r_[rng.integers(1, 4, rows), [np.inf] * spare],
        outlier_probability=0.0,
        volatility=paths | {"outlier_factor": 1.0} if by_series else {},
        pattern=pattern,
    )
    return panel, jax.tree.map(jax.numpy.asarray, state), recorded


def adjusted(recorded, pattern):
    values = recorded.copy()
    values[:, SEASONAL] -= np.asarray(pattern).T[np.arange(PERIODS) % SEASONS]
    return values


def standard_normals(recorded, state, pattern):
    """Minus twice the log posterior of a pattern is the sum of their squares."""
    y, root = adjusted(recorded, pattern), np.linalg.cholesky(state.covariance)
    coefficients, weights = np.asarray(state.coefficients), np.asarray(state.weights)
    errors = [
        y[t] - coefficients @ np.r_[y[t - LAGS : t][::-1].ravel(), 1] for t in range(LAGS, PERIODS)
    ]
    white = np.linalg.solve(root, np.transpose(errors) * weights[:, : len(errors)])
    first = y[:LAGS, SEASONAL] / PRIOR.initial_variance**0.5
    return np.r_[white.ravel(), first.ravel(), pattern.ravel() / PRIOR.intercept_variance**0.5]


@pytest.mark.parametrize(
    ("by_series", "spare"), [pytest.param(False, 0, marks=pytest.mark.slow), (True, 3)]
)
def test_the_step_draws_from_the_dense_conditional(by_series, spare):
    panel, state, recorded = example(by_series, spare)
    basis = np.kron(np.eye(len(SEASONAL)), scipy.linalg.null_space(np.ones((1, SEASONS))))
    at_zero = standard_normals(recorded, state, np.zeros(state.pattern.shape))
    design = np.transpose(
        [standard_normals(recorded, state, each.reshape(-1, SEASONS)) - at_zero for each in basis.T]
    )
    mean = -basis @ np.linalg.lstsq(design, at_zero)[0]
    covariance = basis @ np.linalg.inv(design.T @ design) @ basis.T

    def step(key):
        noise = jax.random.normal(key, basis.shape[1:])
        return noise, seasons.draw_pattern(key, panel, PRIOR, state)

    # A draw is linear in its noise, so a few of them give its mean and covariance exactly.
    noise, drawn = jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), 12))
    fitted = np.linalg.lstsq(np.c_[np.ones(12), noise], np.reshape(drawn.pattern, (12, -1)))[0]
    np.testing.assert_allclose(fitted[0], mean, atol=1e-10)
    np.testing.assert_allclose(fitted[1:].T @ fitted[1:], covariance, atol=1e-10)

    cells = (
        np.asarray(each)[: panel.n_cells - spare] for each in (panel.cell_period, panel.cell_series)
    )
    moved = adjusted(recorded, drawn.pattern[0])[tuple(cells)]
    np.testing.assert_allclose(drawn.latent[0], np.r_[moved, np.ones(spare)], atol=1e-12)


def test_no_pattern_moves_the_prior_on_sums():
    """Otherwise the prior would have a term in the pattern, which the step leaves out."""
    panel, state, _ = example(False, 0)
    prior = replace(PRIOR, sum_of_coefficients=SEASONAL)
    with_pattern = jax.jit(lambda pattern: prior.dummies(panel.adjusted(pattern)))(state.pattern)
    np.testing.assert_allclose(with_pattern, jax.jit(prior.dummies)(panel))


def test_a_panel_refuses_seasons_that_it_cannot_have():
    lower = upper = np.ones((8, 2))
    with pytest.raises(ValueError, match="finite patterns of one length"):
        Panel.from_intervals(lower, upper, 1, seasons={0: np.zeros(4), 1: np.zeros(12)})
    with pytest.raises(ValueError, match="Series 1 has seasons, so each of its cells must be"):
        Panel.from_intervals(lower, upper + np.array([0, 1]), 1, seasons={1: np.zeros(4)})
