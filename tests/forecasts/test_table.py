"""The table of a round, against figures worked out from the paths with pandas."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests import every_kind, rounds
from tests.dates.indexes import INDEXES
from tests.measured import by_date
from tests.mixed.smoother import gaussian_case
from tests.support import TRUE_COVARIANCE, TRUE_INTERCEPT, TRUE_LAGS, made_posterior


def test_years_of_history_stand_beside_the_medians_and_ranges():
    result = rounds.forecasts()["baseline"]
    table, expected = result.table(per="Y"), rounds.inflation(result, "Y")["2022":]
    assert list(table.columns.astype(str)) == ["2022", "2023", "2024", "2025", "2026"]
    np.testing.assert_allclose(table.loc["CPI"], expected.median(axis=1))
    assert table.loc["RATE"].iloc[1] == pytest.approx(rounds.RATE["2023"].mean())
    assert table.attrs["units"] == {"CPI": "% year on year", "RATE": "%"}

    ranged = result.table("Q", series={"CPI": "annualised"}, history=1, bands=0.8).loc["CPI"]
    expected = rounds.inflation(result, "Q")["2024Q3":].quantile([0.5, 0.1, 0.9], axis=1)
    assert list(ranged.index) == ["median", "q10", "q90"]
    np.testing.assert_allclose(ranged, expected)


def test_an_event_has_its_chance_where_its_date_ends():
    result = rounds.forecasts()["baseline"]
    high = pv.Event("RATE", "2024-12:2025-02", (4, None))
    row = result.table("Y", events={"high": high}).loc["high"].dropna()
    share = (by_date(result.draws("RATE"))[:3] >= 4).any().mean()
    assert 0 < share < 1
    assert row.to_dict() == {pd.Period("2025"): pytest.approx(share)}


def test_every_kind_of_series_has_a_row():
    posterior = every_kind.true_posterior(draws=60)
    result = pv.forecast(posterior, 20, exogenous={"STRIKE": 0, "OIL": 0})
    table = result.table("Q")
    quarter = {name: by_date(result.draws(name))["2013-07":"2013-09"] for name in table.index}
    column = table[pd.Period("2013Q3")]
    assert column["REC"] == pytest.approx(quarter["REC"].max().mean())
    for name in ("RATE", "RATING", "FAILURES"):
        assert column[name] == pytest.approx(quarter[name].mean().median())
    assert "0 is low" in table.attrs["units"]["RATING"]
    monthly = result.table().loc["REC"]
    np.testing.assert_allclose(monthly[3:], by_date(result.probability("REC")).mean(axis=1))


def test_a_quarterly_series_lies_in_the_months_that_end_its_quarters():
    fit = made_posterior(*gaussian_case(), (TRUE_LAGS, TRUE_INTERCEPT), TRUE_COVARIANCE, draws=20)
    result = pv.forecast(fit, 7)
    row = result.table(series={"GROWTH": "data"}).loc["GROWTH"].dropna()
    future = by_date(result.draws("GROWTH")).median(axis=1)
    assert (row.index.month % 3 == 0).all()
    pd.testing.assert_series_equal(
        row[future.index[0] :],
        future[future.index.month % 3 == 0],
        check_names=False,
        check_freq=False,
    )


@pytest.mark.parametrize("kind", ["range", "fiscal quarters", "mid-month", "dateutil's zone"])
def test_the_columns_are_the_datas_own_periods(kind):
    dates = INDEXES[kind](43)
    table = pd.DataFrame({"X": np.arange(40.0) % 7}, dates[:40])
    model = pv.Model(1, volatility="constant")
    result = pv.forecast(made_posterior(model, table, ([[[0.5]]], [1]), [[1]], draws=9), 3)
    row = result.table(history=2).loc["X"]
    assert list(row.index) == list(dates[38:])
    np.testing.assert_allclose(row, [3, 4, *np.median(result.draws("X")[0], axis=0)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": "Y"}, "ends in 2024-10, before 2024 is complete"),
        ({"series": "CPY"}, "Did you mean 'CPI'"),
        ({"series": {"CPI": "yearly"}}, "Unknown form"),
        ({"bands": 90}, "such as 0.9 for 90%"),
        ({"events": {"CPI": pv.Event("RATE", "2024-09", (0, 1))}}, "has the name of a series"),
    ],
)
def test_what_cannot_be_tabled_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pv.forecast(rounds.forecasts()["August"].posterior, 2).table(**options)
