"""Draws from the joint distribution of parameters and data, in NumPy alone, and an invariance test.

If (θ, y) is such a draw and a kernel leaves p(θ | y) invariant, then (θ', y) after any number of
its steps has the same distribution. Replicates are independent, so each statistic gives an exact
paired z-test that needs no mixing (Geweke, 2004; Gandy and Scott, 2020).
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from protovar_jax.estimation.runtime import compiler_options, random_key
from protovar_jax.gibbs import Outliers, Panel, Prior, State

N, LAGS, PERIODS = 5, 2, 14
BINARY = (0, 2)
PRIOR = Prior(intercept_variance=0.3, initial_variance=0.7, global_scale=0.1)
VOLATILITY = Outliers(probability_prior=(2, 8))


def simulate(count, binary, seed=0):
    rng = np.random.default_rng(seed)
    expanded = stats.invwishart(N + 2, np.eye(N)).rvs(count, random_state=rng)
    unit = np.where(np.isin(range(N), binary), np.einsum("rii->ri", expanded) ** -0.5, 1)
    covariance = expanded * unit[:, :, None] * unit[:, None, :]
    tau = PRIOR.global_scale * np.abs(rng.standard_cauchy(count))
    local = np.abs(rng.standard_cauchy((count, N, N * LAGS)))
    deviation = np.dstack(
        [tau[:, None, None] * local, np.full((count, N), PRIOR.intercept_variance**0.5)]
    )
    coefficients = deviation * rng.normal(size=deviation.shape)
    probability = rng.beta(*VOLATILITY.probability_prior, count)
    shape = (count, PERIODS - LAGS)
    scale = np.where(rng.random(shape) < probability[:, None], rng.integers(2, 11, shape), 1.0)

    y = rng.normal(size=(count, PERIODS, N)) * PRIOR.initial_variance**0.5
    root = np.linalg.cholesky(covariance)
    for t in range(LAGS, PERIODS):
        x = np.c_[y[:, t - LAGS : t][:, ::-1].reshape(count, -1), np.ones(count)]
        error = np.einsum("rij,rj->ri", root, rng.normal(size=(count, N)))
        y[:, t] = np.einsum("rik,rk->ri", coefficients, x) + error * scale[:, t - LAGS, None] ** 0.5
    return y, (coefficients, covariance, local, tau, scale, probability)


def record(y, binary):
    """Which cells are latent must be the same in every replicate, so that all share one program."""
    lower, upper = y.copy(), y.copy()

    def half_line(where, bound):
        lower[where] = np.where(y[where] > bound, bound, -np.inf)
        upper[where] = np.where(y[where] > bound, np.inf, bound)

    for series in binary:
        half_line(np.s_[:, :, series], 0)
    half_line(np.s_[:, [1, 5, 6, 7, 8, 12], 1], 0.25)
    lower[:, 9, 4] = np.floor(y[:, 9, 4])
    upper[:, 9, 4] = lower[:, 9, 4] + 1
    for period, series in [(0, 3), (1, 3), (4, 3), (6, 2), (10, 1), (12, 0), (13, 0), (13, 4)]:
        lower[:, period, series], upper[:, period, series] = -np.inf, np.inf
    return lower, upper


@cache
def replicates(count, binary=BINARY):
    """A panel, the arrays of it that differ between replicates, and the true states."""
    y, parameters = simulate(4 * count, binary)
    lower, upper = record(y, binary)
    # Selecting on the data alone leaves p(θ | y) as it is, and keeps out wildly explosive series.
    tame = np.flatnonzero(np.abs(np.where(lower == upper, y, 0)).max(axis=(1, 2)) < 30)[:count]
    assert len(tame) == count
    y, lower, upper = y[tame], lower[tame], upper[tame]
    latent = lower[0] < upper[0]
    arrays = (np.where(latent, 0, y).swapaxes(1, 2), lower[:, latent], upper[:, latent])
    state = State(y[:, latent], *(parameter[tame] for parameter in parameters))
    return Panel.from_intervals(lower[0], upper[0], LAGS, binary), arrays, state


def statistics(panel, observed, state):
    """Bounded functions of the state and the data, by name, each (replicate, ...)."""
    y = observed.copy()
    y[:, panel.cell_series, panel.cell_period] = state.latent
    lagged = [y[:, :, LAGS - lag : PERIODS - lag] for lag in range(1, LAGS + 1)]
    errors = y[:, :, LAGS:] - state.coefficients @ np.hstack(
        [*lagged, np.ones_like(lagged[0][:, :1])]
    )
    white = np.linalg.solve(np.linalg.cholesky(state.covariance), errors)
    white /= state.outlier_scale[:, None, :] ** 0.5
    scale = state.global_scale[:, None, None] * state.local_scale
    log_local = np.tanh(np.log(state.local_scale) / 3)
    precision = np.linalg.inv(state.covariance)
    values = {
        "latent": state.latent / 2,
        "coefficient": 3 * state.coefficients,
        "covariance": state.covariance,
        "precision": precision / 5,
        "standardised coefficient": state.coefficients[..., :-1] / scale,
        "innovation": white,
    }
    result = {name: np.tanh(value) for name, value in values.items()}
    result |= {f"{name}, squared": np.tanh(value) ** 2 for name, value in values.items()}
    result |= {f"{name}, mean": value.mean(axis=-1) for name, value in result.items()}
    return result | {
        "local scale": log_local,
        "local scale by equation": log_local.mean(axis=2),
        "local scale by regressor": log_local.mean(axis=1),
        "local scale, spread": (log_local**2).mean(axis=(1, 2)),
        "prior deviation": np.tanh(scale).mean(axis=2),
        "global scale": np.tanh(np.log(state.global_scale / PRIOR.global_scale) / 2),
        "global scale, spread": np.tanh(np.abs(np.log(state.global_scale / PRIOR.global_scale))),
        "outlier scale": np.log(state.outlier_scale).mean(axis=1),
        "outlier probability": state.outlier_probability,
        "outliers and probability": (state.outlier_scale > 1).mean(axis=1)
        * state.outlier_probability,
    }


def largest_z(sweep, kernel, moved, count=4000, steps=8, binary=BINARY):
    """The largest |z| after ``steps`` of ``kernel(key, panel, state)``, and its statistic's name.

    ``moved`` names the fields that the kernel must change, lest standing still pass the test.
    """
    panel, arrays, before = replicates(count, binary)
    # Tuning may not depend on the state that it moves, so all replicates borrow one set.
    lender = replace(jax.tree.map(lambda array: array[0], before), global_scale=np.array(0.1))
    tuning = jax.jit(sweep.reset_tuning)(panel, lender).tuning

    def run(inputs):
        key, (observed, lower, upper), state = inputs
        own = replace(panel, observed=observed, lower=lower, upper=upper)
        state = jax.lax.fori_loop(
            0,
            steps,
            lambda step, state: kernel(jax.random.fold_in(key, step), own, state),
            replace(state, tuning=tuning),
        )
        return replace(state, tuning=None)

    options = compiler_options() | {"xla_backend_optimization_level": 2}
    keys = jax.random.split(random_key(1), count)
    after = jax.jit(lambda x: jax.lax.map(run, x), compiler_options=options)((keys, arrays, before))
    after = jax.tree.map(np.asarray, after)
    for field in moved:
        changed = (getattr(after, field) != getattr(before, field)).reshape(count, -1).any(axis=1)
        assert changed.mean() > 0.7, f"{field} barely moved"
    assert jnp.all((after.latent >= arrays[1]) & (after.latent <= arrays[2]))
    np.testing.assert_allclose(after.covariance[:, binary, binary], 1, atol=1e-12)

    first, second = (statistics(panel, arrays[0], state) for state in (before, after))
    scores = {}
    for name in first:
        difference = second[name] - first[name]
        assert np.isfinite(difference).all(), name
        scores[name] = np.abs(difference.mean(0) / (difference.std(0) + 1e-7) * count**0.5).max()
    return max((float(score), name) for name, score in scores.items())
