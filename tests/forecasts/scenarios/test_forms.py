"""Events and conditions in a form: their periods, their warnings, and paths that meet them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.measured import MONTHS, by_date, independent_posterior
from tests.mixed.smoother import exact_posterior, gaussian_case
from tests.support import assert_same_means, flat, true_posterior

S = pv.Scenario()


def prices(deviation=0.003, draws=200, index=MONTHS):
    steps = np.random.default_rng(0).normal(0.002, deviation, len(index))
    levels = pd.Series(100 * np.exp(steps.cumsum()), index)
    table = (100 * np.log(levels)).diff().iloc[1:].to_frame("P")
    return independent_posterior(table, {"P": pv.Measure("growth", levels=levels)}, draws)


@pytest.fixture(scope="module")
def free():
    return pv.forecast(prices(), 25)


@pytest.mark.filterwarnings("error")
def test_an_event_counts_the_periods_in_which_its_date_is_written(free):
    levels = by_date(free.express("P"))
    months = 100 * levels.pct_change(12) >= 3
    quarters = 100 * levels.groupby(levels.index.asfreq("Q")).mean().pct_change(4) >= 3
    years = 100 * levels.groupby(levels.index.asfreq("Y")).mean().pct_change() >= 3
    for date, options, expected in [
        ("2025", {}, years.loc["2025"]),
        ("2025:2026", {}, years.loc["2025":].any()),
        ("2025Q2:2026Q1", {"periods": 2}, quarters.loc["2025Q2":"2026Q1"].sum() >= 2),
        ("2025-01:2025-12", {}, months.loc["2025"].any()),
        ("2025", {"per": "M"}, months.loc["2025"].any()),
        ("2025", {"periods": 3}, months.loc["2025"].sum() >= 3),
        ("2026", {"per": "Q", "periods": "all"}, quarters.loc["2026"].all()),
    ]:
        event = pv.Event("P", date, (3, None), form="year_on_year", **options)
        assert 0 < expected.mean() < 1, event
        np.testing.assert_array_equal(flat(free.happens(event)), expected)


def test_a_value_that_suits_another_form_is_named(free):
    level = float(free.express("P").sel(time="2025-06").median())
    with pytest.warns(pv.DataWarning, match="event's values for it look like levels"):
        assert free.chance(pv.Event("P", "2025-06", (level, None))) == 0.5
    for value, form, message in [
        (2, None, "look like % year on year"),
        (3, "level", "looks like a rate"),
        (level, "year_on_year", "looks like a level"),
    ]:
        with pytest.warns(pv.DataWarning, match=message):
            free.chance(pv.Event("P", "2025-06", (value, None), form=form))
    with warnings.catch_warnings(action="error"):
        assert free.chance(pv.Event("P", "2025-06", (2, None), form="data")) == 0
        assert 0 < free.chance(pv.Event("P", "2025-06", (0.5, None))) < 1


def test_a_published_quarter_counts_as_it_was_recorded():
    model, table = gaussian_case()
    result = pv.forecast(exact_posterior(model, table, draws=20), 1)
    for date, value in table["GROWTH"].dropna().iloc[-3:].items():
        for limits in ((None, value), (value, None)):
            assert result.chance(pv.Event("GROWTH", date, limits, form="data")) == 1


def test_timing_ends_at_the_chance_of_an_event_that_later_periods_can_undo():
    result = pv.forecast(true_posterior(draws=200), 4)
    ones, event = flat(result.draws("REC")), pv.Event("REC", "2013-05:2013-08", periods=(1, 2))
    so_far = ones.cumsum(axis=1)
    certain = (so_far >= 1) & (so_far + np.arange(4)[::-1] <= 2)
    np.testing.assert_allclose(result.timing(event)["by_then"], certain.mean(axis=0))
    assert (
        result.chance(event) == np.isin(ones.sum(axis=1), [1, 2]).mean() < ones.any(axis=1).mean()
    )


def test_weeks_are_compared_by_the_quarters_that_hold_them():
    result = pv.forecast(prices(index=pd.period_range("2021-01-04", periods=200, freq="W")), 40)
    levels = by_date(result.express("P"))
    growth = 100 * levels.groupby(levels.index.start_time.to_period("Q")).mean().pct_change()
    got = by_date(result.express("P", "change", per="Q"))
    np.testing.assert_allclose(got, growth.loc[got.index])
    event = pv.Event("P", "2025Q1", (2.5, None), form="change")
    np.testing.assert_array_equal(flat(result.happens(event)), growth.loc["2025Q1"] >= 2.5)


def yearly(result):
    levels = by_date(result.express("P", history=11))
    return (100 * (levels.loc["2025"].mean() / levels.loc["2024"].mean() - 1)).to_numpy()


def test_the_annual_growth_of_a_wild_price_is_met_and_matches_rejection():
    """Months of 8%, as for oil, put the arithmetic average a point or more from the geometric one."""
    wild = pv.forecast(prices(0.08, 30_000), 13)
    result = pv.forecast(prices(0.08, 1000), 13, scenario=S.change("P", {"2025": 30}))
    np.testing.assert_allclose(yearly(result), 30, atol=1e-8)
    drawn, kept = flat(result.draws("P")), flat(wild.draws("P"))[np.abs(yearly(wild) - 30) < 1.5]
    assert_same_means(np.c_[drawn, drawn**2], np.c_[kept, kept**2])
    band = result.distance.table.filter(regex="stated_(q|med)").iloc[0]
    np.testing.assert_allclose(band, np.quantile(yearly(wild), [0.05, 0.5, 0.95]), atol=4)


@pytest.mark.slow
def test_events_on_annual_growth_have_their_stated_chances():
    events = [pv.Event("P", "2025", (x, None), form="year_on_year") for x in (0, 30)]
    scenario = S.given(events[0], 0.7).given(events[1], 0.4)
    with warnings.catch_warnings(action="error"):
        result = pv.forecast(prices(0.08, 1000), 13, scenario=scenario)
    assert [(yearly(result) >= x).mean() for x in (0, 30)] == pytest.approx([0.7, 0.4], abs=0.0011)


@pytest.mark.slow
@pytest.mark.parametrize("driven", [False, True])
def test_a_range_on_an_average_holds_in_every_path(driven):
    shock = pv.Recursive(["P"], "P") if driven else None
    scenario = S.year_on_year("P", {"2025": (20, 25)})
    figures = yearly(pv.forecast(prices(0.08), 13, scenario=scenario, driven_by=shock))
    assert 20 <= figures.min() < 21 and 24 < figures.max() <= 25


@pytest.mark.slow
def test_a_figure_that_the_other_conditions_decide_is_checked():
    scenario = S.change("P", {f"2025Q{q}": (-5, 25) for q in (1, 2, 3, 4)})
    scenario = scenario.fix("P", {"2024-12": 0}).change("P", {"2025": (20, 22)})
    with pytest.warns(pv.DataWarning, match="paths miss") as caught:
        figures = yearly(pv.forecast(prices(0.08), 13, scenario=scenario))
    assert f"by up to {np.abs(figures - figures.clip(20, 22)).max():.2g}" in str(caught[0].message)


def test_a_miss_is_reported_with_its_size(monkeypatch):
    monkeypatch.setattr("protovar_jax.forecasts.scenarios.steering._STEPS", 0)
    with pytest.warns(pv.DataWarning, match="1000 paths miss the change of P at 2025") as caught:
        result = pv.forecast(prices(0.08, 1000), 13, scenario=S.change("P", {"2025": 30}))
    assert f"by up to {np.abs(yearly(result) - 30).max():.2g}" in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "date", "options", "message"),
    [
        ("REC", "2013-06", {"form": "change"}, "no rate of growth"),
        ("JOBS", "2013-06", {"form": "yoy"}, "Unknown form"),
        ("JOBS", "2013-05:2013-09", {"per": "Q"}, "needs whole quarters"),
        ("RATE", "2013Q3", {"form": "data"}, "a scenario cannot impose it"),
    ],
)
def test_bad_forms(name, date, options, message):
    with pytest.raises(ValueError, match=message):
        event = pv.Event(name, date, (1, None), **options)
        pv.forecast(true_posterior(draws=2), 6, scenario=S.given(event))
