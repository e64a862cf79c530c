"""A nowcast's update and its parts, against the Kalman smoother and rejection sampling."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import protovar_jax as pv
from tests.mixed.smoother import GROWTH, exact_posterior, gaussian_case, true_smoother
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    flat,
    made_posterior,
    simulated_table,
)

MODEL, TABLE = gaussian_case()
PLAIN = dataclasses.replace(MODEL, measured={})
TRUTH = simulated_table(60)[1]


def newer_table():
    """A new row, a late value, a new quarter, and revisions of a month and of a quarter."""
    newer = TABLE.reindex(TRUTH.index)
    newer.iloc[-1, 1:3], newer.iloc[-2, 3] = [0.9, 1.8], 4.1
    newer.loc["2004-09", "GROWTH"] = 4.0
    newer.loc["2004-06", "GROWTH"] += 1.5
    newer.loc["2004-10", "REC"] -= 1
    return newer


def target(table):
    smoother = true_smoother(table, 60)
    return smoother.moments(smoother.loading(59, 0, GROWTH))


def test_the_update_is_the_smoothers():
    newer = newer_table()
    result = pv.news(exact_posterior(PLAIN, TABLE, draws=50), newer, "GROWTH")
    assert result.date == "2004Q4"
    (before, _), (after, _) = target(TABLE), target(newer)
    assert (result.before, result.after) == pytest.approx((before, after), abs=2e-3)
    assert result.table["impact"].sum() == pytest.approx(result.after - result.before, abs=1e-12)
    assert len(result.table) == 6

    revised = newer.where(TABLE.reindex(newer.index).notna())
    for part in result.table.itertuples():
        row = newer.index.get_loc(pd.Period(part.date).asfreq("M", "end"))
        column = newer.columns.get_loc(part.series)
        undone = (newer if part.kind == "release" else revised).copy()
        start = target(undone)[0]
        undone.iloc[row, column] = part.expected
        assert part.impact == pytest.approx(start - target(undone)[0], abs=2e-3), part
        if part.kind == "release":
            smoother = true_smoother(revised, 60)
            loading = smoother.loading(row, column, (1,) if column else GROWTH)
            assert part.expected == pytest.approx(smoother.moments(loading)[0], abs=2e-3)


def test_an_annual_rate_adds_up_and_its_own_release_settles_it():
    posterior, newer = exact_posterior(MODEL, TABLE, draws=400), newer_table()
    result = pv.news(posterior, newer, "GROWTH")
    mean, variance = target(newer)
    assert result.after == pytest.approx(100 * np.expm1(mean / 25 + variance / 25**2 / 2), abs=0.01)
    ends = 100 * np.expm1((mean + 1.645 * variance**0.5 * np.array([-1, 1])) / 25)
    assert result.band == pytest.approx(ends, abs=0.08 * np.ptp(ends))
    assert result.table["impact"].sum() == pytest.approx(result.after - result.before, abs=1e-9)
    assert "GROWTH in 2004Q4, % annualised: from" in repr(result)
    assert pv.news(posterior, newer, "GROWTH", "2004Q3").after == pytest.approx(
        100 * np.expm1(0.16)
    )


def test_a_probability_with_new_values_that_are_no_points():
    """The fit is given the latent values behind its ones and zeros, so that its posterior is known."""
    seen = TABLE.copy()
    seen.iloc[-4:, 1] = np.nan
    table = seen.assign(REC=np.heaviside(seen["REC"], 0))
    model = dataclasses.replace(PLAIN, binary=["REC"], censored={"RATE": -1.5})
    newer = table.reindex(TRUTH.index)
    newer.iloc[-5:-3, 1], newer.iloc[-1, 3] = 1, 5.6
    result = pv.news(exact_posterior(model, table, seen, 4000), newer, "REC", draws=4000)

    smoother = true_smoother(seen, 60)
    mean, variance = smoother.moments(smoother.loading(59, 1))
    assert result.before == pytest.approx(ndtr(mean / variance**0.5), abs=1e-3)
    smoother.observe(smoother.loading(59, 3), 5.6)
    paths = smoother.sample(np.random.default_rng(1), 60_000)[..., 1]
    chance = (paths[(paths[:, -5:-3] > 0).all(axis=1), -1] > 0).mean()
    assert abs(chance - result.before) > 0.08
    assert result.after == pytest.approx(chance, abs=0.02)
    assert result.table["impact"].sum() == pytest.approx(result.after - result.before, abs=1e-9)
    labels = [text.get_text() for text in pv.plots.news(result).get_yticklabels()]
    largest = result.table.groupby("series")["impact"].sum().abs().sort_values(ascending=False)
    assert [text.split()[0] for text in labels] == ["before", *largest.index, "after"]


def test_no_news_and_news_from_long_ago():
    posterior = exact_posterior(PLAIN, TABLE, draws=20)
    same = pv.news(posterior, TABLE.iloc[-3:], "GROWTH")
    assert same.table.empty and same.before == same.after
    old = TABLE.copy()
    old.iloc[10, 1] += 1
    assert "only in a refit: 1" in repr(pv.news(posterior, old, "GROWTH"))
    old.iloc[-3, 1] = np.nan
    with pytest.warns(
        pv.DataWarning, match="lacks 1 values that the fit has, such as REC at 2004-09"
    ):
        pv.news(posterior, old, "GROWTH")


@pytest.mark.parametrize(
    ("newer", "date", "message"),
    [
        (TABLE.drop(columns="JOBS"), None, "lacks JOBS"),
        (TABLE.iloc[:-1], None, "ends before the fit's"),
        (TABLE.assign(JOBS=100 * TABLE["JOBS"]), None, "'JOBS' in other units"),
        (TABLE, "2004Q2", "already has GROWTH"),
        (TABLE, "2005-02:2005-06", "covers part of a quarter"),
        (TABLE, "2030Q1", "too far"),
    ],
)
def test_bad_input(newer, date, message):
    with pytest.raises(ValueError, match=message):
        pv.news(exact_posterior(PLAIN, TABLE, draws=5), newer, "GROWTH", date)


def monthly_prices(draws=200):
    """Independent months with an exogenous driver, so that every effect is known."""
    rng, index = np.random.default_rng(0), pd.period_range("2018-01", "2023-12", freq="M")
    levels = pd.Series(100 * np.exp(rng.normal(0.002, 0.003, len(index)).cumsum()), index)
    table = (100 * np.log(levels)).diff().to_frame("P").assign(Z=rng.normal(size=len(index)))[1:]
    measured = {"P": pv.Measure("growth", levels=levels)}
    model = pv.Model(1, volatility="constant", exogenous=["Z"], measured=measured)
    return made_posterior(model, table, (0, 0.2, 0.1), 0.09, draws=draws), table


@pytest.mark.filterwarnings("error")
def test_a_shown_rate_follows_releases_revisions_and_exogenous_values():
    posterior, table = monthly_prices()
    newer, last = table.reindex(pd.period_range("2018-02", "2024-02", freq="M")), table.iloc[-1]
    newer.loc["2024-01"], newer.loc["2024-02", "Z"] = [1.0, last["Z"]], last["Z"] + 2
    newer.loc["2023-11", "P"] += 0.4
    result = pv.news(posterior, newer, "P", "2024-06")
    assert (result.form, result.unit) == ("year_on_year", "% year on year")
    usual = 0.2 + 0.1 * last["Z"]
    logs = {"2023-11": 0.4, "2024-01": 1 - usual, "2024-02": 5 * 0.1 * 2}
    start = table["P"].iloc[-6:].sum() + 6 * usual
    ends = 100 * np.expm1((start + np.array([0, sum(logs.values())]) + [0.0027, 0.00225]) / 100)
    assert (result.before, result.after) == pytest.approx(ends, abs=2e-4)
    parts = result.table.set_index("date")["impact"]
    assert parts.to_dict() == pytest.approx(
        {k: x * (1 + ends.mean() / 100) for k, x in logs.items()}, rel=0.01
    )
    assert result.before == pytest.approx(pv.news(posterior, table, "P", "2024-06").after)

    year = pv.news(posterior, table, "P", "2024")
    paths = flat(
        pv.forecast(monthly_prices(4000)[0], 12, exogenous={"Z": last["Z"]}).express(
            "P", "year_on_year", per="Y"
        )
    )[:, -1]
    assert year.after == pytest.approx(paths.mean(), abs=4 * paths.std() / 4000**0.5)


def test_a_release_that_was_certain_moves_nothing():
    seen = TABLE.assign(GROWTH=TRUTH["GROWTH"])
    seen.iloc[-8:, 0], seen.iloc[-8:-2, 1], seen.iloc[-2:, 1] = 14.0, -12, np.nan
    table = seen.assign(REC=np.heaviside(seen["REC"], 0))
    posterior = made_posterior(
        pv.Model(2, ["REC"], volatility="constant"),
        table,
        (TRUE_LAGS, TRUE_INTERCEPT),
        TRUE_COVARIANCE,
        draws=20,
    )
    newer = table.reindex(TRUTH.index)
    newer.iloc[-3:-1, 1], newer.iloc[-1, 0] = 0, 10
    parts = pv.news(posterior, newer, "GROWTH", "2005-03").table.groupby("series")
    assert parts["expected"].max()["REC"] < 1e-4
    assert abs(parts["impact"].sum()["REC"]) < 1e-3 < 0.1 < abs(parts["impact"].sum()["GROWTH"])


@pytest.mark.parametrize(
    ("name", "dates", "message"),
    [
        ("P", "2024-01", "P at 103.2 in 2024-01, 3.. standard deviations"),
        ("P", "2023-12", "P at 103.2 in 2023-12, where the fit has"),
        ("Z", "2024-01", "Z at 103.2 in 2024-01, against"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*P at 0.4")
def test_a_value_in_other_units_gets_a_warning(name, dates, message):
    posterior, table = monthly_prices(2)
    newer = table.reindex(pd.period_range("2023-11", "2024-01", freq="M")).ffill()
    newer.loc[dates, name] = 103.2
    with pytest.warns(pv.DataWarning, match=message):
        pv.news(posterior, newer, "P")
