"""Every step and move, alone and in the whole sweep, leaves the posterior invariant."""

import pytest

from protovar_jax import truncated
from protovar_jax.gibbs import (
    Moves,
    ParameterExpandedMetropolis,
    Sweep,
    binary_equation,
    binary_scale,
)
from protovar_jax.gibbs import sweep as sweep_module
from protovar_jax.gibbs.coefficients import regression
from protovar_jax.gibbs.panel import residuals
from tests.gibbs.joint import BINARY, LAGS, PRIOR, VOLATILITY, largest_z

pytestmark = pytest.mark.usefixtures("x64")

# Some 700 statistics a test: a correct sampler passes with probability 0.998.
LIMIT = 4.7
EVERYTHING = (
    "latent",
    "coefficients",
    "covariance",
    "local_scale",
    "global_scale",
    "outlier_probability",
)
SWEEP = Sweep(PRIOR, VOLATILITY, truncated.Harmonic(window=12))


@pytest.fixture(autouse=True)
def partial_blocks(monkeypatch):
    """In so small a model the steps would otherwise never have to choose among coefficients."""
    monkeypatch.setattr(sweep_module, "_JOINT_COEFFICIENTS", 4)
    monkeypatch.setattr(binary_equation, "_LAG_COEFFICIENTS", 4)


def data(panel, state):
    return regression(panel.complete(state.latent), LAGS, state)


def covariance_step(sweep):
    def kernel(key, panel, state):
        errors = residuals(panel.complete(state.latent), state.coefficients)
        return sweep._covariance(key, panel, errors, state)[0]

    return kernel


def whole(sweep):
    return lambda key, panel, state: sweep.step(key, panel, state)[0]


MOVES = {
    "binary equation": (
        lambda key, panel, state: binary_equation.move_binary_equations(key, panel, PRIOR, state),
        ("latent", "coefficients", "covariance"),
    ),
    "binary scale": (
        lambda key, panel, state: binary_scale.rescale_binary(key, panel, PRIOR, state),
        ("latent", "coefficients", "covariance"),
    ),
    "pairs and leading coefficients": (
        lambda key, panel, state: SWEEP._coefficients(key, data(panel, state), state),
        ("coefficients", "local_scale"),
    ),
    "scales and global moves": (
        lambda key, panel, state: SWEEP._shrinkage(key, data(panel, state), state)[0],
        ("coefficients", "local_scale", "global_scale"),
    ),
    "near-conjugate covariance": (covariance_step(SWEEP), ("covariance",)),
}


@pytest.mark.parametrize("name", MOVES)
def test_move_alone(name):
    z, statistic = largest_z(SWEEP, *MOVES[name])
    assert z < LIMIT, statistic


def test_px_mh_alone():
    sweep = Sweep(PRIOR, VOLATILITY, covariance_step=ParameterExpandedMetropolis())
    z, statistic = largest_z(sweep, covariance_step(sweep), ["covariance"], steps=40)
    assert z < LIMIT, statistic


def test_whole_sweep():
    z, statistic = largest_z(SWEEP, whole(SWEEP), EVERYTHING, steps=5)
    assert z < LIMIT, statistic


def test_a_forgotten_prior_is_caught(monkeypatch):
    monkeypatch.setattr(binary_scale, "prior_degrees", lambda n: n)
    assert largest_z(SWEEP, *MOVES["binary scale"])[0] > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVES)
def test_move_alone_at_length(name):
    z, statistic = largest_z(SWEEP, *MOVES[name], count=50_000, steps=12)
    assert z < LIMIT, statistic


PLAIN = Moves(False, False, False, False)
VARIANTS = {
    "default": (SWEEP, BINARY),
    "one binary series": (SWEEP, (2,)),
    "three binary series": (SWEEP, (0, 2, 3)),
    "plain Gibbs with Zigzag and PX-MH": (
        Sweep(PRIOR, VOLATILITY, truncated.Zigzag(12), ParameterExpandedMetropolis(), PLAIN),
        BINARY,
    ),
    "single-site": (Sweep(PRIOR, VOLATILITY, truncated.Gibbs(), moves=PLAIN), BINARY),
    "NUTS": (Sweep(PRIOR, VOLATILITY, truncated.Nuts(max_doublings=4), moves=PLAIN), BINARY),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_whole_sweep_at_length(name):
    sweep, binary = VARIANTS[name]
    z, statistic = largest_z(sweep, whole(sweep), EVERYTHING, 10_000, steps=10, binary=binary)
    assert z < LIMIT, statistic
