import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv


def read(tmp_path, *texts):
    for i, text in enumerate(texts):
        (tmp_path / f"{i}.csv").write_text(text, encoding="utf-8")
    return pv.read_table(*(tmp_path / f"{i}.csv" for i in range(len(texts))))


def test_files_are_joined_by_date(tmp_path):
    fred = "\ufeffobservation_date,A\n2020-03-01,3\n2020-02-01,.\n2020-01-01,1\n"
    fred_md = "sasdate,B\nTransform:,5\n2/1/2020,2\n5/1/2020,5\n3/1/2020,3\n,\n"
    index = pd.period_range("2020-01", "2020-05", freq="M", name="date")
    expected = pd.DataFrame(
        {"A": [1, np.nan, 3, np.nan, np.nan], "B": [np.nan, 2, 3, np.nan, 5]}, index
    )
    pd.testing.assert_frame_equal(read(tmp_path, fred, fred_md), expected)


@pytest.mark.parametrize(
    ("first", "second", "period"),
    [
        ("2020 Q1", "2020 Q2", "2020Q1"),
        ("3/1/2020", "6/1/2020", "2020Q1"),
        ("2020", "2021", "2020"),
        ("JAN2020", "FEB2020", "2020-01"),
    ],
)
def test_frequencies(tmp_path, first, second, period):
    assert read(tmp_path, f"date,A\n{first},1\n{second},2\n").index[0] == pd.Period(period)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["date,A\n2020-01,1\n2020-02,high\n"], "'A' has 'high' at 2020-02"),
        (["date,A\n2020-01,1\nsoon,2\n"], "'soon' in the first column"),
        (["date,A\n1/1/2020,1\n1/2/2020,2\n"], "more than one row for 2020-01"),
        (["date,A,A\n2020-01,1,1\n2020-02,2,2\n"], "repeated column name 'A'"),
        (["202001,1\n202002,2\n202003,2\n"], "Add a header"),
        (["date;A\n2020-01;1\n2020-02;2\n"], "separated by commas"),
        (["date,A\n2020-01,1\n2020-02,2\n", "date,B\n2020,1\n2021,2\n"], "one frequency"),
        (["date,A\n2020-01,1\n2020-02,2\n"] * 2, "Series 'A' is in"),
    ],
)
def test_bad_files(tmp_path, texts, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, *texts)
