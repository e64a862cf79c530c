"""A spec's round, from one month to the next. The fits are made from given parameters."""

import json
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli import rounds as command
from protovar_jax.report import html
from protovar_jax.report.pages import Picture
from protovar_jax.spec.stated_round import Case, as_plain, from_plain
from tests import rounds
from tests.cli.running import run
from tests.support import made_posterior

SPEC = """
data.files = "data.csv"
series = { CPI.transform = "growth", RATE.unit = "%" }
model = { lags = 1, volatility = "constant" }
forecast.horizon = 16

[round]
title = "Policy meeting"
per = "Q"
forms.CPI = "annualised"
events.high = { series = "RATE", date = "2025-03", value = [4.5, inf] }
charts.colors."last round" = "grey"

[scenarios.market]
file = "market.csv"

[scenarios.prices]
on = "market"
annualised.CPI.2025Q2 = 9
"""


def month(end, rate, spec=SPEC):
    pd.DataFrame({"CPI": rounds.PRICES, "RATE": rounds.RATE})[:end].to_csv("data.csv")
    Path("market.csv").write_text(f"date,RATE\n2025Q1,{rate}\n")
    Path("round.toml").write_text(spec)


def made_fit(model, data, **_):
    coefficients = (0.5 * np.eye(2)[None], [0.1, 1.5])
    posterior = made_posterior(model, data, coefficients, np.diag([0.04, 1]), draws=20)
    posterior.settings |= {"sampling_seconds": 1, "versions": {}, "seed": 3}
    return posterior


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pv, "fit", made_fit, raising=False)
    monkeypatch.setattr(html, "picture", lambda *_, **__: Picture("", ""))


def quarters(out):
    sheet = pd.read_excel(f"{out}/round.xlsx", "By quarter", header=2, index_col=[0, 3])
    return sheet.iloc[:, 3:].rename(columns=lambda day: str(pd.Period(day, "Q"))).T


def test_one_command_repeats_the_round_and_shows_the_last_as_it_was():
    month("2024-08", 4)
    assert "The round compares: market, prices." in run("check", "round.toml")
    run("round", "round.toml", "--out", "august")
    month("2024-11", 5)
    run("round", "round.toml", "--previous", "august", "--out", "november")
    old, new = quarters("august"), quarters("november")
    assert new.loc["2025Q1", "RATE"].to_dict() == pytest.approx(
        {"market": 5, "prices": 5, "last round": 4}
    )
    assert new.loc["2025Q2", ("CPI", "prices")] == pytest.approx(9)
    np.testing.assert_allclose(new["CPI", "last round"].dropna(), old["CPI", "market"])
    page = Path("november/report.html").read_text(encoding="utf-8")
    assert "<h1>Policy meeting</h1>" in page and "market, less last round" in page

    month("2024-11", 6)
    assert "differ in their" not in run("round", "round.toml", "--fit", "november", "--out", "a")
    assert quarters("a").loc["2025Q1", ("RATE", "market")] == pytest.approx(6)
    assert "differ in their data" in run("round", "round.toml", "--fit", "august", "--out", "b")
    again = ("--previous", "a", "--out", "a", "--overwrite")
    assert "would replace a" in run("round", "round.toml", *again, code=1)


def test_two_rounds_are_explained_under_their_own_baselines():
    judged = SPEC.replace('file = "market.csv"', 'file = "market.csv"\ncentre.RATE.2025-06 = 3.5')
    for out, end, rate in (("august", "2024-08", 4), ("november", "2024-11", 5)):
        month(end, rate, judged)
        run("round", "round.toml", "--out", out)
    assert "RATE: 3.5 in 2025-06" in Path("august/report.html").read_text(encoding="utf-8")
    run("why", "november", "--since", "august", "--target", "RATE=2025Q1", "--out", "why")
    parts = pd.read_csv("why/revision.csv", index_col="part")
    assert parts.loc["changed assumptions", ["before", "impact"]].tolist() == pytest.approx([4, 1])


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('on = "market"', 'on = "markt"', "'prices': Unknown earlier scenario in on: 'markt'"),
        ("annualised.CPI.2025Q2", "annualised.CPI.2024Q2", "with_past"),
        ("annualised.CPI.2025Q2", "annualised.CPI.2027Q2", "outside the forecast horizon"),
        ('on = "market"', 'driven_by = "policy"', "in driven_by: 'policy'"),
        ("file = ", "fille = ", "Did you mean 'file'"),
        ('series = "RATE"', 'series = "RAT"', "[round]: Unknown series 'RAT'"),
        ("charts.colors", "charts.colours", "Did you mean 'colors'"),
    ],
)
def test_a_fault_is_found_before_the_sampling(right, wrong, message, monkeypatch):
    monkeypatch.setattr(pv, "fit", None)
    month("2024-11", 5, SPEC.replace(right, wrong))
    assert message in run("round", "round.toml", "--out", "out", code=1)


def test_a_baseline_comes_back_from_its_stored_form():
    calls = [
        ("average", ("RATE", pd.Series([(4.0, 4.0)], pd.PeriodIndex(["2025Q1"], freq="Q")))),
        ("combination", ({("CPI", "2025-01"): 1.0, ("CPI", "2025-02"): 2.0}, 1)),
    ]
    case, posterior = Case(calls, {}, ()), rounds.fit(draws=6)
    back = Case(*from_plain(json.loads(json.dumps(as_plain(case)))))
    first, second = (pv.forecast(posterior, 5, scenario=each.scenario) for each in (case, back))
    np.testing.assert_array_equal(first.draws("RATE"), second.draws("RATE"))
    event = pv.Event("RATE", "2025", (3, np.inf), form="level", per="Q")
    assert from_plain(json.loads(json.dumps(as_plain(event)))) == event


def test_forecast_takes_quantiles_and_writes_a_workbook():
    posterior = rounds.fit()
    posterior.save("posterior.nc")
    run("forecast", ".", "--quantiles", "0.1,0.9", "--workbook", "--per", "Y", "--out", "out")
    result = pv.forecast(posterior)
    table = pd.read_csv("out/forecast.csv").query("series == 'RATE'")
    np.testing.assert_allclose(table["q10"], np.quantile(result.draws("RATE")[0], 0.1, axis=0))
    assert list(pd.read_excel("out/forecast.xlsx", None)) == ["About", "By year", "CPI", "RATE"]


def test_the_demos_spec_has_the_bundled_series_and_the_manual_shows_its_round():
    path = Path(str(resources.files("protovar_jax.datasets") / "bundled" / "round.toml"))
    data = command.read_plan(path).spec.data
    expected = pv.datasets.us_macro("large", gdp=True)[data.columns]
    pd.testing.assert_frame_equal(data, expected, check_names=False)
    page = (Path(__file__).parents[2] / "docs" / "round.md").read_text(encoding="utf-8")
    assert "[round]" + path.read_text(encoding="utf-8").partition("[round]")[2] in page
