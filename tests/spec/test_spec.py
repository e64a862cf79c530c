from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv

FILES = '[data]\nfiles = ["panel.csv", { path = "rec.csv", decimal = "," }]\n'


@pytest.fixture
def read(tmp_path):
    rows = "".join(f"{m}/1/2020,{2**m},{m - 3},{m * m}\n" for m in range(1, 9))
    (tmp_path / "panel.csv").write_text("sasdate,S&P 500,GS1,GS10\nTransform:,5,2,1\n" + rows)
    (tmp_path / "rec.csv").write_text(
        "DATE;USREC\n1854-12;1\n2020-03;yes\n2020-04;no\n2020-05;\n2020-06;\n2021-01;0"
    )

    def read(text):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8-sig")
        return pv.read_spec(tmp_path / "model.toml")

    return read


def test_every_kind_of_entry(read):
    spec = read(
        FILES
        + """
        [series]
        REC = { column = "USREC", kind = "binary" }
        OWN = { episodes = [["2020-02", "2020-03"], ["2020Q3", "2020Q3"]], known_until = "2020-07" }
        GS1 = { lower = 0.25 }
        SP500 = { column = "S&P 500", transform = "growth", upper = 100 }
        SPREAD = { formula = "GS10 - GS1" }
        MIXED = { formula = "-log(`S&P 500`) / 2", transform = 2 }
        [model]
        lags = 1
        outliers = { squared = true, grid = [2, 4] }
        prior.initial_variance = 4
        [fit]
        draws = 7
        [forecast]
        horizon = 3
        """
    )
    months = np.arange(2, 9)
    expected = {
        "REC": [np.nan, 1, 0, *[np.nan] * 4],
        "OWN": [1, 1, 0, 0, 0, 1, np.nan],
        "GS1": months - 3,
        "SP500": 100 * np.log(2),
        "SPREAD": months**2 - months + 3,
        "MIXED": -np.log(2) / 2,
    }
    index = pd.period_range("2020-02", "2020-08", freq="M", name="date")
    pd.testing.assert_frame_equal(spec.data, pd.DataFrame(expected, index, dtype=float))
    censored, outliers = {"GS1": 0.25, "SP500": (None, 100)}, pv.Outliers([2, 4], squared=True)
    assert spec.model == pv.Model(1, ["REC", "OWN"], censored, outliers, pv.Prior(100.0, 4))
    assert (spec.options, spec.horizon) == ({"draws": 7}, 3)
    assert spec.summary().loc["GS1", "censored"] == 2
    assert "panel.csv: S&P 500" in repr(spec)


def test_fred_md_codes_apply_on_request_and_use_rows_before_the_start(read):
    sample = '[data]\nfiles = "panel.csv"\nstart = "2020Q2"\nend = 2020-05-31\n'
    np.testing.assert_allclose(read(sample).data, [[16, 1, 16], [32, 2, 25]])
    coded = read(sample + 'transforms = "fred-md"').data
    np.testing.assert_allclose(coded, [[np.log(2), 1, 16], [np.log(2), 1, 25]])


@pytest.mark.parametrize(
    ("code", "value"),
    [(1, 9), (2, 5), (3, 2), (4, np.log(9)), (5, np.log(9 / 4)), (6, np.log(9 / 16)), (7, -1.75)],
)
def test_codes(read, code, value):
    table = read(FILES + f"[series]\nGS10.transform = {code}").data
    assert table.loc["2020-03", "GS10"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "Did you mean 'model'"),
        ("[model]\nlag = 2", "Did you mean 'lags'"),
        ("[model]\nlags = '2'", "use a whole number"),
        ("[model]\noutliers.grid = ['a']", "list of numbers"),
        ("[series]\nGS100 = {}", "Did you mean 'GS10'"),
        ("[series]\nGS1 = 0.25", "Write it as a table"),
        ("[series]\nGS1.lowr = 0", "Did you mean 'lower'"),
        ("[series]\nGS1.kind = 'binry'", "Did you mean 'binary'"),
        ("[series]\nGS1.kind = 'censored'", "needs lower or upper"),
        ("[series]\nGS1.transform = 'grwth'", "Did you mean 'growth'"),
        ("[series]\nGS1.transform = 'log'", "'GS1' is -2 at 2020-01"),
        ("[series]\nX.formula = 'GS10 - gs1'", "Did you mean 'GS1'"),
        ("[series]\nX.formula = 'GS10 / GS1'", "no finite value at 2020-03"),
        ("[series]\nX.formula = 'GS1.sum()'", "may only hold"),
        ("[series]\nX.episodes = [['2020-05', '2020-01']]", "first period and then its last"),
        ("transforms = 'fred-md'", "none for series 'USREC'"),
        ("end = '2030'", "outside the data"),
        ("start = 2020-01", "not valid TOML"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        read(FILES + text)


def test_the_example_spec_is_the_papers_large_set(publishers, tmp_path):
    sources = ["fredmd_2024-02.csv", "USREC_observation_date.csv", "ebp_csv.csv"]
    for name, source in zip(["fredmd.csv", "USREC.csv", "ebp_csv.csv"], sources, strict=True):
        (tmp_path / name).symlink_to(publishers / source)
    example = Path(__file__).parents[2] / "docs" / "paper.toml"
    (tmp_path / "paper.toml").write_text(example.read_text())
    data = pv.read_spec(tmp_path / "paper.toml").data
    pd.testing.assert_frame_equal(data, pv.datasets.paper("large", publishers))
