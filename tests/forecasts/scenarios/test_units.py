"""Scenarios in levels and rates, checked on levels that are rebuilt from the draws."""

import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.scenarios.conversion import table_conditions
from protovar_jax.model import links
from tests.measured import (
    FORMULAS,
    NOT_LINEAR,
    by_date,
    every_transform,
    independent_posterior,
    quarterly,
    true_levels,
)
from tests.support import true_posterior

S = pv.Scenario()
STRESS = "Scenario Name,Date,Real GDP growth,Unemployment rate,Stocks (Level)\n" + "".join(
    f"Adverse,{row}\n"
    for row in ["2024 Q3,1.0,4.0,5000", "2024 Q4,-6.0,4.6,4000", "2025 Q1,-4.0,6.0,4400"]
)


@pytest.fixture
def stress(tmp_path):
    (tmp_path / "adverse.csv").write_text(STRESS)
    return lambda columns: pv.Scenario.from_stress_test(tmp_path / "adverse.csv", columns)


def converted(scenario, table, measured=None):
    model = pv.Model(1, measured=measured)
    return table_conditions(
        scenario, model, table, links.build(model, table), Timeline(table.index), None
    )


def test_every_helper_converts_for_every_transform():
    scenario, last = S.stated_in("level"), true_levels(gap="2024-06").iloc[-1]
    for name in FORMULAS:
        scenario = (
            scenario.fix(name, {"2024-12": last[name] + 0.5})
            .annualised(name, {"2025Q1": 3.0})
            .average(name, {"2025Q2": last[name] + 2})
            .year_on_year(name, {"2025-07": 3.5})
            .interpolate(name, {"2025-08": last[name] + 2.5, "2025-10": last[name] + 3.5})
            .between(name, {"2025-11": (last[name] + 3.6, last[name] + 3.9)})
            .year_on_year(name, {"2025-12": (3, 3.2)})
        )
    scenario = scenario.spread(
        "difference", "level", {"2026-01": last["difference"] - last["level"]}
    )
    with pytest.warns(pv.DataWarning, match="first order only") as caught:
        forecast = pv.forecast(every_transform(true_levels(gap="2024-06")), 14, scenario=scenario)
    assert len(caught) == len(NOT_LINEAR)

    for name in FORMULAS:
        levels = by_date(forecast.express(name))
        quarters = quarterly(levels)
        yearly = 100 * levels.pct_change(12)
        for values, low, high in [
            (levels.loc["2024-12"] - last[name], 0.5, 0.5),
            (100 * (quarters.loc["2025Q1"] / quarters.loc["2024Q4"]) ** 4 - 100, 3, 3),
            (quarters.loc["2025Q2"] - last[name], 2, 2),
            (yearly.loc["2025-07"], 3.5, 3.5),
            (levels.loc["2025-09"] - last[name], 3, 3),
            (levels.loc["2025-11"] - last[name], 3.6, 3.9),
            (yearly.loc["2025-12"], 3, 3.2),
        ]:
            assert values.between(low - 1e-6, high + 1e-6).all(), (name, low, values.describe())
    spread = forecast.express("difference")[..., -1] - forecast.express("level")[..., -1]
    np.testing.assert_allclose(spread, last["difference"] - last["level"])


def test_a_stress_table_on_differences_and_second_log_differences(stress):
    levels = true_levels()
    jobless, prices = levels["level"] / 30, levels["log"]
    table = pd.DataFrame({"U": jobless.diff(), "GDP": np.log(prices).diff().diff()}).iloc[2:]
    measured = {"U": pv.Measure(2, levels=jobless), "GDP": pv.Measure(6, levels=prices)}
    scenario = stress({"Unemployment rate": "U", "Real GDP growth": "GDP"})
    posterior = independent_posterior(table, measured)
    with pytest.raises(ValueError, match=r"2024 ?Q3 is outside .*with_past\('skip'\)"):
        pv.forecast(posterior, scenario=scenario)
    with pytest.warns(pv.DataWarning, match="Check its units"):
        forecast = pv.forecast(posterior, 4, scenario=scenario.with_past("skip"))
    for name, form, expected in [("U", "level", [4.6, 6]), ("GDP", "annualised", [-6, -4])]:
        draws = forecast.express(name, form, per="Q", history=0)
        np.testing.assert_allclose(draws, np.broadcast_to(expected, draws.shape))
    rate = jobless.iloc[-1] + by_date(forecast.draws("U")).cumsum()
    np.testing.assert_allclose(rate["2025-01":"2025-03"].mean(), 6)


@pytest.fixture
def rates():
    values = np.random.default_rng(0).normal(2.5, 1.5, 40)
    return pd.DataFrame({"GDP": values}, pd.period_range(end="2024Q2", periods=40, freq="Q"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("Real GDP growth", None),
        ("Real GDP growth", "level"),
        ("GDP", "annualised"),
        ("GDP", pv.Measure(label="Real GDP growth")),
    ],
)
def test_growth_that_is_already_annualised_stays_as_published(stress, rates, name, measure):
    table = rates.set_axis([name], axis=1)
    _, (_, terms, lower, upper, _), _ = converted(
        stress({"Real GDP growth": name}), table, {name: measure}
    )
    assert terms == {(name, 41): pytest.approx(1)}
    assert lower == upper == pytest.approx(-6)


def test_assumptions_are_stated(stress, rates):
    scenario = stress({"Real GDP growth": "GDP"})
    with pytest.warns(pv.DataWarning, match="takes GDP as 100 × its log difference"):
        condition = converted(scenario, rates)[1]
    assert condition.lower / condition.terms["GDP", 41] == pytest.approx(25 * np.log(0.94))
    with pytest.warns(pv.DataWarning, match="looks like a rate already"):
        assert converted(scenario, rates, {"GDP": "level"})[1].lower == -6
    with pytest.warns(pv.DataWarning, match="takes GDP as a level"):
        converted(stress({"Unemployment rate": "GDP"}), rates)
    with warnings.catch_warnings(action="error"):
        converted(S.fix("GDP", {"2025Q1": 1}).annualised("GDP", {"2025Q2": 1}, "growth"), rates)


def test_an_index_on_another_base_enters_by_its_growth(stress, rates):
    scenario = stress({"Stocks (Level)": "GDP"})
    with pytest.raises(ValueError, match="does not say how it holds"):
        converted(scenario, rates)
    with pytest.warns(pv.DataWarning, match="only its growth"):
        fall, rise = converted(scenario, rates, {"GDP": "growth"})
    assert fall.lower / fall.terms["GDP", 41] == pytest.approx(100 * np.log(0.8))
    assert rise.lower / rise.terms["GDP", 42] == pytest.approx(100 * np.log(1.1))
    first = converted(scenario, rates, {"GDP": pv.Measure("growth", levels={"2024Q2": 5100})})[0]
    assert first.lower / first.terms["GDP", 40] == pytest.approx(100 * np.log(5000 / 5100))


def test_values_of_a_transformed_series_are_read_openly():
    jobless = true_levels()["level"] / 30
    table, measured = jobless.diff().to_frame("U")[1:], {"U": pv.Measure(2, levels=jobless)}
    with pytest.warns(pv.DataWarning, match="look like levels, and are converted"):
        [guessed] = converted(S.fix("U", {"2024-12": 4.6}), table, measured)
    with warnings.catch_warnings(action="error"):
        [said] = converted(S.fix("U", {"2024-12": 4.6}).stated_in({"U": "level"}), table, measured)
        [kept] = converted(S.fix("U", {"2024-12": 4.6}).stated_in("data"), table, measured)
        [usual] = converted(S.fix("U", {"2024-12": 0.1}), table, measured)
    assert guessed.lower == said.lower == pytest.approx(4.6 - jobless.iloc[-1])
    assert (kept.lower, usual.lower) == (4.6, 0.1)
    with pytest.warns(pv.DataWarning, match="though they are large"):
        converted(S.fix("U", {"2024-12": 4.6}), table, {"U": "difference"})


def test_a_shifted_scenario_starts_with_the_first_whole_quarter(stress, tmp_path):
    table = true_levels()[["level"]]
    scenario = stress({"Unemployment rate": "level"}).fix("level", {"2024-08": 7})
    *quarters, month = converted(scenario.with_past("shift"), table, {"level": "level"})
    assert [min(row for _, row in each.terms) - len(table) for each in quarters] == [1, 4, 7]
    assert [each.lower for each in quarters] == [4, 4.6, 6]
    assert month.name == "level at 2025-02"
    (tmp_path / "a.toml").write_text(
        'with_past = "shift"\nstated_in.level = "data"\nfix.level.2024-08 = 7'
    )
    assert converted(pv.Scenario.read(tmp_path / "a.toml"), table)[0].name == "level at 2024-12"
    assert converted(S.fix("level", {"2026-01": 1}).with_past("shift"), table)[0].name.endswith(
        "2026-01"
    )


@pytest.mark.parametrize(
    ("scenario", "kept", "message"),
    [
        (S.fix("difference", {"2025-01": 1}), 0, "state its last level"),
        (S.fix("log", {"2025-01": -1}), None, "is positive"),
        (S.spread("log", "level", {"2025-01": 1}), None, "not linear in 'log'"),
        (S.annualised("log", {"2025Q1": 1}, "growth"), None, "the model declares 'log'"),
        (S.annualised("log", {"2025Q1": -100}), None, "above -100%"),
        (S.fix("log", {"2025-01-01": 1, "2025-01-15": 2}), None, "two values for log in 2025-01"),
        (S.fix("log", {"2020-01": 1}).with_past("skip"), None, "leaves nothing"),
        (S.fix("log", {"2025-01": 1}).stated_in({"lg": "data"}), None, "Did you mean 'log'"),
    ],
)
def test_what_cannot_be_converted_is_refused(scenario, kept, message):
    posterior = every_transform(kept=slice(kept))
    with pytest.raises(ValueError, match=message):
        converted(scenario.stated_in("level"), posterior.data, posterior.model.measured)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (S.between("JOBS", {"2013-06:2013-08": (1e4, None)}), "standard deviations from the"),
        (S.between("JOBS", {"2013-06": (None, -1e12)}), "JOBS at 2013-06 is over 1e\\+11"),
        (S.fix("JOBS", {"2013-06": 1e30}), "Check its units"),
        (S.fix("JOBS", {"2013-06": 1e6}).between("JOBS", {"2013-07": (4, 6)}), "given the fixed"),
        (S.average("REC", {"2013Q3": 2}), "Use a value from 0 to 1"),
    ],
)
def test_absurd_values_are_refused_before_any_sampling(scenario, message):
    with pytest.raises(ValueError, match=message):
        pv.forecast(true_posterior(draws=2), 6, scenario=scenario)


def test_ranges_that_are_near_one_by_one_and_far_together_are_refused():
    table = true_levels()[["level", "log"]].diff().dropna()
    posterior = independent_posterior(table, None, draws=2)
    posterior.covariance.data[:] = [[1, 1 - 1e-6], [1 - 1e-6, 1]]
    scenario = S.between("level", {"2024-12": (2, None)}).between("log", {"2024-12": (None, -2)})
    with pytest.raises(ValueError, match=r"lie 2\.\d+e\+03 standard deviations"):
        pv.forecast(posterior, 1, scenario=scenario)


@pytest.mark.parametrize("name", ["difference", "log100", "second_log_difference", "annualised"])
@pytest.mark.filterwarnings("ignore:.*first order only")
def test_the_table_of_conditions_repeats_them_as_they_were_stated(name):
    levels = true_levels()
    table = FORMULAS[name](levels[name]).iloc[2:].to_frame()
    posterior = independent_posterior(table, {name: pv.Measure(name, levels=levels[name])}, 2000)
    level, free = levels[name].iloc[-1], pv.forecast(posterior, 4, seed=1)
    cases = [(S.average(name, {"2024Q4": (level, None)}), level, np.inf, "level")]
    cases += [(S.annualised(name, {"2024Q4": 6.0}), 6, 6, "annualised")] * (name != "difference")
    for scenario, lower, upper, form in cases:
        result = pv.forecast(posterior, 4, scenario=scenario.stated_in("level"))
        stated = result.distance.table.filter(like="stated_").iloc[0].to_numpy()
        np.testing.assert_allclose(stated[:2], [lower, upper])
        draws = free.express(name, form, per="Q", history=0)[..., 0]
        # "annualised" is linearised where the condition is met, which would misplace the band.
        band = np.quantile(draws, [0.05, 0.5, 0.95]) * (np.nan if name == "annualised" else 1)
        np.testing.assert_allclose(stated[2:], band, atol=0.15 * float(draws.std()))


def test_a_restated_condition_keeps_its_sign_and_its_recorded_part():
    posterior = true_posterior()
    last = posterior.data.index[-1]
    fall = S.combination({("JOBS", last): 2, ("JOBS", last + 1): -2}, (0.5, None))
    table = pv.forecast(posterior, 2, scenario=fall.fix("REC", {last + 2: 1})).distance.table
    jobs, recession = table.iloc[np.argsort(table.index.str.startswith("REC"))].itertuples()
    assert (jobs.stated_lower, jobs.stated_upper) == pytest.approx((0.5, np.inf))
    assert jobs.stated_q05 == pytest.approx(2 * (posterior.data["JOBS"].iloc[-1] - jobs.q95))
    assert np.isnan([recession.stated_lower, recession.stated_upper]).all()
