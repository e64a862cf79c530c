"""A model's links for a table, and the table as the sampler sees it."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from protovar_jax.gibbs.indexing import own_innovation_scale
from protovar_jax.model import seasons, ties
from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.kinds.base import Link
from protovar_jax.model.kinds.binary import Binary
from protovar_jax.model.kinds.censored import Censored
from protovar_jax.model.kinds.counts import COUNTS
from protovar_jax.model.kinds.ordinal import Ordinal, find_levels
from protovar_jax.model.model import Model, probit_series

Links = dict[str, Link]
Cells = Float[np.ndarray, "periods series"]


def build(model: Model, table: pd.DataFrame, cuts: np.ndarray | None = None) -> Links:
    """One for each series but the exogenous ones. ``cuts`` holds all free cut points, in order."""
    links = {name: _link(model, table, name) for name in table if name not in model.exogenous}
    for name, link in links.items():
        if cuts is not None and isinstance(link, Ordinal):
            own, cuts = np.split(cuts, [len(link.levels) - 2], axis=-1)
            links[name] = link.given(own)
    return links


def _link(model: Model, table: pd.DataFrame, name: str) -> Link:
    if name in model.binary:
        return Binary(name)
    if name in model.censored:
        return Censored.build(name, model.censored[name], table.index)
    if name in model.count:
        return COUNTS[model.count[name]](name)
    if name in model.ordinal:
        return Ordinal.build(name, model.ordinal[name] or find_levels(name, table[name]))
    return Link(name)


def aggregations(model: Model, table: pd.DataFrame) -> dict[str, Aggregation]:
    """One for each aggregated series."""
    return {
        name: Aggregation.build(name, model.aggregated[name], table[name])
        for name in table
        if name in model.aggregated
    }


def summed(model: Model, table: pd.DataFrame) -> dict[str, Aggregation]:
    """The aggregated series that are not discrete, whose recorded values are sums of latent ones."""
    discrete = (*probit_series(model), *model.count)
    return {name: each for name, each in aggregations(model, table).items() if name not in discrete}


def describe(model: Model, table: pd.DataFrame) -> dict[str, str]:
    """The kind of every series in words."""
    kinds = {name: link.describe() for name, link in build(model, table).items()}
    kinds |= dict.fromkeys(seasons.seasonal_series(model, table), "seasonal")
    for name, aggregation in aggregations(model, table).items():
        kinds[name] = f"{kinds[name]}, {aggregation.describe()}".removeprefix("continuous, ")
    return kinds | dict.fromkeys(model.exogenous, "exogenous")


def at_own_frequency(model: Model, table: pd.DataFrame) -> dict[str, pd.Series]:
    """Every series, and a summed one without the rows in which it is never recorded."""
    coarse = {name: each.coarse(table[name]) for name, each in summed(model, table).items()}
    return {str(name): column for name, column in table.items()} | coarse


def columns(model: Model, table: pd.DataFrame, cuts: np.ndarray | None = None) -> list[ties.Column]:
    """Each series as intervals and ties. Without ``cuts``, their numbers stand in."""
    coarse, found = aggregations(model, table), []
    for name, link in build(model, table, cuts).items():
        pair = np.array(link.interval(table[name].to_numpy(), np.arange(len(table))))
        column = ties.Column(*(link.place(pair) if isinstance(link, Ordinal) else pair))
        if name in coarse:
            column = ties.aggregated_column(column, coarse[name], link.discrete)
        elif name in model.measured and link.kind == "continuous":
            column = ties.column_with_gaps(column, name, model.measured[name], table[name])
        found.append(column)
    return found


def tied_cells(model: Model, table: pd.DataFrame) -> Bool[np.ndarray, "periods series"]:
    """Those that are unknown, although ``intervals`` gives them as points."""
    return np.stack([column.tied for column in columns(model, table)], axis=-1)


def free_cells(model: Model, table: pd.DataFrame) -> Bool[np.ndarray, "periods series"]:
    """Those that have neither a wall nor a tie."""
    lower, upper = intervals(model, table)
    return np.isinf(lower) & np.isinf(upper)


def intervals(
    model: Model, table: pd.DataFrame, cuts: np.ndarray | None = None
) -> tuple[Cells, Cells]:
    """Each cell as an interval for its latent value. Tied cells are points that meet their ties."""
    lower, upper = np.stack([column[:2] for column in columns(model, table, cuts)], axis=-1)
    return lower, upper


def standardisation(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """The location and the scale of each latent series."""
    sizes = {name: each.weights.sum() for name, each in aggregations(model, table).items()}
    adjusted = seasons.roughly_adjusted(model, table)
    pairs = [
        np.divide(link.standardisation(adjusted[name]), sizes.get(name, 1))
        for name, link in build(model, table).items()
    ]
    location, scale = np.array(pairs, float).T
    return location, scale


def exogenous_standardisation(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, " exogenous"], Float[np.ndarray, " exogenous"]]:
    """The mean and the range. A standard deviation would blow up a dummy that is rarely one."""
    values = table[list(model.exogenous)].to_numpy(float)
    spread = np.ptp(values, axis=0)
    return values.mean(axis=0), np.where(spread > 0, spread, 1)


def standardised_intervals(
    model: Model, table: pd.DataFrame, cuts: np.ndarray | None = None
) -> tuple[Cells, Cells]:
    location, scale = standardisation(model, table)
    lower, upper = intervals(model, table, cuts)
    return (lower - location) / scale, (upper - location) / scale


def panel_arguments(model: Model, table: pd.DataFrame) -> dict[str, Any]:
    """Those of ``Panel.from_intervals``."""
    lower, upper = standardised_intervals(model, table)
    links = list(enumerate(build(model, table).values()))
    location, scale = exogenous_standardisation(model, table)
    exogenous = (table[list(model.exogenous)].to_numpy(float) - location) / scale
    in_units = model.prior.long_run or model.prior.sum_of_coefficients
    return {
        "lower": lower,
        "upper": upper,
        "lags": model.lags,
        "binary": [i for i, link in links if isinstance(link, Binary)],
        "levels": {i: len(link.levels) for i, link in links if isinstance(link, Ordinal)},
        "exogenous": exogenous if model.exogenous else None,
        "standardised_by": standardisation(model, table) if in_units else None,
        "seasons": rough_patterns(model, table),
    } | _tie_arguments(model, table)


def rough_patterns(model: Model, table: pd.DataFrame) -> dict[int, Float[np.ndarray, " seasons"]]:
    """By column, on the standardised scale, and from the season of the first row on."""
    columns = {name: list(table).index(name) for name in seasons.seasonal_series(model, table)}
    scale = standardisation(model, table)[1] if columns else np.empty(0)
    return {i: seasons.rough_pattern(table[name]) / scale[i] for name, i in columns.items()}


def _tie_arguments(model: Model, table: pd.DataFrame) -> dict[str, Any]:
    """An aggregated series' innovations are taken to be as large as those of its own periods."""
    directions = {i: column.directions for i, column in enumerate(columns(model, table))}
    scales = {}
    for name, aggregation in summed(model, table).items():
        values = aggregation.coarse(table[name]).to_numpy() / table[name].std()
        lags = -(-model.lags // aggregation.span)
        scale = own_innovation_scale(values, values, lags) if len(values) > lags else 1.0
        scales[list(table).index(name)] = scale
    return {
        "ties": {i: each for i, each in directions.items() if each is not None},
        "innovation_scale": scales,
    }


def count_missing(model: Model, table: pd.DataFrame) -> dict[str, int]:
    """How many values each series lacks, in periods of its own."""
    coarse = {name: each.coarse(table[name]) for name, each in aggregations(model, table).items()}
    return {name: int(coarse.get(name, table[name]).isna().sum()) for name in table}


def count_censored(link: Link, recorded: pd.Series) -> int:
    """How many recorded values are at or beyond a bound."""
    if not isinstance(link, Censored):
        return 0
    rows = np.arange(len(recorded))
    values, (lower, upper) = link.snapped(recorded.to_numpy(float), rows), link.limits(rows)
    return int(((values <= lower) | (values >= upper)).sum())
