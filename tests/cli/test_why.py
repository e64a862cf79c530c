"""The command ``why`` and the option --centre give what the functions do."""

import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli import analysing
from tests.cli.running import run
from tests.support import true_posterior

SETTINGS = {"thin": 1, "warmup": 0, "sampling_seconds": 1.0, "versions": {}}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit, path = true_posterior(draws=10), tmp_path_factory.mktemp("why") / "posterior.nc"
    fit.settings |= SETTINGS
    fit.save(path)
    return path


def test_all_three_answers_reach_the_tables_and_the_report(saved, tmp_path):
    (tmp_path / "shocks.toml").write_text('shocks.RATE.order = ["RATE", "..."]')
    (tmp_path / "old.toml").write_text("centre.JOBS.2013-07 = 5.25")
    run(
        *("why", saved, "--since", saved, "--target", "JOBS=2013-07", "--form", "data"),
        *("--old-scenario", tmp_path / "old.toml", "--centre", "JOBS@2013-07=6"),
        *("--decompose", "JOBS", "--spec", tmp_path / "shocks.toml", "--per", "Q"),
        *("--drivers", "REC=2013-03", "--out", tmp_path),
    )
    revision = pd.read_csv(tmp_path / "revision.csv", index_col="part")
    assert list(revision["impact"]) == pytest.approx([0, 0, 0.75, 0, 0], abs=1e-8)
    drivers = pd.read_csv(tmp_path / "drivers.csv", index_col="part")["impact"]
    wanted = pv.drivers(pv.load(saved), "REC", "2013-03").table["impact"]
    assert drivers.to_dict() == pytest.approx(wanted.to_dict())
    quarters = pd.read_csv(tmp_path / "decomposition.csv").groupby("time")["mean"].sum()
    assert quarters["2013Q1"] == pytest.approx(pv.load(saved).data["JOBS"].iloc[-4:-1].mean())
    page = (tmp_path / "report.html").read_text()
    for text in ("<td>changed assumptions</td><td>+0.75</td>", "<th>2013Q3</th>", "REC, own past"):
        assert text in page


def test_a_centre_needs_no_file(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(analysing, "write_report", lambda *_, **__: None)
    run("forecast", saved, "--centre", "JOBS@2013-07=data:6", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "forecast.csv").query("series == 'JOBS' and time == '2013-07'")
    assert list(table["mean"]) == pytest.approx([6])
    assert list(pd.read_csv(tmp_path / "conditions.csv")["stated_lower"]) == [6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["why", "--target", "JOBS=2014"], "--target needs --since"),
        (["why", "--decompose", "JOBS"], "--spec states the shocks"),
        (["forecast", "--centre", "JOBS=6"], "--centre JOBS=6: write it as"),
    ],
)
def test_bad_options(saved, tmp_path, arguments, message):
    assert message in run(arguments[0], saved, *arguments[1:], "--out", tmp_path, code=1)
