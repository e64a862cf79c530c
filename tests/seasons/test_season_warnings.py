"""Warnings of seasons that a model leaves out, or takes up with dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model.season_warnings import evidence
from protovar_jax.model.table_checks import checked_table
from tests.seasons.economy import KINDS, seasons_at, simulated, unadjusted

ADJUSTED = simulated(96)[0]
TABLE = unadjusted(ADJUSTED)
DUMMIES = {f"S{month}": 1.0 * (TABLE.index.month == month) for month in range(1, 13)}
ELEVEN = dict(list(DUMMIES.items())[1:])


def warned(model, table):
    with warnings.catch_warnings(record=True, action="always") as seen:
        checked_table(model, table)
    return [str(each.message) for each in seen]


def test_a_seasonal_series_that_is_not_declared():
    [message] = warned(pv.Model(**KINDS), TABLE)
    assert "pattern in CPI," in message
    assert "Model(seasonal=['CPI'])" in message
    assert warned(pv.Model(**KINDS, seasonal="CPI"), TABLE) == []
    assert warned(pv.Model(**KINDS), ADJUSTED) == []
    with pytest.warns(pv.DataWarning, match="pattern in CPI,"):
        pv.rival(pv.Model(**KINDS), TABLE, "2007")


def test_a_series_that_cannot_be_declared_gets_another_remedy():
    table = ADJUSTED.assign(GDP=ADJUSTED["GDP"] + 9 * (TABLE.index.month == 12))
    [message] = warned(pv.Model(**KINDS), table)
    assert "pattern in GDP." in message
    assert "Use adjusted data" in message


def test_neither_a_trend_nor_a_crisis_hides_a_pattern():
    prices = TABLE["CPI"].fillna(0.2)
    assert evidence(100 + prices.cumsum()).clear
    prices.iloc[50:53] = [-15, 9, 6]
    assert evidence(prices).clear
    assert not evidence(prices - seasons_at(prices.index)).clear


def test_rare_steps_are_no_pattern():
    steps = np.random.default_rng(0).random((96, 100)) < 0.05
    rates = pd.DataFrame(steps.cumsum(axis=0) / 4, TABLE.index)
    assert not any(evidence(column).clear for _, column in rates.items())


@pytest.mark.parametrize("start", ["1959", "2017"])
def test_no_false_alarm_on_the_us_data(start):
    table = pv.datasets.us_macro("large", gdp=True).loc[start:]
    model = pv.Model(binary="NBERREC", censored={"FEDFUNDS": 0.25}, aggregated={"GDP": "growth"})
    assert [each for each in warned(model, table) if "season" in each] == []


def test_dummies_are_not_identified_in_an_aggregated_series():
    [message] = warned(pv.Model(**KINDS, exogenous=list(ELEVEN)), TABLE.assign(**ELEVEN))
    assert "In that of GDP they are not identified" in message
    assert "probabilities of REC" in message
    monthly = TABLE[["CPI", "JOBS"]].assign(**ELEVEN)
    assert warned(pv.Model(2, exogenous=list(ELEVEN)), monthly) == []


def test_a_dummy_for_every_month_is_an_identity():
    messages = warned(pv.Model(**KINDS, exogenous=list(DUMMIES)), TABLE.assign(**DUMMIES))
    assert f"The series {', '.join(DUMMIES)} obey an exact linear identity" in messages[0]
