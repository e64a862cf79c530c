import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli import sampling
from tests.cli.running import run
from tests.support import simulated_table

pytestmark = pytest.mark.usefixtures("fitted")


@pytest.fixture(scope="module")
def file(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "posterior.nc"
    fitted.save(path)
    return path


@pytest.fixture
def saved(file, tmp_path):
    shutil.copy(file, tmp_path)
    return tmp_path


def test_fit_equals_the_library(fitted, tmp_path):
    table = simulated_table()[0].rename(columns={"JOBS": "=JOBS"})
    table[["GROWTH", "REC"]].to_csv(tmp_path / "a.csv")
    table[["RATE", "=JOBS"]].assign(UNUSED=1).to_csv(tmp_path / "b.csv")
    options = "--binary REC --censored RATE=0.25:2.5 --series GROWTH,REC,RATE,=JOBS"
    options += " --lags 2 --warmup 200 --draws 20 --thin 1"
    command = (
        "fit",
        tmp_path / "a.csv",
        tmp_path / "b.csv",
        *options.split(),
        "--out",
        tmp_path / "out",
    )
    assert "Not converged" in run(*command)
    posterior = pv.load(tmp_path / "out" / "posterior.nc")
    np.testing.assert_array_equal(posterior.coefficients, fitted.coefficients[:, :20])
    forecast = pd.read_csv(tmp_path / "out" / "forecast.csv")
    assert forecast["time"][0] == "2013-05"
    assert set(forecast["series"]) == {"GROWTH", "REC", "RATE", "'=JOBS"}
    assert "Shadow RATE" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "--overwrite" in run(*command, code=1)
    assert not (tmp_path / "out" / "checkpoint").exists()


def test_a_spec_is_checked_fitted_and_extended(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "summarise", lambda *_: None)
    simulated_table()[0].to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    spec, out = tmp_path / "model.toml", tmp_path / "out"
    spec.write_text(
        'data = { files = "a.csv", all_series = true }\nmodel.lags = 5\n'
        'series = { REC.kind = "binary", RATE = { lower = 0.25, upper = 2.5 } }\n'
        "fit = { warmup = 200, thin = 1, draws = 99 }"
    )
    assert "censored below at 0.25 and above at 2.5" in run("check", spec)
    assert "REC holds only 0 and 1" in run("check", tmp_path / "a.csv")
    assert "too few for lags=99" in run("check", spec, "--lags", 99, code=1)

    (out / "checkpoint").mkdir(parents=True)
    (out / "checkpoint" / "checkpoint.json").write_text('{"format_version": 1, "run": {"seed": 5}}')
    command = ("fit", "--spec", spec, "--lags", 2, "--draws", 5, "--out", out)
    assert "differs in: seed" in run(*command, code=1)
    run(*command, "--overwrite")
    run("extend", out, "--draws", 3, "--out", tmp_path / "longer")
    longer = pv.load(tmp_path / "longer" / "posterior.nc")
    np.testing.assert_array_equal(longer.intercept, fitted.intercept[:, :8])
    run("fit", spec, "--lags", 2, "--draws", 1, "--warm-start", out, "--out", tmp_path / "warm")
    assert pv.load(tmp_path / "warm" / "posterior.nc").settings["warm_start"]


def test_a_run_until_converged_by_spec_keys_and_by_flags(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "summarise", lambda *_: None)
    simulated_table()[0].to_csv(tmp_path / "a.csv")
    spec = tmp_path / "model.toml"
    spec.write_text(
        'data = { files = "a.csv", all_series = true }\nmodel.lags = 2\n'
        'series = { REC.kind = "binary", RATE = { lower = 0.25, upper = 2.5 } }\n'
        'fit = { warmup = 5, draws = 5, until = "converged", max_minutes = 1e-9 }'
    )
    flags = ("--until", "converged", "--max-minutes", 1e-9)
    assert "time was up" in run("fit", spec, "--out", tmp_path / "a")
    assert "time was up" in run("extend", tmp_path / "a", "--draws", 1, *flags, "--out", tmp_path)
    assert pv.load(tmp_path / "posterior.nc").settings["stopped"] == "time"
    assert "above zero" in run("fit", spec, "--max-minutes", 0, "--out", tmp_path / "b", code=1)
    refusal = run("demo", "--draws", 5, *flags[2:], "--out", tmp_path / "b", code=1)
    assert "--until converged" in refusal


def test_report(saved):
    run("report", saved, "--horizon", 2, "--note", "<b>R&D</b>", "--out", saved)
    assert "&lt;b&gt;R&amp;D" in (saved / "report.html").read_text(encoding="utf-8")


def test_forecast_with_a_scenario(saved):
    (saved / "scenario.csv").write_text("date,JOBS\n2013-08,8\n")
    output = run(
        "forecast",
        saved,
        "--scenario",
        saved / "scenario.csv",
        "--horizon",
        5,
        "--out",
        saved / "out",
    )
    assert "furthest condition is on JOBS at 2013-08" in output
    row = pd.read_csv(saved / "out" / "forecast.csv").query(
        "series == 'JOBS' and time == '2013-08'"
    )
    assert row[["q05", "q95"]].to_numpy() == pytest.approx(8)


def test_irf(fitted, saved):
    run(
        "irf",
        saved,
        *["--order", "JOBS,RATE,...", "--shock", "RATE", "--horizon", "3", "--history", "REC"],
        "--out",
        saved / "out",
    )
    expected = pv.impulse_responses(
        fitted, pv.Recursive(["JOBS", "RATE", ...], "RATE"), 3
    ).summary()
    np.testing.assert_allclose(
        pd.read_csv(saved / "out" / "responses.csv")["median"], expected["median"]
    )
    assert set(pd.read_csv(saved / "out" / "history.csv")["component"]) == {
        "RATE",
        "other shocks",
        "baseline",
    }


def test_the_other_identifications(tmp_path):
    from protovar_jax.cli.shocks import from_options, read_instrument

    signs = from_options(None, [], None, None, ["A=+:2", "B=-", "C=0"])
    assert signs == pv.SignRestrictions({"A": range(3)}, {"B": range(1)}, {"C": range(1)})
    assert from_options(None, [], None, ["A=0.5"], None) == pv.Impact({"A": 0.5})
    (tmp_path / "proxy.csv").write_text("date,m\n2020-01,1\n2020-02,2\n")
    proxy = read_instrument(tmp_path / "proxy.csv", None, {})
    assert list(from_options("A", [], proxy, None, None).instrument) == [1, 2]
    (tmp_path / "proxies.csv").write_text("date,m,n\n2020-01,1,3\n2020-02,2,4\n")
    assert list(read_instrument(tmp_path / "proxies.csv", "n", {})) == [3, 4]
    with pytest.raises(ValueError, match="--instrument-column 'm'"):
        read_instrument(tmp_path / "proxies.csv", None, {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv", "no file absent.csv"),
        ("fit a.csv --censored RATE", "write it as FEDFUNDS=0.25"),
        ("fit a.csv --binary A --censored A=0", "declared twice"),
        ("forecast absent.nc", "no file absent.nc"),
        ("irf absent.nc --shock A", "one of --order"),
    ],
)
def test_errors_are_one_plain_line(arguments, message, tmp_path):
    output = run(*arguments.split(), "--out", tmp_path / "out", code=1)
    assert message in output
    assert output.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_help_does_not_load_jax_and_commands_use_a_compile_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PROTOVAR_COMPILE_CACHE", str(tmp_path / "protovar-jax"))
    program = (
        "import sys; from protovar_jax.cli import app, session;"
        "app(['fit', '--help'], standalone_mode=False);"
        "assert 'jax' not in sys.modules; session._use_compile_cache(); import jax;"
        "assert 'protovar-jax' in jax.config.jax_compilation_cache_dir"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
