"""The same exercise, however its table, its dates and its names are held."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import protovar_jax as pv
from tests.support import MODEL, simulated_table

TABLE = simulated_table()[0]
CALENDAR = pv.Calendar(announcements={"REC": [("peak", "2009-06", "2010-03-20")]})


def scores(data, model=MODEL, calendar=CALENDAR, series="JOBS"):
    result = pv.rival(model, data, "2010-01:2010-06", 3, calendar=calendar)
    return result.summary("2010-03", series=series).drop(columns="series"), result


def arrow(dates):
    return pa.table({"when": dates} | {name: TABLE[name].to_numpy() for name in TABLE})


@pytest.mark.parametrize(
    "data",
    [
        TABLE.set_axis(TABLE.index.to_timestamp().as_unit("s")),
        TABLE.set_axis(TABLE.index.to_timestamp(how="end").normalize().tz_localize("Asia/Tokyo")),
        arrow(TABLE.index.to_timestamp().date),
        arrow(list(TABLE.index.astype(str))),
        pa.Table.from_pandas(TABLE),
    ],
    ids=["seconds", "zoned month ends", "Arrow dates", "Arrow text", "Arrow from pandas"],
)
def test_any_table_gives_the_same_scores_and_hears_the_same_announcements(data):
    (table, result), (expected, reference) = scores(data), scores(TABLE)
    pd.testing.assert_frame_equal(table, expected)
    np.testing.assert_array_equal(result.probability("REC"), reference.probability("REC"))


@pytest.mark.parametrize("kind", ["Date", "Datetime"])
def test_a_polars_table_with_nulls_gives_the_same_scores(kind):
    polars = pytest.importorskip("polars")
    columns = {name: TABLE[name].to_numpy() for name in TABLE}
    dates = polars.Series(list(TABLE.index.to_timestamp().date)).cast(getattr(polars, kind))
    data = polars.DataFrame(columns | {"when": dates}, nan_to_null=True)
    data = data.cast({"REC": polars.Boolean})
    pd.testing.assert_frame_equal(scores(data)[0], scores(TABLE)[0])
    with pytest.raises(TypeError, match=r"polars.LazyFrame cannot be read.*collect\(\)"):
        scores(data.lazy())


def test_one_integer_serves_as_a_list_of_names():
    data, model = TABLE.set_axis([3, 0, 2, 1], axis=1), pv.Model(2, [0], exogenous=[1])
    table, _ = scores(data.fillna({1: 0}), model, pv.Calendar(known_ahead=1), series=0)
    pd.testing.assert_frame_equal(table, scores(TABLE, MODEL, None, ["REC"])[0])


def test_what_is_no_table_is_named():
    lazy = type("LazyFrame", (), {"__module__": "polars.lazyframe", "collect": None})()
    with pytest.raises(TypeError, match=r"polars.LazyFrame cannot be read.*collect\(\)"):
        scores(lazy)
    days = TABLE.index.to_timestamp().date
    with pytest.raises(ValueError, match="dates in the columns when, released"):
        scores(arrow(days).append_column("released", [days]))


def test_two_vintages_of_one_origin_are_refused():
    with pytest.raises(ValueError, match="two tables for the origin 2010-01"):
        pv.rival(MODEL, TABLE, "2010-01", vintages={"2010-01-05": TABLE, "2010-01-20": TABLE})


@pytest.mark.parametrize("how", ["start", "end"])
def test_vintages_may_hold_their_dates_in_another_type(how):
    def predicted(vintages):
        result = pv.rival(MODEL, TABLE[12:], "2010", 2, vintages=vintages)
        return result.prediction("JOBS")

    revised = TABLE.assign(JOBS=TABLE["JOBS"] + 1)
    expected = predicted(lambda origin: revised[:origin])
    np.testing.assert_allclose(expected[1], revised["JOBS"]["2010"])
    stamped = predicted(lambda origin: revised[:origin].to_timestamp(how=how))
    pd.testing.assert_frame_equal(stamped, expected)


def test_vintages_of_another_frequency_are_refused():
    months, quarters = TABLE.to_timestamp(), TABLE.to_timestamp()[::3]
    for data, vintage in ((quarters, months), (months, quarters)):
        with pytest.raises(ValueError, match=r"vintage of 2010-01-01 .* not one for each period"):
            pv.rival(MODEL, data, "2010-01", vintages={"2010-01": vintage[:"2010-01"]})
    with pytest.raises(ValueError, match="only one has dates"):
        pv.rival(MODEL, TABLE, "2010-01", vintages=lambda _: TABLE.reset_index(drop=True))


def test_a_benchmark_is_compared_period_by_period():
    ours, noisy = pv.rival(MODEL, TABLE[:150], "2009:2010", 2), TABLE.assign(JOBS=TABLE["GROWTH"])

    def against(data, vintage):
        benchmark = pv.rival(MODEL, data, "2010:2012", 2, vintages=lambda origin: vintage[:origin])
        return ours.compare(benchmark, "JOBS")

    expected = against(TABLE, noisy)
    assert expected.loc[1, "targets"] == 12
    stamped = against(TABLE[9:].to_timestamp(how="end"), noisy.to_timestamp(how="end"))
    pd.testing.assert_frame_equal(stamped, expected)
    with pytest.raises(ValueError, match=r"benchmark .* not one for each period"):
        ours.compare(pv.rival(MODEL, TABLE.to_timestamp()[::3], "2010", 2), "JOBS")
    with pytest.raises(ValueError, match="end=2009 lies before start=2010"):
        ours.crps("JOBS", "2010", "2009")
