"""Each sampler against rejection sampling and closed forms.

Every draw is the end of its own short chain from a poor start, so draws are independent and both
invariance and convergence are on trial.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from protovar_jax.runtime import random_key
from protovar_jax.truncated import Gibbs, Harmonic, Nuts, TruncatedInfo, TruncatedNormal, Zigzag
from protovar_jax.truncated.narrow import step_around_narrow
from protovar_jax.truncated.univariate import truncated_quantile
from tests.support import assert_same_means, banded_matrix, to_bands

pytestmark = pytest.mark.usefixtures("x64")

SIZE, BANDWIDTH, INF = 13, 2, np.inf
SAMPLERS = {
    "harmonic": Harmonic(window=3),
    "harmonic by blocks": Harmonic(window=None, always_blocks=True),
    "zigzag": Zigzag(window=3),
    "gibbs": Gibbs(),
    "nuts": Nuts(max_doublings=6),
}


@cache
def runner(sampler):
    def run(target, start):
        def warm(carry, key):
            position, info = sampler.step(key, target, *carry)
            return (position, sampler.adapt(target, position, carry[1], info)), None

        keys = jax.random.split(random_key(0), 1800)
        (_, tuning), _ = jax.lax.scan(warm, (start, sampler.init(target, start)), keys[:300])

        def chain(key):
            def step(position, key):
                position, info = sampler.step(key, target, position, tuning)
                return position, jnp.asarray(info.failed)

            return jax.lax.scan(step, start, jax.random.split(key, 20))

        return jax.lax.map(chain, keys[300:])

    return jax.jit(run, compiler_options={"xla_backend_optimization_level": 1})


def sample(name, dense, mean, lower, upper, start):
    target = TruncatedNormal.from_mean(to_bands(dense, BANDWIDTH), mean, lower, upper)
    draws, failed = map(np.asarray, runner(SAMPLERS[name])(target, start))
    assert ((draws >= lower) & (draws <= upper)).all()
    assert failed.mean() < (0.05 if name == "nuts" else 1e-9)
    return draws


def moments(draws):
    return np.c_[draws, draws**2, draws[:, 1:] * draws[:, :-1], draws[:, 2:] * draws[:, :-2]]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "nuts")) for name in SAMPLERS]
)
def test_sampler(name):
    """One test for both targets, which share a compiled program."""
    rng = np.random.default_rng(3)

    # Correlated cells with every kind of bound, started on the walls.
    dense, mean = banded_matrix(rng, SIZE, BANDWIDTH), rng.normal(size=SIZE) * 0.4
    lower = np.array([0, -INF, -1, -INF, -INF, 0, -INF, -2, -INF, -0.5, -INF, -INF, 0.2])
    upper = np.array([INF, 0.3, 1, INF, 0, INF, INF, 0.5, INF, INF, INF, 1, INF])
    start = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    free = rng.multivariate_normal(mean, np.linalg.inv(dense), 1_500_000)
    accepted = free[((free >= lower) & (free <= upper)).all(axis=1)]
    assert len(accepted) > 2000
    assert_same_means(moments(sample(name, dense, mean, lower, upper, start)), moments(accepted))

    # Independent cells of very different scales: far tails, narrow intervals, and both at once.
    low = np.array([12, -INF, 40, 0.5, -3.05, 9, -INF, 0, -INF, -1, -9, 2, -INF])
    high = np.array([INF, -15, INF, 0.53, -3, 9.05, INF, INF, 0, 1, 9, 2.5, 5])
    scale = 10.0 ** np.linspace(-3, 3, SIZE)
    start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0)) * scale
    draws = sample(name, np.diag(scale**-2), np.zeros(SIZE), low * scale, high * scale, start)
    uniform = stats.truncnorm(low, high).cdf(draws / scale)
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-4


@pytest.mark.parametrize("sampler", [Harmonic(max_events=2), Zigzag(max_events=2)], ids=repr)
def test_capped_and_failed_steps_stay_put_and_are_counted_under_vmap(sampler):
    precision = np.array([[[1.0] * 4], [[np.nan] * 4]])
    bounds = np.array([[0.01] * 4, [INF] * 4])
    targets = TruncatedNormal(precision, np.zeros((2, 4)), -bounds, bounds)
    step = jax.vmap(
        lambda target: sampler.step(jax.random.key(0), target, jnp.zeros(4), jnp.array(1.5))
    )
    position, info = jax.jit(step)(targets)
    np.testing.assert_array_equal(position, 0)
    np.testing.assert_array_equal(info.capped, [1, 0])
    np.testing.assert_array_equal(info.failed, [0, 1])


def test_harmonic_tunes_itself_to_narrow_intervals():
    sampler = Harmonic(max_events=200)
    target = TruncatedNormal.from_mean(np.ones((1, 4)), 0, -1e-3, 1e-3)

    def warm(carry, key):
        position, info = sampler.step(key, target, *carry)
        return (position, sampler.adapt(target, position, carry[1], info)), info.capped

    start = (jnp.zeros(4), sampler.init(target, jnp.zeros(4)))
    _, capped = jax.lax.scan(warm, start, jax.random.split(jax.random.key(0), 60))
    assert capped[:3].all()
    assert capped[-40:].mean() < 0.15


def test_wide_cells_get_their_conditional_given_the_narrow_ones():
    rng = np.random.default_rng(0)
    matrix, (mean, start, other) = banded_matrix(rng, SIZE, BANDWIDTH), rng.normal(size=(3, SIZE))
    narrow = np.isin(range(SIZE), [0, 4, 5, 9, 12])
    room = np.where(narrow, 0.01, 100)
    bands = to_bands(matrix, BANDWIDTH)
    target, seen = TruncatedNormal.from_mean(bands, mean, start - room, start + room), []

    def step(key, wide, position, tuning):
        seen.append(wide.gradient(other))
        return position, TruncatedInfo()

    step_around_narrow(step, random_key(0), target, start, None)
    dense = matrix @ (np.where(narrow, start, other) - mean)
    np.testing.assert_allclose(seen[0][~narrow], dense[~narrow])


@pytest.mark.parametrize("cases", [slice(None), [0, 1, 2, 3, 8, 9]], ids=["far", "near"])
def test_quantile_function_in_the_tails(cases):
    low = np.array([-INF, -INF, 0, 8, 37, 300, -INF, -50.001, -1, 26])[cases, None]
    high = np.array([INF, 0, INF, INF, 39, INF, -1000, -50, 2, 26.001])[cases, None]
    probability, low, high = np.broadcast_arrays(np.array([1e-6, 0.3, 0.999]), low, high)
    expected = stats.truncnorm(low, high).ppf(probability)
    np.testing.assert_allclose(
        jax.jit(truncated_quantile)(probability, low, high), expected, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Harmonic(window=0), "window=0"),
        (lambda: Harmonic(time=3.0), "below 2.5"),
        (lambda: Zigzag(time=-1.0), "positive time"),
        (lambda: Gibbs(passes=0), "passes=0"),
        (lambda: Nuts(acceptance=1.5), "between 0 and 1"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()
