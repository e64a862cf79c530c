"""What a command was given, or had done when it was stopped, is used or named."""

import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli import sampling
from protovar_jax.cli.futures import Ahead, kept_with
from protovar_jax.cli.inputs import stated_future
from protovar_jax.fitting import checkpoints
from protovar_jax.locking import held
from protovar_jax.report import html as page
from protovar_jax.report.pages import Picture
from tests.cli.running import run
from tests.support import simulated_table

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPEC = """
data = { files = "a.csv", all_series = true }
model.lags = 2
series = { REC.kind = "binary", RATE = { lower = 0.25, upper = 2.5 } }
fit = { warmup = 5, draws = 8, thin = 1 }
forecast = { horizon = 27, future = { RATE.lower = 2.4 } }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "picture", lambda *_, **__: Picture("", ""))
    simulated_table()[0].assign(**{"<b>": ["up", "down"] * 80}).to_csv("a.csv")
    Path("model.toml").write_text(SPEC)


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def stopped(monkeypatch, *command):
    """Ctrl-C after the tables are written, and before the report is."""

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pv, "write_report", interrupt, raising=False)
        assert "goes on from here" in run(*command, code=130)


@pytest.mark.parametrize(
    "command",
    ["demo", "fit model.toml", "extend f --draws 1", "report f", "forecast f", "irf f", "news f"],
)
def test_a_folder_in_use_is_refused_even_with_overwrite(command):
    with held(Path("out")):
        assert "in use" in run(*command.split(), "--out", "out", "--overwrite", code=1)


@pytest.mark.usefixtures("fitted")
def test_a_stopped_fit_is_finished_and_hands_on_its_horizon_future_and_warnings(monkeypatch):
    command = ("fit", "model.toml", "--out", "fit")
    stopped(monkeypatch, *command)
    Path("fit/.report.html.0123.part").touch()
    assert "exists" in run(*command, "--seed", 1, code=1)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoint, "save", None)  # No sweep is run again.
        run(*command)
    assert names("fit") == sorted(sampling.FIT_FILES)
    assert "exists" in run(*command, code=1)

    again = ("extend", "fit", "--draws", 2, "--out", "fit", "--overwrite")
    stopped(monkeypatch, *again)
    run(*again)
    assert pv.load("fit/posterior.nc").shape == (2, 10)
    run("forecast", "fit", "--out", "forecast")
    for out in ("fit", "forecast"):
        rate = pd.read_csv(f"{out}/forecast.csv").query(
            "series == 'RATE' and quantity == 'observed'"
        )
        assert (len(rate), rate["q05"].min()) == (27, 2.4)
        text = Path(out, "report.html").read_text(encoding="utf-8")
        assert "<b>&#39;" not in text
        assert "The column '<b>' holds text" in html.unescape(text)


def test_a_future_from_a_file_is_kept_with_the_fit():
    posterior = pv.load(FIXTURES / "every_kind_v1.nc")
    months = pd.period_range(posterior.data.index[-1] + 1, periods=3)
    pd.DataFrame({"OIL": [1, 2, 3], "RATE.lower": [3, 3, 4]}, months).to_csv("future.csv")
    with pytest.warns(pv.DataWarning, match="gives OIL more than once"):
        assert stated_future(["OIL=7", "future.csv"], posterior.model)["exogenous"] == {"OIL": 7}
    future = stated_future(["future.csv", "STRIKE=0"], posterior.model)
    Ahead(3, future).keep_with(posterior)
    posterior.save("posterior.nc")
    kept = kept_with(pv.load("posterior.nc"))
    np.testing.assert_array_equal(
        pv.forecast(posterior, kept.horizon, **kept.future).draws("RATE"),
        pv.forecast(posterior, 3, **future).draws("RATE"),
    )


def test_a_repeated_or_idle_option_is_named_in_the_output_and_the_report(monkeypatch):
    shutil.copy(FIXTURES / "posterior_v1.nc", "posterior.nc")
    Path("b.toml").write_text('fix.JOBS."2013-06" = 5')
    command = "forecast . --scenario a.toml --scenario=b.toml --horizon 2 --horizon 2 --decimal ,"
    stopped(monkeypatch, *command.split(), "--out", "out")
    output = run(*command.split(), "--out", "out")
    assert "--horizon" not in output
    for text in (output, Path("out/report.html").read_text(encoding="utf-8")):
        assert "--scenario b.toml is used, and not --scenario a.toml" in text
        assert "No use is made of --decimal" in text


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("check a.csv --lags 1 --lags 2 --lags 3", 0, "and not --lags 1 or --lags 2"),
        ("check a.csv --zero JOBS=NONE --zero JOBS=RATE", 1, "Unknown series 'NONE'"),
        ("check a.csv --long-run-mean JOBS=1,1 --long-run-mean JOBS=2,1", 1, "'JOBS' twice"),
        ("download --url ebp=a --url ebp=b --timeout 0", 1, "'ebp' twice"),
        ("fit a.csv --out o --no-progress --progress --horizon 100000000", 1, "not --no-progress"),
        ("fit a.csv --out o --horizon 100000000", 1, "horizon=100000000 needs about"),
        ("fit a.csv --out o --draws 100000000000", 1, "Keep at most draws="),
    ],
)
def test_no_value_of_an_option_is_dropped_unsaid(command, code, message):
    assert message in run(*command.split(), code=code)
