"""A pool of forecasts answers as its members do, and refuses those that mean different things."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from tests.mixed.smoother import gaussian_case
from tests.support import TRUE_COVARIANCE, TRUE_INTERCEPT, TRUE_LAGS, flat, made_posterior

MODEL, TABLE = gaussian_case()


def member(table=TABLE, shift=0.0, horizon=13, **changes):
    model, coefficients = dataclasses.replace(MODEL, **changes), (TRUE_LAGS, TRUE_INTERCEPT + shift)
    return pv.forecast(
        made_posterior(model, table, coefficients, TRUE_COVARIANCE, draws=20), horizon
    )


def test_a_pool_has_its_members_periods_and_figures():
    first, second = member(), member(TABLE.iloc[12:], 0.3, 16)
    pooled = pv.pool({"a": first, "b": second})
    keys = ["series", "quantity", "time", "unit"]
    for per in (None, "Y"):
        tables = [each.summary(per).set_index(keys)["mean"] for each in (pooled, first, second)]
        pd.testing.assert_series_equal(tables[0], (tables[1] + tables[2][tables[1].index]) / 2)
    event = pv.Event("GROWTH", "2005", (35, None), form="year_on_year", per="Q")
    assert first.chance(event) != second.chance(event)
    pd.testing.assert_frame_equal(
        pooled.timing(event), (first.timing(event) + second.timing(event)) / 2
    )
    line = pv.plots.forecast(pooled, "GROWTH", baseline=first, ax=Figure().subplots()).lines[-1]
    figures = flat(pooled.express("GROWTH", "annualised", per="Q", history=1))
    np.testing.assert_allclose(line.get_ydata(), np.median(figures, axis=0))


def test_a_quarter_that_only_one_member_has_recorded_is_still_forecast():
    later = TABLE.copy()
    later.loc["2004-09", "GROWTH"] = 4.0
    quarters = pv.pool({"a": member(later), "b": member()}).express(
        "GROWTH", "data", per="Q", history=0
    )
    assert str(quarters.get_index("time")[0]) == "2004Q3" and (flat(quarters)[:20, 0] == 4).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measured": {"GROWTH": "log_difference"}}, "as 'growth', and b as 'log_difference'"),
        ({"aggregated": {"GROWTH": "sum"}}, "quarterly growth.*quarterly sum"),
        ({"table": TABLE.assign(JOBS=12 * TABLE["JOBS"])}, "holds 'JOBS' in units in which"),
        ({"measured": {}}, "do not both say what 'GROWTH' measures"),
        ({"measured": {"GROWTH": "growth"}}, "on different bases"),
    ],
)
def test_members_that_hold_a_series_differently_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        pv.pool({"a": member(), "b": member(**changes)}).express("GROWTH")
