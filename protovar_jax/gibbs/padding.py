"""Panels of different lengths and patterns in one shape, so that one program serves them all.

Padding periods hold zeros and have an infinite factor on Σ, so they have no weight. Padding cells
come after the real ones, lie outside the panel, and are independent standard normals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from protovar_jax.gibbs.indexing import index_intervals, uncoupled
from protovar_jax.gibbs.panel import Panel


class Shape(NamedTuple):
    periods: int
    cells: int
    band: int
    latent_series: tuple[int, ...]
    bounded: bool = False


def shape_for(
    latent: Bool[np.ndarray, "periods series"],
    periods: int,
    lags: int,
    discrete: Sequence[int],
    censored: Sequence[int],
) -> Shape:
    """A shape so coarse that many origins have it. It depends on this panel alone."""
    series, others, band = _needs(latent, lags, discrete)
    if not series:
        return Shape(periods, 0, 1, ())
    restricted = len(discrete) + len(censored)
    room = _doubled(max(16, periods * (2 * len(censored) + 3 * bool(censored)) // 16), others)
    slack = _doubled(2, band - (lags + 1) * restricted)
    return Shape(
        periods,
        periods * len(discrete) + room,
        (lags + 1) * restricted + slack,
        tuple(sorted({*series, *censored})),
    )


def shape_for_all(
    latents: Sequence[Bool[np.ndarray, "_ series"]],
    periods: int,
    lags: int,
    discrete: Sequence[int],
) -> Shape:
    """One shape that holds each of these panels, with a little room for those of the next months."""
    series, others, bands = zip(*(_needs(each, lags, discrete) for each in latents), strict=True)
    if not any(series):
        return Shape(periods, 0, 1, ())
    return Shape(
        periods,
        periods * len(discrete) + rounded(max(*others, 1), 64),
        rounded(max(bands), 4),
        tuple(sorted(set().union(*series))),
    )


def rounded(size: int, step: int) -> int:
    return -(-size // step) * step


def _needs(
    latent: Bool[np.ndarray, "periods series"], lags: int, discrete: Sequence[int]
) -> tuple[list[int], int, int]:
    """The series with latent cells, the cells of those that are not discrete, and the band."""
    return (
        np.flatnonzero(latent.any(axis=0)).tolist(),
        int(latent.sum()) - len(latent) * len(discrete),
        reach(latent, lags),
    )


def reach(cells: Bool[np.ndarray, "periods series"], lags: int) -> int:
    """The most cells that enter one equation."""
    return int(np.convolve(cells.sum(axis=1), np.ones(lags + 1, int)).max())


def _doubled(least: int, needed: int) -> int:
    while least < needed:
        least *= 2
    return least


def padded_panel(
    lower: Float[np.ndarray, "periods series"],
    upper: Float[np.ndarray, "periods series"],
    lags: int,
    binary: Sequence[int],
    shape: Shape,
    first: int = 0,
    **options: Any,
) -> Panel:
    """A panel of NumPy arrays with that shape, and with the posterior of the intervals given.

    ``options`` are the further ones of ``Panel.from_intervals``.
    """
    fields = index_intervals(lower, upper, lags, binary, **options, slots=shape.latent_series)
    binary = fields["binary"]
    cells, band = fields["pair_index"].shape
    extra, later = shape.cells - cells, shape.periods - len(lower)
    spare = cells + np.arange(len(binary) * later, dtype=np.int32).reshape(len(binary), later)
    apart = uncoupled(len(shape.latent_series), lags)
    fields |= {
        "observed": np.pad(fields["observed"], ((0, 0), (0, later))),
        "lower": np.pad(fields["lower"], (0, extra), constant_values=-np.inf),
        "upper": np.pad(fields["upper"], (0, extra), constant_values=np.inf),
        "cell_period": np.append(
            fields["cell_period"], shape.periods + np.arange(extra, dtype=np.int32)
        ),
        "cell_series": np.pad(fields["cell_series"], (0, extra)),
        "pair_index": np.pad(
            fields["pair_index"], ((0, extra), (0, shape.band - band)), constant_values=apart
        ),
        "binary_cells": np.concatenate([fields["binary_cells"], spare], axis=1),
        "bounded": shape.bounded,
        "length": np.asarray(len(lower)),
        "first": np.asarray(first),
    }
    if fields["exogenous"] is not None:
        fields["exogenous"] = np.pad(fields["exogenous"], ((0, 0), (0, later)))
    if "tied_directions" in fields:
        fields["tied_directions"] = np.pad(fields["tied_directions"], ((0, 0), (0, later), (0, 0)))
    return Panel(**fields)
