import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from protovar_jax.dates.arrays import with_timestamps
from protovar_jax.posterior.summaries import sample_array

STARTS = pd.date_range("2020-01", periods=24, freq="MS")
VALUES = np.arange(24.0)


@pytest.fixture(params=[STARTS.to_period(), STARTS.tz_localize("Asia/Tokyo")], ids=["M", "zone"])
def index(request):
    return request.param


def test_results_plot_group_and_save(index, tmp_path):
    draws = sample_array(np.tile(-VALUES, (2, 3, 1)), "X", time=index)
    path = np.abs(draws).clip(0).mean(["chain", "draw"])
    (line,) = path.plot(ax=Figure().subplots())
    np.testing.assert_array_equal(line.get_xdata(), STARTS)
    for yearly in (path.groupby("time.year"), path.groupby(path.time.dt.year)):
        assert yearly.mean().to_series().to_dict() == {2020: 5.5, 2021: 17.5}
    np.testing.assert_array_equal(path.resample(time="YS").sum(), [66, 210])
    path.to_netcdf(tmp_path / "path.nc")
    stored = xr.load_dataarray(tmp_path / "path.nc")
    assert stored.to_series().to_dict() == dict(zip(STARTS, VALUES, strict=True))


def test_results_keep_the_dates_of_the_data(index):
    path = sample_array(VALUES[None, None], "X", time=index)[0, 0]
    assert list(path.get_index("time")) == list(index)
    assert path.sel(time=index[3]) == 3
    assert not (path - xr.DataArray(VALUES, {"time": index})).any()
    halves = xr.DataArray(VALUES >= 12, {"time": index}, name="late")
    np.testing.assert_array_equal(path.groupby(halves).mean(), [5.5, 17.5])


def test_one_call_converts_any_array_or_data_set(index):
    both = xr.Dataset({"a": ("time", VALUES)}, {"time": index, "name": "text"})
    assert list(with_timestamps(both).get_index("time")) == list(STARTS)
    assert with_timestamps(both["a"]).sel(time=STARTS[3]) == 3
