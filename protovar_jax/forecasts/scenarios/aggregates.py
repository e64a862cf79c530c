"""Conditions on an aggregated series: converted at its own frequency, then put on its rows."""

from collections.abc import Mapping

from protovar_jax.forecasts.scenarios.statements import AS_THEY_STAND, Stated, Terms
from protovar_jax.model.aggregation import Aggregation

Coarse = Mapping[str, Aggregation]


def by_period(stated: Stated, coarse: Coarse) -> Stated:
    """With the number of each period in place of its last row."""
    if stated.form in AS_THEY_STAND:
        return stated
    terms = {
        (name, row // coarse[name].span if name in coarse else row): weight
        for (name, row), weight in stated.terms.items()
    }
    return stated._replace(terms=terms)


def by_row(terms: Terms, coarse: Coarse) -> Terms:
    """The way back from ``by_period``."""
    return {
        (name, coarse[name].row_of(at) if name in coarse else at): weight
        for (name, at), weight in terms.items()
    }


def on_cells(terms: Terms, coarse: Coarse) -> Terms:
    """Each period's value as the weighted sum of its rows."""
    cells: Terms = {}
    for (name, end), weight in terms.items():
        for row, share in (coarse[name].terms(end) if name in coarse else {end: 1.0}).items():
            cells[name, row] = cells.get((name, row), 0) + weight * share
    return cells
