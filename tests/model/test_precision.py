"""A value that is at its bound as the user sees it is censored, whatever its type."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model import links
from protovar_jax.model.table_checks import checked_table

# A float32 rounds the first bound up and the second down, so that both would lie inside.
BOUNDS = (0.1, 0.7)
RATE = pd.Series([0.1, 0.3, 0.7, 0.101, 0.5, 0.1, 0.699, 0.2])
AT_BOUND = RATE.isin(BOUNDS)


def censored(column, bounds=BOUNDS):
    model = pv.Model(1, censored={"RATE": bounds})
    return np.less(*links.intervals(model, checked_table(model, column.to_frame("RATE"))))[:, 0]


@pytest.mark.parametrize(
    "column",
    [
        *(RATE.astype(kind) for kind in ("float32", "Float32", "float[pyarrow]", "float16")),
        RATE.astype("float32").astype(float),
        RATE.astype("float32").astype("category"),
        RATE.astype(str).map(Decimal),
        RATE + 5 - 5 + 1 - 1,
        (RATE / 100).astype("float32") * np.float32(100),
    ],
)
def test_any_type_of_column(column):
    np.testing.assert_array_equal(censored(column), AT_BOUND)
    link = links.build(pv.Model(censored={"RATE": BOUNDS}), column.to_frame("RATE"))["RATE"]
    assert column.dtype == np.float16 or links.count_censored(link, column) == 3


def test_any_type_of_bound():
    floor = pd.Series([0.7], [0], "float32")
    for bounds in (np.float32(0.7), floor, floor.astype("Float32"), {0: np.float32(0.7)}):
        np.testing.assert_array_equal(censored(RATE + 0.6, bounds), RATE == 0.1)


def test_values_that_differ_from_the_bound_stay_as_they_are():
    assert not censored(RATE.replace({0.1: 0.1 + 1e-12, 0.7: 0.7 - 1e-12})).any()
    assert not censored(RATE * 1e-20, 0).any()
    np.testing.assert_array_equal(censored(RATE - 0.3 + 0.2, 0), RATE == 0.1)


def test_a_scenario_and_an_ordinal_level_in_float32():
    table = RATE.astype("float32").to_frame("RATE")
    link = links.build(pv.Model(censored={"RATE": BOUNDS}), table)["RATE"]
    assert link.span(*[float(np.float32(0.1))] * 2, 9) == (-np.inf, 0.1)
    model = pv.Model(1, ordinal={"RATE": sorted(set(RATE))})
    np.testing.assert_array_equal(checked_table(model, table)["RATE"], RATE)


def test_a_bound_that_changes_twice_in_a_period():
    monthly = RATE.set_axis(pd.period_range("2020-01", periods=8, freq="M"))
    with pytest.warns(pv.DataWarning, match="twice in 2020-02.*last value holds"):
        found = censored(monthly, {"2020-02-20": 0.3, "2020-02-03": 0.1})
    np.testing.assert_array_equal(found, (RATE <= 0.3) & (RATE.index > 0))
    with pytest.raises(ValueError, match="one value for each date"):
        censored(monthly, pd.Series([0.1, 0.3], ["2020-02", "2020-02"]))
