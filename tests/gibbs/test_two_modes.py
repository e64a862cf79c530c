"""Two equations with correlated errors need one of two twin regressors, and must change together."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from protovar_jax.gibbs import Panel, Prior, State, Sweep, steps
from protovar_jax.gibbs.moves import relevance
from protovar_jax.gibbs.moves.blocks import Blocks
from protovar_jax.gibbs.moves.pairs import Pairs
from protovar_jax.gibbs.regression import Shared
from protovar_jax.gibbs.tuning import Tuning
from protovar_jax.runtime import random_key

pytestmark = pytest.mark.usefixtures("x64")

TAU, ROWS, SWEEPS = 1e-4, 300, 20_000
SIGMA = np.array([[1, 0.99], [0.99, 1]])

MOVES = (Blocks(), Pairs())


@pytest.fixture(scope="module")
def moments():
    """X'X and Y'X. The regressors have mean zero, so the intercepts play no part."""
    twins = ROWS * np.array([[1, 0.9], [0.9, 1]])
    gram = np.block([[twins, np.zeros((2, 1))], [np.zeros((1, 2)), ROWS]])
    return gram, np.array([[0.325, 0.275, 0]] * 2) @ gram


def share_by_quadrature(gram, cross):
    """The posterior probability that the first twin's prior scale is the larger in equation 0."""
    precision = np.linalg.inv(SIGMA)
    curvature, information = np.kron(precision, gram[:2, :2]), (precision @ cross[:, :2]).ravel()
    grid = np.arange(-5, 13, 0.7)
    logs = np.stack(np.meshgrid(*[grid] * 4, indexing="ij"), axis=-1).reshape(-1, 4)
    variance = (TAU * np.exp(logs)) ** 2
    posterior = curvature + np.eye(4) / variance[:, None, :]
    mean = np.linalg.solve(posterior, information[None, :, None])[..., 0]
    log_weight = (mean @ information - np.linalg.slogdet(posterior)[1]) / 2
    log_weight -= (logs + np.log(np.cosh(logs))).sum(axis=1)
    weight = np.exp(log_weight - log_weight.max())
    return weight @ (1 + np.sign(logs[:, 0] - logs[:, 1])) / 2 / weight.sum()


def visits(gram, cross, moves=MOVES):
    """For each sweep of the coefficients' step, whether it is in that mode. It starts in the other."""
    data = Shared(*map(jnp.asarray, (gram, cross, np.linalg.inv(SIGMA))))
    start = jnp.array([[0, 0.57, 0]] * 2)
    state = State(
        None, start, jnp.asarray(SIGMA), 1 + start[:, :2] / TAU, jnp.asarray(TAU), None, None, None
    )
    learned = relevance.init_tuning(data, Prior(), state)
    state = replace(state, tuning=Tuning(relevance=learned))
    # The steps read only its shape.
    panel = Panel.from_intervals(*[np.random.default_rng(0).normal(size=(9, 2))] * 2, lags=1)

    def step(state, key):
        *keys, key = jax.random.split(key, 3)
        for own, move in zip(keys, moves, strict=False):
            state = move.step_given(own, Sweep(), panel, data, state, None)
        state = steps.draw_coefficients(key, Sweep(), panel, data, state)
        return state, state.local_scale[0, 0] > state.local_scale[0, 1]

    return np.asarray(jax.lax.scan(step, state, jax.random.split(random_key(0), SWEEPS))[1])


def test_the_modes_get_their_weights(moments):
    share, inside = share_by_quadrature(*moments), visits(*moments)
    assert 0.6 < share < 0.9
    error = inside.reshape(50, -1).mean(axis=1).std() / 50**0.5
    assert error < 0.01
    assert abs(inside.mean() - share) < 4 * error


def test_pair_moves_alone_stay_in_one_mode(moments):
    assert np.count_nonzero(np.diff(visits(*moments, [Pairs()]))) < 10
