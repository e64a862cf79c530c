from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import protovar_jax as pv
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    made_posterior,
    simulated_table,
    true_posterior,
)


def test_format_version_1_opens():
    posterior = pv.load(Path(__file__).parents[1] / "fixtures" / "posterior_v1.nc")
    pd.testing.assert_frame_equal(posterior.data, simulated_table()[0], rtol=1e-9)
    assert posterior.model == pv.Model(2, ["REC"], {"RATE": (0.25, 2.5)})
    assert posterior.settings["seed"] == 7
    assert posterior.latent("REC").shape == (2, 4, 160)
    assert posterior.intercept.sel(equation="JOBS")[1, 3] == pytest.approx(2.481125263)
    assert str(pv.forecast(posterior, 1).time[0]) == "2013-05"


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1500", periods=160, freq="Y", name="year"),
        pd.period_range("1980Q1", periods=160, freq="Q-MAR"),
        pd.date_range("2000-01", periods=160, freq="ME", tz="Europe/Vienna"),
        pd.RangeIndex(5, 325, 2),
    ],
    ids=["years", "fiscal quarters", "month ends", "range"],
)
def test_any_index_names_and_options_survive(index, tmp_path):
    table = simulated_table()[0].set_axis(index).set_axis(["a/b", "REC", "=€ $x$", "time"], axis=1)
    model = pv.Model(
        2, "REC", {"=€ $x$": (None, 2.5)}, pv.Outliers([2, 4], True, (1, 9)), pv.Prior(5.0)
    )
    posterior = made_posterior(model, table, (TRUE_LAGS, TRUE_INTERCEPT), TRUE_COVARIANCE, draws=2)
    posterior.save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    assert loaded.model == model
    pd.testing.assert_frame_equal(loaded.data, table)
    xr.testing.assert_identical(loaded.latent("=€ $x$"), posterior.latent("=€ $x$"))


def test_nothing_is_overwritten_or_half_written(tmp_path, monkeypatch):
    path, posterior = tmp_path / "fit.nc", true_posterior(draws=2)
    posterior.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        posterior.save(path)

    def full_disk(_, file, **__):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="no space"):
        posterior.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(pv.load(path).covariance, posterior.covariance)


def test_newer_and_damaged_files(tmp_path):
    path = tmp_path / "fit.nc"
    true_posterior(draws=2).save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        pv.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        pv.load(path)


def test_one_changed_byte_among_the_draws_is_noticed(tmp_path):
    path = tmp_path / "fit.nc"
    true_posterior(draws=2).save(path)
    content = bytearray(path.read_bytes())
    content[content.index(np.float64(TRUE_INTERCEPT[3]).tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        pv.load(path)


def test_arviz_takes_the_tree_as_the_docs_say(fitted):
    arviz, tree = pytest.importorskip("arviz"), fitted.to_datatree()
    taken = arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
    summary = arviz.summary(taken, var_names=["intercept"], round_to="none")
    np.testing.assert_allclose(summary["mean"], fitted.intercept.mean(["chain", "draw"]))
    events = fitted.counts["latent_events"].sel(stage="sampling")
    assert (events > 0).all()
    np.testing.assert_array_equal(taken["sample_stats"]["latent_events"], events)
