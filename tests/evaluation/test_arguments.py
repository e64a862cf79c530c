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
