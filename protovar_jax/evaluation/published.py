"""Other people's forecasts, laid on the origins and horizons of an exercise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.evaluation.origins import Design

_PLACES = ("origin", "target", "horizon")
_LAYOUTS = (
    "Give a DataFrame with a row for each origin and a column for each horizon, or one with a column "
    "'mean' and two of 'origin', 'target' and 'horizon'."
)


def laid_out(
    design: Design, published: Mapping[Any, pd.DataFrame]
) -> Float[np.ndarray, "origins horizons series"]:
    """NaN where nothing was published. Forecasts for other origins or horizons are passed over."""
    if not isinstance(published, Mapping):
        raise TypeError("published must name each table's series, as in {'NBERREC': table}.")
    means = np.full((len(design.rows), len(design.horizons), design.outcomes.shape[1]), np.nan)
    for name, table in published.items():
        column = series_position(name, list(design.outcomes))
        found = _forecasts(Timeline(design.data.index), str(name), table)
        if str(name) in design.model.binary and not found.between(0, 1).all():
            raise ValueError(
                f"{name!r} is binary, so its forecasts are probabilities, and one is "
                f"{found[~found.between(0, 1)].iloc[0]:g}. If they are in percent, divide by 100."
            )
        wanted = pd.MultiIndex.from_product([design.rows, design.horizons])
        means[..., column] = found.reindex(wanted).to_numpy().reshape(means.shape[:2])
        if np.isnan(means[..., column]).all():
            raise ValueError(
                f"No published forecast of {name!r} has one of these origins and horizons. A horizon "
                "counts rows of the data from the origin, the last period that the forecaster knew."
            )
    return means


def _forecasts(timeline: Timeline, name: str, table: pd.DataFrame) -> pd.Series:
    """By the origin's row and the horizon."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The forecasts of {name!r} are a {type(table).__name__}. {_LAYOUTS}")
    if "mean" not in table:
        table = table.rename_axis(index="origin", columns="horizon").stack().rename("mean")
        table = table.reset_index()
    numbers = table.filter(["horizon", "mean"]).apply(pd.to_numeric, errors="coerce")
    whole = "horizon" not in table or (numbers["horizon"] % 1 == 0).all()
    if len(table.columns.intersection(_PLACES)) < 2 or not whole:
        raise ValueError(f"The forecasts of {name!r} have the columns {list(table)}. {_LAYOUTS}")
    if (strange := table["mean"][table["mean"].notna() & ~np.isfinite(numbers["mean"])]).size:
        raise ValueError(f"A forecast of {name!r} is {strange.iloc[0]!r}. Use numbers, or NaN.")

    table = table.assign(**numbers).dropna(subset="mean")
    rows = {
        place: table[place].map(lambda date, place=place: _row(timeline, name, place, date))
        for place in ("origin", "target")
        if place in table
    }
    origin = rows["origin"] if "origin" in rows else rows["target"] - table["horizon"]
    horizon = rows["target"] - origin if "target" in rows else table["horizon"]
    if "horizon" in table and (horizon != table["horizon"]).any():
        raise ValueError(
            f"The horizons of {name!r} are not the rows from its origins to its targets."
        )
    found = table["mean"].set_axis(pd.MultiIndex.from_arrays([origin, horizon]))
    for row, step in found.index[found.index.duplicated()]:
        raise ValueError(
            f"{name!r} has two forecasts from {timeline.label(row)} at horizon {step}. Keep one."
        )
    return found


def _row(timeline: Timeline, name: str, place: str, date: Any) -> int:
    rows = timeline.overlap(date)
    if len(rows) > 1 and place == "origin":
        raise ValueError(
            f"A forecast of {name!r} has the origin {label(date)}, which spans {len(rows)} rows of the "
            "data. Date it by the last of them that the forecaster knew."
        )
    return rows.stop - 1
