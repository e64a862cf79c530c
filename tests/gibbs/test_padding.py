"""A padded panel has the conditionals of the plain one. tests/evaluation compares whole chains."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from protovar_jax.gibbs import Panel, Prior, State, padding
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves.binary_scale import rescale_binary
from protovar_jax.gibbs.regression import regression
from protovar_jax.model import links
from tests.support import MODEL, TRUE_COVARIANCE, simulated_table, to_dense


@jax.jit
def conditionals(panel, state):
    moved = rescale_binary(jax.random.key(4), panel, Prior(), state)
    data = regression(panel, panel.complete(state.latent), state)
    return latent_conditional(panel, Prior(), state), data, moved


@pytest.mark.parametrize("periods", [50, 70])
def test_padding_changes_no_conditional(x64, periods):
    rng = np.random.default_rng(0)
    lower, upper = links.standardised_intervals(MODEL, simulated_table()[0][:50])
    plain = Panel.from_intervals(lower, upper, 2, [1])
    shape = padding.shape_for(lower < upper, periods, 2, [1], [2])
    padded, cells = padding.padded_panel(lower, upper, 2, [1], shape), plain.n_cells
    latent = rng.normal(size=shape.cells)
    scales = np.r_[rng.uniform(1, 3, 48), np.full(periods - 50, np.inf)]
    coefficients, local = rng.normal(size=(4, 9)) / 3, rng.uniform(0.5, 2, (4, 8))
    state = State(latent, coefficients, TRUE_COVARIANCE, local, 0.1, scales, 0.1)

    expected = conditionals(plain, replace(state, latent=latent[:cells], outlier_scale=scales[:48]))
    normal, data, moved = conditionals(padded, state)
    precision = np.eye(shape.cells)
    precision[:cells, :cells] = to_dense(expected[0].precision)
    np.testing.assert_allclose(to_dense(normal.precision), precision, atol=1e-12)
    extra = (0, shape.cells - cells)
    np.testing.assert_allclose(
        normal.information, np.pad(expected[0].information, extra), atol=1e-12
    )
    for actual, wanted in zip(data, expected[1], strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-10)
    assert moved.latent[0] != latent[0] or moved.latent[1] != latent[1]
    np.testing.assert_allclose(moved.latent, np.r_[expected[2].latent, latent[cells:]])
