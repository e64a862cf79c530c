"""Traced hyperparameters, extra moves and the warm-up, in a user's own JAX code."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from protovar_jax import gibbs, truncated
from protovar_jax.gibbs import Moves, Panel, Prior, Sweep
from protovar_jax.running import stretches
from protovar_jax.runtime import random_key

pytestmark = pytest.mark.usefixtures("x64")
OFF = [False] * 5


@pytest.fixture
def panel():
    lower = np.random.default_rng(0).normal(size=(30, 2))
    upper = lower.copy()
    lower[5:9, 0] = -np.inf
    return Panel.from_intervals(lower, upper, lags=1)


def blank(sweep, panel):
    return jax.eval_shape(sweep.init, random_key(0), panel)


def test_a_grid_of_priors_under_vmap_equals_each_alone(panel):
    """With the paper's latent step, whose loop once aborted XLA on a panel of one window."""

    def sweep(value):
        prior = Prior(value, value, value, "minnesota", value, value, long_run={1: (value, value)})
        volatility = gibbs.StochasticVolatility(False, (10, value), value)
        return Sweep(prior, volatility, truncated.Zigzag(), moves=Moves(*OFF))

    key, grid = random_key(0), jnp.array([0.5, 2.0])
    state = jax.jit(sweep(1).init)(key, panel)
    together, info = jax.jit(jax.vmap(lambda v: sweep(v).step(key, panel, state)))(grid)
    alone, _ = jax.jit(sweep(2).step)(key, panel, state)
    assert not info.failed.any()
    assert (together.coefficients[0] != together.coefficients[1]).all()
    for both, one in zip(*map(jax.tree.leaves, (together, alone)), strict=True):
        np.testing.assert_allclose(both[1], one, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda v: Sweep(
            Prior(v, v, v, "minnesota-horseshoe", v, v, sum_of_coefficients=1, sum_scale=v)
        ),
        lambda v: Sweep(
            volatility=gibbs.VolatilityBySeries(
                gibbs.Outliers(probability_prior=(v, 9)), (v, v), v, v
            )
        ),
    ],
)
def test_every_other_number_may_be_traced(build, panel):
    def chain(value):
        sweep = replace(build(value), latent_sampler=truncated.Gibbs(), moves=Moves(*OFF))
        return sweep.warm_up(random_key(0), panel, sweep.init(random_key(0), panel), 2).covariance

    assert jax.eval_shape(jax.vmap(chain), jnp.ones(3)).shape == (3, 2, 2)


def test_a_sweep_is_still_an_argument_of_jit_a_key_and_a_pickle():
    sweep = Sweep(Prior(shrinkage="minnesota", long_run={1: (2, 1)}, intercept_variance=4))
    assert jax.jit(lambda x: x.prior.intercept_variance * len(x.prior.shrinkage))(sweep) == 36
    assert {sweep: 1}[pickle.loads(pickle.dumps(sweep))] == 1
    assert sweep != replace(sweep, prior=replace(sweep.prior, shrinkage="minnesota-horseshoe"))


class Noting(gibbs.Move):
    """No move at all: it writes a uniform, and its tuning, where a test can see them."""

    def init(self, sweep, panel, state):
        return 0.0

    def adapt(self, sweep, panel, state, tuning):
        return tuning + 1

    def step(self, key, sweep, panel, state, tuning):
        return replace(state, outlier_probability=tuning + jax.random.uniform(key))


def test_a_users_warm_up_is_that_of_a_fit_and_an_extra_move_takes_no_others_key(panel):
    plain = Sweep(Prior(), gibbs.ConstantVolatility(), truncated.Gibbs(), moves=Moves(*OFF))
    sweep, key = replace(plain, moves=Moves(*OFF, extra=[Noting(), Noting()])), random_key(1)
    start = jax.jit(sweep.init)(key, panel)
    own = jax.jit(sweep.warm_up)(key, panel, start, 5)
    assert own.tuning.noting == own.tuning.noting_2 == 5
    assert 4 < own.outlier_probability < 5
    fits, _, _ = jax.jit(stretches.advance)(plain, key, panel, start, jnp.array([0, 2, 5]), 5)
    np.testing.assert_allclose(own.coefficients, fits.coefficients, atol=1e-10)
    np.testing.assert_allclose(own.tuning.shrinkage.reference, fits.tuning.shrinkage.reference)


def test_a_state_serves_a_sweep_with_more_of_the_built_in_moves(panel):
    state = blank(Sweep(moves=Moves(*OFF)), panel)
    after, _ = jax.eval_shape(Sweep().step, random_key(0), panel, state)
    assert jax.tree.structure(after) == jax.tree.structure(state)
    with pytest.raises(AttributeError, match="reset_tuning"):
        jax.eval_shape(Sweep(moves=Moves(*OFF, Noting())).step, random_key(0), panel, state)


def test_a_move_that_returns_more_than_the_state_is_told_so(panel):
    class Wordy(gibbs.Move):
        def step(self, key, sweep, panel, state, tuning):
            return state, None

    sweep = Sweep(latent_sampler=truncated.Gibbs(), moves=Moves(*OFF, Wordy()))
    with pytest.raises(TypeError, match="The step of Wordy returned a tuple"):
        jax.eval_shape(sweep.step, random_key(0), panel, blank(sweep, panel))
