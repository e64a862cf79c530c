"""The worked page, run as it is printed but for the length of the chains."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.running import run

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
DOWNLOADS = {
    "fredmd.csv": "fredmd_2026-01.csv",
    "USREC.csv": "USREC_observation_date.csv",
    "adverse.csv": "stress_2025_severely_adverse_domestic.csv",
}
SHORTER = {"fit": ["--draws", 100, "--warmup", 100], "extend": ["--draws", 50]}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


def commands():
    return [shlex.split(block.replace("\\\n", ""))[1:] for block in blocks("sh")]


@pytest.fixture(autouse=True)
def folder(publishers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, source in DOWNLOADS.items():
        shutil.copy(publishers / source, name)
    for name, text in zip(("model.toml", "slump.toml"), blocks("toml"), strict=True):
        Path(name).write_text(text)


def test_the_check_prints_what_the_page_shows():
    assert run(*commands()[0]).split() == blocks("text")[0].split()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning")
def test_every_step_runs_and_the_scenarios_hold():
    for command in commands():
        output = run(*command, *SHORTER.get(command[0], []))
        assert "does not say" not in output
    exec(blocks("python")[0], {})

    keys = ["series", "quantity", "time"]
    slump = pd.read_csv("slump/forecast_by_period.csv", index_col=keys)["median"]
    assert slump["UNRATE", "observed", "2026Q4"] == pytest.approx(7)
    stress = pd.read_csv("stress/forecast.csv", index_col=keys)["mean"]
    first = [stress["UNRATE", "observed", f"2026-0{month}"] for month in (1, 2, 3)]
    assert sum(first) / 3 == pytest.approx(5.6)
    assert Path("unemployment.png").exists()
