"""The cells that a table does not give one by one, and whose sums it does.

Those are the rows of an aggregated series, and the differences around a missing level. Each such
series becomes values that meet its conditions, and the directions of ``gibbs.ties``.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.measures import Measure
from protovar_jax.model.transforms import TRANSFORMS
from protovar_jax.model.untransformed import stated_levels

# A cell alone; a transfer between two neighbours; and the differences of such a transfer.
_ALONE, _TRANSFER, _CURVE = (0.0, 1, 0), (1.0, -1, 0), (1.0, -2, 1)


class Column(NamedTuple):
    """One series as the sampler sees it."""

    lower: Float[np.ndarray, " periods"]
    upper: Float[np.ndarray, " periods"]
    directions: Float[np.ndarray, "periods 3"] | None = None
    """Row t has weights on the rows t - 1, t and t + 1. A cell that they move is a point above."""

    @property
    def tied(self) -> Bool[np.ndarray, " periods"]:
        if self.directions is None:
            return np.zeros(len(self.lower), bool)
        before, own, after = self.directions.T != 0
        return own | np.r_[before[1:], False] | np.r_[False, after[:-1]]


def aggregated_column(column: Column, aggregation: Aggregation, discrete: bool) -> Column:
    """From the intervals of the recorded values, each in its period's last row.

    A value that is no point, such as a one or a rate at its bound, holds in each row of its period.
    """
    if aggregation.how == "last":
        return column
    rows, span = np.arange(len(column.lower)), aggregation.span
    ends = aggregation.end_of(rows)
    lower = np.r_[column.lower, [-np.inf] * span][ends]
    upper = np.r_[column.upper, [np.inf] * span][ends]
    if discrete:
        return Column(lower, upper)

    weights = aggregation.weights
    walled = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    # A period that reaches back before the table has a value, but not the rows that make it.
    known = (lower == upper) & (ends >= len(weights) - 1)
    opens = ends - rows == span - 1
    within = _CURVE if aggregation.how == "growth" else _TRANSFER
    directions = np.where(opens[:, None], _ALONE, within) * ~(walled | (opens & known))[:, None]
    directions[0, 0] = directions[-1, -1] = 0

    at = rows[known & (ends == rows)]
    path = np.full(len(rows), lower[at].mean() / weights.sum() if len(at) else 0.0)
    if len(at):
        shape, offsets = (len(rows), len(rows)), np.arange(1 - len(weights), 1)
        sums = sparse.diags_array(weights, offsets=offsets, shape=shape).tocsr()[at]
        path += sums.T @ np.atleast_1d(spsolve((sums @ sums.T).tocsc(), lower[at] - sums @ path))
    return Column(np.where(walled, lower, path), np.where(walled, upper, path), directions)


def without_gaps(name: str, measure: Measure, index: pd.Index) -> Measure:
    """The measure with only its last unbroken levels, which tie no cells."""
    levels = pd.Series(stated_levels(name, measure, index), index)
    levels = levels.loc[: levels.last_valid_index()]
    return dataclasses.replace(measure, levels=levels[~levels.isna()[::-1].cummax()[::-1]])


def column_with_gaps(column: Column, name: str, measure: Measure, recorded: pd.Series) -> Column:
    """Where a level is missing between known ones, the differences around it have a known sum."""
    transform, missing = TRANSFORMS[measure.transform or "level"], recorded.isna().to_numpy()
    order = transform.differences
    if not (order and transform.linear and len(measure.levels) > order and missing.sum() > 1):
        return column
    levels = stated_levels(name, measure, recorded.index)
    known, logged = np.flatnonzero(np.isfinite(levels)), transform.log_points is not None
    directions = np.zeros((len(levels), 3))
    for last, following in itertools.pairwise(known):
        if following == last + 1 or last < order - 1:
            continue
        ends = np.r_[levels[last + 1 - order : last], levels[following : following + order]]
        if np.isfinite(ends).all() and missing[last + 1 : following + order].all():
            directions[last + 2 : following + 1] = _TRANSFER if order == 1 else _CURVE
    if not directions.any():
        return column
    directions[-1, -1] = 0
    line = np.interp(range(len(levels)), known, np.log(levels[known]) if logged else levels[known])
    path = transform.apply(pd.Series(np.exp(line) if logged else line), 1).to_numpy()
    tied = column._replace(directions=directions).tied
    return Column(
        np.where(tied, path, column.lower), np.where(tied, path, column.upper), directions
    )
