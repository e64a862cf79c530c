"""What a device must know of an origin to turn its states into predictions in the data's units."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from protovar_jax.evaluation.predictions import unpublished
from protovar_jax.gibbs import Panel
from protovar_jax.model import links
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.model.model import Model

# At least so many of the last missing cells are integrated out of the probabilities and densities.
_FREE_CELLS = 40
_WATCHED_CELLS, _WATCHED_PREDICTIONS = 100, 128
# A draw has as many pairs of paths as bring an origin to this number, up to the second.
_PAIRS, _MOST_PAIRS = 500, 4


class Layout(eqx.Module):
    """What all origins of an exercise share. Series are named by their columns."""

    series: int = eqx.field(static=True)
    past: int = eqx.field(static=True)
    """The horizons up to zero."""
    horizon: int = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    binary: tuple[int, ...] = eqx.field(static=True)
    ordinal: tuple[tuple[int, tuple[float, ...]], ...] = eqx.field(static=True)
    """Each with the values of its levels, in the model's order."""
    counts: tuple[tuple[int, str], ...] = eqx.field(static=True)
    censored: tuple[int, ...] = eqx.field(static=True)

    @property
    def probit(self) -> list[int]:
        return [*self.binary, *(column for column, _ in self.ordinal)]

    @property
    def columns(self) -> Int[np.ndarray, " columns"]:
        """Those of a summary: every series, and then the censored ones again."""
        return np.r_[: self.series, self.censored].astype(int)


class Scoring(NamedTuple):
    """Only the summary reads this, after the draws are made."""

    floor: Float[Array, "horizons series"]
    ceiling: Float[Array, "horizons series"]
    targets: Float[Array, "horizons series"]
    latent_targets: Float[Array, "2 horizons series"]
    """The interval of the values that would be recorded as the target."""
    wanted: Bool[Array, "horizons series"]
    watched: Int[Array, " predictions"]
    """Those that are diagnosed, by their place among horizons and series."""
    step: Float[Array, " series"]
    """A distance that is small beside any predictive deviation. It scales the histogram."""


class Outlook(NamedTuple):
    location: Float[Array, " series"]
    scale: Float[Array, " series"]
    weights: Float[Array, "reach series"]
    """Of the latest periods in a recorded value, the oldest first."""
    exogenous: Float[Array, "horizon exogenous"]
    free: Int[Array, "2 free"]
    """The period and the series of the last missing or tied cells, after as many -1 as are lacking."""
    directions: Float[Array, "2 free free"] | None
    """If some are tied: as columns, the ways in which the missing ones can move, and all of them."""
    watched: Int[Array, " watched"]
    """The latent cells that are diagnosed."""


def layout_of(model: Model, series: list[str], horizons: range, draws: int) -> Layout:
    def values(name: str) -> tuple[float, ...]:
        return tuple(Ordinal.build(name, model.ordinal[name] or ()).values.tolist())

    return Layout(
        series=len(series),
        past=1 - horizons[0],
        horizon=horizons[-1],
        pairs=min(-(-_PAIRS // draws), _MOST_PAIRS),
        binary=tuple(map(series.index, model.binary)),
        ordinal=tuple((series.index(name), values(name)) for name in model.ordinal),
        counts=tuple((series.index(name), scale) for name, scale in model.count.items()),
        censored=tuple(map(series.index, model.censored)),
    )


def free_room(free: Bool[np.ndarray, "periods series"], layout: Layout) -> int:
    """How many missing cells to integrate out: at least all those of the backcasts."""
    room = _FREE_CELLS
    while room < free[-layout.past :].sum():
        room *= 2
    return room


def outlook_of(
    model: Model, table: pd.DataFrame, exogenous: np.ndarray, panel: Panel, room: int, past: int
) -> Outlook:
    location, scale = links.standardisation(model, table)
    centre, spread = links.exogenous_standardisation(model, table)
    summed = {name: each.weights for name, each in links.summed(model, table).items()}
    weights = np.zeros((max(map(len, summed.values()), default=1), len(scale)))
    for column, name in enumerate(table.columns[: len(scale)]):
        own = summed.get(name, [1])
        weights[-len(own) :, column] = own
    real = np.asarray(panel.cell_period) < len(table)
    free = np.flatnonzero(real & np.isinf(panel.lower) & np.isinf(panel.upper))[-room:]
    cells = np.stack([panel.cell_period, panel.cell_series])[:, free]
    cells, directions = np.pad(cells, ((0, 0), (room - len(free), 0)), constant_values=-1), None
    if panel.tied_series is not None:
        cells, directions = _with_tied(cells, panel, len(table), past + len(weights))
    watched = _spaced(np.flatnonzero(real), _WATCHED_CELLS)
    ahead = (exogenous - centre) / spread
    return Outlook(location, scale, weights, ahead, cells, directions, watched)  # type: ignore[arg-type]


def _with_tied(
    missing: Int[np.ndarray, "2 missing"], panel: Panel, periods: int, recent: int
) -> tuple[Int[np.ndarray, "2 free"], Float[np.ndarray, "2 free free"]]:
    """Add the tied series' last periods, and those of their directions that move no earlier one."""
    tied, first = np.asarray(panel.tied_series), periods - recent
    slot, period = (each.ravel() for each in np.mgrid[: len(tied), first:periods])
    steps = np.asarray(panel.tied_directions)[:, np.maximum(period, 0), slot]
    steps = steps * ((period >= 0) & ((period > first) | (steps[0] == 0)))
    moved = sum(np.eye(len(slot), k=-k) * row for k, row in zip((-1, 0, 1), steps, strict=True))
    alone = np.diag(missing[0] >= 0)
    directions = np.stack([scipy.linalg.block_diag(alone, each * moved) for each in (0, 1)])
    cells = np.hstack([missing, [np.maximum(period, -1), tied[slot]]])
    order = np.argsort(cells[0], kind="stable")
    return cells[:, order], directions[:, order][..., order]


def scoring_of(model: Model, table: pd.DataFrame, horizons: range, targets: np.ndarray) -> Scoring:
    # An origin knows of no later change to a bound.
    rows = np.clip(len(table) - 1 + np.array(horizons), 0, len(table) - 1)
    floor, ceiling = np.full(targets.shape, -np.inf), np.full(targets.shape, np.inf)
    intervals = np.stack([targets, targets])
    for column, (name, link) in enumerate(links.build(model, table).items()):
        if name in (*model.censored, *model.count):
            with np.errstate(all="ignore"):
                intervals[..., column] = link.interval(targets[:, column], rows)
        if name in model.censored:
            floor[:, column], ceiling[:, column] = link.limits(rows)
    wanted = unpublished(table.iloc[:, : targets.shape[1]], horizons)
    watched = _spaced(np.flatnonzero(wanted), _WATCHED_PREDICTIONS)
    step = np.array([_usual_change(x) for x in table.to_numpy(float).T[: targets.shape[1]]]) / 50
    return Scoring(floor, ceiling, targets, intervals, wanted, watched, step)  # type: ignore[arg-type]


def _usual_change(recorded: Float[np.ndarray, " periods"]) -> float:
    changes = np.abs(np.diff(recorded[np.isfinite(recorded)]))
    return float(np.median(changes[changes > 0])) if changes.any() else 1.0


def _spaced(places: np.ndarray, count: int) -> np.ndarray:
    """So many of them, evenly spread, the first and last among them. Some may be repeated."""
    if not len(places):
        return np.zeros(count, int)
    return places[np.linspace(0, len(places) - 1, count).astype(int)]
