"""Any index comes back from a file as it was, and goes on as it would have."""

import json

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import protovar_jax as pv
from protovar_jax.dates.frequencies import extended
from protovar_jax.dates.stored import describe_index, describe_rule, rebuild_index
from tests.dates.indexes import INDEXES
from tests.support import made_posterior

MODEL = pv.Model(1, volatility="constant")
CUSTOM = ("holidays", "Sunday to Thursday", "NumPy's calendar", "first working days")


def table(kind):
    return pd.DataFrame({"X": np.random.default_rng(0).normal(size=160)}, INDEXES[kind](160))


def saved(kind, folder):
    posterior = made_posterior(MODEL, table(kind), (0.5, 0), 1, draws=2)
    posterior.save(folder / "fit.nc")
    return posterior


def clock_and_offset(index):
    return [str(date) for date in index]


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_survives_its_description(kind):
    index = INDEXES[kind](160)
    described, rule = json.loads(json.dumps([describe_index(index), describe_rule(index)]))
    rebuilt = rebuild_index(described, rule, 160)
    assert (rebuilt.name, rebuilt.dtype) == (index.name, index.dtype)
    assert clock_and_offset(extended(rebuilt, 10)) == clock_and_offset(INDEXES[kind](170))


@pytest.mark.filterwarnings("error::protovar_jax.DataWarning")
@pytest.mark.parametrize(
    "kind", ["seconds", "holidays", "dateutil's zone", "a clock that goes back"]
)
def test_saved_fits_and_backtests_keep_their_dates(kind, tmp_path):
    posterior, dates = saved(kind, tmp_path), INDEXES[kind](170)
    loaded = pv.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.data, posterior.data)
    xr.testing.assert_identical(loaded.outlier_scale, posterior.outlier_scale)
    assert list(pv.forecast(loaded, 10).time) == list(dates[160:])
    pv.rival(MODEL, posterior.data, dates[150:153], 2).save(tmp_path / "backtest")
    pd.testing.assert_frame_equal(pv.load_backtest(tmp_path / "backtest").outcomes, posterior.data)


def test_a_backtest_keeps_times_of_day_that_vary(tmp_path):
    dates = INDEXES["dateutil's zone"](160).tz_convert("UTC")
    pv.rival(MODEL, table("months").set_axis(dates), dates[150], 2).save(tmp_path)
    assert list(pv.load_backtest(tmp_path).outcomes.index) == list(dates)


@pytest.mark.parametrize(
    "kind", [*CUSTOM, "mid-month", "dateutil's zone", "dateutil's UTC", "dateutil's offset"]
)
def test_a_fit_of_version_1_gets_its_dates_back(kind, tmp_path, recwarn):
    posterior = saved(kind, tmp_path)
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file.attrs["format_version"] = 1
        del file.attrs["index_rule"]
    loaded = pv.load(tmp_path / "fit.nc")
    assert clock_and_offset(loaded.data.index) == clock_and_offset(posterior.data.index)
    assert extended(loaded.data.index, 1)[-1] == INDEXES[kind](161)[-1]
    assert any("no custom calendar" in str(each.message) for each in recwarn) == (kind in CUSTOM)


def test_an_unknown_zone_costs_only_the_zone():
    index = INDEXES["seconds"](20)
    with pytest.warns(pv.DataWarning, match="Mars/Olympus is not known"):
        rebuilt = rebuild_index(describe_index(index) | {"zone": "Mars/Olympus"}, {}, 20)
    assert rebuilt.equals(index)
