"""Restrictions that follow from the others, here because OIL and GAS have no lags of the rest."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.support import TRUE_COVARIANCE, flat, made_posterior

NAMES = ["GDP", "OIL", "RATE", "GAS"]
LAGS = np.array([[[0.5, 0.2, -0.3, 0.1], [0, 0.6, 0, 0.2], [0.2, 0.1, 0.7, 0], [0, 0, 0, 0]]])


def posterior(draws=50):
    """What the prior fixes at zero is all but zero in a fit's draws."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30, 4)), columns=NAMES)
    lags = LAGS + 1e-77 * rng.normal(size=LAGS.shape)
    model = pv.Model(1, volatility="constant")
    return made_posterior(model, table, (lags, np.zeros(4)), TRUE_COVARIANCE, draws=draws)


def impacts(shock, draws=50):
    responses = pv.impulse_responses(posterior(draws), shock, 0)
    return np.hstack([flat(responses.latent(name)) for name in NAMES])


SCHEMES = {
    "signs": lambda zero: pv.SignRestrictions(["RATE"], zero=zero),
    "jointly": lambda zero: pv.Jointly({"a": SCHEMES["signs"](zero)}, weighted=True)["a"],
    "max share": lambda zero: pv.MaxShare("GDP", 4, zero=zero),
}


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize(
    ("needed", "stated"),
    [
        ({"GAS": 0}, {"GAS": range(12)}),
        ({}, {"GAS": 1}),
        ({"OIL": 0, "GAS": 0}, {"OIL": [0, 1, 2, "long-run"], "GAS": 0}),
    ],
)
def test_an_implied_zero_changes_nothing(scheme, needed, stated):
    np.testing.assert_array_equal(impacts(scheme(stated)), impacts(scheme(needed)))


def test_zeros_that_add_up_to_the_whole_block_leave_half_a_circle():
    found = impacts(pv.SignRestrictions(["RATE"], zero={"OIL": range(6)}), 2000)
    np.testing.assert_allclose(found[:, [1, 3]], 0, atol=1e-12)
    # Given the block, the shock is uniform on the half circle on which RATE rises.
    given = np.linalg.inv(np.linalg.inv(TRUE_COVARIANCE)[np.ix_([0, 2], [0, 2])])
    assert found[:, 2].mean() == pytest.approx(2 / np.pi * given[1, 1] ** 0.5, rel=0.04)


@pytest.mark.parametrize(
    "shock",
    [
        pv.SignRestrictions({"OIL": 2}, zero=["OIL", "GAS"]),
        pv.SignRestrictions(negative={"GAS": 2}),
        pv.SignRestrictions(["RATE"], larger=[pv.Larger("GAS", "GDP", 2)]),
    ],
)
def test_a_response_that_must_be_zero_takes_no_sign_from_rounding(shock):
    with pytest.raises(ValueError, match="no response at horizon 2"):
        impacts(shock)
