"""What is made of a posterior whose volatility differs by series.

If each series' log volatility is its own constant plus one shared path, the model is that of a common
volatility with another Σ. Every analysis must then agree with the one that the other tests check.
"""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.support import (
    MODEL,
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    assert_same_means,
    flat,
    latent_paths,
    made_posterior,
    simulated_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning")
TABLE = simulated_table()[0]
OWN, SHARED = np.array([1.2, 0, -1.5, 0.6]), np.sin(np.arange(158) / 3) * (np.arange(158) < 157)
POLICY = pv.Recursive(["GROWTH", "REC", "RATE", "JOBS"], "RATE")


def posterior_with(volatility, covariance, draws, factors=1.0, **parameters):
    model = pv.Model(2, MODEL.binary, MODEL.censored, volatility)
    more = {f"volatility.{name}": value for name, value in parameters.items()}
    more["outlier_scale"] = factors * np.ones(158)
    return made_posterior(model, TABLE, (TRUE_LAGS, TRUE_INTERCEPT), covariance, 0, draws, more)


def by_series(draws, paths, persistence=1.0, deviation=0.0, rate=0.0, outliers=False):
    return posterior_with(
        pv.VolatilityBySeries(outliers),
        TRUE_COVARIANCE,
        draws,
        log_volatility=paths,
        outlier_factor=np.ones((158, 4)),
        volatility_persistence=persistence * np.ones(4),
        volatility_deviation=deviation * np.array([1, 0, 1, 1]),
        outlier_rate=rate * np.array([1, 0, 1, 1]),
    )


@pytest.fixture(scope="module")
def twins():
    covariance = TRUE_COVARIANCE * np.exp(np.add.outer(OWN, OWN) / 2)
    law = {"volatility_persistence": 1.0, "volatility_deviation": 0.0}
    common = posterior_with(
        "stochastic", covariance, 600, np.exp(SHARED), log_volatility=SHARED, **law
    )
    return by_series(600, np.add.outer(SHARED, OWN)), common


NEWER = pd.concat([TABLE, pd.DataFrame({"JOBS": [7.0]}, TABLE.index[-1:] + 1)])
ANALYSES = {
    "nowcast": lambda x: x.probability("REC"),
    "standardised residuals": lambda x: x.residuals("JOBS", standardised=True),
    "forecast probability": lambda x: pv.forecast(x, 4).probability("REC"),
    "probability in a scenario": lambda x: pv.forecast(
        x, 4, scenario=pv.Scenario().fix("JOBS", {"2013-06": 3})
    ).probability("REC"),
    "generalized response": lambda x: pv.generalized_responses(
        x, pv.Impact({"GROWTH": 1}), 4, size={"GROWTH": 1}, thin=100
    ).average("REC"),
    "shocks": lambda x: pv.shock_series(x, POLICY, standardised=True),
    "history": lambda x: pv.historical_decomposition(x, POLICY, "JOBS"),
    "counterfactual": lambda x: pv.counterfactual(x, "2010", without=POLICY).latent("GROWTH"),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_closed_forms_are_those_of_the_common_volatility(twins, name):
    ours, theirs = map(ANALYSES[name], twins)
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert np.ptp(theirs.to_numpy()) > 0.01


def moments(forecast):
    paths = latent_paths(forecast).reshape(-1, 4 * len(forecast.time))
    return np.c_[np.tanh(paths - 2), np.tanh(np.diff(paths) / 3) ** 2]


@pytest.mark.filterwarnings("ignore:It takes RATE shocks")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scenario": pv.Scenario().fix("RATE", {"2013-06": 0.5}), "driven_by": POLICY},
        {"scenario": pv.Scenario().fix("GROWTH", {"2013-04": 6, "2013-06": 6})},
    ],
    ids=["free", "driven", "with a nowcast"],
)
def test_paths_are_those_of_the_common_volatility(twins, options):
    assert_same_means(*(moments(pv.forecast(x, 3, seed=i, **options)) for i, x in enumerate(twins)))


def test_a_scenario_updates_each_series_volatility_as_rejection_does():
    outliers = pv.Outliers(grid=[9, 25])
    arguments = (np.tile(OWN, (158, 1)), 0.7, 0.6, 0.1, outliers)
    free = pv.forecast(by_series(60_000, *arguments), 2)
    kept = flat(free.latent("JOBS"))[:, 1] > 7.5
    stated = pv.Scenario().between("JOBS", {"2013-06": (7.5, None)})
    ours = pv.forecast(by_series(3000, *arguments), 2, scenario=stated)
    scales = [np.log(flat(each.outlier_scale)).reshape(-1, 8) for each in (ours, free)]
    assert scales[1][kept, 7].mean() > scales[1][:, 7].mean() + 1
    assert_same_means(np.c_[moments(ours), scales[0]][::3], np.c_[moments(free), scales[1]][kept])


def test_fitted_values_residuals_and_long_run_means(twins):
    posterior = twins[0]
    y = latent_paths(posterior)[0]
    means = TRUE_INTERCEPT + y[1:-1] @ TRUE_LAGS[0].T + y[:-2] @ TRUE_LAGS[1].T
    np.testing.assert_allclose(posterior.fitted("RATE")[0, 0], means[:, 2])
    errors = (y[2:, 3] - means[:, 3]) / np.sqrt(TRUE_COVARIANCE[3, 3] * np.exp(SHARED + OWN[3]))
    np.testing.assert_allclose(posterior.residuals("JOBS", standardised=True)[0, 0], errors)
    np.testing.assert_allclose(posterior.long_run[0, 0], [2, 0, 1, 5], atol=1e-12)
    assert posterior.outlier_scale.dims == ("chain", "draw", "time", "equation")
