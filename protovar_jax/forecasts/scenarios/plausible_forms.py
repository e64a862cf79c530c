"""Notice a stated number that only makes sense in another form than the one it is read in."""

import inspect
import math
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import DataWarning
from protovar_jax.forecasts.quantities import Reading
from protovar_jax.model.measures import RATES, Measure
from protovar_jax.model.transforms import TRANSFORMS
from protovar_jax.model.untransformed import Untransformed

# In multiples of what 95% of a series' deviations from its median stay within.
_ORDINARY, _UNUSUAL, _EXTRAORDINARY = 1.5, 2, 3
# A level in logs stays within this factor of the last one.
_REACH = 3

Values = Float[np.ndarray, " values"]


def only_as_levels(
    name: str, measure: Measure, recorded: pd.Series, values: Values, subject: str, remedy: str
) -> bool:
    """Whether values without a form could be levels, and are far from anything usual in the table.

    A warning says how they are read if they could be levels, or look like rates.
    """
    held, whose = f"The table holds {name} as {measure.transform!r}", f"{subject}'s values"
    oddness, series = _oddness(values, recorded.to_numpy()), None
    if measure.levels or TRANSFORMS[str(measure.transform)].differences < 2:
        series = Untransformed(name, measure, recorded)
    far, has_levels = oddness > _EXTRAORDINARY, series is not None and series.base is None
    if series and measure.transform == "level":
        oddness = math.inf if _dwarfed(values, series) else 0
    elif series and has_levels and _could_be_levels(values, series):
        reading = "look like levels, and are converted" if far else "are taken so, not as levels"
        warn(f"{held}. The {whose} for it {reading}. {remedy}")
        return far
    if not has_levels and far and (values > 0).all():
        warn(f"{held}, and the {whose} are taken so, though they are large. {remedy}")
    elif series and oddness > _UNUSUAL and (form := _likely_rate(values, series)):
        warn(f"{held}, and the {whose} are taken so, though they look like {RATES[form]}. {remedy}")
    return False


def check_stated(reading: Reading, values: Values, what: str) -> None:
    """Warn of a level that is stated as a rate, or a rate as a level."""
    series = reading.series
    if series.base is not None or not len(values):
        return
    if reading.compares and series.is_large and _could_be_levels(values, series):
        if _oddness(values, _history(series, reading.form)) > _EXTRAORDINARY:
            warn(f"{what} is on a rate, but its value looks like a level. If so, use form='level'.")
    elif reading.form == "level" and _dwarfed(values, series) and _likely_rate(values, series):
        warn(
            f"{what} is on a level, but its value looks like a rate. If so, name that as its form."
        )


def _oddness(values: Values, history: Float[np.ndarray, " periods"]) -> float:
    """How far the furthest value lies from a history's median, in its usual deviations."""
    history = history[np.isfinite(history)]
    if not len(history):
        return math.inf
    usual = np.quantile(np.abs(history - np.median(history)), 0.95)
    with np.errstate(all="ignore"):
        return float(np.abs(values - np.median(history)).max(initial=0) / usual)


def _could_be_levels(values: Values, series: Untransformed) -> bool:
    known = series.known[np.isfinite(series.known)]
    if series.logged:
        ratios = values / known[-1]
        return bool(len(values) and ((ratios > 1 / _REACH) & (ratios < _REACH)).all())
    span = np.ptp(known)
    return bool(((values > known.min() - span / 4) & (values < known.max() + span)).all())


def _dwarfed(values: Values, series: Untransformed) -> bool:
    """Whether values are far below every level of a series that is too large to be a rate."""
    return bool(
        series.is_large and len(values) and (values < np.nanmin(series.known) / _REACH).all()
    )


def _likely_rate(values: Values, series: Untransformed) -> str | None:
    if not (series.logged or (series.base is None and series.is_large)):
        return None
    forms = (x for x in reversed(RATES) if _oddness(values, _history(series, x)) <= _ORDINARY)
    return next(forms, None)


def _history(series: Untransformed, form: str) -> Float[np.ndarray, " periods"]:
    """The recorded rates."""
    index, first = series.recorded.index, max(1, round(series.per_year))
    spans = [range(period, period + 1) for period in range(first, len(index))]
    if not spans:
        return np.zeros(0)
    return Reading(series, form, None, True).over(spans, index).figures(series.known, 0)


def warn(message: str) -> None:
    """At the user's own line, however deep the call: Python shows a warning once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("protovar_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
