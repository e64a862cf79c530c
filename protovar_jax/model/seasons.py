"""The seasons of a table's rows, and a first guess at a series' seasonal pattern."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from protovar_jax.dates.frequencies import calendar_periods
from protovar_jax.model.model import Model

_PER_YEAR = {"M": 12, "Q": 4}
_NAMES = {
    12: ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    4: ("Q1", "Q2", "Q3", "Q4"),
}
# With a single value, a season's effect and that period's shock cannot be told apart.
_FEWEST_VALUES = 2


def count_seasons(index: pd.Index) -> int:
    """Twelve for months and four for quarters. Any other table has none."""
    periods = calendar_periods(index)
    return 0 if periods is None else _PER_YEAR.get(periods.freqstr[0], 0)


def first_season(index: pd.Index) -> int:
    """The month or the quarter of the first row, counted from zero."""
    periods = calendar_periods(index)
    assert periods is not None
    return int(periods[0].month if count_seasons(index) == 12 else periods[0].quarter) - 1


def seasons_of(index: pd.Index, ahead: int = 0) -> Int[np.ndarray, " periods"]:
    """The same for every row, and for so many after the last."""
    return (first_season(index) + np.arange(len(index) + ahead)) % count_seasons(index)


def season_names(index: pd.Index) -> list[str]:
    return list(_NAMES[count_seasons(index)])


def seasonal_series(model: Model, table: pd.DataFrame) -> list[str]:
    """In the order of the table, which is that of the patterns."""
    return [name for name in table if name in model.seasonal]


def rough_pattern(recorded: pd.Series) -> Float[np.ndarray, " seasons"]:
    """By least squares around a linear trend, from the season of the first row on."""
    rows, count = np.flatnonzero(recorded.notna()), count_seasons(recorded.index)
    design = np.c_[np.eye(count)[rows % count], rows / len(recorded)]
    means = np.linalg.lstsq(design, recorded.to_numpy(float)[rows])[0][:count]
    return means - means.mean()


def roughly_adjusted(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """The table without those patterns, so that no scale of a prior depends on their size."""
    adjusted = table.copy() if model.seasonal else table
    for name in seasonal_series(model, table):
        adjusted[name] -= np.resize(rough_pattern(table[name]), len(table))
    return adjusted


def check_frequency(model: Model, index: pd.Index) -> None:
    if model.seasonal and not count_seasons(index):
        raise ValueError(
            f"Series {model.seasonal[0]!r} is declared seasonal, and the table's rows are not dated "
            "months or quarters. Give it such an index, or use an adjusted version of the series."
        )


def check_window(model: Model, index: pd.Index, window: int) -> None:
    if model.seasonal and window < (least := _FEWEST_VALUES * count_seasons(index)):
        raise ValueError(
            f"window={window} is too short for the pattern of {model.seasonal[0]!r}, which needs "
            f"{_FEWEST_VALUES} values in every season. Use more than {least} rows."
        )


def check_seasons(model: Model, table: pd.DataFrame) -> None:
    """Check that the table says enough about every pattern, and about what is left without it."""
    for name in seasonal_series(model, table):
        names, recorded = season_names(table.index), table[name]
        counts = np.bincount(seasons_of(table.index)[recorded.notna()], minlength=len(names))
        if (least := int(counts.min())) < _FEWEST_VALUES:
            raise ValueError(
                f"Seasonal series {name!r} has {('no', 'only one')[least]} value for "
                f"{names[counts.argmin()]}, and its pattern needs at least {_FEWEST_VALUES} in every "
                "season. Use a longer sample, or an adjusted version of the series."
            )
        if roughly_adjusted(model, table[[name]])[name].std() <= 1e-10 * recorded.std():
            raise ValueError(
                f"Seasonal series {name!r} is the same every year, so nothing is left to explain. "
                "Drop it, and name the series that have seasons in seasonal=[...]."
            )
