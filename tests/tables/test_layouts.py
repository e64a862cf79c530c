"""Files in which a part could be lost or misplaced without a word."""

import warnings

import pandas as pd
import pytest

import protovar_jax as pv

pytestmark = pytest.mark.filterwarnings("error::protovar_jax.DataWarning")
STATED = {"episode_ends": "both", "complete_until": "2004-12"}
LISTS = "2001-02,2001-03,,2001-02,2001-04\n2003-01,2003-02,,,\n"


def ones(series):
    return list(map(str, series.index[series == 1]))


def test_lists_side_by_side_are_a_series_each(read):
    table = read("Old,,,New,\nPeak,Trough,,Peak,Trough\n" + LISTS, **STATED)
    assert ones(table["Old"]) == ["2001-02", "2001-03", "2003-01", "2003-02"]
    assert ones(table["New"]) == ["2001-02", "2001-03", "2001-04"]
    with pytest.warns(pv.DataWarning, match="2 lists have no titles"):
        untitled = read("Dates,,,,\nPeak,Trough,,Peak,Trough\n" + LISTS, **STATED)
    pd.testing.assert_frame_equal(untitled, table.set_axis(["0_1", "0_2"], axis=1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("US peak,US trough,,UK peak,UK trough\n" + LISTS, "'UK peak', 'UK trough' left out"),
        ("Peak,Trough\n2001-02,2001-03\nUK,\nPeak,Trough\n2003-01,2003-02", "come again"),
    ],
)
def test_what_may_be_a_second_list_is_named(read, text, message):
    with pytest.warns(pv.DataWarning, match=message):
        assert read(text, **STATED).sum().tolist() == [4]


@pytest.mark.parametrize(
    ("header", "first"), [("start,end", "2001-02"), ("recession_start,recession_end", "2001-03")]
)
def test_the_headings_decide_where_an_episode_begins(read, header, first):
    with pytest.warns(pv.DataWarning, match="read as episodes"):
        assert ones(read(f"{header}\n2001-02,2001-04")["0"])[0] == first


def test_a_stacked_word_stays_in_its_column_and_a_merged_one_spreads(read):
    values = "2020-01,1,2,3,4\n2020-02,5,6,7,8"
    stacked = ",,Gross,,Net\n,,Fixed,Long,Fixed\ndate,Jobs,Capital,Rate,Capital\n"
    assert list(read(stacked + values)) == ["Jobs", "Gross Capital", "Rate", "Net Capital"]
    merged = ",AT,,DE,\ndate,GDP,CPI,GDP,{}\n" + values
    assert list(read(merged.format("CPI"))) == ["AT GDP", "AT CPI", "DE GDP", "DE CPI"]
    with pytest.warns(pv.DataWarning, match="'AT CPI' and not 'CPI'"):
        assert list(read(merged.format("Pay"))) == ["AT GDP", "AT CPI", "DE GDP", "DE Pay"]


def test_a_calendar_year_and_its_months_beside_their_code(read):
    text = "Time code,Calendar year,Month,X\n,,,2020=100\n2020001212,2020,12,5\n2021000101,2021,1,6"
    months = pd.period_range("2020-12", "2021-01", freq="M", name="date")
    pd.testing.assert_frame_equal(read(text), pd.DataFrame({"X": [5.0, 6.0]}, months))


@pytest.mark.parametrize("beside", ["", ",,,\n"], ids=["in the first row", "in a row of its own"])
def test_an_outer_label_holds_until_the_next(read, beside):
    text = f"Item,Kind,2020-01,2020-02\nJobs{beside},Raw,1,2\n,Trend,3,4\n"
    text += f"Pay{beside},Raw,5,6\n,Trend,7,8"
    expected = {"Jobs Raw": 1, "Jobs Trend": 3, "Pay Raw": 5, "Pay Trend": 7}
    assert read(text).iloc[0].to_dict() == expected
    assert read(text, select={"Item": "Pay"}).iloc[0].tolist() == [5, 7]


@pytest.mark.parametrize("typed", ["2201-01", "2031-01", "1921-01"])
def test_a_lone_date_is_named(read, typed):
    rows = [f"{month},1" for month in pd.period_range("1990-01", "2020-12", freq="M")]
    with pytest.warns(pv.DataWarning, match=f"The date {typed} lies .* years from the nearest"):
        read("\n".join(["date,a", *rows, f"{typed},2"]))


def test_a_long_gap_in_a_list_is_usual_unless_it_outlasts_the_list(read):
    changes = [
        f"{month}-15,{i}" for i, month in enumerate(pd.period_range("2000", "2009-03", freq="M"))
    ]
    options = {"hold": "Rate", "frequency": "M"}
    read("\n".join(["date,Rate", *changes, "2016-08-04,0"]), **options)
    with pytest.warns(pv.DataWarning, match="The date 2061-08-04 lies 52 years"):
        read("\n".join(["date,Rate", *changes, "2061-08-04,0"]), **options)


@pytest.mark.parametrize("name", ["ÅÄ", "Île", "€ rate"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_the_smallest_files_are_decoded_without_statistics(read, name, encoding):
    with warnings.catch_warnings(action="ignore"):
        assert list(read(f"date,{name}\n2020,1\n2021,2\n".encode(encoding))) == [name]
