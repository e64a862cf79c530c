"""A result's mean goes back in as a condition, a bound or an instrument, by its dates."""

import numpy as np
import polars as pl
import pytest

import protovar_jax as pv
from tests.support import true_posterior

SAMPLE = ["chain", "draw"]


@pytest.fixture(scope="module")
def posterior():
    return true_posterior()


def test_a_mean_forecast_serves_as_a_condition_and_as_a_bound(posterior):
    free = pv.forecast(posterior, 4)
    path = free.draws("JOBS").mean(SAMPLE)[2:] + 0.5
    met = pv.forecast(posterior, 4, scenario=pv.Scenario().fix("JOBS", path))
    np.testing.assert_allclose(met.draws("JOBS")[0, 0, 2:], path)
    floor = free.draws("RATE").median(SAMPLE) + np.arange(1, 5) / 10
    bounded = pv.forecast(posterior, 4, bounds={"RATE": floor})
    np.testing.assert_allclose(bounded.draws("RATE").min(SAMPLE), floor)


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_a_part_of_a_path_serves_as_an_instrument(posterior):
    path = posterior.latent("JOBS").mean(SAMPLE)[50:]
    found, expected = (
        pv.impulse_responses(posterior, pv.Instrument(each, "JOBS"), horizon=1).latent("RATE")
        for each in (path, path.to_series())
    )
    np.testing.assert_array_equal(found, expected)


def test_polars_flags_choose_dates(posterior):
    responses = pv.generalized_responses(posterior, pv.Impact({"JOBS": 1}), horizon=1)
    flags = posterior.data["REC"] == 1
    np.testing.assert_array_equal(
        responses.average("REC", pl.Series(flags.to_numpy())), responses.average("REC", flags)
    )
