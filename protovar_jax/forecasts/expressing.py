"""A forecast as levels or rates, by month, quarter or year, joined to the sample."""

import warnings

import numpy as np
import xarray as xr
from jaxtyping import Float

from protovar_jax.alerts import DataWarning, NumericalWarning, whole_number
from protovar_jax.dates.frequencies import extended, label
from protovar_jax.model.expressing import measure_for, period_name, table_caption, whole_periods
from protovar_jax.model.measures import RATES, caption, form_name
from protovar_jax.model.untransformed import Untransformed
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.posterior.summaries import sample_array


def express(
    posterior: Posterior,
    name: str,
    future: Float[np.ndarray, "chain draw horizon"],
    form: str,
    per: str | None,
    history: int | None,
) -> xr.DataArray:
    """See ``Forecast.express``."""
    form, recorded = form_name(form), posterior.data[name]
    per = period_name(per, recorded.index)
    series = Untransformed(name, measure_for(posterior.model, name, form, recorded.index), recorded)
    if series.base is not None and not series.logged and form in RATES:
        raise ValueError(series.needs_levels())
    periods = whole_periods(extended(recorded.index, future.shape[-1] + 1), per)
    gap = 0 if form in RATES and series.is_rate("the rate") else periods.gap(form)

    past = int(np.searchsorted(periods.edges[1:], len(recorded), "right"))
    first = gap if history is None else max(gap, past - whole_number("history", history, 0))
    if max(past, first) >= len(periods.index):
        raise ValueError(
            f"The forecast completes no period for which {name} has this figure. Use a longer horizon."
        )
    edges = periods.edges[first - gap :]
    start = series.start(edges[0])
    levels = series.levels(_joined(posterior, name, future, start), start)[..., : edges[-1] - start]
    values = _figures(series, levels, edges - start, gap, periods.per_year)
    if broken := int((~np.isfinite(values)).any(axis=-1).sum()):
        warnings.warn(
            f"In {broken} draws, {name} has no finite value in this form at some date: its level "
            "overflows, or is not positive.",
            NumericalWarning,
            stacklevel=3,
        )
    result = sample_array(values, name, time=periods.index[first:])
    text = table_caption(posterior.model, name) if form == "data" else _caption(series, form, gap)
    return result.assign_attrs(long_name=text[0], units=text[1], history=max(past - first, 0))


def _joined(
    posterior: Posterior, name: str, future: np.ndarray, start: int
) -> Float[np.ndarray, "chain draw periods"]:
    past = posterior.data[name].to_numpy()[start:]
    if np.isnan(past).any():
        past = posterior.draws(name).to_numpy()[..., start:]
    return np.concatenate([np.broadcast_to(past, (*future.shape[:2], past.shape[-1])), future], -1)


def _figures(
    series: Untransformed, levels: np.ndarray, edges: np.ndarray, gap: int, per_year: float
) -> Float[np.ndarray, "chain draw periods"]:
    """Each period's average level, or its growth at an annual rate over ``gap`` periods."""
    geometric = gap and series.geometric
    with np.errstate(all="ignore"):
        means = np.add.reduceat(np.log(levels) if geometric else levels, edges[:-1], axis=-1)
        means /= np.diff(edges)
        if not gap:
            return means
        now, before = means[..., gap:], means[..., :-gap]
        return 100 * np.expm1(
            per_year / gap * (now - before if geometric else np.log(now / before))
        )


def _caption(series: Untransformed, form: str, gap: int) -> tuple[str, str]:
    text, unit = caption(series.name, series.measure, form)
    if form in RATES and not gap:
        return series.measure.label or series.name, unit
    if form in RATES or series.base is None:
        return text, unit
    base = label(series.recorded.index[series.base])
    if series.logged:
        return text, f"index, {base} = 100"
    warnings.warn(
        f"{series.needs_levels()} Until then, this is its change since {base}.",
        DataWarning,
        stacklevel=4,
    )
    return text, f"change since {base}"
