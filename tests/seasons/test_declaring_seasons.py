"""Seasonal series in a model, a spec and a command, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model import links, seasons
from protovar_jax.model.model import restricted
from tests.cli.running import run
from tests.seasons.economy import KINDS, simulated, unadjusted

ADJUSTED = simulated(96)[0]
TABLE, MODEL = unadjusted(ADJUSTED), pv.Model(**KINDS, seasonal=["CPI"])
PRICES = TABLE[["CPI", "JOBS"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasonal": True}, "name the unadjusted series"),
        ({"seasonal": "REC", "binary": "REC"}, "'REC' is declared both seasonal and binary"),
        ({"seasonal": "GDP", "aggregated": {"GDP": "sum"}}, "both seasonal and aggregated"),
    ],
)
def test_only_a_plain_series_can_be_seasonal(options, message):
    with pytest.raises(ValueError, match=message):
        pv.Model(**options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PRICES.rename(columns={"CPI": "CPIH"}), "Unknown series 'CPI'. Did you mean 'CPIH'"),
        (PRICES.reset_index(drop=True), "not dated months or quarters"),
        (PRICES.set_axis(pd.period_range("2000", periods=96, freq="W")), "not dated months"),
        (PRICES.iloc[2:25].fillna(0), "'CPI' has only one value for Jun"),
        (PRICES.mask(np.outer(PRICES.index.month == 2, [True, False])), "no value for Feb"),
        (PRICES.assign(CPI=PRICES.index.month), "'CPI' is the same every year"),
    ],
)
def test_a_table_that_cannot_give_a_pattern(table, message):
    with pytest.raises(ValueError, match=message):
        pv.fit(pv.Model(2, seasonal="CPI"), table)


def test_a_window_must_hold_two_years():
    with pytest.raises(ValueError, match="window=20 is too short for the pattern of 'CPI'"):
        pv.backtest(MODEL, TABLE, "2006", window=20)


@pytest.mark.parametrize(
    ("index", "names"),
    [
        (pd.period_range("2000Q3", periods=9, freq="Q"), ["Q3", "Q4", "Q1"]),
        (pd.date_range("2000-04-01", periods=9, freq="QS"), ["Q2", "Q3", "Q4"]),
        (pd.date_range("2000-11-30", periods=9, freq="ME"), ["Nov", "Dec", "Jan"]),
    ],
)
def test_seasons_follow_the_calendar(index, names):
    assert [seasons.season_names(index)[i] for i in seasons.seasons_of(index)[:3]] == names


def test_no_scale_of_a_prior_depends_on_the_pattern():
    model = pv.Model(**KINDS, seasonal=["CPI"], prior=pv.Prior(sum_of_coefficients=["CPI"]))
    with_it, without = (
        pv.gibbs.Panel.from_intervals(**links.panel_arguments(model, table))
        for table in (TABLE, ADJUSTED)
    )
    for field in ("standardised_by", "innovation_scale", "first_level"):
        np.testing.assert_allclose(getattr(with_it, field), getattr(without, field), atol=1e-6)


def test_a_smaller_set_keeps_its_own_seasonal_series():
    model = pv.Model(seasonal=["JOBS", "CPI"])
    assert restricted(model, ["CPI", "GDP"]) == pv.Model(seasonal=["CPI"])


def test_the_flag_and_the_spec_key(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv", index_label="date")
    assert "(--seasonal CPI)" in run("check", tmp_path / "prices.csv")
    declared = run("check", tmp_path / "prices.csv", "--seasonal", "CPI")
    assert "seasonal" in declared
    assert "clear seasonal pattern" not in declared
    spec = '[data]\nfiles = "prices.csv"\n[series]\nCPI = { seasonal = true }\nJOBS = { seasonal = false }'
    (tmp_path / "model.toml").write_text(spec)
    assert pv.read_spec(tmp_path / "model.toml").model.seasonal == ("CPI",)
