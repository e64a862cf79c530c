"""The bars of a breakdown and of a forecast's shocks stand where the numbers are."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from tests.support import flat, true_posterior

FIT, POLICY = true_posterior(draws=10), pv.Recursive(["RATE", ...], "RATE")


def test_the_steps_lead_from_one_end_to_the_other():
    result = pv.drivers(FIT, "REC")
    ax = pv.plots.breakdown(result, ax=Figure().subplots())
    reached = result.before + result.table["impact"].cumsum()
    assert [bar.get_x() + bar.get_width() for bar in ax.patches] == pytest.approx(list(reached))
    assert reached.iloc[-1] == pytest.approx(result.after)
    assert any(x.get_text().startswith("REC, own past  ") for x in ax.get_yticklabels())


def test_the_shocks_bars_stand_on_the_baseline():
    forecast = pv.forecast(FIT, 3)
    parts = pv.forecast_decomposition(forecast, POLICY, "JOBS", start="2013-05")
    ax = pv.plots.forecast_decomposition(parts, ax=Figure().subplots())
    own, _, baseline = flat(parts).mean(axis=0).T
    assert np.transpose([(x.get_y(), x.get_height()) for x in ax.patches[:3]]) == pytest.approx(
        np.array([baseline, own])
    )
    assert ax.lines[1].get_ydata() == pytest.approx(flat(forecast.draws("JOBS")).mean(axis=0))
    with pytest.raises(TypeError, match=r"goes to plots\.contributions"):
        pv.plots.forecast_decomposition(pv.historical_decomposition(FIT, POLICY, "JOBS"))
