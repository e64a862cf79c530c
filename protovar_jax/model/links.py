"""A model's links for a table, and the table as the sampler sees it."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.model.kinds.base import Link
from protovar_jax.model.kinds.binary import Binary
from protovar_jax.model.kinds.censored import Censored
from protovar_jax.model.kinds.counts import COUNTS
from protovar_jax.model.kinds.ordinal import Ordinal, find_levels
from protovar_jax.model.model import Model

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


def intervals(
    model: Model, table: pd.DataFrame, cuts: np.ndarray | None = None
) -> tuple[Cells, Cells]:
    """Each cell as an interval for its latent value. Without ``cuts``, their numbers stand in."""
    pairs = []
    for name, link in build(model, table, cuts).items():
        pair = np.array(link.interval(table[name].to_numpy(), np.arange(len(table))))
        pairs.append(link.place(pair) if isinstance(link, Ordinal) else pair)
    lower, upper = np.stack(pairs, axis=-1)
    return lower, upper


def standardisation(
    model: Model, table: pd.DataFrame
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """The location and the scale of each latent series."""
    pairs = [link.standardisation(table[name]) for name, link in build(model, table).items()]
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
    return {
        "lower": lower,
        "upper": upper,
        "lags": model.lags,
        "binary": [i for i, link in links if isinstance(link, Binary)],
        "levels": {i: len(link.levels) for i, link in links if isinstance(link, Ordinal)},
        "exogenous": exogenous if model.exogenous else None,
    }


def count_censored(link: Link, recorded: pd.Series) -> int:
    """How many recorded values are at or beyond a bound."""
    if not isinstance(link, Censored):
        return 0
    rows = np.arange(len(recorded))
    values, (lower, upper) = link.snapped(recorded.to_numpy(float), rows), link.limits(rows)
    return int(((values <= lower) | (values >= upper)).sum())
