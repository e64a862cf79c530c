"""Hard conditions against dense conditioning, and soft ones against rejection sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import protovar_jax as pv
from tests.support import (
    TRUE_LAGS,
    assert_same_means,
    companion_moments,
    flat,
    latent_paths,
    true_posterior,
)

S = pv.Scenario()


def test_hard_conditions_match_dense_gaussian_conditioning():
    posterior = true_posterior(draws=6000)
    scenario = S.fix("JOBS", {"2013-08": 8.0}).average("GROWTH", {"2013Q3": 0.5})
    forecast = pv.forecast(posterior, 6, scenario=scenario)

    mean, covariance = companion_moments(latent_paths(posterior)[0], 6)
    rows = np.zeros((2, 6, 4))
    rows[0, 3, 3], rows[1, 2:5, 0] = 1, 1 / 3
    rows, gap = rows.reshape(2, -1), [8.0, 0.5] - (rows * mean).sum(axis=(1, 2))
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    shifted, narrowed = mean.ravel() + gain @ gap, covariance - gain @ rows @ covariance

    paths = latent_paths(forecast).reshape(-1, 24)
    np.testing.assert_allclose(paths @ rows.T, [[8.0, 0.5]] * 6000, atol=1e-10)
    exact = np.random.default_rng(0).multivariate_normal(shifted, narrowed, 100_000)
    assert_same_means(np.c_[paths, paths**2].round(6), np.c_[exact, exact**2].round(5), 4.5)
    assert (paths.mean(axis=0) - mean.ravel())[[3, 7, 11]].min() > 0.3, "h = 4 must move h = 1 to 3"
    probability = stats.norm.cdf(shifted[1::4] / np.sqrt(np.diag(narrowed)[1::4]))
    np.testing.assert_allclose(flat(forecast.probability("REC"))[-1], probability, rtol=1e-9)
    mahalanobis = np.sqrt(gap @ np.linalg.solve(rows @ covariance @ rows.T, gap))
    assert forecast.distance.mahalanobis == pytest.approx(mahalanobis)


def features(forecast, keep=slice(None)):
    paths = np.tanh((latent_paths(forecast) - [2, 0, 1, 5]) / 3).reshape(
        forecast.posterior.shape[1], -1
    )
    return np.c_[paths, paths**2, np.log(flat(forecast.outlier_scale))][keep]


def test_mixed_conditions_with_outliers_match_rejection_sampling():
    """Soft, thin, binary, censored and dependent conditions at once, far enough out to need outliers."""
    free = pv.forecast(true_posterior(0.15, draws=200_000), 4, seed=1)
    growth, recession, rate, jobs = (flat(free.draws(name)) for name in free.posterior.series)
    keep = (jobs[:, 1] > 6) & (recession[:, 2] == 1) & (rate[:, 3] == 0.25)
    keep &= (growth[:, :2] < 2.5).all(axis=1) & (growth[:, :2].sum(axis=1) > 1)
    assert keep.sum() > 700

    scenario = (
        S.between("JOBS", {"2013-06": (6, None)})
        .fix("REC", {"2013-07": 1})
        .fix("RATE", {"2013-08": 0.1})
        .between("GROWTH", {"2013-05:2013-06": (None, 2.5)})
        .average("GROWTH", {"2013-05:2013-06": (0.5, None)})
    )
    forecast = pv.forecast(true_posterior(0.15, draws=2000), 4, scenario=scenario)
    assert_same_means(features(forecast), features(free, keep))
    assert_same_means(flat(forecast.probability("REC")), recession[keep])
    assert (forecast.probability("REC").sel(time="2013-07") == 1).all()
    assert (forecast.draws("RATE").sel(time="2013-08") == 0.25).all()
    assert (flat(forecast.outlier_scale)[:, :2] > 1).mean() > 0.2


def test_a_far_hard_condition_gives_the_outlier_scale_its_exact_posterior():
    """With two kinds of draw in turn, so that the chain must forget the previous draw's target."""
    probability = np.tile([0.02, 0.3], 3000)
    posterior = true_posterior(0.1, draws=6000)
    posterior.outlier_probability.data[0] = probability
    mean = companion_moments(latent_paths(posterior)[0], 1)[0][0, 3]
    scenario = S.between("JOBS", {"2013-05": (mean + 1.5, mean + 1.5001)})
    forecast = pv.forecast(posterior, 1, scenario=scenario)

    jobs = flat(forecast.draws("JOBS"))[:, 0]
    assert stats.kstest((jobs - mean - 1.5) / 1e-4, "uniform").pvalue > 1e-3
    factors = np.arange(1, 11)
    for start, p in enumerate([0.02, 0.3]):
        weights = np.r_[1 - p, [p / 9] * 9] * stats.norm.pdf(1.5, 0, np.sqrt(0.3 * factors))
        exact = np.random.default_rng(0).choice(factors, 100_000, p=weights / weights.sum())
        assert_same_means(np.log(flat(forecast.outlier_scale)[start::2, 0]), np.log(exact))


@pytest.fixture(scope="module")
def posterior():
    return true_posterior(draws=100, lags=TRUE_LAGS * np.linspace(0.9, 1, 100)[:, None, None, None])


def with_history(forecast, name):
    past = flat(forecast.posterior.draws(name))
    index = pd.period_range("2000-01", periods=past.shape[1] + len(forecast.time), freq="M")
    return pd.DataFrame(np.c_[past, flat(forecast.draws(name))].T, index)


@pytest.mark.filterwarnings("ignore::protovar_jax.DataWarning")
def test_every_helper_holds_on_the_observed_scale(posterior):
    scenario = (
        S.annualised("GROWTH", {"2013Q3": 20})
        .year_on_year("GROWTH", {"2014-03": 25})
        .average("JOBS", {"2013Q2": 5.5, "2013Q4": 5})
        .fix("JOBS", {"2013-10": 5, "2013-11": 4.5, "2013-12": 5.5})
        .fix("JOBS", {pd.Timestamp("2013-10-31"): 5})
        .at_bound("RATE", until="2013-07")
        .spread("JOBS", "RATE", {"2013-07": 4, "2014-01": 3})
        .average("RATE", {"2014Q2": 0.1, "2014Q3": 1})
        .interpolate("JOBS", {"2014-06": 5, "2014": (5.6, 6.2), "2015-06": (5, 7)})
    )
    forecast = pv.forecast(posterior, scenario=scenario)
    assert str(forecast.time[-1]) == "2015-06"
    growth, rate, jobs = (with_history(forecast, name) for name in ("GROWTH", "RATE", "JOBS"))
    level = growth.cumsum() / 100

    def equal(values, expected):
        np.testing.assert_allclose(values, expected, atol=1e-8)

    ratio = np.exp(level["2013-07":"2013-09"]).mean() / np.exp(level["2013-04":"2013-06"]).mean()
    equal(100 * (ratio**4 - 1), 20)
    equal(100 * np.expm1(level.loc["2014-03"] - level.loc["2013-03"]), 25)
    equal(jobs["2013-04":"2013-06"].mean(), 5.5)
    equal(jobs.loc["2013-11"], 4.5)
    equal(pd.concat([rate["2013-05":"2013-07"], rate["2014-04":"2014-06"]]), 0.25)
    equal(rate["2014-07":"2014-09"].mean(), 1)
    equal((jobs - rate).loc["2013-07"], 4)
    equal((jobs - rate).loc["2014-01"], 3)
    assert 5.3 <= jobs.loc["2014-09"].min() < 5.35 < 5.55 < jobs.loc["2014-09"].max() <= 5.6


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (S.fix("JOB", {"2013-06": 1}), "Unknown series 'JOB'. Did you mean 'JOBS'"),
        (S.fix("JOBS", {"2013-04": 1}), "JOBS at 2013-04 is outside the forecast horizon"),
        (S.fix("JOBS", {"2014-06": 1}), "JOBS at 2014-06 is outside .* horizon of at least 14"),
        (S.fix("JOBS", {"2014Q3": 1}), "JOBS at 2014-09 is outside .* horizon of at least 17"),
        (S.fix("JOBS", {"1990-06": 1}), "1990-06 is outside"),
        (S.fix("JOBS", {"soon": 1}), "'soon' is not a date"),
        (S.fix("REC", {"2013-06": 2}), "REC at 2013-06 allows neither 0 nor 1"),
        (S.average("REC", {"2013Q3": 0.5}), "sums the binary series"),
        (S.at_bound("JOBS", "2013-06"), "no lower bound"),
        (S.fix("REC", {"2013-06": 1}).fix("REC", {"2013-06": 0}), "REC at 2013-06"),
        (S.fix("JOBS", {"2013-06": 1}).between("JOBS", {"2013": (2, 3)}), "2013-01 is outside"),
        (
            S.fix("JOBS", {"2013-06": 1}).fix("GROWTH", {"2013-06": 1}).fix("JOBS", {"2013-06": 2}),
            "on JOBS at 2013-06 and on JOBS at 2013-06 contradict",
        ),
        (
            S.between("JOBS", {"2013Q3": (None, 4)}).average("JOBS", {"2013Q3": 5}),
            "2013-09 and on the average of JOBS at 2013Q3 contradict",
        ),
        (
            S.between("JOBS", {"2013Q3": (None, 4)}).average("JOBS", {"2013Q3": 4}),
            "exactly on their",
        ),
    ],
)
def test_bad_scenarios_name_the_condition(posterior, scenario, message):
    with pytest.raises(ValueError, match=message):
        pv.forecast(posterior, 12, scenario=scenario)


@pytest.mark.parametrize("value", [(5, 4), np.nan, np.inf, "high", (1, 2, 3), None])
def test_bad_values_are_refused_at_once(value):
    with pytest.raises(ValueError, match="JOBS at 2013-06 is given as"):
        S.fix("JOBS", {"2013-06": value})


def test_conditions_that_restrict_nothing_give_the_plain_forecast(posterior):
    scenario = S.between("RATE", {"2013-06": (0, 3)}).between("REC", {"2013-06": (0, 1)})
    idle, plain = pv.forecast(posterior, 3, scenario=scenario), pv.forecast(posterior, 3)
    np.testing.assert_array_equal(idle.latent("RATE"), plain.latent("RATE"))
