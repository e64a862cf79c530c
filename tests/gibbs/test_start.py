import equinox as eqx
import jax
import numpy as np
import pytest

from protovar_jax.gibbs import Panel, Prior, Sweep

WALKS = np.random.default_rng(0).normal(0, 0.1, (60, 3)).cumsum(axis=0)


def panel_of_levels():
    return Panel.from_intervals(WALKS, WALKS, 2, standardised_by=[[400] * 3, [1] * 3])


@pytest.mark.usefixtures("x64")
def test_a_cold_start_has_the_sums_of_the_prior_and_keeps_its_zeros():
    prior = Prior(sum_of_coefficients=[0, 1], zero={0: {1: [2]}})
    start = eqx.filter_jit(lambda *given: Sweep(prior=prior).init(*given).coefficients)
    lags = np.reshape(start(jax.random.key(0), panel_of_levels())[:, :-1], (3, 2, 3))
    np.testing.assert_allclose(lags.sum(axis=1)[:, :2], np.eye(3)[:, :2], atol=1e-5)
    assert lags[0, 1, 1] == 0


def test_a_sum_that_is_named_twice_is_no_tighter():
    once, twice = (Prior(sum_of_coefficients=x).dummies(panel_of_levels()) for x in ([1], [1, 1]))
    np.testing.assert_array_equal(twice, once)
