"""Most of these fit one shape of table, so they share a compiled program."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import protovar_jax as pv
from protovar_jax.posterior import nowcasts
from protovar_jax.running import programs
from protovar_jax.truncated import TruncatedInfo, TruncatedSampler
from tests.support import (
    MODEL,
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    assert_same_means,
    flat,
    latent_paths,
    simulated_table,
    true_posterior,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
    pytest.mark.usefixtures("fitted"),
]
TABLE, LATENT = simulated_table()


def short(table=TABLE, model=MODEL, **options):
    return pv.fit(
        model, table, **{"draws": 10, "warmup": 5, "thin": 1, "progress": False} | options
    )


def test_layout_and_observed_cells(fitted):
    assert fitted.coefficients.dims == ("chain", "draw", "lag", "equation", "variable")
    assert fitted.coefficients.shape == (2, 300, 2, 4, 4)
    assert list(fitted.coefficients["lag"]) == [1, 2]
    assert list(fitted.covariance["equation"]) == list(TABLE)
    assert (fitted.covariance.sel(equation="REC", variable="REC") == 1).all()
    rate, recorded = flat(fitted.latent("RATE")), TABLE["RATE"].to_numpy()
    inside = (recorded > 0.25) & (recorded < 2.5)
    assert (rate[:, inside] == recorded[inside]).all()
    assert (rate[:, recorded == 0.25] < 0.25).all()
    assert (rate[:, recorded == 2.5] > 2.5).all()
    known = TABLE["REC"].notna().to_numpy()
    assert ((flat(fitted.latent("REC")) > 0) == TABLE["REC"].to_numpy())[:, known].all()
    assert (
        fitted.counts[["latent_capped", "latent_failed", "sweep_failed"]].to_dataarray().sum() == 0
    )


def test_the_truth_is_recovered_in_the_data_units(fitted):
    pairs = [
        (fitted.coefficients, TRUE_LAGS),
        (fitted.intercept, TRUE_INTERCEPT),
        (fitted.covariance, TRUE_COVARIANCE),
    ]
    for draws, truth in pairs:
        assert (np.abs(flat(draws).mean(axis=0) - truth) <= 4 * flat(draws).std(axis=0)).all()
    low, high = np.quantile(flat(fitted.latent("REC")), [0.05, 0.95], axis=0)
    assert 0.8 < ((LATENT["REC"] > low) & (LATENT["REC"] < high)).mean() < 0.98


def test_nowcast_probabilities_agree_with_the_draws(fitted):
    missing = TABLE["REC"].isna().to_numpy()
    probability = flat(fitted.probability("REC"))
    assert (probability[:, ~missing] == TABLE["REC"].dropna().to_numpy()).all()
    assert ((probability[:, missing] > 0) & (probability[:, missing] < 1)).mean() > 0.99
    assert_same_means(probability[::2, missing], flat(fitted.draws("REC"))[::2, missing])


@pytest.mark.parametrize("block_periods", [1, 3, 8, 200])
def test_nowcast_probability_is_the_dense_closed_form(block_periods, monkeypatch):
    monkeypatch.setattr(nowcasts, "_BLOCK_PERIODS", block_periods)
    posterior = true_posterior(draws=2)
    y, missing = latent_paths(posterior)[0], TABLE.isna().to_numpy(copy=True)
    missing[:2] = False
    operator = sum(
        np.kron(np.eye(158, 160, 2 - lag), a) for lag, a in enumerate([np.eye(4), *-TRUE_LAGS])
    )
    free = operator[:, missing.ravel()].T @ np.kron(np.eye(158), np.linalg.inv(TRUE_COVARIANCE))
    covariance = np.linalg.inv(free @ operator[:, missing.ravel()])
    mean = (
        covariance
        @ free
        @ (np.tile(TRUE_INTERCEPT, 158) - operator @ np.where(missing, 0, y).ravel())
    )
    expected = stats.norm.cdf(mean / np.sqrt(np.diag(covariance)))[np.nonzero(missing)[1] == 1]
    np.testing.assert_allclose(
        flat(posterior.probability("REC"))[0, missing[:, 1]], expected, rtol=1e-8
    )


def test_a_seed_repeats_a_run_whatever_the_bar_and_thinning(fitted, capsys):
    first = short(draws=45, chains=3)
    again = short(draws=15, thin=3, chains=2, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(again.coefficients, first.coefficients[:2, 2::3])
    assert (first.intercept[0] != first.intercept[1]).all()
    assert (short(seed=1).intercept != first.intercept[:2, :10]).all()


@pytest.mark.parametrize("warmup", [0, 1, 19])
def test_short_warmups_work_compile_nothing_and_say_that_they_have_not_converged(fitted, warmup):
    compiled = len(programs._loaded)
    with pytest.warns(pv.ConvergenceWarning, match="Not converged"):
        posterior = short(warmup=warmup, draws=21)
    assert len(programs._loaded) == compiled
    assert np.isfinite(posterior.coefficients).all()
    assert (posterior.intercept.diff("draw") != 0).all()
    assert (posterior.counts["latent_events"].sel(stage="warmup") > 0).all() == (warmup > 0)
    assert "Not converged" in repr(posterior)


def test_units_change_nothing_else(fitted):
    trending = TABLE.assign(JOBS=TABLE["JOBS"] + np.linspace(0, 8, len(TABLE)))
    plain = short(trending, draws=3, warmup=0)
    model = pv.Model(2, ["REC"], {"RATE": (0.25 * 1e-6, 2.5 * 1e-6)})
    changed = trending * [1e6, 1, 1e-6, 1] + [0, 0, 0, 400]
    scaled = short(changed, model, draws=3, warmup=0)
    for results in [(plain, scaled), (pv.forecast(plain), pv.forecast(scaled))]:
        expected, actual = map(latent_paths, results)
        np.testing.assert_allclose(
            (actual - [0, 0, 0, 400]) / [1e6, 1, 1e-6, 1], expected, atol=1e-5
        )


def test_the_callers_settings_are_left_alone(fitted):
    assert not jax.config.jax_enable_x64
    assert jax.config.jax_numpy_rank_promotion == "raise"
    assert (fitted.intercept.astype(np.float32) != fitted.intercept).mean() > 0.99
    program = "import jax; a = dict(jax.config.values); from protovar_jax import *; "
    program += "assert all(jax.config.values[k] == v for k, v in a.items())"
    subprocess.run([sys.executable, "-c", program], check=True)


class Stubborn(TruncatedSampler):
    """A user's sampler that leaves the cells alone, and now and then returns nonsense."""

    def step(self, key, target, position, tuning):
        return jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, position), TruncatedInfo(capped=1)


def test_a_users_sampler_plugs_in_and_its_failures_are_counted():
    table = TABLE[["JOBS"]].reset_index(drop=True)
    with pytest.warns(
        pv.NumericalWarning, match=r"50 latent trajectories .*\d+ sweeps gave numbers"
    ):
        posterior = short(
            table,
            pv.Model(1, volatility="constant"),
            latent_sampler=Stubborn(),
            draws=45,
            chains=1,
            moves=False,
        )
    stood_still = int((posterior.intercept.diff("draw") == 0).sum())
    assert (
        3
        < stood_still
        <= posterior.counts["sweep_failed"].sel(stage="sampling").item()
        <= stood_still + 1
    )
    assert np.isfinite(posterior.coefficients).all()
    assert (posterior.latent("JOBS").diff("draw") == 0).all()
    assert (posterior.outlier_scale == 1).all()


def plain_var(**options):
    data = pv.datasets.us_macro("small", end="2007-12")[["GS10", "GS1", "TS10G1"]]
    with pytest.warns(pv.DataWarning, match="GS10, GS1, TS10G1"):
        return short(data, pv.Model(1, volatility="constant"), **options)


def test_a_seed_repeats_a_run_whatever_the_devices():
    one, spread = plain_var(chains=3), plain_var(chains=2, device="cpu")
    np.testing.assert_array_equal(spread.coefficients, one.coefficients[:2])
    assert {device for _, device in programs._loaded} == set(jax.devices())


def test_a_plain_var_with_an_exact_spread_is_close_to_least_squares():
    posterior = plain_var(draws=300, warmup=100, chains=1)
    data = posterior.data
    assert posterior.counts["sweep_failed"].sum() == 0
    design = np.c_[data[["GS10", "GS1"]], np.ones(len(data))]
    expected = design[-1] @ np.linalg.lstsq(design[:-1], data[1:])[0]
    with pytest.warns(pv.NumericalWarning, match="explosive"):
        forecast = latent_paths(pv.forecast(posterior, 1), data.columns)[:, 0]
    np.testing.assert_allclose(forecast.mean(axis=0), expected, atol=0.1)


def test_save_and_load(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.to_datatree(), fitted.to_datatree())
    xr.testing.assert_identical(
        pv.forecast(loaded).draws("RATE"), pv.forecast(fitted).draws("RATE")
    )
    assert loaded.model == fitted.model


def test_arviz_reads_the_file_and_agrees_on_convergence(fitted, tmp_path):
    arviz = pytest.importorskip("arviz")
    fitted.save(tmp_path / "fit.nc")
    stored, ours = arviz.from_netcdf(tmp_path / "fit.nc"), fitted.convergence.table.loc["intercept"]
    np.testing.assert_allclose(
        arviz.rhat(stored, var_names="intercept")["intercept"], ours["rhat"], rtol=1e-4
    )
    np.testing.assert_allclose(
        arviz.ess(stored, var_names="intercept")["intercept"], ours["ess"], rtol=0.05
    )


def test_fixed_cells_are_left_out_of_the_diagnostics(fitted):
    table = fitted.convergence.table
    assert table.notna().all().all()
    assert "REC, REC" not in table.loc["covariance"].index
    assert list(table.loc["latent GROWTH"].index) == ["2003-05", "2013-04"]


def test_summary(fitted):
    summary = fitted.summary().query(
        "parameter == 'coefficients' and equation == 'REC' and variable == 'RATE'"
    )
    draws = fitted.coefficients.sel(equation="REC", variable="RATE")
    np.testing.assert_allclose(summary["q16"], draws.quantile(0.16, ["chain", "draw"]))
