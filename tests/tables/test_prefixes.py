"""Files with the same headings are told apart by a prefix each."""

from pathlib import Path

import pytest

import protovar_jax as pv
from tests.cli.running import run

PREFIX = {"de.csv": "DE_", "fr.csv": "FR_"}


@pytest.fixture(autouse=True)
def countries(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, scale in (("de", 1), ("fr", 10)):
        rows = [f"2020-{m:02},{scale * m * m},{'BA'[m % 2]}" for m in range(1, 13)]
        Path(f"{name}.csv").write_text("\n".join(["date,SALES,GRADE", *rows]))


def test_an_option_names_one_file_with_the_prefix_or_all_by_the_heading():
    options = {"levels": {"GRADE": ["B", "A"]}, "frequency": "Q"}
    with pytest.raises(ValueError, match=r"give each file a prefix.*--prefix 'fr.csv=B_'"):
        pv.read_table(*PREFIX, **options)
    table = pv.read_table(*PREFIX, prefix=PREFIX, aggregate={"FR_SALES": "sum"}, **options)
    first = {"DE_SALES": 14 / 3, "DE_GRADE": 1, "FR_SALES": 140, "FR_GRADE": 1}
    assert table.iloc[0].to_dict() == pytest.approx(first)
    assert pv.read_table(*PREFIX, prefix={"fr.csv": "FR_"}, **options).columns[0] == "SALES"


@pytest.mark.parametrize(
    ("prefix", "message"),
    [({"DE_": "de.csv"}, "Unknown file in prefix: 'DE_'"), (["DE_", "FR_"], "write it as")],
)
def test_a_prefix_needs_its_file(prefix, message):
    with pytest.raises(ValueError, match=message):
        pv.read_table(*PREFIX, prefix=prefix)


def test_a_spec_and_a_command_take_prefixes():
    Path("a.toml").write_text(
        'data.files = [{ path = "de.csv", prefix = "DE_" }, { path = "fr.csv", prefix = "FR_" }]\n'
        'series = { GAP.formula = "FR_SALES - DE_SALES", DE_GRADE.levels = ["A", "B"] }'
    )
    with pytest.warns(pv.DataWarning, match="fr.csv.*'GRADE' holds text"):
        assert pv.read_spec("a.toml").data.iloc[1].tolist() == [36, 1]
    output = run("check", *PREFIX, "--prefix", "de.csv=DE_", "--prefix", "fr.csv=FR_", "--lags", 1)
    assert "DE_SALES" in output and "FR_SALES" in output
