import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv


def test_bundled_sets():
    assert [
        pv.datasets.us_macro(size).shape[1] for size in ("core", "small", "medium", "large")
    ] == [7, 12, 14, 22]
    data = pv.datasets.us_macro("core")
    assert list(data) == [
        "NBERREC",
        "FEDFUNDS",
        "TS10G1",
        "PAYEMS",
        "INDPRO",
        "CMRMTSPLx",
        "W875RX1",
    ]
    assert (str(data.index[0]), str(data.index[-1])) == ("1959-02", "2026-07")
    assert list(data["NBERREC"].isna()) == [False] * (len(data) - 12) + [True] * 12
    assert list(data.loc["2020-02":"2020-05", "NBERREC"]) == [0, 1, 1, 0]
    assert data.loc["2020-04", "PAYEMS"] == pytest.approx(-14.6, abs=0.2)


def test_the_papers_sets(publishers):
    sets = [pv.datasets.paper(size, publishers) for size in ("core", "small", "medium", "large")]
    assert [data.shape for data in sets] == [(779, 7), (779, 12), (779, 17), (779, 25)]
    large, raw = sets[-1], pd.read_csv(publishers / "fredmd_2024-02.csv", skiprows=[1])
    assert large.isna().sum().sum() == large.loc[:"1972-12", "EBP"].isna().sum() == 167
    np.testing.assert_allclose(large["SP500"], 100 * np.log(raw["S&P 500"]).diff()[1:780])
    np.testing.assert_allclose(large["HOUST"], np.log(raw["HOUST"])[1:780])
    bundled = pv.datasets.us_macro("small", end="2023-12")
    pd.testing.assert_frame_equal(bundled.iloc[:, :8], sets[1].iloc[:, :8], atol=0.011)


def test_later_and_earlier_vintages(publishers):
    assert str(pv.datasets.paper("large", publishers, "2024-12").dropna().index[-1]) == "2024-12"
    assert np.isnan(
        pv.datasets.paper("core", publishers, None, vintage="2020-01")["CMRMTSPLx"].iloc[-1]
    )


def test_errors(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'small'"):
        pv.datasets.us_macro("smal")
    with pytest.raises(ValueError, match="from 1959-02 to 2026-07"):
        pv.datasets.us_macro(end="2030-01")
    with pytest.raises(FileNotFoundError, match="no FRED-MD file"):
        pv.datasets.paper("core", tmp_path)
