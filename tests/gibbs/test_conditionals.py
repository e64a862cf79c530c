import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from protovar_jax.gibbs import Outliers, Panel, Prior, State
from protovar_jax.gibbs.coefficients import draw_coefficients
from protovar_jax.gibbs.gamma import draw_gamma
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.regression import Shared
from protovar_jax.gibbs.start import constrained_mode
from protovar_jax.truncated import TruncatedNormal
from tests.support import assert_same_means, banded_matrix, to_bands, to_dense

pytestmark = pytest.mark.usefixtures("x64")


def dense_conditional(y, latent, coefficients, covariance, scales, lags, initial_variance):
    """Section 2.2 of the paper, with M written out. ``scales`` go by period and series."""
    periods, n = y.shape
    row = np.hstack([*np.split(-coefficients[:, :-1], lags, axis=1)[::-1], np.eye(n)])
    m = np.zeros(((periods - lags) * n, periods * n))
    for t in range(periods - lags):
        m[t * n : (t + 1) * n, t * n : (t + lags + 1) * n] = row
    weight = linalg.block_diag(*(np.linalg.inv(covariance * np.outer(s, s) ** 0.5) for s in scales))
    cells = latent.ravel()
    initial = (np.arange(periods * n) < lags * n)[cells] / initial_variance
    right = np.tile(coefficients[:, -1], periods - lags) - m[:, ~cells] @ y.ravel()[~cells]
    return m[:, cells].T @ weight @ m[:, cells] + np.diag(initial), m[:, cells].T @ weight @ right


@pytest.mark.parametrize("lags", [1, 2, 13])
@settings(max_examples=6, deadline=None, derandomize=True)
@given(n=st.integers(1, 4), rows=st.integers(1, 20), share=st.floats(0, 1), seed=st.integers(0, 99))
def test_latent_precision_matches_dense_algebra(lags, n, rows, share, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(lags + rows, n))
    latent = rng.random(y.shape) < share
    latent.flat[rng.integers(y.size)] = True
    coefficients, covariance = rng.normal(size=(n, n * lags + 1)), banded_matrix(rng, n, n)
    scales = rng.integers(1, 11, rows).astype(float)

    panel = Panel.from_intervals(np.where(latent, -np.inf, y), np.where(latent, np.inf, y), lags)
    state = State(None, coefficients, covariance, None, None, scales, None)
    target = jax.jit(latent_conditional)(panel, Prior(initial_variance=2.5), state)
    precision, information = dense_conditional(
        y, latent, coefficients, covariance, np.outer(scales, np.ones(n)), lags, 2.5
    )
    np.testing.assert_allclose(to_dense(np.asarray(target.precision)), precision, atol=1e-9)
    np.testing.assert_allclose(target.information, information, atol=1e-9)


@pytest.mark.parametrize("scattered", [False, True])
def test_latent_precision_by_series_matches_dense_algebra(scattered):
    """Few cells of many series take one form, and many cells of few series another."""
    rng, (periods, n, lags) = np.random.default_rng(0), (30, 6, 3)
    y, latent = rng.normal(size=(periods, n)), np.zeros((periods, n), bool)
    if scattered:
        latent[[0, 2, 9, 12, 20, 29], range(n)] = True
    else:
        latent[:, 1], latent[:, 4] = True, rng.random(periods) < 0.5
    coefficients, covariance = rng.normal(size=(n, n * lags + 1)), banded_matrix(rng, n, n)
    paths, factors = rng.normal(size=(periods - lags, n)), rng.integers(1, 4, (periods - lags, n))

    panel = Panel.from_intervals(np.where(latent, -np.inf, y), np.where(latent, np.inf, y), lags)
    fields = (None, coefficients, covariance, coefficients[:, :-1], None, np.ones(len(paths)), None)
    state = State(*fields, volatility={"log_volatility": paths, "outlier_factor": factors})
    target = jax.jit(latent_conditional)(panel, Prior(), state)
    precision, information = dense_conditional(
        y, latent, coefficients, covariance, np.exp(paths) * factors, lags, 1
    )
    np.testing.assert_allclose(to_dense(np.asarray(target.precision)), precision, atol=1e-9)
    np.testing.assert_allclose(target.information, information, atol=1e-9)


def test_equation_by_equation_draws_reach_the_joint_normal():
    """Strongly correlated errors expose the uncorrected algorithm, which ignores later equations."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(12, 3)), rng.normal(size=(12, 2))
    precision, variance = np.linalg.inv([[1, 0.7], [0.7, 1]]), rng.uniform(0.01, 0.3, (2, 3))
    data = jax.tree.map(jax.numpy.asarray, Shared(x.T @ x, y.T @ x, precision))

    def chain(key):
        step = lambda b, key: (draw_coefficients(key, data, b, variance), None)  # noqa: E731
        return jax.lax.scan(step, np.zeros((2, 3)), jax.random.split(key, 20))[0].ravel()

    draws = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 5000)))
    joint = np.linalg.inv(np.kron(precision, x.T @ x) + np.diag(1 / variance.ravel()))
    exact = rng.multivariate_normal(joint @ (precision @ y.T @ x).ravel(), joint, 50_000)
    assert_same_means(draws, exact)
    assert_same_means(*(np.einsum("di,dj->dij", z, z) for z in (draws, exact)))


@pytest.mark.parametrize("squared", [False, True])
def test_outlier_scales_follow_their_discrete_posterior(squared):
    factors = np.array([1.0, 2, 5]) ** (1 + squared)
    weights = [0.8, 0.1, 0.1] * factors**-1.5 * np.exp(-9 / (2 * factors))
    drawn = Outliers((2, 5), squared).draw_scales(
        jax.random.key(0), jax.numpy.full(20_000, 9.0), 3, jax.numpy.array(0.2)
    )
    counts = [(drawn == factor).sum() for factor in factors]
    assert stats.chisquare(counts, 20_000 * weights / weights.sum()).pvalue > 1e-3


def test_gamma_draws():
    shapes = np.array([0.2, 1, 3.5, 400])
    draws = jax.jit(draw_gamma)(jax.random.key(0), np.tile(shapes, (20_000, 1)))
    assert stats.kstest(stats.gamma(shapes).cdf(draws), "uniform", axis=0).pvalue.min() > 1e-3


def test_constrained_mode_matches_bounded_least_squares():
    rng = np.random.default_rng(0)
    dense, mean = banded_matrix(rng, 40, 3), rng.normal(size=40)
    lower, upper = np.where(np.arange(40) % 2, 0, -np.inf), np.where(np.arange(40) % 3, np.inf, 0.5)
    target = TruncatedNormal.from_mean(to_bands(dense, 3), mean, lower, upper)
    root = np.linalg.cholesky(dense).T
    expected = optimize.lsq_linear(root, root @ mean, (lower, upper), method="bvls").x
    np.testing.assert_allclose(
        jax.jit(constrained_mode)(target, np.full(40, 0.2)), expected, atol=1e-4
    )


@pytest.mark.parametrize(
    ("lower", "upper", "binary", "message"),
    [(np.nan, np.nan, (), "not NaN"), (1, 0, (), "empty interval"), (1, 1, (0,), "is binary")],
)
def test_panel_refuses_bad_intervals(lower, upper, binary, message):
    with pytest.raises(ValueError, match=message):
        Panel.from_intervals(np.full((5, 1), lower), np.full((5, 1), upper), 1, binary)
