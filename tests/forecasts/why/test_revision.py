"""A revision's parts, against Kalman smoothers of each step."""

import dataclasses

import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax.forecasts.scenarios.plan import plan_scenario
from protovar_jax.posterior.posterior import links_of
from tests.mixed.smoother import GROWTH, Smoother, exact_posterior, gaussian_case
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    companion_moments,
    made_posterior,
    simulated_table,
    true_posterior,
)

MODEL, OLD = gaussian_case()
MODEL, TRUTH = dataclasses.replace(MODEL, measured={}), simulated_table(66)[1]
REFITTED = TRUE_INTERCEPT + np.array([0.1, 0, 0, 0.05])
REVISED = OLD.copy()
REVISED.loc["2004-10", "REC"] -= 1.5
NEW = REVISED.reindex(TRUTH.index[:60])
NEW.loc["2004-09", "GROWTH"], NEW.iloc[-1, 1:] = 4.0, [0.9, 1.8, 4.4]


def smoother(table, intercept=TRUE_INTERCEPT):
    prior = Smoother(66, TRUE_LAGS, intercept, TRUE_COVARIANCE, start=(2, 10))
    return prior.observe_table(table.to_numpy(), {0: GROWTH})


def moments(table, intercept=TRUE_INTERCEPT, jobs=()):
    """Those of GROWTH in 2005Q1, with the means of JOBS in some rows at these values."""
    known = smoother(table, intercept)
    for row, value in dict(jobs).items():
        known.observe(known.loading(row, 3), value)
    return known.moments(known.loading(62, 0, GROWTH))


def mean(*arguments, **options):
    return moments(*arguments, **options)[0]


@pytest.fixture(scope="module")
def fits():
    new = made_posterior(MODEL, NEW, (TRUE_LAGS, REFITTED), TRUE_COVARIANCE, draws=1000)
    paths, cells = smoother(NEW, REFITTED).sample(np.random.default_rng(1), 1000), new._draws
    cells["latent"].data = paths[None, :, cells["cell_row"].data, cells["cell_column"].data]
    return exact_posterior(MODEL, OLD, draws=1000), new


def test_the_parts_are_the_steps_between_the_smoothers(fits):
    was = pv.Scenario().with_past("update").centre("JOBS", {"2004-12": 5.5, "2005-02": 6})
    now = pv.Scenario().with_past("update").centre("JOBS", {"2005-02": 4})
    old, new = pv.forecast(fits[0], 6, scenario=was), pv.forecast(fits[1], 5, scenario=now)
    result = pv.revision(old, new, "GROWTH", "2005Q1", form="data", draws=50)
    impacts, errors = result.table["impact"], result.table["error"]

    assert result.before == pytest.approx(float(old.draws("GROWTH")[..., 3].mean()))
    assert result.after == pytest.approx(float(new.draws("GROWTH")[..., 2].mean()))
    assert impacts.sum() == pytest.approx(result.after - result.before, abs=1e-12)
    assert impacts["revised data"] == pytest.approx(mean(REVISED) - mean(OLD), abs=2e-3)
    assert impacts["new data"] == pytest.approx(mean(NEW) - mean(REVISED), abs=2e-3)
    assert impacts["refit"] == pytest.approx(mean(NEW, REFITTED) - mean(NEW), abs=2e-3)
    kept = mean(NEW, REFITTED, {61: 6})
    changed = mean(NEW, REFITTED, {61: 4}) - kept
    assert impacts["changed assumptions"] == pytest.approx(changed, abs=2e-3)
    wanted = kept - mean(NEW, REFITTED) - mean(OLD, jobs={59: 5.5, 61: 6}) + mean(OLD)
    assert abs(impacts["kept assumptions"] - wanted) < 3.5 * errors["kept assumptions"]
    assert impacts.drop("kept assumptions").abs().min() > 0.05

    # The draws are independent, and the centres take their part of the variance from a mean's error.
    variances = moments(OLD, jobs={59: 0, 61: 0})[1] + moments(NEW, jobs={61: 0})[1]
    assert result.error == pytest.approx(np.sqrt(variances / 1000), rel=0.15)
    assert errors["kept assumptions"] == pytest.approx(result.error, rel=0.15)


def test_the_error_of_a_new_centre_is_that_of_the_mean_that_it_replaces(fits):
    free = pv.forecast(fits[1], 2)
    judged = pv.forecast(fits[1], 2, scenario=pv.Scenario().centre("JOBS", {"2005-02": 4}))
    errors = pv.revision(free, judged, "JOBS", "2005-02", form="data", draws=10).table["error"]
    wanted = np.sqrt(companion_moments(np.zeros((2, 4)), 2)[1][7, 7] / 1000)
    assert errors["changed assumptions"] == pytest.approx(wanted, rel=0.2)


def test_an_assumption_that_stays_changes_nothing_and_one_that_has_passed_lapses(fits):
    held = pv.Scenario().centre("GROWTH", {"2005Q1": 5}, "data")
    old = pv.forecast(fits[0], 6, scenario=held.centre("GROWTH", {"2004Q3": 5}, "data"))
    new = pv.forecast(fits[1], 5, scenario=held, seed=4)
    impacts = pv.revision(old, new, "GROWTH", "2005Q1", form="data", draws=10).table["impact"]
    assert impacts["changed assumptions"] == 0
    assert impacts.sum() == pytest.approx(0, abs=1e-8)

    published = pv.revision(old, new, "GROWTH", "2004Q3", form="data", draws=10)
    assert (published.before, published.after) == pytest.approx((5, 4))
    assert published.table["impact"][["changed assumptions", "refit"]].abs().max() < 1e-8


def test_fixed_values_and_events_lapse_once_they_are_recorded(fits):
    scenario = pv.Scenario().fix("JOBS", {"2004-12:2005-01": 5}).fix("GROWTH", {"2004Q3:2004Q4": 2})
    scenario = dataclasses.replace(
        scenario.given(pv.Event("RATE", "2004-12", (9, None))), lapsing=True
    )
    plan = plan_scenario(fits[1], links_of(fits[1]), scenario, None, False)
    assert (plan.system.names, plan.given) == (["JOBS at 2005-01", "GROWTH at 2004-12"], [])


def test_an_exogenous_path_is_an_assumption():
    table = TRUTH.assign(OIL=np.sin(np.arange(66)))
    model = pv.Model(2, volatility="constant", exogenous=["OIL"])
    parameters = (TRUE_LAGS, TRUE_INTERCEPT, np.array([[0.0], [0], [0], [0.5]]))
    first, second = (
        made_posterior(model, table[:rows], parameters, TRUE_COVARIANCE, draws=20)
        for rows in (64, 66)
    )
    old = pv.forecast(first, 4, exogenous={"OIL": [9, 9, 1, 2]})
    new = pv.forecast(second, 2, exogenous={"OIL": [2, 5]})
    impacts = pv.revision(old, new, "JOBS", "2005-08", form="data").table["impact"]
    assert impacts["changed assumptions"] == pytest.approx(0.5 * (3 + 0.4 * 1))


def test_a_probability_is_in_percent_and_the_rest_is_named_as_noise():
    fit = true_posterior(draws=20)
    free = pv.forecast(fit, 3)
    judged = pv.forecast(fit, 3, scenario=pv.Scenario().centre("GROWTH", {"2013-06": 0}))
    result = pv.revision(free, judged, "REC", "2013-07")
    chances = [100 * float(x.probability("REC")[..., 2].mean()) for x in (free, judged)]
    assert [result.before, result.after] == pytest.approx(chances)
    assert list(result.table["impact"]) == pytest.approx([0, 0, chances[1] - chances[0], 0, 0])
    assert result.table.index[-1] == "simulation noise"


def test_bad_rounds(fits):
    old, new = (pv.forecast(each, 4) for each in fits)
    for rounds, date, message in (
        ((new, old), "2005Q1", "Give the earlier round first"),
        ((old, new), "2005Q2", "old round's forecast ends in 2005-03.* at least 7"),
        ((old, new), "2004Q2", "already has GROWTH for 2004Q2"),
    ):
        with pytest.raises(ValueError, match=message):
            pv.revision(*rounds, "GROWTH", date, form="data")
    with pytest.raises(TypeError, match=r"new round must be a Forecast.* members one at a time"):
        pv.revision(old, pv.pool({"a": new, "b": new}), "GROWTH", "2005Q1")
