"""Given the parameters, every analysis is that of the adjusted data, with the pattern put back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import protovar_jax as pv
from protovar_jax.posterior.posterior import diagnosed_draws
from tests.seasons.economy import (
    KINDS,
    PATTERN,
    SERIES,
    seasons_at,
    simulated,
    true_fit,
    unadjusted,
)

OPTIONS = KINDS | {"exogenous": ["TAX"], "measured": {"CPI": "growth", "GDP": "growth"}}
# The fits end in October 2006, and the newer table two months later.
OLDER, NEWER = (simulated(rows)[0].assign(TAX=np.sin(np.arange(rows))) for rows in (78, 80))
NEWER.iloc[-4:-1, 2], NEWER.loc["2006-06", "CPI"] = [0.5, 0.1, 0.4], 0.6
AHEAD = {"horizon": 15, "exogenous": {"TAX": 0.5}}
SHOCK = pv.Recursive(["CPI", ...], "CPI")


@pytest.fixture(scope="module")
def fits():
    return (
        true_fit(pv.Model(**OPTIONS, seasonal=["CPI"]), unadjusted(OLDER), 20),
        true_fit(pv.Model(**OPTIONS), OLDER, 20),
    )


def assert_alike(ours, theirs, name=None, atol=1e-9):
    """The first has the pattern if it is a path of CPI."""
    added = seasons_at(ours.get_index("time")) if name == "CPI" else 0
    assert np.isfinite(ours).any()
    np.testing.assert_allclose(ours - added, theirs, atol=atol)


def assert_same_future(ours, theirs, atol=1e-9):
    for name in SERIES:
        assert_alike(ours.latent(name), theirs.latent(name), name, atol)
        assert_alike(ours.posterior.latent(name), theirs.posterior.latent(name), name, atol)
    assert_alike(ours.probability("REC"), theirs.probability("REC"), atol=atol)
    assert_alike(ours.adjusted("CPI"), theirs.draws("CPI"), atol=atol)


def test_the_sample(fits):
    ours, theirs = fits
    np.testing.assert_allclose(ours.seasonal_pattern("CPI")[0, 0], PATTERN)
    assert ours.seasonal_pattern("CPI").sel(season="Jan")[0, 0] == pytest.approx(-0.7)
    assert_alike(ours.adjusted("CPI"), theirs.latent("CPI"))
    assert_alike(ours.probability("REC"), theirs.probability("REC"))
    assert_alike(ours.long_run, theirs.long_run)
    for name in SERIES:
        assert_alike(ours.draws(name), theirs.draws(name), name)
        assert_alike(ours.fitted(name), theirs.fitted(name), name)
        assert_alike(ours.residuals(name), theirs.residuals(name))


def test_each_draw_has_its_own_pattern():
    fit = true_fit(pv.Model(**OPTIONS, seasonal=["JOBS", "CPI"]), unadjusted(OLDER), 300)
    fit._draws["seasonal_pattern"] += np.random.default_rng(0).normal(size=(1, 300, 2, 12))
    read = [fit.adjusted(x) if x in ("CPI", "JOBS") else fit.latent(x) for x in SERIES]
    values, lags = np.stack(read, axis=-1)[0], fit.coefficients[0, 0].to_numpy()
    means = values[:, 1:-1] @ lags[0].T + values[:, :-2] @ lags[1].T + fit.intercept[0, 0].data
    errors = values[:, 2:, 3] - means[..., 3] + 0.1 * OLDER["TAX"].to_numpy()[2:]
    assert_alike(fit.residuals("JOBS")[0], errors)


def test_the_verdict_judges_the_pattern_and_the_forecasts(fits):
    ours, theirs = map(diagnosed_draws, fits)
    assert ours["seasonal pattern"][1][:2] == ["CPI in Jan", "CPI in Feb"]
    for group in ("forecast probabilities", "forecast quantiles"):
        assert_alike(ours[group][0], theirs[group][0])


def test_a_forecast_and_its_rates(fits):
    ours, theirs = (pv.forecast(each, **AHEAD) for each in fits)
    assert_same_future(ours, theirs)
    assert_alike(*(each.express("CPI", "year_on_year") for each in (ours, theirs)))
    # Only its pattern makes prices fall in January.
    event = pv.Event("CPI", "2007-01", (None, 0))
    assert ours.chance(event) == theirs.chance(pv.Event("CPI", "2007-01", (None, 0.7))) > 0.5
    pooled = pv.pool({"one": ours, "two": ours})
    assert_alike(pooled.draws("CPI").mean("draw"), theirs.draws("CPI").mean("draw"), "CPI")
    assert "adjusted" not in set(pooled.summary()["quantity"])


@pytest.mark.parametrize("driven_by", [None, SHOCK])
def test_a_scenario_is_stated_as_the_series_is_recorded(fits, driven_by):
    def scenario(pattern):
        values = {"2007-01": 0.4 + pattern[0]}
        values |= {} if driven_by else {"2006-10": 0.3 + pattern[9]}
        return pv.Scenario().fix("CPI", values).year_on_year("CPI", {"2007-12": 4})

    ours, theirs = (
        pv.forecast(fit, scenario=scenario(pattern), driven_by=driven_by, **AHEAD)
        for fit, pattern in zip(fits, (PATTERN, 0 * PATTERN), strict=True)
    )
    np.testing.assert_allclose(ours.draws("CPI").sel(time="2007-01"), -0.3)
    assert_same_future(ours, theirs, 1e-6)


@pytest.mark.parametrize("name", ["GDP", "REC", "CPI"])
def test_a_seasonal_release_is_no_news(fits, name):
    ours, theirs = (
        pv.news(fit, table, name, "2007-03", form="data")
        for fit, table in zip(fits, (unadjusted(NEWER), NEWER), strict=True)
    )
    assert {"CPI", "TAX"} <= set(ours.table["series"])
    assert_alike(ours.table["impact"], theirs.table["impact"])
    assert ours.after == pytest.approx(theirs.after + PATTERN[2] * (name == "CPI"))


def test_shocks_and_histories(fits):
    signs = pv.Jointly(
        {"costs": pv.SignRestrictions(["CPI"])}, narrative=pv.Narrative("costs", "2004-01", "+")
    )
    for shock in (SHOCK, signs):
        assert_alike(*(pv.shock_series(each, shock) for each in fits))
    for name in ("CPI", "GDP"):
        ours, theirs = (pv.historical_decomposition(each, SHOCK, name) for each in fits)
        assert_alike(ours[..., :-1], theirs[..., :-1])
        assert_alike(*(each.sel(component="baseline") for each in (ours, theirs)), name)
        ours, theirs = (pv.counterfactual(each, "2004", without=SHOCK) for each in fits)
        assert_alike(ours.draws(name), theirs.draws(name), name)


@pytest.mark.parametrize("driven_by", [None, SHOCK])
def test_a_centre_is_stated_as_the_series_is_recorded(fits, driven_by):
    ours, theirs = (
        pv.forecast(
            fit, scenario=pv.Scenario().centre("CPI", {"2007-01": x}), driven_by=driven_by, **AHEAD
        )
        for fit, x in zip(fits, (0.4 + PATTERN[0], 0.4), strict=True)
    )
    assert_same_future(ours, theirs, 1e-6)
    assert str(ours.plausibility) == str(theirs.plausibility)


def test_a_forecast_has_its_pattern_in_the_baseline(fits):
    futures = [pv.forecast(each, **AHEAD) for each in fits]
    for name in ("CPI", "GDP"):
        ours, theirs = (pv.forecast_decomposition(x, SHOCK, name, form="data") for x in futures)
        assert_alike(ours[..., :-1], theirs[..., :-1])
        assert_alike(*(each.sel(component="baseline") for each in (ours, theirs)), name)


@pytest.mark.parametrize("date", [None, "2007-02"])
def test_a_season_drives_no_probability(fits, date):
    ours, theirs = (pv.drivers(each, "REC", date, exogenous={"TAX": 0.5}) for each in fits)
    assert abs(theirs.table["impact"]["CPI"]) > 0.01
    pd.testing.assert_series_equal(ours.table["impact"], theirs.table["impact"])


def test_a_season_is_no_revision(fits):
    later = (
        true_fit(fit.model, table, 20)
        for fit, table in zip(fits, (unadjusted(NEWER), NEWER), strict=True)
    )
    ours, theirs = (
        pv.revision(*(pv.forecast(x, **AHEAD) for x in pair), "CPI", "2007-03", form="data")
        for pair in zip(fits, later, strict=True)
    )
    assert_alike(ours.table["impact"], theirs.table["impact"])


def test_generalized_responses(fits):
    ours, theirs = (pv.generalized_responses(each, SHOCK, 6) for each in fits)
    assert_alike(ours.at("REC", "2004"), theirs.at("REC", "2004"))
    assert_alike(ours.at_average("REC", "2004-01"), theirs.at_average("REC", "2004-01"))


def test_the_tables_and_the_plot(fits):
    fit, future = fits[0], pv.forecast(fits[0], **AHEAD)
    rows = fit.summary().query("parameter == 'seasonal_pattern' and equation == 'CPI'")
    assert rows.set_index("variable")["median"]["Apr"] == pytest.approx(0.5)
    past = fit.latent_summary().query("quantity == 'adjusted'")
    np.testing.assert_allclose(past["median"].iloc[2:20], OLDER["CPI"].iloc[2:20])
    ahead = future.summary().query("quantity == 'adjusted'")
    assert_alike(ahead["mean"], future.adjusted("CPI").mean(["chain", "draw"]).data)

    ax = pv.plots.seasons(future, "CPI", history=12, ax=Figure().subplots())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    dates = pd.period_range("2005-11", periods=27, freq="M")
    assert_alike(np.subtract(lines["with its seasons"], lines["adjusted"]), seasons_at(dates))
    assert_alike(PATTERN, [bar.get_height() for bar in ax.child_axes[0].patches])
    with pytest.raises(ValueError, match=r"'JOBS' is not seasonal .*seasonal=\['JOBS'\]"):
        future.adjusted("JOBS")
    with pytest.raises(TypeError, match="one at a time"):
        pv.plots.seasons(pv.pool({"one": future, "two": future}), "CPI")


def test_the_file_keeps_the_pattern(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    assert loaded.model == fits[0].model
    xr.testing.assert_identical(loaded.seasonal_pattern("CPI"), fits[0].seasonal_pattern("CPI"))
    assert "seasonal" not in fits[1].model.to_dict()
