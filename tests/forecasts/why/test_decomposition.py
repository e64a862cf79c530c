"""A forecast's shocks, against the dense moving average and the history's decomposition."""

import dataclasses

import numpy as np
import pytest

import protovar_jax as pv
from tests.measured import every_transform
from tests.mixed.smoother import SERIES, exact_posterior, gaussian_case
from tests.support import companion_moments, flat, latent_paths, true_posterior
from tests.test_volatility_by_series import by_series

POLICY = {"policy": pv.Recursive(SERIES, "RATE")}
JUDGED = pv.Scenario().centre("JOBS", {"2013-08": 5.5})


def test_future_shocks_contribute_their_columns_of_the_moving_average():
    fit = true_posterior(draws=5)
    result = pv.forecast(fit, 6, scenario=JUDGED)
    parts = pv.forecast_decomposition(result, POLICY, "JOBS", start="2013-05")
    mean, covariance = companion_moments(latent_paths(fit)[0], 6)
    root = np.linalg.cholesky(covariance)
    shocks = np.linalg.solve(root, (latent_paths(result) - mean).reshape(5, -1).T)
    own = (root[3::4, 2::4] @ shocks[2::4]).T
    assert flat(parts.sel(component="policy")) == pytest.approx(own)
    assert flat(parts.sel(component="baseline"))[0] == pytest.approx(mean[:, 3])
    assert flat(parts.sum("component")) == pytest.approx(flat(result.draws("JOBS")))


def test_it_continues_the_historys_decomposition():
    fit = by_series(3, np.sin(np.arange(158 * 4)).reshape(158, 4), 0.5, 0.5)
    result = pv.forecast(fit, 4)
    parts = pv.forecast_decomposition(result, POLICY, "RATE", start="2000-01")
    history = pv.historical_decomposition(fit, POLICY, "RATE")
    assert flat(parts)[:, :-4] == pytest.approx(flat(history)[:, 2:])
    assert flat(parts.sum("component"))[:, -4:] == pytest.approx(flat(result.latent("RATE")))
    assert (parts.attrs["history"], parts.attrs["long_name"]) == (158, "RATE, shadow value")

    years = pv.forecast_decomposition(result, POLICY, "REC", per="Y", start="2011-12")
    latent = flat(fit.latent("REC"))[:, 132:156].reshape(3, 2, 12)
    assert flat(years.sum("component")) == pytest.approx(latent.mean(axis=2))


def test_a_rate_is_split_as_its_logs_are_and_adds_up_to_the_published_figure():
    result = pv.forecast(every_transform(), 13)
    shock = {"own": pv.Recursive(["level", ...], "growth")}
    logs = pv.forecast_decomposition(result, shock, "growth", form="data", start="2024-01")
    rates = pv.forecast_decomposition(result, shock, "growth", form="year_on_year", start="2024-01")
    summed = logs[:, :, -12:].sum("time")
    baseline, own = (flat(summed.sel(component=x)) / 100 for x in ("baseline", "own"))
    wanted = [100 * np.exp(baseline) * np.expm1(own), 0 * own, 100 * np.expm1(baseline)]
    assert pytest.approx(np.array(wanted), abs=1e-9) == flat(rates)[:, -1].T

    for name in result.posterior.series:
        parts = pv.forecast_decomposition(result, shock, name, form="level", per="Q")
        published = result.express(name, per="Q")[..., -parts.sizes["time"] :]
        assert flat(parts.sum("component")) == pytest.approx(flat(published)), name


def test_parts_that_interact_still_add_up():
    fit = true_posterior(draws=5)
    fit.model = dataclasses.replace(fit.model, measured={"JOBS": "growth"})
    result = pv.forecast(fit, 12)
    rates = pv.forecast_decomposition(result, POLICY, "JOBS")[:, :, -1]
    logs = flat(pv.forecast_decomposition(result, POLICY, "JOBS", form="data"))[:, -12:].sum(axis=1)
    whole, baseline = (100 * np.expm1(x / 100) for x in (logs.sum(axis=1), logs[:, -1]))
    assert flat(rates).sum(axis=1) == pytest.approx(whole, abs=1e-10)
    shares = logs[:, :-1] / logs[:, :-1].sum(axis=1, keepdims=True)
    assert flat(rates)[:, :-1] == pytest.approx(shares * (whole - baseline)[:, None], rel=0.01)


def test_a_quarterly_series_has_its_own_periods():
    result = pv.forecast(exact_posterior(*gaussian_case(), draws=5), 13)
    for options in ({}, {"form": "year_on_year", "per": "Y", "start": "2000"}):
        parts = pv.forecast_decomposition(result, POLICY, "GROWTH", **options)
        form, per = options.get("form", "annualised"), options.get("per", "Q")
        published = result.express("GROWTH", form, per=per)[..., -parts.sizes["time"] :]
        assert parts.get_index("time").equals(published.get_index("time"))
        assert flat(parts.sum("component")) == pytest.approx(flat(published))
    with pytest.raises(ValueError, match="GROWTH has one value a quarter"):
        pv.forecast_decomposition(result, POLICY, "GROWTH", per="M")


def test_bad_decompositions():
    result = pv.forecast(true_posterior(draws=2), 3)
    with pytest.raises(ValueError, match=r"REC is binary.* Leave the form out"):
        pv.forecast_decomposition(result, POLICY, "REC", form="level")
    with pytest.raises(ValueError, match="Use its first period, '2013-05'"):
        pv.forecast_decomposition(result, POLICY, "JOBS", start="2013-06")
    with pytest.raises(TypeError, match="must be a Forecast, not a Posterior"):
        pv.forecast_decomposition(result.posterior, POLICY, "JOBS")
