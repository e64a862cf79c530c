"""Named forecasts in one table, and their differences."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.forecasts.assumptions import Assumptions
from tests import every_kind, rounds
from tests.measured import by_date, independent_posterior


def test_a_scenario_and_an_earlier_round_share_the_columns():
    named = rounds.forecasts()
    both = pv.compare(named)
    table = both.table(per="Y")
    medians = {name: rounds.inflation(x, "Y").median(axis=1)["2022":] for name, x in named.items()}
    for name, expected in medians.items():
        np.testing.assert_allclose(table.loc["CPI", name].dropna(), expected)

    rate = by_date(named["baseline"].draws("RATE"))["2025-01":"2025-12"].mean().median()
    dear = both.difference("dear", per="Y")
    assert dear.loc["RATE", pd.Period("2025")] == pytest.approx(6 - rate)
    assert dear.attrs["units"]["CPI"] == "percentage points, year on year"
    revision = both.difference("baseline", "Y", against="August").loc["CPI"]
    np.testing.assert_allclose(revision, (medians["baseline"] - medians["August"])["2024":"2025"])
    assert list(both.difference(per="Y").loc["CPI"].index) == ["dear", "August"]


def test_a_pool_and_a_quarterly_model_stand_beside_a_monthly_one():
    named = rounds.forecasts()
    quarters = rounds.RATE[:"2024-09"].groupby(lambda month: month.asfreq("Q")).mean()
    fit = independent_posterior(quarters.to_frame("RATE"), {"RATE": pv.Measure(1, unit="%")})
    pooled = pv.pool({"a": named["baseline"], "b": named["dear"]})
    both = pv.compare({"pool": pooled, "quarterly": pv.forecast(fit, 5)})
    with pytest.raises(ValueError, match="per='Y'"):
        both.table()
    with pytest.warns(pv.DataWarning, match="no figures for the same periods of CPI"):
        gap = both.difference("quarterly", "Q").loc["RATE", pd.Period("2025Q1")]
    mixed = [by_date(x.draws("RATE"))["2025-01":"2025-03"].mean() for x in pooled.members.values()]
    own = both.forecasts["quarterly"].draws("RATE")[..., 1].median()
    assert gap == pytest.approx(own - pd.concat(mixed).median())
    assert both.conditions == {"pool": ["In b: Policy rate (RATE): 6 in 2025"], "quarterly": []}


def test_all_that_a_forecast_takes_as_given_is_listed():
    scenario = pv.Scenario().combination({("GROWTH", "2013-07"): 1, ("GROWTH", "2013-08"): -1}, 0.5)
    future = {"exogenous": {"STRIKE": [1, 1, 0, 0], "OIL": 2}, "bounds": {"RATE": -0.5}}
    result = pv.forecast(every_kind.true_posterior(draws=8), 4, scenario=scenario, **future)
    assert pv.compare({"a": result}).conditions["a"] == [
        "+1 GROWTH[2013-07] -1 GROWTH[2013-08]: 0.5",
        "The exogenous series STRIKE: 1 from 2013-05 to 2013-06; 0 from 2013-07 to 2013-08",
        "The exogenous series OIL: 2 from 2013-05 to 2013-08",
        "The lower bound of RATE: -0.5 from 2013-05 to 2013-08",
    ]
    soft = pv.Scenario().between("X", {"2013-05": (0, None), "2013-06": (np.float64(-1), 1)})
    assert Assumptions(soft.probability("REC", {"2014": 0.4})).lines(pv.Model(1)) == [
        "X: at least 0 in 2013-05; -1 to 1 in 2013-06",
        "REC in 2014: probability 0.4",
    ]


def test_what_cannot_be_compared_is_named():
    base = rounds.forecasts()["baseline"]
    points = pv.forecast(rounds.fit(rate=100 * rounds.RATE, unit="basis points"), 25)
    with pytest.raises(ValueError, match="RATE in '%', and 'b' in 'basis points'"):
        pv.compare({"a": base, "b": points}).table("Y")
    with pytest.raises(ValueError, match="Did you mean 'dear'"):
        pv.compare(rounds.forecasts()).difference("deer")
    with pytest.raises(ValueError, match="is the forecast that is subtracted"):
        pv.compare(rounds.forecasts()).difference("baseline")
    with pytest.raises(TypeError, match="does not name its forecasts"):
        pv.plots.forecast([base, base], "RATE")
    with pytest.raises(
        TypeError, match="'a' must be a Forecast or a PooledForecast, not a Posterior"
    ):
        pv.compare({"a": base.posterior})
    with pytest.raises(TypeError, match="its attribute posterior"):
        pv.write_report("unwritten.html", base)
