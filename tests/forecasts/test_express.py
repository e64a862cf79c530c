"""Expressed forecasts, against the transforms written out and pandas' own averages."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from tests.measured import (
    FORMULAS,
    by_date,
    every_transform,
    independent_posterior,
    quarterly,
    true_levels,
)
from tests.support import true_posterior


@pytest.fixture(scope="module")
def forecast():
    return pv.forecast(every_transform(), 15)


@pytest.mark.parametrize("name", FORMULAS)
def test_levels_continue_the_history_and_transform_back_to_the_draws(forecast, name):
    levels = by_date(forecast.express(name))
    np.testing.assert_allclose(levels.loc[:"2024-11", 7], true_levels()[name].iloc[2:])
    again = FORMULAS[name](levels).loc["2024-12":]
    np.testing.assert_allclose(again, by_date(forecast.draws(name)), atol=1e-9)


@pytest.mark.parametrize("name", FORMULAS)
def test_rates_and_longer_periods(forecast, name):
    levels = by_date(forecast.express(name))
    whole = levels["2015-04":"2025-12"]
    quarters, years = quarterly(whole), levels["2016-01":"2025-12"]
    expected = {
        ("year_on_year", None): 100 * levels.pct_change(12).iloc[12:],
        ("annualised", None): 100 * ((1 + levels.pct_change()) ** 12 - 1).iloc[1:],
        ("annualised", "Q"): 100 * ((1 + quarters.pct_change()) ** 4 - 1).iloc[1:],
        ("change", "Q"): 100 * quarters.pct_change().iloc[1:],
        ("year_on_year", "Q"): 100 * quarters.pct_change(4).iloc[4:],
        ("level", "Q"): quarters,
        ("level", "Y"): years.groupby(years.index.asfreq("Y")).mean(),
    }
    for (form, per), table in expected.items():
        got = by_date(forecast.express(name, form, per=per))
        pd.testing.assert_frame_equal(got, table, check_names=False, atol=1e-8)
        recent = by_date(forecast.express(name, form, per=per, history=1))
        assert recent.index[0].end_time < pd.Timestamp("2024-12") < recent.index[1].end_time
        np.testing.assert_allclose(recent, table.loc[recent.index], atol=1e-8)


def test_the_last_levels_alone_give_the_whole_history(forecast):
    sparse = pv.forecast(every_transform(kept=slice(-2, None)), 15)
    for name in FORMULAS:
        np.testing.assert_allclose(sparse.express(name), forecast.express(name), rtol=1e-9)


def test_a_gap_leaves_the_recorded_levels_around_it_as_they_are():
    result = pv.forecast(every_transform(true_levels(gap="2024-10")), 3)
    for name in ("difference", "growth", "second_log_difference"):
        levels = by_date(result.express(name, history=1 + (name == "growth")))
        np.testing.assert_allclose(levels.loc["2024-11"], true_levels().loc["2024-11", name])
        assert np.isfinite(levels).all(axis=None)


def test_levels_that_are_not_the_tables_own_are_flagged_and_blanked_values_stay_unknown():
    posterior = every_transform()
    table, measured = posterior.data[["difference"]].copy(), posterior.model.measured["difference"]
    with pytest.warns(pv.DataWarning, match="where the table has"):
        pv.forecast(independent_posterior(100 * table, {"difference": measured}), 1).express(
            "difference"
        )
    table.iloc[-1] = np.nan
    result = pv.forecast(independent_posterior(table, {"difference": measured}), 1)
    last = by_date(result.express("difference")).loc["2024-11"]
    imputed = by_date(result.posterior.draws("difference")).loc["2024-11"]
    np.testing.assert_allclose(last, true_levels().loc["2024-10", "difference"] + imputed)


def test_without_levels(forecast):
    posterior = every_transform(kept=slice(0))
    result = pv.forecast(posterior, 15)
    np.testing.assert_allclose(*(x.express("growth", "year_on_year") for x in (result, forecast)))
    index = result.express("growth")
    assert index.attrs["units"] == "index, 2024-11 = 100"
    assert (by_date(index).loc["2024-11"] == 100).all()
    with pytest.warns(pv.DataWarning, match="its change since 2024-11"):
        result.express("difference")
    with pytest.raises(ValueError, match="state its last levels"):
        result.express("second_log_difference", "annualised")
    assert set(result.summary().query("series == 'difference'")["quantity"]) == {"observed"}


def test_an_undeclared_series_keeps_the_usual_assumption_and_says_so():
    result = pv.forecast(true_posterior(draws=10), 12)
    with pytest.warns(pv.DataWarning, match="GROWTH measures, so it is taken as 100 × its log"):
        rate = result.express("GROWTH", "year_on_year")
    np.testing.assert_allclose(
        rate[..., -1], 100 * np.expm1(result.draws("GROWTH").sum("time") / 100)
    )
    with pytest.raises(ValueError, match="no rate of growth"):
        result.express("REC", "annualised")
    assert "unit" not in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "yearonyear"}, "Did you mean 'year_on_year'"),
        ({"per": "W"}, "value of per"),
        ({"history": -1}, "history=-1"),
    ],
)
def test_bad_options(forecast, options, message):
    with pytest.raises(ValueError, match=message):
        forecast.express("growth", **options)


def test_timestamps_are_grouped_as_periods_are(forecast):
    posterior = forecast.posterior
    stamps = (
        posterior.data.index.to_timestamp(how="end")
        .normalize()
        .as_unit("s")
        .tz_localize("Asia/Tokyo")
    )
    table = posterior.data.set_axis(pd.DatetimeIndex(stamps, freq="ME"))
    result = pv.forecast(independent_posterior(table, posterior.model.measured), 15)
    got, expected = (by_date(x.express("second_difference", per="Q")) for x in (result, forecast))
    pd.testing.assert_frame_equal(got, expected)


def test_summaries_and_plots_name_their_units():
    posterior = every_transform()
    prices = dataclasses.replace(
        posterior.model.measured["growth"], label="CPI inflation", unit="index"
    )
    result = pv.forecast(independent_posterior(posterior.data[["growth"]], {"growth": prices}), 13)
    rows = result.summary().groupby("quantity").last()
    assert rows[["label", "unit"]].agg(", ".join, axis=1).to_dict() == {
        "observed": "CPI, 100 × log difference",
        "level": "CPI, index",
        "annualised": "CPI inflation, % annualised",
        "year_on_year": "CPI inflation, % year on year",
    }
    median = by_date(result.express("growth", "year_on_year")).median(axis=1)
    assert rows.loc["year_on_year", "median"] == pytest.approx(median.iloc[-1])
    assert list(result.summary("Y")["time"].astype(str).unique()) == ["2024", "2025"]

    ax = pv.plots.forecast(result, "growth", history=5, ax=Figure().subplots())
    assert (ax.get_title("left"), ax.get_ylabel()) == ("CPI inflation", "% year on year")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), median["2024-07":"2024-11"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), median["2024-11":])
