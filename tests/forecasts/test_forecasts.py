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


def test_var2_to_24_steps_matches_the_companion_recursion():
    posterior = true_posterior(draws=20_000)
    forecast = pv.forecast(posterior, horizon=24)
    mean, covariance = companion_moments(latent_paths(posterior)[0], 24)
    deviation = np.sqrt(np.diag(covariance)).reshape(24, 4)

    paths = latent_paths(forecast)
    assert np.abs((paths.mean(axis=0) - mean) / deviation).max() < 4.5 / 20_000**0.5
    scale = np.outer(deviation, deviation)
    np.testing.assert_allclose(
        np.cov(paths.reshape(-1, 96).T) / scale, covariance / scale, atol=0.04
    )
    exact = stats.norm.cdf(mean[:, 1] / deviation[:, 1])
    np.testing.assert_allclose(flat(forecast.probability("REC"))[::5000], [exact] * 4, rtol=1e-10)


def test_probabilities_agree_with_the_draws_under_outliers():
    forecast = pv.forecast(true_posterior(0.3, draws=20_000), horizon=6)
    assert_same_means(flat(forecast.probability("REC")), flat(forecast.draws("REC")))
    scales = flat(forecast.outlier_scale)
    assert (scales > 1).mean() == pytest.approx(0.3, abs=0.01)
    assert flat(forecast.latent("JOBS"))[:, 0].var() == pytest.approx(
        0.3 * (0.7 + 0.3 * 6), rel=0.06
    )


def test_dates_links_and_seed():
    posterior = true_posterior(draws=200)
    forecast = pv.forecast(posterior)
    rate, shadow = forecast.draws("RATE"), forecast.latent("RATE")
    assert rate.dims == ("chain", "draw", "time")
    assert list(rate.get_index("time")) == list(pd.period_range("2013-05", periods=24, freq="M"))
    assert shadow.min() < 0.25 < 2.5 < shadow.max()
    np.testing.assert_array_equal(rate, shadow.clip(0.25, 2.5))
    np.testing.assert_array_equal(forecast.draws("REC"), forecast.latent("REC") > 0)
    np.testing.assert_array_equal(pv.forecast(posterior).latent("RATE"), shadow)
    assert (pv.forecast(posterior, seed=1).latent("RATE") != shadow).all()
    summary = forecast.summary().set_index(["series", "quantity"]).sort_index()
    np.testing.assert_allclose(
        summary.loc[("RATE", "observed"), "median"], np.median(flat(rate), 0)
    )


def test_explosive_draws_are_counted_and_kept():
    lags = TRUE_LAGS * np.linspace(0.9, 1.3, 200)[:, None, None, None]
    companions = [np.block([[*a], [np.eye(4), np.zeros((4, 4))]]) for a in lags]
    expected = int((np.abs(np.linalg.eigvals(companions)).max(axis=1) >= 1).sum())
    assert 20 < expected < 180
    with pytest.warns(
        pv.NumericalWarning, match=f"{expected} of the 200 draws checked are explosive"
    ):
        forecast = pv.forecast(true_posterior(draws=200, lags=lags))
    assert forecast.draws("JOBS").sizes["draw"] == 200


def test_bad_arguments():
    posterior = true_posterior(draws=10)
    with pytest.raises(ValueError, match="horizon=0"):
        pv.forecast(posterior, horizon=0)
    with pytest.raises(MemoryError, match="GB"):
        pv.forecast(posterior, horizon=10**11)
    with pytest.raises(ValueError, match="Did you mean 'RATE'"):
        pv.forecast(posterior).draws("rate")
    with pytest.raises(ValueError, match="'RATE' is not binary"):
        pv.forecast(posterior).probability("RATE")
