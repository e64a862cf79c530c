import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import protovar_jax as pv
from protovar_jax.dates.frequencies import extended, regular_index
from protovar_jax.dates.matching import match_dates, values_by_row
from protovar_jax.dates.timeline import Timeline
from tests.dates.indexes import INDEXES

QUARTERS = Timeline(pd.period_range("2015Q1", "2021Q4", freq="Q"))
FUTURE = range(28, 32)


@pytest.mark.parametrize("kind", INDEXES)
def test_every_date_of_any_index_finds_its_own_row(kind):
    longer = INDEXES[kind](170)
    timeline = Timeline(regular_index(longer[:160]))
    assert list(extended(timeline.index, 10)) == list(longer)
    for row, date in enumerate(longer):
        assert timeline.rows(date) == timeline.rows(timeline.label(row)) == range(row, row + 1)


@pytest.mark.parametrize(
    ("kind", "date", "rows"),
    [
        ("seconds", "2011", range(12, 24)),
        ("seconds", "2010-03 : 2010Q2", range(2, 6)),
        ("seconds", np.datetime64("2011"), range(12, 24)),
        ("milliseconds", datetime.date(1980, 4, 1), [1]),
        ("months", pa.scalar(datetime.date(2010, 2, 9)), [1]),
        ("mid-month", "2010-02-01", [1]),
        ("pairs of months", "2010-04", [1]),
        ("fiscal quarters", "1980Q2", [1]),
        ("fiscal quarters", "1979-08", [1]),
        ("four weeks", "2010-01", [0, 1]),
        ("closing times", pd.Timestamp("2022-01-04"), [1]),
        ("holidays", "2022-01-15:2022-01-23", range(10, 14)),
        ("dateutil's zone", pd.Timestamp("2010-01-31 23:00", tz="UTC"), [1]),
        ("dateutil's offset", pd.Timestamp("2010-02-01", tz="UTC"), [1]),
        ("a clock that goes back", "2021-10-31", range(72, 97)),
    ],
)
def test_the_rows_of_a_date(kind, date, rows):
    assert list(Timeline(INDEXES[kind](160)).rows(date)) == list(rows)


@pytest.mark.parametrize(
    ("date", "message"),
    [
        ("2022-01-17", "between the rows 2022-01-14 and 2022-01-18"),
        ("2021-06:2022-02", "2021-06 is outside the sample"),
        ("2022-03:2022-02", "run backwards"),
        (2022.5, "not a date"),
    ],
)
def test_dates_that_mean_no_row(date, message):
    with pytest.raises(ValueError, match=message):
        Timeline(INDEXES["holidays"](160)).rows(date)


def test_the_future_goes_on_where_nanoseconds_end():
    index = pd.date_range("2250", periods=12, freq="YS", unit="ns")
    assert list(extended(index, 3).year[-3:]) == [2262, 2263, 2264]


def test_date_objects_and_arrow_timestamps_are_dates():
    months = pd.date_range("2020-01", periods=4, freq="MS")
    for index in (pd.Index(months.date), months.astype("timestamp[ms][pyarrow]")):
        assert extended(regular_index(index), 1)[-1] == pd.Timestamp("2020-05-01")


@pytest.mark.parametrize("held", [object, "category"])
@pytest.mark.parametrize("kind", ["months", "seconds"])
def test_dates_held_as_objects_or_categories_are_dates(kind, held):
    index = regular_index(INDEXES[kind](5).astype(held))
    assert list(extended(index, 2)) == list(INDEXES[kind](7))


def test_years_of_any_type_are_whole_numbers():
    for index in (pd.Index([253, 254, 255], kind) for kind in ("uint8", "float32", "Float64")):
        assert list(extended(regular_index(index), 1)) == [253, 254, 255, 256]
    with pytest.raises(ValueError, match="not dates"):
        regular_index(pd.Index([2000, 2000.25, 2000.5]))
    with pytest.raises(ValueError, match="nanoseconds apart"):
        regular_index(pd.to_datetime([2000, 2001, 2002], unit="ns"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (2, [2, 2, 2, 2]),
        (np.array([1, 2]), [1, 2, np.nan, np.nan]),
        ({"2022": 3, "2021": 9, "2023Q1": 9}, [3, 3, 3, 3]),
        ({"2022-03": 1, "2022Q3:2023Q2": 2, "2022Q2": None}, [1, np.nan, 2, 2]),
        ({"2022-01": 1, "2022-02": 1, "2021-01": 8, "2021-02": 9}, [1, np.nan, np.nan, np.nan]),
        (pd.Series(range(4), pd.date_range("2022", periods=4, freq="QE", tz="UTC")), range(4)),
        (xr.DataArray([1, 2], {"time": ["2022Q2", "2022Q4"]}), [np.nan, 1, np.nan, 2]),
        (pd.Series([4, 3, None, 1], dtype="Int64"), [4, 3, np.nan, 1]),
    ],
)
def test_values_meet_their_periods(given, expected):
    np.testing.assert_array_equal(values_by_row(QUARTERS, given, "OIL", FUTURE), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"2022-04": 9, "2022-06": 0}, "two values for OIL in 2022Q2: 9.0 at 2022-04, and 0.0 at"),
        (pd.Series([1, 2], ["2022Q1", "2022Q1"]), "two values for OIL in 2022Q1"),
        ([1, 2, 3, 4, 5], "5 values for OIL, and 4 periods in 2022Q1 to 2022Q4"),
        (pd.Series([1, 2]), "2 values for OIL have no dates"),
        ([[1, 2], [3, 4]], "Give OIL as a number"),
        ({"2022Q1": "high"}, "Give OIL as a number"),
        ({"2022Q1": np.inf}, "At 2022Q1, OIL is inf"),
    ],
)
def test_values_that_would_be_lost_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        values_by_row(QUARTERS, given, "OIL", FUTURE)


def test_a_shorter_date_is_an_open_exception_to_a_longer_one():
    with pytest.warns(pv.DataWarning, match="In 2022Q2 it is taken to be 1"):
        values = values_by_row(QUARTERS, {"2022Q2": 1, "2022": 0}, "OIL", FUTURE)
    assert list(values) == [0, 1, 0, 0]
    with pytest.raises(ValueError, match="one value for 4 periods"):
        values_by_row(QUARTERS, {"2022": 0}, "OIL", FUTURE, spread=False)


def test_a_value_between_two_rows_is_not_dropped():
    with pytest.raises(ValueError, match="2022-01-08 falls between"):
        values_by_row(Timeline(INDEXES["holidays"](160)), {"2022-01-08": 1}, "news", range(160))


def test_ranges_and_levels_are_matched_like_numbers():
    matched = match_dates(
        QUARTERS, {"1990": "low", "2022-01": (1, None), "2022-02": (1, None)}, "X"
    )
    assert [(list(each.rows), each.value) for each in matched] == [([], "low"), ([28], (1, None))]
