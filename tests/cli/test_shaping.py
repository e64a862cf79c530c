"""Flags and spec keys bring files of several frequencies, lists and panels into one table."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli import inputs
from tests.cli.running import run

MONTHS = pd.period_range("2020-01", "2020-12", freq="M")
FILES = {
    "panel.csv": "date,country,SALES,STOCK\n"
    + "".join(
        f"{month},{country},{i * scale},{i * i}\n"
        for country, scale in (("DE", 1), ("FR", 2))
        for i, month in enumerate(MONTHS, 1)
    ),
    "rate.csv": "date,Rate\n2020-01-01,1\n2020-04-06,2\n2020-04-16,3\n2020-09-21,4\n",
    "banks.csv": "bank,closed\nA,2020-01-15\nB,2020-02-03\nC,2020-08-26\n",
    "REC.csv": "peak,trough\n2020Q1,2020Q2\n",
}
EXPECTED = pd.DataFrame(
    {
        "SALES": [6, 15, 24, 33],
        "STOCK": [9, 36, 81, 144],
        "Rate": [1, 3, 4, 4],
        "FAILURES": [2, 0, 1, 0],
        "REC": [1, 1, 0, 0],
    },
    pd.period_range("2020Q1", periods=4, freq="Q", name="date"),
    dtype=float,
)
SPEC = """
[data]
files = [
    { path = "panel.csv", select = { country = "DE" }, aggregate = { SALES = "sum", "*" = "last" } },
    { path = "rate.csv", hold = true, aggregate = "last" },
    { path = "banks.csv", events = "FAILURES" },
    { path = "REC.csv", episode_ends = "both" },
]
frequency = "Q"
complete_until = 2020-12-31
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in (FILES | {"model.toml": SPEC}).items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def checked(monkeypatch):
    """The table that ``protovar check`` arrives at."""
    specs, build = [], inputs.stated_spec
    monkeypatch.setattr(inputs, "stated_spec", lambda x: specs.append(build(x)) or specs[-1])

    def checked(*arguments):
        run("check", *arguments, "--lags", 1)
        return specs[-1].data

    return checked


@pytest.mark.filterwarnings("error::protovar_jax.DataWarning")
def test_a_spec_states_them_for_all_files_or_for_one():
    pd.testing.assert_frame_equal(pv.read_spec("model.toml").data, EXPECTED)


@pytest.mark.parametrize("held", ["Rate", "*"])
def test_flags_give_the_same_table(checked, held):
    flags = (
        f"--frequency Q --aggregate last --aggregate SALES=sum --hold {held} --select country=DE "
        "--events FAILURES=banks.csv --episode-ends both --complete-until 2020"
    )
    pd.testing.assert_frame_equal(checked(*FILES, *flags.split()), EXPECTED)


def test_flags_override_a_spec_and_may_be_repeated(checked):
    np.testing.assert_array_equal(checked("model.toml", "--frequency", "M")["SALES"], range(1, 13))
    table = checked("panel.csv", "--select", "country=DE", "--select", "country=FR")
    assert list(table["FR SALES"]) == list(2 * table["DE SALES"])
    table = checked("banks.csv", "--events", "N")
    assert list(table["N"]) == [1, 1, 0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--select DE", "write it as country=DE"),
        ("--aggregate sum --aggregate last", "twice"),
        ("--events A --events B", "FAILURES=failures.csv"),
        ("--frequency Q --aggregate SALE=sum --select country=DE", "Did you mean 'SALES'"),
    ],
)
def test_mistakes(flags, message):
    assert message in run("check", "panel.csv", *flags.split(), code=1)
