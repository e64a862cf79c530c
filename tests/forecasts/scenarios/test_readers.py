import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.scenarios.conversion import table_conditions
from protovar_jax.model import links
from tests.measured import by_date, independent_posterior, quarterly
from tests.support import MODEL, simulated_table

MONTHS = pd.period_range("2020-01", "2024-12", freq="M")


def conditions(scenario):
    """Those on a sample of zeros, where no recorded value moves a limit."""
    table = pd.DataFrame(0.0, MONTHS, list(simulated_table()[0]))
    built = links.build(MODEL, table)
    with warnings.catch_warnings(action="ignore", category=pv.DataWarning):
        stated = table_conditions(scenario, MODEL, table, built, Timeline(MONTHS), None)
    return sorted((sorted(c.terms.items()), c.lower, c.upper) for c in stated)


def test_csv_and_frame_equal_the_methods(tmp_path):
    path = tmp_path / "scenario.csv"
    path.write_text(
        "date,JOBS,RATE.lower,RATE.upper\n2025-01,5,,\n2025-02, ,1,2\n2025Q2,6,,\n,,,\n"
    )
    expected = (
        pv.Scenario()
        .fix("JOBS", {"2025-01": 5})
        .average("JOBS", {"2025Q2": 6})
        .between("RATE", {"2025-02": (1, None)})
        .between("RATE", {"2025-02": (None, 2)})
    )
    assert conditions(pv.Scenario.read(path)) == conditions(expected)
    frame = pd.DataFrame({"JOBS": [np.nan, 5]}, pd.date_range("2025-01", periods=2, freq="ME"))
    assert conditions(pv.Scenario.from_frame(frame)) == [([(("JOBS", 61), 1)], 5, 5)]


def test_toml_equals_the_methods(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(
        """
        fix.REC."2025-03:2025-04" = 1
        between.JOBS.2025-06 = [4, inf]
        at_bound.RATE = "2025-02"
        spread.JOBS.RATE.2025-07 = 3
        annualised.GROWTH = { 2025Q3 = 2, measured = "log" }
        interpolate.JOBS = { 2025 = [4, 5], 2026 = [3, 6] }
        combination = [{ terms = [["JOBS", "2025-01", 1], ["JOBS", "2024-12", -1]], value = 0.1 }]
        """
    )
    expected = (
        pv.Scenario()
        .fix("REC", {"2025-03": 1, "2025-04": 1})
        .between("JOBS", {"2025-06": (4, None)})
        .at_bound("RATE", "2025-02")
        .spread("JOBS", "RATE", {"2025-07": 3})
        .annualised("GROWTH", {"2025Q3": 2}, "log")
        .interpolate("JOBS", {2025: (4, 5), 2026: (3, 6)})
        .combination({("JOBS", "2025-01"): 1, ("JOBS", "2024-12"): -1}, 0.1)
    )
    assert conditions(pv.Scenario.read(path)) == conditions(expected)


def test_a_log_level_gets_the_same_rate_as_its_growth():
    """Within each quarter this level stands still, so that its average is linear in its logarithm."""
    level = np.random.default_rng(0).normal(size=30).cumsum().repeat(3)
    values = {"log": level, "growth": np.r_[np.nan, 100 * np.diff(level)]}
    sums = []
    for measured, series in values.items():
        [(terms, _, _)] = conditions(pv.Scenario().year_on_year("JOBS", {"2026Q3": 2}, measured))
        sums.append(sum(weight * series[row] for (_, row), weight in terms))
    assert sums == pytest.approx([100 * (level[78:81] - level[66:69]).mean()] * 2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "date,JOBS\n2025-01,high\n2025-02,1", "'JOBS' has 'high' at 2025-01"),
        ("a.csv", "date;JOBS\n01/02/2025;4\n", "the day or the month first"),
        ("a.toml", "fixx.JOBS.2025 = 1", "Did you mean 'fix'"),
        ("a.toml", "fix = 1", r"section \[fix\]"),
        ("a.toml", "[fix", "not valid TOML"),
    ],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        pv.Scenario.read(tmp_path / name)


def test_a_scenario_as_people_save_it(tmp_path):
    rows = ["Our scenario", "Datum;JOBS;RATE.lower", "31.01.2025;4,5;", "2025Q2;;1,0", "Q3 2025;5;"]
    (tmp_path / "a.csv").write_text("\r\n".join([*rows, "2025-10:2025-12;6;"]), encoding="utf-16")
    expected = (
        pv.Scenario()
        .average("JOBS", {"2025-01": 4.5, "2025Q3": 5, "2025-10:2025-12": 6})
        .average("RATE", {"2025Q2": (1, None)})
    )
    assert conditions(pv.Scenario.read(tmp_path / "a.csv")) == conditions(expected)


def test_stress_test_table_as_published(publishers):
    path = publishers / "stress_2025_severely_adverse_domestic.csv"
    mapping = {"Unemployment rate": "JOBS", "CPI inflation rate": "GROWTH"}
    stated = conditions(scenario := pv.Scenario.from_stress_test(path, mapping))
    assert len(stated) == 26
    assert [row for (_, row), _ in stated[1][0]] == [61, 62, 63, 64, 65]
    # Every path has the file's inflation, as the growth of each quarter's average level.
    table = simulated_table(60)[1][["JOBS", "GROWTH"]].set_axis(MONTHS) / [1, 10]
    posterior = independent_posterior(table, {"JOBS": "level", "GROWTH": "growth"})
    growth = by_date(pv.forecast(posterior, scenario=scenario).draws("GROWTH"))
    quarters = quarterly(np.exp(growth.cumsum() / 100))
    published = pd.read_csv(path)[["CPI inflation rate"]].to_numpy()[1:]
    assert (
        np.abs(100 * ((quarters / quarters.shift())[1:] ** 4 - 1) - published).max(axis=None) < 1e-8
    )
    assert stated[13] == ([(("JOBS", row), 1 / 3) for row in (60, 61, 62)], 5.6, 5.6)
    with pytest.raises(ValueError, match="Did you mean 'Unemployment rate'"):
        pv.Scenario.from_stress_test(path, {"Unemployment": "JOBS"})


@pytest.mark.parametrize(
    ("index", "date", "rows"),
    [
        (pd.date_range("2020-01", periods=12, freq="ME"), "2021-01-01", range(12, 13)),
        (
            pd.date_range("2020-01", periods=12, freq="MS", tz="Europe/Vienna"),
            "2021 Q2",
            range(15, 18),
        ),
        (pd.period_range("2020Q1", periods=8, freq="Q-MAR"), "2022Q1", range(8, 9)),
        (pd.period_range("2020Q1", periods=8, freq="Q"), "2022-05", range(9, 10)),
        (
            pd.date_range("2020-01-03", periods=8, freq="W-FRI"),
            pd.Timestamp("2020-02-28"),
            range(8, 9),
        ),
        (pd.period_range("2000", periods=8, freq="Y"), 2009, range(9, 10)),
        (pd.RangeIndex(10, 20), "21:22", range(11, 13)),
    ],
)
def test_dates_on_every_kind_of_index(index, date, rows):
    assert Timeline(index).rows(date) == rows
