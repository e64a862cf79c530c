"""What may be declared aggregated, in Python, a spec and the command line."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model import links
from protovar_jax.model.table_checks import checked_table
from tests.cli.running import run
from tests.mixed.smoother import mixed_table

TABLE = mixed_table()[0]
MODEL = pv.Model(2, aggregated={"GROWTH": "growth"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregated": ["GDP"]}, "say what each series' values are"),
        ({"aggregated": {"GDP": "average"}}, "aggregation of 'GDP'"),
        ({"aggregated": {"GDP": ("sum", "W")}}, "Use 'Q' or 'Y'"),
        ({"aggregated": {"X": "sum"}, "binary": "X"}, "is binary, so it cannot"),
        ({"aggregated": {"X": "sum"}, "count": "X"}, "Use 'last'"),
        ({"aggregated": {"X": "mean"}, "exogenous": "X"}, "needs a value in every row"),
        ({"aggregated": {"X": "mean"}, "measured": {"X": "growth"}}, "Use 'growth' for"),
        ({"aggregated": {"X": "growth"}, "measured": {"X": "annualised"}}, "no fixed sum"),
    ],
)
def test_a_model_that_means_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pv.Model(**options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(GROWTH=TABLE["GROWTH"].shift(-2)), "last row of its quarter.* 2000-04"),
        (TABLE.assign(GROWTH=TABLE["JOBS"]), "last row of its quarter"),
        (TABLE.reset_index(drop=True), "a row for each month or quarter"),
        (TABLE.drop(columns="GROWTH"), "GROWTH"),
    ],
)
def test_values_in_the_wrong_rows_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        checked_table(MODEL, table)


def test_an_undeclared_series_and_a_level_taken_for_growth_are_named():
    with pytest.warns(pv.DataWarning, match=r"aggregated=\{'GROWTH'"):
        checked_table(pv.Model(2), TABLE)
    with pytest.warns(pv.DataWarning, match="looks like a level"):
        checked_table(MODEL, TABLE.assign(GROWTH=1000 + TABLE["GROWTH"].cumsum()))


def test_a_coarse_binary_or_censored_value_holds_in_each_of_its_rows():
    index = pd.period_range("2000-01", periods=9, freq="M")
    table = pd.DataFrame({"CRISIS": [1, 0, np.nan], "RATE": [0.25, 2, 3]}, index[2::3])
    table = table.assign(STOCK=table["CRISIS"]).reindex(index)
    aggregated = {"CRISIS": "mean", "RATE": "mean", "STOCK": "last"}
    model = pv.Model(1, ["CRISIS", "STOCK"], {"RATE": 0.25}, aggregated=aggregated)
    lower, upper = links.intervals(model, table)
    assert (lower[:, 0] == [0] * 3 + [-np.inf] * 6).all()
    assert (upper[:, 0] == [np.inf] * 3 + [0] * 3 + [np.inf] * 3).all()
    assert (upper[:3, 1] == 0.25).all()
    np.testing.assert_allclose(lower[3:, 1].reshape(2, 3).mean(axis=1), [2, 3])
    assert list(np.flatnonzero(~links.free_cells(model, table)[:, 2])) == [2, 5]


@pytest.fixture
def files(tmp_path):
    quarters = pd.date_range("1990-01-01", "2013-01-01", freq="QS")
    levels = 100 * np.exp(np.random.default_rng(0).normal(0.005, 0.01, len(quarters)).cumsum())
    pd.DataFrame({"GDP": levels}, quarters).to_csv(tmp_path / "gdp.csv")
    TABLE[["JOBS"]].iloc[5:-1].to_csv(tmp_path / "jobs.csv")
    return tmp_path, pd.Series(levels, quarters.to_period("Q"))


def test_a_spec_transforms_at_the_series_own_frequency(files):
    folder, levels = files
    (folder / "model.toml").write_text(
        '[data]\nfiles = ["jobs.csv", "gdp.csv"]\nfrequency = "M"\n[series]\nJOBS = {}\n'
        'GDP = { transform = "growth", aggregated = "growth" }\n'
    )
    spec = pv.read_spec(folder / "model.toml")
    assert spec.model.aggregated == {"GDP": "growth"}
    assert str(spec.data.index[0]) == "2000-06"
    growth = spec.data["GDP"].dropna()
    assert set(growth.index.month) == {3, 6, 9, 12}
    np.testing.assert_allclose(growth, 100 * np.log(levels).diff()["2000Q2":])
    assert spec.model.measured["GDP"].levels["2013Q1"] == pytest.approx(levels.iloc[-1])
    assert list(spec.summary().loc["GDP", ["kind", "missing"]]) == ["quarterly growth", 0]


def test_the_flag(files):
    arguments = ["check", files[0] / "jobs.csv", files[0] / "gdp.csv", "--frequency", "M"]
    assert "quarterly mean" in run(*arguments, "--aggregated", "GDP=mean:Q")
    assert "looks like a level" in run(*arguments, "--aggregated", "GDP=growth")
    assert "GDP=growth" in run(*arguments, "--aggregated", "GDP", code=1)


def test_the_bundled_gdp():
    data = pv.datasets.us_macro("core", gdp=True)
    assert data["GDP"]["2020-06"] == pytest.approx(-8.2, abs=0.1)
    assert str(data["GDP"].last_valid_index()) == "2026-03"
    assert pv.datasets.us_measures(data)["GDP"].levels["2026Q1"] == 24180.419
    assert not pv.datasets.us_measures(data.assign(GDP=2 * data["GDP"]))["GDP"].levels


@pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")
def test_a_run_that_began_without_the_sum_of_a_gap_goes_on(fitted, tmp_path):
    table = fitted.data
    levels = table["GROWTH"].fillna(2).cumsum().iloc[:-1]
    levels.iloc[40] = np.nan
    table = table.assign(GROWTH=levels.diff().reindex(table.index))
    options = {"draws": 5, "warmup": 5, "thin": 1, "checkpoint": tmp_path, "progress": False}
    first = pv.fit(fitted.model, table, **options)
    model = replace(fitted.model, measured={"GROWTH": pv.Measure("difference", levels=levels)})
    assert links.tied_cells(model, table).sum() == 2
    with pytest.warns(pv.DataWarning, match="missing level of GROWTH as unknown"):
        again = pv.fit(model, table, **options)
    np.testing.assert_array_equal(again.latent("GROWTH"), first.latent("GROWTH"))
    assert not links.tied_cells(again.model, table).any()
