"""Every version of every stored format has a small example, which each release must open.

Version 1 of the fit, the checkpoint and the backtest is tested beside the code that goes on from it.
"""

import json
import shutil
import tomllib
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.evaluation import stores
from protovar_jax.fitting import checkpoints
from protovar_jax.posterior import storage
from protovar_jax.spec import schema
from tests.support import MODEL, simulated_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning"),
]
FIXTURES = Path(__file__).parent / "fixtures"
# Monthly rows have the prior, and so the compiled programs, of the other tests.
FIRST_DAY = pd.offsets.CBMonthBegin(holidays=["2001-01-01", "2013-05-01"])
DAYS = pd.date_range("2000-01-03", periods=160, freq=FIRST_DAY, tz="Europe/Vienna", unit="s")
TABLE = simulated_table()[0].set_axis(DAYS)


def stated_version(path):
    if path.suffix == ".nc":
        with h5netcdf.File(path) as file:
            return file.attrs["format_version"]
    if path.suffix == ".toml":
        return tomllib.loads(path.read_text())["version"]
    return json.loads(path.read_text())["format_version"]


@pytest.mark.parametrize(
    ("pattern", "newest"),
    [
        ("posterior_v{}.nc", storage.FORMAT_VERSION),
        ("checkpoint_v{}/checkpoint.json", checkpoints.FORMAT_VERSION),
        ("backtest_v{}/backtest.json", stores.FORMAT_VERSION),
        ("spec_v{}/model.toml", schema.VERSION),
    ],
)
def test_each_version_has_its_example(pattern, newest):
    for version in range(1, newest + 1):
        assert stated_version(FIXTURES / pattern.format(version)) == version


@pytest.mark.usefixtures("fitted")
def test_a_fit_of_version_2_keeps_its_calendar_and_goes_on():
    posterior = pv.load(FIXTURES / "posterior_v2.nc")
    pd.testing.assert_frame_equal(posterior.data, TABLE, rtol=1e-9)
    assert posterior.model == pv.Model(2, "REC", MODEL.censored, measured={"RATE": "level"})
    assert posterior.intercept.sel(equation="JOBS")[1, 3] == pytest.approx(2.37354814)
    # The month after the last row begins with a holiday.
    assert str(pv.forecast(posterior, 1).time[0]) == "2013-05-02 00:00:00+02:00"
    with pytest.warns(pv.DataWarning, match="tune themselves again"):
        longer = pv.extend(posterior, 2, progress=False)
    np.testing.assert_array_equal(longer.intercept[:, :4], posterior.intercept)
    assert (longer.intercept.diff("draw") != 0).all()


@pytest.mark.xdist_group("backtest")
def test_a_backtest_of_version_2_keeps_its_calendar_and_goes_on(tmp_path):
    shutil.copytree(FIXTURES / "backtest_v2", tmp_path, dirs_exist_ok=True)
    stored = pv.load_backtest(tmp_path)
    pd.testing.assert_frame_equal(stored.outcomes, TABLE, rtol=1e-9)
    assert list(stored.failures) == ["Not run yet."]
    options = {"backcasts": 4, "draws": 25, "warmup": 20, "run_length": 3, "progress": False}
    options["calendar"] = pv.Calendar({"REC": 3, "GROWTH": 1})
    result = pv.backtest(MODEL, stored.outcomes, DAYS[149:151], 4, out=tmp_path, **options)
    assert result.probability("REC").iloc[0, 4] == pytest.approx(0.59593188)
    assert list(result.origins["warm"]) == [False, True]


def test_a_spec_of_version_1_states_the_same_model_and_table():
    spec = pv.read_spec(FIXTURES / "spec_v1" / "model.toml")
    expected = {
        "REC": [0, 1, 1, 0, 0, np.nan],
        "RATE": [1.25, 0.5, 0.25, 0.25, 0.5, 0.75],
        "SPREAD": [1, 1.5, 1.25, 0.75, 0.5, 0.25],
        "PRICES": [1, 2, -1, 4, 3, 5],
    }
    months = pd.period_range("2020-02", "2020-07", freq="M")
    pd.testing.assert_frame_equal(
        spec.data, pd.DataFrame(expected, months, dtype=float), check_names=False
    )
    plain = pv.Model(1, "REC", {"RATE": 0.25}, "constant", measured=spec.model.measured)
    assert (spec.model, spec.options) == (plain, {"draws": 20})
