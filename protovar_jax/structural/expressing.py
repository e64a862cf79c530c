"""A linear response as that of a level or a rate, by month, quarter or year."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from protovar_jax.dates.frequencies import periods_per_year
from protovar_jax.model import links
from protovar_jax.model.expressing import (
    PER_YEAR,
    is_finer,
    measure_for,
    period_name,
    row_share,
    table_caption,
)
from protovar_jax.model.measures import RATES, Measure, caption, change_in, form_name
from protovar_jax.model.model import probit_series
from protovar_jax.model.transforms import TRANSFORMS
from protovar_jax.model.untransformed import Untransformed
from protovar_jax.posterior.posterior import Posterior, summed_series
from protovar_jax.posterior.summaries import sample_array


def express(
    posterior: Posterior,
    name: str,
    response: Float[np.ndarray, "chain draw horizon"],
    form: str,
    per: str | None,
) -> xr.DataArray:
    """See ``Responses.express``."""
    form, model, index = form_name(form), posterior.model, posterior.data.index
    per, own = period_name(per, index), periods_per_year(index)
    discrete = name in (*probit_series(model), *model.count)
    if discrete and form in RATES:
        raise ValueError(
            f"The response of {name!r} is that of its latent value, which has no rate."
        )
    measure = measure_for(model, name, "data" if discrete else form, index)
    transform = TRANSFORMS[str(measure.transform)]
    aggregation = summed_series(posterior).get(name)
    if aggregation and not is_finer(per, aggregation):
        before = len(aggregation.weights)
        rolled = aggregation.rolling(np.pad(response, ((0, 0), (0, 0), (before, 0))))
        response = rolled[..., before + aggregation.span - 1 :: aggregation.span]
        own /= aggregation.span
    elif aggregation and measure.flow and not transform.log_points:
        # A rate compares with the recorded level, which is that of a whole period.
        response = response * row_share(measure, aggregation)
        response = response * (aggregation.span if form in RATES else 1)
    values = response * (transform.log_points(own) if transform.log_points else 1)
    for _ in range(transform.differences):
        values = values.cumsum(axis=-1)

    per_year = PER_YEAR[per] if per else own
    width = round(own / per_year)
    if not (count := values.shape[-1] // width):
        raise ValueError(f"The responses complete no period of per={per!r}. Use a longer horizon.")
    values = values[..., : count * width].reshape(*values.shape[:2], count, width).mean(axis=-1)
    if measure.flow and not (transform.log_points or discrete or form in RATES):
        values = values * width

    text, unit = table_caption(model, name) if form == "data" else caption(name, measure, form)
    if form in RATES:
        gap = max(1, round(per_year)) if form == "year_on_year" else 1
        power = 1 if form == "change" else per_year / gap
        values = _rate(posterior, name, measure, values, gap, power)
        unit = f"percentage points, {unit.removeprefix('% ')}"
    elif transform.log_points:
        unit = "%"
    else:
        unit = "latent scale" if discrete else change_in(unit)
    result = sample_array(values, name, horizon=np.arange(count))
    return result.assign_attrs(long_name=text, units=unit)


def _rate(
    posterior: Posterior, name: str, measure: Measure, values: np.ndarray, gap: int, power: float
) -> np.ndarray:
    """From the response of the level, which is zero before the shock."""
    if TRANSFORMS[str(measure.transform)].log_points is None:
        series = Untransformed(
            name, measure, links.at_own_frequency(posterior.model, posterior.data)[name]
        )
        if series.base is not None:
            raise ValueError(series.needs_levels())
        if series.is_rate("the rate"):
            return values
        values = 100 * values / series.known[np.isfinite(series.known)][-1]
    before = np.pad(values, ((0, 0), (0, 0), (gap, 0)))[..., :-gap]
    return power * (values - before)
