"""``check_invariance`` passes what is right, and names what is wrong."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax import gibbs, truncated
from protovar_jax.gibbs import Moves, Prior, Sweep
from protovar_jax.testing import check_invariance, joint, statistics
from tests import own_parts
from tests.own_parts import Contaminated, NormalGamma, RescaleSmall

OFF = [False] * 5
CHEAP = {"latent_sampler": truncated.Gibbs(), "moves": Moves(*OFF)}
slow = pytest.mark.slow


def with_extra(move, **parts):
    return Sweep(**CHEAP | parts | {"moves": Moves(*OFF, extra=[move])})


class Idle(gibbs.Move):
    def step(self, key, sweep, panel, state, tuning):
        return state


class Stuck(Sweep):
    def step(self, key, panel, state):
        return state, gibbs.Info(truncated.TruncatedInfo(), 1.0, 1.0, jnp.array(False))

    def adapt(self, panel, state, info):
        return state


class Lazy(truncated.TruncatedSampler):
    def step(self, key, target, position, tuning):
        return position, truncated.TruncatedInfo()


class Shrinking(Stuck):
    def step(self, key, panel, state):
        return super().step(key, panel, replace(state, global_scale=0.98 * state.global_scale))


def test_the_guides_parts_pass():
    parts = {"prior": Prior(shrinkage=NormalGamma()), "volatility": Contaminated()}
    scores = check_invariance(with_extra(RescaleSmall(), **parts), replicates=1500)
    assert "the level of volatility.size" in scores
    assert 0.8 < scores.std() < 1.2


def test_each_of_the_guides_parts_takes_under_sixty_lines():
    imports, *parts = (block.count("\n") for block in own_parts.BLOCKS[:4])
    assert imports + max(parts) < 60


def test_a_biased_move_is_named_with_its_statistic():
    wrong = own_parts.defined(" + jacobian\n", "\n")["RescaleSmall"]()
    with pytest.raises(
        AssertionError, match=r"RescaleSmall does not keep .* the level of \w+.* z ="
    ):
        check_invariance(Stuck(moves=Moves(*OFF, extra=[wrong])), replicates=250)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (Stuck(**CHEAP), "The sweep stands still"),
        (Shrinking(**CHEAP), "The sweep does not keep the posterior"),
        (Stuck(moves=Moves(*OFF, extra=[Idle()])), "Idle stands still"),
        pytest.param(Sweep(latent_sampler=Lazy()), r"stands still in latent\[", marks=slow),
    ],
)
def test_a_wrong_or_idle_kernel_fails(sweep, message):
    with pytest.raises(AssertionError, match=message):
        check_invariance(sweep, replicates=250)


@slow
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("NormalGamma", "self.shape - 0.5", "self.shape - 0.4"),
        ("Contaminated", "3 + n * wide.sum() / 2", "3 + wide.sum() / 2"),
        (
            "RescaleSmall",
            "state.weights * panel",
            "state.outlier_scale.clip(max=10)[None] ** -0.5 * panel",
        ),
    ],
    ids=["a prior's exponent", "a forgotten factor", "forgotten padding"],
)
def test_a_slip_in_each_of_the_guides_parts_is_caught(name, old, new):
    part = own_parts.defined(old, new)[name]()
    sweeps = {
        "NormalGamma": lambda: Sweep(Prior(shrinkage=part), **CHEAP),
        "Contaminated": lambda: Sweep(volatility=part, **CHEAP),
        "RescaleSmall": lambda: with_extra(part),
    }
    with pytest.raises(AssertionError, match="does not keep the posterior"):
        check_invariance(sweeps[name]())


FURTHER = {"zero": {0: [1]}, "long_run": {1: (1, 0.5)}, "random_walk": [2]}


@slow
@pytest.mark.parametrize(
    "sweep",
    [
        Sweep(
            latent_sampler=truncated.Zigzag(),
            covariance_step=gibbs.ParameterExpandedMetropolis(),
            moves=Moves(*OFF),
        ),
        Sweep(Prior(shrinkage="minnesota-horseshoe", **FURTHER), pv.VolatilityBySeries()),
        Sweep(
            Prior(shrinkage="minnesota", sum_of_coefficients=[1], stable=True),
            pv.StochasticVolatility(True),
        ),
        Sweep(Prior(shrinkage="minnesota", tightness=0.2), pv.StudentT()),
        Sweep(Prior(shrinkage=NormalGamma()), pv.VolatilityBreak(6)),
    ],
    ids=["the paper's", "by series", "stochastic", "Student t", "break and normal-gamma"],
)
def test_the_built_in_parts_pass(sweep):
    assert 0.8 < check_invariance(sweep).std() < 1.2


def test_one_cell_that_stands_still_is_named():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 500, 3))
    after[:, 1] = before[:, 1]
    fixed = {"fixed": np.ones(500)}
    assert statistics.still({"x": before} | fixed, {"x": after} | fixed) == ["x[1]"]


@pytest.mark.usefixtures("x64")
def test_a_simulated_volatility_path_has_the_dense_covariance():
    """At a known persistence and deviation, which narrow priors and a division give."""
    process, rows = pv.StochasticVolatility(persistence_prior=(7e6, 3e6)), np.arange(6)
    values = np.random.default_rng(0).normal(size=(7, 1))
    panel = gibbs.Panel.from_intervals(values, values, 1)
    drawn = process.simulate(np.random.default_rng(0), panel, 200_000)
    free = 0.7 ** np.abs(rows[:, None] - rows) / (1 - 0.7**2)
    expected = free - np.outer(free.sum(1), free.sum(1)) / free.sum()
    paths = drawn["log_volatility"] / drawn["volatility_deviation"][:, None]
    np.testing.assert_allclose(np.cov(paths.T), expected, atol=0.02)


@pytest.mark.usefixtures("x64")
def test_the_panel_has_room_for_what_the_prior_names():
    prior = Prior(zero={4: {0: 3}}, long_run={0: (1, 1)}, stable=True)
    drawn = joint.replicates(Sweep(prior), 250, 14, 2, 0)
    assert (drawn.panel.n_series, drawn.panel.lags, drawn.panel.binary) == (5, 3, (1, 2))
    assert np.abs(drawn.states.coefficients[:, 4, 10]).max() < 1e-60
    assert jax.vmap(gibbs.stability.is_stable)(drawn.states).all()


def test_what_cannot_be_checked_is_refused():
    class Mute(gibbs.Shrinkage):
        def draw(self, key, sweep, panel, state):
            return state

    with pytest.raises(NotImplementedError, match="Mute has no simulate"):
        check_invariance(Sweep(Prior(shrinkage=Mute())))
    with pytest.raises(ValueError, match="RescaleSmall does not apply"):
        check_invariance(with_extra(RescaleSmall(), prior=Prior(random_walk=[1])), replicates=250)
    with pytest.raises(ValueError, match="column numbers"):
        check_invariance(Sweep(Prior(random_walk=["GDP"])))
    with pytest.raises(TypeError, match="not a Moves"):
        check_invariance(Moves())
