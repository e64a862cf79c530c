"""Forecasts, scenarios and responses of a quarterly series, at both frequencies."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.mixed.smoother import GROWTH, exact_posterior, gaussian_case, true_smoother
from tests.support import flat

MODEL, TABLE = gaussian_case()


@pytest.fixture(scope="module")
def posterior():
    return exact_posterior(MODEL, TABLE)


@pytest.fixture(scope="module")
def free(posterior):
    return pv.forecast(posterior, 25)


def by_quarter(result, form, **options):
    return result.express("GROWTH", form, per="Q", **options)


def test_backcast_nowcast_and_forecast_agree_with_the_smoother(free):
    quarters = by_quarter(free, "data", history=0)
    assert list(map(str, quarters.get_index("time")[:2])) == ["2004Q3", "2004Q4"]
    smoother = true_smoother(TABLE, 66)
    for draws, row in zip(flat(quarters).T, (56, 59, 62, 65), strict=False):
        mean, variance = smoother.moments(smoother.loading(row, 0, GROWTH))
        assert abs(draws.mean() - mean) < 4 * (variance / len(draws)) ** 0.5
        assert draws.var() == pytest.approx(variance, rel=0.12)


def test_the_two_frequencies_agree_in_every_draw(free):
    months, quarters = free.express("GROWTH", "level"), by_quarter(free, "level")
    assert quarters.sel(time="2004Q2").to_numpy() == pytest.approx(
        MODEL.measured["GROWTH"].levels["2004Q2"]
    )
    geometric = np.exp(np.log(flat(months)).reshape(2000, -1, 3).mean(axis=-1))
    np.testing.assert_allclose(geometric[:, 1:], flat(quarters), rtol=1e-7)
    np.testing.assert_allclose(
        flat(by_quarter(free, "annualised")),
        100 * ((geometric[:, 2:] / geometric[:, 1:-1]) ** 4 - 1),
        atol=1e-4,
    )
    years = free.express("GROWTH", "level", per="Y")
    np.testing.assert_allclose(flat(years)[:, -1], flat(quarters)[:, -4:].mean(axis=1))


def test_a_sum_is_summed_over_a_year():
    model = pv.Model(2, volatility="constant", aggregated={"GROWTH": "sum"})
    result = pv.forecast(exact_posterior(model, TABLE, draws=5), 13)
    years = flat(result.express("GROWTH", "data", per="Y"))
    np.testing.assert_allclose(years[:, -1], flat(result.latent("GROWTH"))[:, 1:].sum(axis=1))
    np.testing.assert_allclose(years[:, 2], TABLE["GROWTH"]["2002"].sum())


def test_the_summary_has_whole_quarters_and_every_month(free, posterior):
    table = free.summary().query("series == 'GROWTH'").groupby("quantity")["time"]
    assert list(map(str, table.get_group("annualised")[:3])) == ["2004-09", "2004-12", "2005-03"]
    assert table.size().to_dict() == {"latent": 25} | dict.fromkeys(
        ["annualised", "level", "observed", "year_on_year"], 10
    )
    early = exact_posterior(MODEL, TABLE.loc[:"2004-06"], draws=5)
    assert set(pv.forecast(early, 2).summary().query("series == 'GROWTH'")["quantity"]) == {
        "latent"
    }


@pytest.mark.parametrize(
    ("scenario", "form", "date", "value"),
    [
        (pv.Scenario().fix("GROWTH", {"2005Q2": -1}), "data", "2005Q2", -1),
        (pv.Scenario().fix("GROWTH", {"2005-06": -1}), "data", "2005Q2", -1),
        (pv.Scenario().fix("GROWTH", {"2005": 3}), "data", "2005Q3", 3),
        (pv.Scenario().interpolate("GROWTH", {"2005Q1": 2, "2005Q3": 4}), "data", "2005Q2", 3),
        (pv.Scenario().annualised("GROWTH", {"2005Q1": -8}), "annualised", "2005Q1", -8),
        (pv.Scenario().year_on_year("GROWTH", {"2005Q2": 15}), "year_on_year", "2005Q2", 15),
        (pv.Scenario().annualised("GROWTH", {"2006": 20}), "annualised", "2006", 20),
        (pv.Scenario().fix("GROWTH", {"2005Q4": 1900}).stated_in("level"), "level", "2005Q4", 1900),
    ],
)
def test_a_condition_holds_in_every_draw(posterior, scenario, form, date, value):
    result = pv.forecast(posterior, 25, scenario=scenario)
    draws = result.express("GROWTH", form, per="Q" if "Q" in date else "Y").sel(time=date)
    np.testing.assert_allclose(draws, value, rtol=1e-7)


def test_a_stress_table_is_met_and_moves_the_other_series(posterior, free, tmp_path):
    rates = pd.Series([-9.0, -6, 1], pd.Index(["2005 Q1", "2005 Q2", "2005 Q3"], name="Date"))
    rates.rename("Real GDP growth").to_csv(tmp_path / "stress.csv")
    scenario = pv.Scenario.from_stress_test(tmp_path / "stress.csv", {"Real GDP growth": "GROWTH"})
    result = pv.forecast(posterior, 25, scenario=scenario)
    met = flat(by_quarter(result, "annualised", history=0))[:, 2:5]
    np.testing.assert_allclose(met, np.broadcast_to(rates, met.shape), atol=1e-7)
    assert result.latent("REC")[..., 5].mean() > free.latent("REC")[..., 5].mean() + 1


def test_part_of_a_quarter_is_refused(posterior):
    for date in ("2005-02", "2005-02:2005-06"):
        with pytest.raises(ValueError, match=r"GROWTH at .* covers part of a quarter"):
            pv.forecast(posterior, scenario=pv.Scenario().fix("GROWTH", {date: 1}))


def test_a_quarterly_response_is_that_of_the_quarter(posterior):
    responses = pv.impulse_responses(posterior, pv.Recursive(["JOBS", ...], "JOBS"), 11)
    monthly = flat(responses.latent("GROWTH"))[0]
    growth = flat(responses.express("GROWTH", "data", per="Q"))[0]
    np.testing.assert_allclose(growth, np.convolve(monthly, GROWTH)[2:12:3])
    level = flat(responses.express("GROWTH", "level", per="Q"))[0]
    np.testing.assert_allclose(level, monthly.cumsum().reshape(4, 3).mean(axis=1))


def test_a_variance_share_of_a_level_sums_the_responses_first():
    few = exact_posterior(MODEL, TABLE, draws=2)
    shocks = [pv.Recursive(few.series, name) for name in few.series]
    responses = np.array([flat(pv.impulse_responses(few, x, 8).latent("JOBS")) for x in shocks])
    squares = (responses.cumsum(axis=-1) ** 2).cumsum(axis=-1)
    shares = pv.variance_decomposition(few, shocks[0], 8, cumulate="JOBS")
    np.testing.assert_allclose(flat(shares.sel(variable="JOBS")), squares[0] / squares.sum(axis=0))
    plain = pv.variance_decomposition(few, shocks[0], 8)
    np.testing.assert_allclose(*(x.drop_sel(variable="JOBS") for x in (shares, plain)))


def test_a_cumulated_effect_from_the_first_quarter_on_is_that_on_the_level():
    few = exact_posterior(MODEL, TABLE, draws=2)
    other = pv.counterfactual(few, "2000-03:2004-11", without=pv.Recursive(["JOBS", ...], "JOBS"))
    logs = (flat(other.latent("GROWTH")) - flat(few.latent("GROWTH"))[:, 2:]).cumsum(axis=1)
    quarters = np.pad(logs, ((0, 0), (2, 0)))[:, :-2].reshape(2, -1, 3).mean(axis=2)
    np.testing.assert_allclose(
        flat(other.effect("GROWTH", cumulate=True))[:, ::3], quarters, atol=1e-9
    )


def test_the_report_leads_with_the_nowcast(posterior, free):
    from protovar_jax.report.headlines import headlines, nowcast_line

    first = headlines(posterior, free, "")[0]
    assert first.what == "Real GDP growth, % annualised, in 2004Q4"
    median = by_quarter(free, "annualised").sel(time="2004Q4").median()
    assert float(first.value) == pytest.approx(float(median), abs=0.06)
    assert nowcast_line(free).startswith(f"{first.what}: {first.value} (90% band")
    line = pv.plots.forecast(free, "GROWTH").lines[-1]
    assert (np.diff(line.get_xdata()) > np.timedelta64(88, "D")).all()


def test_an_undeclared_measure_is_taken_for_growth(posterior):
    plain = exact_posterior(dataclasses.replace(MODEL, measured={}), TABLE, draws=5)
    with pytest.warns(pv.DataWarning, match="100 × its log difference"):
        index = by_quarter(pv.forecast(plain, 4), "level")
    assert index.attrs["units"] == "index, 2004Q2 = 100"
