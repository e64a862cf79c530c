"""Series are brought to one frequency, and lists of changes, events and episodes to periods."""

import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.tables.sparse import warn_of_sparse_series

pytestmark = pytest.mark.filterwarnings("error::protovar_jax.DataWarning")


def dated(start, end, step, name="A"):
    index = pd.date_range(start, end, freq=step, name="date")
    return pd.Series(np.random.default_rng(0).normal(size=len(index)).round(3), index, name=name)


def recorded(series):
    return {str(date): value for date, value in series.dropna().items()}


@pytest.mark.parametrize("how", ["mean", "sum", "last"])
@pytest.mark.parametrize(
    ("step", "frequency"),
    [("D", "M"), ("B", "M"), ("B", "Q"), ("W-FRI", "M"), ("MS", "Q"), ("ME", "Y"), ("QS", "Y")],
)
def test_finer_series_agree_with_pandas(read, step, frequency, how):
    # 2023 ends on a Sunday, so the last working day is not its last day.
    series = dated("2022-01-01", "2023-12-31", step)
    expected = series.groupby(series.index.to_period(frequency)).agg(how)
    table = read(series[::-1].to_csv(), frequency=frequency, aggregate=how)
    pd.testing.assert_series_equal(table["A"], expected)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d"])
def test_daily_dates_in_any_order_of_day_and_month(read, spelling):
    series = dated("2020-01-01", "2020-12-31", "D")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*two digits")
        table = read(series.to_csv(date_format=spelling), frequency="M")
    np.testing.assert_allclose(table["A"], series.resample("MS").mean())


def test_files_of_four_frequencies_are_joined(read):
    daily, weekly = (dated("2020-01-01", "2020-06-30", *x) for x in (("B", "D"), ("W-SAT", "W")))
    monthly = "date,M\n" + "".join(f"2020-0{i},{i}\n" for i in range(1, 7))
    texts = daily.to_csv(), weekly.to_csv(), monthly, "date,Q\n2020-01-01,7\n2020-04-01,8\n"
    table = read(*texts, frequency="M", aggregate={"W": "sum"})
    np.testing.assert_allclose(table["D"], daily.resample("MS").mean())
    np.testing.assert_allclose(table["W"], weekly.resample("MS").sum())
    assert recorded(table["Q"]) == {"2020-03": 7, "2020-06": 8}
    table = read(*texts, frequency="quarterly", aggregate={"M": "sum", "*": "last"})
    assert table[["M", "Q"]].to_dict("list") == {"M": [6, 15], "Q": [7, 8]}
    assert table["D"].iloc[-1] == daily.iloc[-1]


def test_the_mean_of_a_rate_at_its_bound_is_the_bound(read):
    text = (dated("2020-01-01", "2020-12-31", "D") * 0 + 0.1).to_csv()
    assert set(read(text, frequency="M")["A"]) == {0.1}


@pytest.mark.parametrize(
    ("step", "end", "frequency", "last"),
    [
        ("D", "2021-07-30", "M", "2021-06"),
        ("B", "2021-07-29", "M", "2021-06"),
        ("W-FRI", "2021-07-23", "M", "2021-06"),
        ("B", "2021-08-31", "Q", "2021Q2"),
        ("MS", "2021-08-01", "Q", "2021Q2"),
    ],
)
@pytest.mark.parametrize("how", ["mean", "sum", "last"])
def test_an_unfinished_last_period_is_left_out(read, step, end, frequency, last, how):
    with pytest.warns(pv.DataWarning, match="unfinished"):
        table = read(dated("2021-01-01", end, step).to_csv(), frequency=frequency, aggregate=how)
    assert str(table.index[-1]) == last


def test_each_series_has_its_own_end_and_the_user_may_vouch_for_it(read):
    table = dated("2021-01-01", "2021-03-31", "B").to_frame()
    table["B"] = table["A"][:"2021-03-15"]
    with pytest.warns(pv.DataWarning, match="'B' ends on 2021-03-15.*--complete-until '2021-03'"):
        assert list(read(table.to_csv(), frequency="M").count()) == [3, 2]
    kept = read(table.to_csv(), frequency="M", complete_until="2021-03")
    assert kept.loc["2021-03", "B"] == pytest.approx(table.loc["2021-03", "B"].mean())
    with pytest.warns(pv.DataWarning, match="'B' ends on 2021-03-15"):
        assert read(table.to_csv(), frequency="M", complete_until="2021")["B"].count() == 2


def test_month_ends_followed_by_the_day_of_the_download(read):
    text = dated("2021-01-01", "2021-06-30", "BME").to_csv() + "2021-07-09,1\n"
    with pytest.warns(pv.DataWarning, match="may be unfinished"):
        assert len(read(text)) == 7
    with pytest.warns(pv.DataWarning, match="2021-07 is unfinished"):
        assert len(read(text, frequency="M")) == 6


def test_parts_of_periods_at_the_start_and_inside(read):
    late = dated("2021-01-20", "2021-03-31", "D")
    with pytest.warns(pv.DataWarning, match="its sum was left out"):
        assert len(read(late.to_csv(), frequency="M", aggregate="sum")) == 2
    with pytest.warns(pv.DataWarning, match="mean is that of the days from then"):
        assert len(read(late.to_csv(), frequency="M")) == 3
    daily = dated("2021-01-01", "2021-06-30", "D")
    with pytest.warns(pv.DataWarning, match="lacks most of 2021-03"):
        table = read(daily.drop(daily["2021-03-05":"2021-03-31"].index).to_csv(), frequency="M")
    assert list(table["A"].isna()) == [False, False, True, False, False, False]
    monthly = dated("2021-01-01", "2021-12-31", "MS").drop(pd.Timestamp("2021-05-01"))
    with pytest.warns(pv.DataWarning, match="lacks a part of 2021Q2"):
        assert list(read(monthly.to_csv(), frequency="Q")["A"].isna()) == [
            False,
            True,
            False,
            False,
        ]


MIXED = {
    "rows": "date,A\n2023,10\n2024,11\n2024 Q1,20\n2024 Q2,21\n2024 JAN,1\n2024 FEB,2\n2024 MAR,6\n",
    "along": "name,2023,2024,2024Q1,2024Q2,2024M01,2024M02,2024M03\nA,10,11,20,21,1,2,6\n",
    "long": "series,freq,date,value\nA,A,2023,10\nA,A,2024,11\nA,Q,2024-Q1,20\nA,Q,2024-Q2,21\n"
    "A,M,2024-01,1\nA,M,2024-02,2\nA,M,2024-03,6\n",
    "periods": "series_id,year,period,value\nA,2023,M13,10\nA,2024,M13,11\nA,2024,Q01,20\n"
    "A,2024,Q02,21\nA,2024,M01,1\nA,2024,M02,2\nA,2024,M03,6\n",
}


@pytest.mark.parametrize("layout", MIXED)
def test_the_frequency_asked_for_is_picked_from_a_mixed_file(read, layout):
    with pytest.raises(ValueError, match="--frequency 'M'"):
        read(MIXED[layout])
    for frequency, values in {"M": [1, 2, 6], "Q": [20, 21], "Y": [10, 11]}.items():
        assert read(MIXED[layout], frequency=frequency).to_dict("list") == {"A": values}


def test_a_quarterly_series_in_a_monthly_file(read):
    table = pd.DataFrame({"JOBS": np.arange(9.0)}, pd.period_range("2020-01", periods=9, freq="M"))
    text = table.assign(GDP=100 + table["JOBS"][::3]).to_csv()
    with pytest.warns(pv.DataWarning, match="'GDP' is quarterly, in a monthly table"):
        assert recorded(read(text)["GDP"]) == {"2020-01": 100, "2020-04": 103, "2020-07": 106}
    with pytest.warns(pv.DataWarning, match="moved to its period's last row"):
        moved = read(text, frequency="M")
    assert recorded(moved["GDP"]) == {"2020-03": 100, "2020-06": 103, "2020-09": 106}
    pd.testing.assert_frame_equal(read(moved.to_csv(), frequency="M"), moved)
    assert read(text, frequency="Q").to_dict("list") == {"JOBS": [1, 4, 7], "GDP": [100, 103, 106]}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (range(2, 60, 3), "once in 3 rows, from 2000-03 to 2004-12"),
        ([0, 3, 6, 12, 15, 18], "once in 3 rows"),
        (range(11, 60, 12), "once in 12 rows"),
        ([*range(0, 30, 3), *range(30, 60)], "once in 3 rows, from 2000-01 to 2002-07"),
        (range(40, 60), None),
        ([row for row in range(60) if row % 12], None),
        (np.flatnonzero(np.random.default_rng(1).random(60) < 0.3), None),
    ],
)
def test_regular_gaps_are_told_from_others(rows, message):
    table = pd.DataFrame({"A": 1.0, "B": np.nan}, pd.period_range("2000-01", periods=60, freq="M"))
    table.iloc[list(rows), 1] = 1.0
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_sparse_series(table)
    assert [f"'B' has a value only {message}" in str(each.message) for each in caught] == [
        True
    ] * bool(message)


def test_a_sparse_series_is_not_fitted_without_a_word(tmp_path):
    index = pd.period_range("2000-01", periods=60, freq="M", name="date")
    table = pd.DataFrame(np.random.default_rng(0).normal(5, size=(60, 2)), index, ["A", "GDP"])
    table["GDP"] = table["GDP"][2::3]
    # As an error, the warning shows that it comes before any compiling.
    message = "'GDP' has a value only once in 3 rows.*--frequency 'Q'"
    with pytest.raises(pv.DataWarning, match=message):
        pv.fit(pv.Model(lags=1), table)
    with pytest.raises(pv.DataWarning, match=message):
        pv.backtest(pv.Model(lags=1), table, ["2004-06"], horizon=1)

    table.to_csv(tmp_path / "table.csv")
    (tmp_path / "model.toml").write_text(
        "data = { files = 'table.csv', frequency = 'M' }\nseries.GDP.transform = 'growth'"
    )
    with pytest.raises(ValueError, match=r"'growth' needs two in a row.*--frequency 'Q'"):
        pv.read_spec(tmp_path / "model.toml")


CHANGES = "Date Changed,Rate\n2020-09-21,4\n2020-04-16,3\n2020-04-06,2\n2020-01-01,1\n"
MONTHLY = "date,X\n" + "".join(f"2020-{month:02},1\n" for month in range(1, 13))


def test_a_rate_is_held_until_its_next_change(read):
    with pytest.raises(ValueError, match="--hold 'Rate'"):
        read(CHANGES)
    for options in ({}, {"frequency": "M"}):
        with pytest.warns(pv.DataWarning, match="irregular dates.*--hold 'Rate'"):
            read(CHANGES.replace("2020-04-16,3\n", ""), **options)
    april, september = (5 * 1 + 10 * 2 + 15 * 3) / 30, (20 * 3 + 10 * 4) / 30
    means = [1, 1, 1, april, 3, 3, 3, 3, september]
    np.testing.assert_allclose(read(CHANGES, hold="Rate")["Rate"], means)
    assert list(read(CHANGES, hold=True, aggregate="last", frequency="Q")["Rate"]) == [1, 3, 4]
    with pytest.warns(pv.DataWarning, match="held through 2020-12"):
        table = read(CHANGES, MONTHLY, hold=True)
    np.testing.assert_allclose(table["Rate"], [*means, 4, 4, 4])
    assert read(CHANGES, MONTHLY, hold=True, complete_until="2020-11-15")["Rate"].count() == 10


def test_amounts_on_irregular_dates_are_summed(read):
    with pytest.warns(pv.DataWarning, match="sum is 0 in the periods without"):
        table = read(CHANGES, frequency="M", aggregate="sum")
    assert list(table["Rate"]) == [1, 0, 0, 5, 0, 0, 0, 0, 4]
    table = read(CHANGES, frequency="Q", aggregate="sum", complete_until="2021-02")
    assert list(table["Rate"]) == [1, 5, 4, 0]


EVENTS = "id,bank,closed,kind\n" + "".join(
    f"{10001 + i},Bank {i},{date},{kind}\n"
    for i, (date, kind) in enumerate(
        [
            ("4/26/2020", "failure"),
            ("4/26/2020", "aid"),
            ("4/3/2020", "failure"),
            ("1/15/2020", "failure"),
        ]
    )
)


def test_events_are_counted(read):
    with pytest.warns(pv.DataWarning, match="count of 2020-04 may be unfinished"):
        table = read(EVENTS, MONTHLY, events={"N": "0.csv"})
    assert recorded(table["N"]) == {"2020-01": 1, "2020-02": 0, "2020-03": 0, "2020-04": 3}
    options = {"events": "N", "complete_until": "2020-10-15", "frequency": "Q"}
    assert list(read(EVENTS, select={"kind": "failure"}, **options)["N"]) == [1, 2, 0]
    assert list(read("2020-01-05\n2020-01-05\n2020-08-01\n", **options)["N"]) == [2, 0, 1]


TURNS = {
    "pairs": "Peak,Trough\n2020-07,2020-09\n2020-01,2020-03\n",
    "days": "recession_start,recession_end\n2020-01-01,2020-03-01\n2020-07-01,2020-09-01\n",
    "Excel's days": "peak,trough\n43831,43891\n44013,44075\n",
    "announcements first": "announced,turn,kind\n2020-06-08,2020-01,peak\n2020-12-01,2020-03,trough\n"
    "2021-01-04,2020-07,peak\n2021-05-03,2020-09,trough\n",
    "words": "Cycles\nPeak month (quarter),Trough month (quarter),Months\n"
    "January 2020 (2020Q1),March 2020 (2020Q1),2\nJuly 2020 (2020Q3),September 2020 (2020Q3),2\n",
    "rows": "kind,turn,announced\ntrough,2020-09,2021-05-03\npeak,2020-07,2021-01-04\n"
    "trough,2020-03,2020-12-01\npeak,2020-01,2020-06-08\n",
}


@pytest.mark.parametrize("layout", TURNS)
def test_peaks_and_troughs_give_a_binary_series(read, layout):
    with pytest.warns(pv.DataWarning, match="1 from the period after each first date"):
        assert list(read(TURNS[layout])["0"]) == [0, 1, 1, 0, 0, 0, 0, 1, 1]
    for ends, values in {"first": [1, 1, 0], "both": [1, 1, 1]}.items():
        assert list(read(TURNS[layout], episode_ends=ends)["0"]) == [*values, 0, 0, 0, *values]


def test_the_reach_and_the_frequency_of_episodes(read):
    last = {"episode_ends": "last"}
    with pytest.warns(pv.DataWarning, match="stay at 0 after 2020-09, through 2020-12"):
        assert list(read(TURNS["pairs"], MONTHLY, **last)["0"][-4:]) == [1, 0, 0, 0]
    assert read(TURNS["pairs"], MONTHLY, complete_until="2020-10", **last)["0"].count() == 10
    assert list(read(TURNS["pairs"], frequency="Q", **last)["0"]) == [1, 0, 1]
    going_on = read("peak,trough\n2020-01,2020-02\n2020-04,\n", complete_until="2020-06", **last)
    assert list(going_on["0"]) == [0, 1, 0, 0, 1, 1]
    quarters = read("peak,trough\n2020Q1,2020Q2\n", frequency="M", **last)
    assert list(quarters["0"]) == [0, 0, 0, 1, 1, 1]
    crises = "country,start,end\nA,2001,2002\nB,1995,1995\nA,2005,2005\n"
    with pytest.warns(pv.DataWarning, match="1 from the period of each first date"):
        assert list(read(crises, select={"country": "A"})["0"]) == [1, 1, 0, 0, 1]


def test_stretches_that_lie_years_apart_are_episodes_whatever_stands_beside_them(read):
    with pytest.warns(pv.DataWarning, match="read as episodes"):
        table = read("Start,End,Loss\n1980,1981,58.2\n1985,1985,12.6\n")
    assert list(table["0"]) == [1, 1, 0, 0, 0, 1]


def test_values_with_a_start_and_an_end_are_no_episodes(read):
    text = "period_start,period_end,A\n2020-01-01,2020-01-31,1\n2020-02-01,2020-02-29,2\n"
    assert recorded(read(text)["A"]) == {"2020-01": 1, "2020-02": 2}


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        ([MONTHLY], {"frequency": "D"}, "use 'M', 'Q' or 'Y'"),
        ([MONTHLY], {"frequency": "Q", "aggregate": "summ"}, "Did you mean 'sum'"),
        ([MONTHLY], {"frequency": "Q", "aggregate": {"x": "sum"}}, "Did you mean 'X'"),
        ([MONTHLY], {"aggregate": "sum"}, "needs a frequency"),
        ([MONTHLY], {"hold": True}, "No series has irregular dates"),
        ([MONTHLY], {"episode_ends": "both"}, "no file lists episodes"),
        ([MONTHLY], {"complete_until": "soon"}, "is not a date"),
        ([CHANGES], {"hold": "rates"}, "Did you mean 'Rate'"),
        ([CHANGES], {"hold": True, "aggregate": "sum"}, "has no sum"),
        (["date,A\n2020-01-02,1\n2020-01-03,2\n"], {"frequency": "M"}, "no whole monthly period"),
        (["date,A\n2020-01-02,1\n2020-01-02,2\n"], {"frequency": "M"}, "more than one row"),
        ([EVENTS, MONTHLY], {"events": "N"}, "which of the files"),
        ([EVENTS, MONTHLY], {"events": {"N": "2.csv"}}, "Unknown file of events"),
        ([EVENTS], {"events": {"N": 1}}, "write it as"),
        ([EVENTS], {"select": {"kind": []}}, "write it as"),
        (["peak,trough\n2020-05,2020-01\n"], {}, "ends before it starts"),
        (["peak,trough\n2020-01,2020-06\n2020-04,2020-08\n"], {}, "has not ended"),
        (["peak,trough\n2020-01,2020-03\n2020-05,2020-13\n"], {}, "'2020-13' is not a date"),
        (["country,start,end\nA,2001,2002\nB,1995,1996\n"], {}, "--select 'country=A'"),
        (["turn,kind\n2020-01,peak\n2020-03,peak\n2020-05,trough\n"], {}, "and another at 2020-03"),
    ],
)
def test_refusals(read, texts, options, message):
    with pytest.raises(ValueError, match=message):
        read(*texts, **options)


def test_real_lists_and_daily_rates(publishers):
    if not (publishers / "publishers").is_dir():
        pytest.skip("needs the downloads of statistical offices")
    warnings.simplefilter("ignore", pv.DataWarning)
    turns, usrec = publishers / "nber_announcements.csv", publishers / "USREC_DATE.csv"
    table = pv.read_table(turns, usrec).loc["1980-01":]
    np.testing.assert_array_equal(table["nber_announcements"], table["USREC"])

    banks = pd.read_csv(path := publishers / "fdic_failures.csv", parse_dates=["FAILDATE"])
    with pytest.raises(ValueError, match="--events"):
        pv.read_table(path, frequency="M")
    failures = banks[banks["RESTYPE"] == "FAILURE"].resample("MS", on="FAILDATE").size()
    counts = pv.read_table(path, events="N", select={"RESTYPE": "FAILURE"})
    np.testing.assert_array_equal(counts["N"], failures)

    daily = pd.read_csv(
        path := publishers / "publishers/ECBDFR_daily.csv", index_col=0, parse_dates=True
    )
    table = pv.read_table(path, publishers / "GDPC1.csv", frequency="M")
    np.testing.assert_allclose(table[["ECBDFR"]].dropna(), daily.resample("MS").mean()[:-1])
    assert table.loc["2026-03", "GDPC1"] == 24180.419
