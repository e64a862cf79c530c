"""The series behind a probability, against a Kalman smoother of the latent values."""

import numpy as np
import pytest
from scipy.special import ndtr

import protovar_jax as pv
from tests.mixed.smoother import GROWTH, SERIES, exact_posterior, gaussian_case, true_smoother
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    flat,
    made_posterior,
    simulated_table,
    true_posterior,
)
from tests.test_volatility_by_series import by_series


@pytest.mark.parametrize(("date", "row", "usual"), [(None, 58, None), ("2005-02", 61, "2002:2003")])
def test_each_part_is_the_smoothers_weights_times_the_departures(date, row, usual):
    seen = gaussian_case()[1]
    seen.iloc[-4:, 1] = np.nan
    table = seen.assign(REC=np.heaviside(seen["REC"], 0))
    model = pv.Model(2, ["REC"], volatility="constant", aggregated={"GROWTH": "growth"})
    fit = exact_posterior(model, table, seen, draws=1)
    path = np.stack([flat(fit.latent(name))[0] for name in SERIES], axis=1)
    averages = path[slice(24, 48) if usual else slice(None)].mean(axis=0) * [GROWTH.sum(), 1, 1, 1]

    def standard(own):
        known = seen.where(seen.isna() | seen.columns.isin(own), np.tile(averages, (59, 1)))
        smoother = true_smoother(known, 62)
        mean, variance = smoother.moments(smoother.loading(row, 1))
        return mean / np.sqrt(variance)

    start, end = standard([]), standard(SERIES)
    result = pv.drivers(fit, "REC", date, usual=usual)
    assert (result.before, result.after) == pytest.approx(100 * ndtr([start, end]), abs=0.01)
    for name in SERIES:
        share = (standard([name]) - start) / (end - start)
        wanted = 100 * share * (ndtr(end) - ndtr(start))
        assert result.table.loc[name, "impact"] == pytest.approx(wanted, abs=0.01)
    assert result.table["impact"].sum() == pytest.approx(result.after - result.before, abs=1e-10)
    assert result.table["impact"].abs().max() > 1


def test_it_ends_at_the_fits_probability_under_a_volatility_by_series():
    fit = by_series(2, np.sin(np.arange(158 * 4)).reshape(158, 4))
    chance = 100 * float(fit.probability("REC")[..., -1].mean())
    assert pv.drivers(fit, "REC").after == pytest.approx(chance)


def test_an_exogenous_series_has_a_part_and_a_recorded_series_looks_one_period_on():
    latent = simulated_table(60)[1][:40]
    table = latent.assign(REC=np.heaviside(latent["REC"], 0), OIL=np.arange(40.0) % 2)
    model = pv.Model(2, ["REC"], volatility="constant", exogenous=["OIL"])
    parameters = (0 * TRUE_LAGS, 0 * TRUE_INTERCEPT, np.array([[0.0], [0.4], [0], [0]]))
    fit = made_posterior(model, table, parameters, TRUE_COVARIANCE, draws=2)
    result = pv.drivers(fit, "REC", exogenous={"OIL": 3})
    assert result.date == "2003-05"
    assert result.table["impact"].to_dict() == pytest.approx(
        dict.fromkeys(SERIES, 0) | {"OIL": 100 * (ndtr(1.2) - ndtr(0.2))}
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["JOBS"], {}, "JOBS is not binary.* Choose from: REC"),
        (["REC", "2012-12"], {}, "REC at 2012-12 is recorded"),
        (["REC", "2013Q1"], {}, "has 3 periods. Choose one, such as '2013-03'"),
        (["REC"], {"usual": "2012:2013"}, "runs past the sample"),
    ],
)
def test_bad_drivers(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        pv.drivers(true_posterior(draws=2), *arguments, **options)
