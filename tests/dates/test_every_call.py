"""One posterior gives the same answers on any index, and under integer names."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from protovar_jax.model.table_checks import checked_table
from tests.dates.indexes import INDEXES
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    made_posterior,
    simulated_table,
)

ROWS = 60
GROWTH, REC, RATE, JOBS = range(4)
TABLE = simulated_table(ROWS)[0].set_axis(range(4), axis=1)
SHOCK = pv.Recursive([GROWTH, ...], GROWTH)


def kinds(*quick):
    return [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in quick)) for kind in INDEXES]


def posterior_on(dates):
    model = pv.Model(2, REC, {RATE: {dates[0]: 0.25, dates[30]: 0.5}}, "constant")
    table = checked_table(model, TABLE.set_axis(dates[:ROWS]))
    return made_posterior(model, table, (TRUE_LAGS, TRUE_INTERCEPT), TRUE_COVARIANCE, draws=8)


@cache
def answers(kind):
    dates = INDEXES[kind](ROWS + 3)
    posterior = posterior_on(dates)
    scenario = pv.Scenario().fix(GROWTH, {dates[-2]: 1}).spread(JOBS, GROWTH, {dates[-1]: 2})
    forecast = pv.forecast(posterior, 3, scenario=scenario, bounds={RATE: {dates[-2]: 9}})
    assert list(forecast.time) == list(dates[ROWS:])
    np.testing.assert_allclose(forecast.draws(GROWTH)[..., 1], 1)
    assert ((forecast.draws(RATE) == 9).values == [False, True, True]).all()
    proxy = pd.Series(TABLE[GROWTH].to_numpy(), dates[:ROWS])[5:]
    rival = pv.rival(posterior.model, posterior.data, dates[50:53], 2)
    return [
        forecast.draws(JOBS),
        forecast.probability(REC),
        posterior.probability(REC),
        posterior.latent(RATE),
        pv.impulse_responses(posterior, pv.Instrument(proxy, GROWTH), 2).latent(JOBS),
        pv.historical_decomposition(posterior, SHOCK, JOBS),
        pv.generalized_responses(posterior, SHOCK, 2).average(RATE, dates[40]),
        rival.crps(JOBS, dates[52], dates[53]),
    ]


@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.parametrize("kind", kinds("seconds", "late nanoseconds", "holidays"))
def test_the_numbers_do_not_depend_on_the_index(kind):
    for actual, expected in zip(answers(kind), answers("months"), strict=True):
        np.testing.assert_array_equal(actual, expected)


@pytest.mark.parametrize("kind", kinds("a clock that goes back"))
def test_every_plot_is_drawn(kind):
    dates = INDEXES[kind](ROWS)
    posterior, plots = posterior_on(dates), pv.plots
    parts = pv.historical_decomposition(posterior, SHOCK, GROWTH)
    generalized = pv.generalized_responses(posterior, SHOCK, 2)
    rival = pv.rival(posterior.model, posterior.data, dates[50:53], 2)
    for plot, *arguments in [
        (plots.latent, posterior, RATE),
        (plots.probability, posterior, REC),
        (plots.forecast, pv.forecast(posterior, 3), GROWTH),
        (plots.response, pv.impulse_responses(posterior, SHOCK, 2), GROWTH),
        (plots.variance_share, pv.variance_decomposition(posterior, SHOCK, 2), GROWTH),
        (plots.historical_decomposition, posterior, parts, GROWTH),
        (plots.peak_responses, generalized, REC),
        (plots.responses_by_date, generalized, REC),
        (plots.average_effects, generalized, REC),
        (plots.scores, {"no change": rival}, GROWTH),
        (plots.predicted_probability, rival, REC, 1),
    ]:
        assert plot(*arguments, ax=Figure().subplots()).has_data(), plot.__name__
