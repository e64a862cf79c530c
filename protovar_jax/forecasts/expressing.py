"""A series in one form for every month, quarter or year, over the sample and the forecast."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from protovar_jax.alerts import whole_number
from protovar_jax.dates.frequencies import extended
from protovar_jax.forecasts.quantities import Reading
from protovar_jax.model.aggregation import Aggregation
from protovar_jax.model.expressing import is_finer, period_name, row_share, whole_periods
from protovar_jax.model.untransformed import Untransformed
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.posterior.summaries import sample_array

Future = Float[np.ndarray, "chain draw horizon"]


def express(
    posterior: Posterior,
    name: str,
    future: Future,
    latent: Future,
    form: str,
    per: str | None,
    history: int | None,
) -> xr.DataArray:
    """See ``Forecast.express``."""
    index, horizon = posterior.data.index, future.shape[-1]
    per, reading = period_name(per, index), Reading.of(posterior.model, posterior.data, name, form)
    own, known, earliest = reading.aggregation, len(index), 0
    if own and not is_finer(per, own):
        # A period that has ended and is not yet published belongs to the forecast, and the first
        # periods may reach back before the table.
        recorded, horizon = reading.series.recorded, len(own.ends(range(known, known + horizon)))
        index, known = recorded.index, int(np.flatnonzero(recorded.notna())[-1]) + 1
        per, earliest = period_name(per, index), len(own.ends(range(len(own.weights) - 1)))
        own = None
    periods = whole_periods(extended(index, horizon + 1), per)

    past = int(np.searchsorted(periods.edges[1:], known, "right"))
    first = (
        int(np.searchsorted(periods.edges, earliest)) + periods.gap(reading.form) * reading.compares
    )
    if history is not None:
        first = max(first, past - whole_number("history", history, 0))
    if max(past, first) >= len(periods.index):
        raise ValueError(
            f"The forecast completes no period for which {name} has this figure. Use a longer horizon."
        )
    quantity = reading.over(periods.spans[first:], index)
    if own:
        levels = _levels_by_row(posterior, reading.series, own, latent)
        values = quantity.checked(quantity.figures(levels, 0), latent)
    else:
        values = quantity.draws(posterior, future)
    text, unit = reading.caption(posterior.model)
    result = sample_array(values, name, time=periods.index[first:])
    return result.assign_attrs(long_name=text, units=unit, history=max(past - first, 0))


def _levels_by_row(
    posterior: Posterior, series: Untransformed, aggregation: Aggregation, latent: Future
) -> Float[np.ndarray, "chain draw rows"]:
    """Those of an aggregated series. Differences are summed from the last known level."""
    path = np.concatenate([posterior.latent(series.name).to_numpy(), latent], axis=-1)
    anchor = []
    if series.transform.differences:
        period = int(np.flatnonzero(np.isfinite(series.known))[-1])
        stop = aggregation.row_of(period) + 1
        start = stop - (aggregation.span if aggregation.how == "growth" else 1)
        path = path.cumsum(axis=-1)
        path -= path[..., max(start, 0) : stop].mean(axis=-1, keepdims=True)
        anchor = [series.known[period]]
    with np.errstate(over="ignore"):
        return series.transform.later(path, 1, *anchor) * row_share(series.measure, aggregation)
