"""Volatility by series and the further priors, from flags to a fit, its file and its analyses."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import protovar_jax as pv
from protovar_jax.cli import app
from protovar_jax.gibbs import Sweep
from protovar_jax.posterior.explosive import count_explosive
from tests.support import simulated_table

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")
TABLE = simulated_table()[0]
PRIOR = pv.Prior(
    shrinkage="minnesota-horseshoe",
    long_run={"JOBS": (6, 0.01)},
    zero={"RATE": "JOBS"},
    foreign="GROWTH",
    sum_of_coefficients="RATE",
    stable=True,
)
MODEL = pv.Model(2, "REC", {"RATE": 0.25}, "by-series", PRIOR)
RUN = {"draws": 60, "warmup": 60, "thin": 1, "moves": False, "progress": False}


@pytest.fixture(scope="module")
def posterior():
    return pv.fit(MODEL, TABLE, **RUN)


def test_the_restrictions_hold_in_every_draw(posterior):
    lags = posterior.coefficients
    assert (lags.sel(equation="GROWTH", variable=["REC", "RATE", "JOBS"]) == 0).all()
    assert (lags.sel(equation="RATE", variable="JOBS") == 0).all()
    assert (
        (lags != 0).sum() == 120 * 24 == 120 * len(posterior.convergence.table.loc["coefficients"])
    )
    np.testing.assert_allclose(posterior.long_run.sel(equation="JOBS"), 6, atol=0.05)
    assert count_explosive(posterior).draws == 0
    assert (posterior.outlier_scale.sel(equation="REC") == 1).all()
    assert (posterior.convergence.table["ess"] > 0).all()


@pytest.mark.filterwarnings("ignore:.*tune themselves again")
def test_a_stored_fit_of_version_2_opens_whole_and_goes_on():
    stored = pv.load(Path(__file__).parents[1] / "fixtures" / "by_series_v2.nc")
    assert stored.model == MODEL
    assert stored.volatility["log_volatility"][0, 3, -1, -1] == pytest.approx(0.0445111, abs=1e-6)
    longer = pv.extend(stored, 2, progress=False)
    xr.testing.assert_equal(longer.volatility.isel(draw=slice(4)), stored.volatility)
    assert (longer.long_run.diff("draw") != 0).all()


def test_it_is_saved_extended_started_from_and_reported(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    longer = pv.extend(loaded, 10, progress=False)
    unbroken = pv.fit(MODEL, TABLE, **RUN | {"draws": 70}, checkpoint=tmp_path / "checkpoint")
    np.testing.assert_array_equal(longer.outlier_scale, unbroken.outlier_scale)
    assert pv.fit(MODEL, TABLE[1:], start=loaded, **RUN).counts["sweep_failed"].sum() == 0
    assert {"volatility_deviation", "own_scale", "long_run"} < set(loaded.summary()["parameter"])
    pv.write_report(tmp_path / "report.html", loaded, pv.forecast(loaded, 3))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "8 lag coefficients fixed at zero, stable draws only" in page
    assert (
        pv.plots.outliers(loaded, "JOBS").lines and pv.plots.residuals(loaded, "JOBS").collections
    )


def test_flags_and_a_spec_state_the_same_model(tmp_path, monkeypatch):
    TABLE.to_csv(tmp_path / "table.csv")
    (tmp_path / "model.toml").write_text(
        """
        data = { files = "table.csv", all_series = true }
        series = { REC.kind = "binary", RATE.lower = 0.25 }
        [model]
        volatility.kind = "by-series"
        [model.prior]
        shrinkage = "minnesota-horseshoe"
        long_run.JOBS = [6, 0.01]
        zero.RATE = "JOBS"
        foreign = "GROWTH"
        sum_of_coefficients = "RATE"
        stable = true
        """
    )
    assert pv.read_spec(tmp_path / "model.toml").model.prior == PRIOR
    seen = []

    def noted(model, *_, **__):
        seen.append(model)
        raise ValueError("Enough.")

    monkeypatch.setattr(pv, "fit", noted, raising=False)
    flags = "--binary REC --censored RATE=0.25 --lags 2 --volatility by-series --stable --zero RATE=JOBS"
    flags += " --shrinkage minnesota-horseshoe --long-run-mean JOBS=6,0.01 --foreign GROWTH"
    flags += " --sum-of-coefficients RATE"
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "table.csv"), "--out", str(tmp_path / "fit"), *flags.split()]
    )
    assert seen == [MODEL], result.output


def test_the_covariance_prior_is_scaled_where_it_is_used():
    assert MODEL.prior == PRIOR
    assert Sweep(PRIOR, MODEL.volatility).prior == replace(PRIOR, covariance_scale="data")
    assert Sweep(PRIOR).prior == PRIOR


@pytest.mark.slow
def test_a_shadow_rate_stays_within_reason_through_years_at_the_bound():
    """With the identity as the scale of the covariance's prior, its median falls to about -50."""
    model = pv.Model(6, "NBERREC", {"FEDFUNDS": 0.25}, "by-series")
    options = {"draws": 500, "warmup": 700, "thin": 2, "chains": 1, "progress": False}
    shadow = pv.fit(model, pv.datasets.us_macro("core"), **options).latent("FEDFUNDS")
    assert -8 < shadow.median(["chain", "draw"]).min() < -0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_run": {"JOBS": 5}}, "its mean and a positive deviation"),
        ({"long_run": {"REC": (0, 1)}}, "names 'REC', whose latent value"),
        ({"zero": {"JOBS": {"RATE": [3]}}}, "lag 3 of 'RATE' in the equation of 'JOBS'"),
        ({"zero": {"JOBS": {"RATE": [0]}}}, "their lags from 1 up"),
        ({"zero": {"JOBS": "JOBS"}, "random_walk": "JOBS"}, "Keep one of the two"),
        ({"foreign": ["GROWHT"]}, "Did you mean 'GROWTH'"),
    ],
)
def test_bad_priors(options, message):
    with pytest.raises(ValueError, match=message):
        pv.fit(pv.Model(2, "REC", prior=pv.Prior(**options)), TABLE)


def test_data_that_are_plainly_explosive_are_refused_early():
    noise = np.random.default_rng(0).normal(size=160)
    table = TABLE[["JOBS"]].assign(JOBS=1.05 ** np.arange(160) + noise / 10)
    prior = pv.Prior(stable=True, covariance_scale="data")
    with pytest.raises(ValueError, match="found no stable VAR"):
        pv.fit(pv.Model(1, volatility="constant", prior=prior), table, chains=1, moves=False)
