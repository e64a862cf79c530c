"""Gauges as linear functions of the table's unknown values: exactly, or as their tangents."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from protovar_jax.alerts import DataWarning
from protovar_jax.forecasts.quantities import Gauge

# A derivative by a complex step has no cancellation, so a linear function's weights come out exact.
_STEP = 1e-30
_NEWTON_STEPS = 12


class Tangent(NamedTuple):
    """A gauge as ``constant`` plus ``weights`` times the values in ``periods``."""

    gauge: Gauge
    periods: Int[np.ndarray, " used"]
    weights: Float[np.ndarray, " used"]
    constant: float
    path: Float[np.ndarray, " periods"]
    """The series' values at which it touches the gauge."""


def tangents(imposed: Sequence[Gauge], watched: Sequence[Gauge]) -> dict[int, Tangent]:
    """Each gauge's, by its identity. Those of one series touch at a path that meets the imposed."""
    by_series: dict[tuple[str, str | None], list[Gauge]] = {}
    for gauge in (*imposed, *watched):
        by_series.setdefault((gauge.series.name, gauge.series.measure.transform), []).append(gauge)
    result, binding = {}, set(map(id, imposed))
    for (name, transform), gauges in by_series.items():
        path, cells = _usual_path(gauges)
        if not all(gauge.linear for gauge in gauges):
            _meet([gauge for gauge in gauges if id(gauge) in binding], path, cells)
            _warn_of_transform(gauges[0])
        values, slopes = _slopes(gauges, path, cells)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise ValueError(
                f"The conditions on {name} cannot be converted to {transform!r}: its level would not "
                "stay positive and finite. State them in the table's units, with "
                f".stated_in({{{name!r}: 'data'}})."
            )
        for gauge, value, weights in zip(gauges, values, slopes, strict=True):
            used = np.abs(weights) > 1e-11 * np.abs(weights).max()
            constant = value - weights[used] @ path[cells[used]]
            result[id(gauge)] = Tangent(gauge, cells[used], weights[used], constant, path)
    return result


def _usual_path(
    gauges: list[Gauge],
) -> tuple[Float[np.ndarray, " periods"], Int[np.ndarray, " cells"]]:
    """The record, continued at its last level or its usual growth, and the periods filled in."""
    recorded, differences = gauges[0].series.recorded, gauges[0].series.transform.differences
    length = max(len(recorded), *(gauge.periods.max() + 1 for gauge in gauges))
    path = recorded.reset_index(drop=True).reindex(range(length))
    usual = path.fillna(path.median() * (differences < 2)) if differences else path.ffill().bfill()
    return usual.to_numpy(float, copy=True), np.flatnonzero(path.isna())


def _slopes(
    gauges: list[Gauge], path: Float[np.ndarray, " periods"], cells: Int[np.ndarray, " cells"]
) -> tuple[Float[np.ndarray, " gauges"], Float[np.ndarray, "gauges cells"]]:
    paths = np.tile(path.astype(complex), (len(cells), 1))
    paths[np.arange(len(cells)), cells] += _STEP * 1j
    levels = gauges[0].series.levels(paths)
    with np.errstate(all="ignore"):
        values = np.array([gauge.of(levels, 0) for gauge in gauges])
    return values[:, 0].real, values.imag / _STEP


def _meet(
    gauges: list[Gauge], path: Float[np.ndarray, " periods"], cells: Int[np.ndarray, " cells"]
) -> None:
    """Move ``path``, in place, the least that brings the gauges within their limits."""
    lower, upper = [gauge.lower for gauge in gauges], [gauge.upper for gauge in gauges]
    for _ in range(_NEWTON_STEPS if gauges else 0):
        values, slopes = _slopes(gauges, path, cells)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return
        path[cells] += np.linalg.lstsq(slopes, np.clip(values, lower, upper) - values)[0]


def _warn_of_transform(gauge: Gauge) -> None:
    """An average of logs is all but linear. These transforms can be far from it."""
    if not (series := gauge.series).transform.linear:
        warnings.warn(
            f"The conditions on {series.name} are not linear in {series.measure.transform!r}, so the "
            "distribution of the paths that meet them is right to first order only. Fit it as "
            "'growth' to avoid that.",
            DataWarning,
            stacklevel=6,
        )
