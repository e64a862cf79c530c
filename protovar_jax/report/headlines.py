"""The few figures at the top of the report, each with its band and its Monte Carlo error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from protovar_jax.dates.frequencies import label, periods_per_year
from protovar_jax.evaluation.pooled_forecast import PooledForecast, fit_behind, series_of
from protovar_jax.forecasts.forecasting import Forecast
from protovar_jax.model.expressing import shown_form, table_caption
from protovar_jax.model.measures import Measure
from protovar_jax.posterior.estimators import monte_carlo_error
from protovar_jax.posterior.posterior import Posterior, links_of, summed_series
from protovar_jax.report.drawing import called

_UNASKED = 3


class Headline(NamedTuple):
    value: str
    what: str
    band: str
    error: str


def headlines(
    posterior: Posterior,
    forecast: Forecast | PooledForecast | None,
    condition: str,
    chosen: Mapping[str, str | None] | None = None,
) -> list[Headline]:
    """Nowcasts, probabilities, the series whose measure says how to show them, and a shadow value.

    With only the last, the table's first series stand in. Where the reader has ``chosen`` the series
    and any forms, only those count, and a shadow value only while it differs from its series.
    """
    model, last, found = posterior.model, label(posterior.data.index[-1]), []
    step, ahead, names = 0, "", series_of(forecast) if forecast else []
    forms = dict.fromkeys(posterior.series) if chosen is None else chosen
    names = [name for name in names if chosen is None or name in chosen]
    if forecast:
        year = max(1, round(periods_per_year(posterior.data.index)))
        step = min(year, len(forecast.time)) - 1
        ahead = f"in {label(forecast.time[step])} {condition}".strip()
        found += _nowcasts(forecast, condition, chosen)
    for name in (name for name in model.binary if name in forms):
        found.append(
            _chance(
                posterior.probability(name)[..., -1],
                f"Probability of {called(model, name)} in {last}",
            )
        )
        if forecast and name in names:
            found.append(
                _chance(
                    forecast.probability(name)[..., step],
                    f"Probability of {called(model, name)} {ahead}",
                )
            )
    if forecast:
        for name in (name for name in model.ordinal if name in names):
            chances = forecast.probability(name)[:, :, step]
            level = chances.mean(["chain", "draw"]).to_series().idxmax()
            chance = _chance(
                chances.sel(level=level), f"Likeliest level of {called(model, name)} {ahead}"
            )
            found.append(chance._replace(value=str(level), band=f"probability {chance.value}"))
        fine = [name for name in names if name not in summed_series(posterior)]
        shown = [name for name in fine if model.measured.get(name, Measure()).shown]
        for name in shown if shown or found else fine[:_UNASKED]:
            form = forms.get(name) or shown_form(model, name, posterior.data.index)
            draws = forecast.express(name, form, history=0)
            what = ", ".join(filter(None, [draws.attrs["long_name"], draws.attrs["units"]]))
            found.append(_median(draws[..., step - len(forecast.time)], f"{what}, {ahead}"))
    for name in [name for name in model.censored if name in forms][:1]:
        if (
            chosen is None
            or (posterior.latent(name)[..., -1] != posterior.data[name].iloc[-1]).any()
        ):
            found += _shadows(posterior, name)
    return found


def nowcast_line(forecast: Forecast) -> str:
    """The nowcasts of the aggregated and the binary series. Without the former it is empty."""
    posterior = forecast.posterior
    last, found = label(posterior.data.index[-1]), _nowcasts(forecast, "")
    for name in posterior.model.binary if found else ():
        found.append(
            _chance(posterior.probability(name)[..., -1], f"Probability of {name} in {last}")
        )
    return " ".join(f"{each.what}: {each.value} ({each.band})." for each in found)


def _nowcasts(
    forecast: Forecast | PooledForecast,
    condition: str,
    chosen: Mapping[str, str | None] | None = None,
) -> list[Headline]:
    """Each aggregated series in the period of the sample's last row, or if recorded, the next."""
    posterior, found = fit_behind(forecast), []
    data, forms = posterior.data, dict.fromkeys(series_of(forecast)) if chosen is None else chosen
    for name, aggregation in summed_series(posterior).items():
        ends = aggregation.unrecorded(data[name], len(forecast.time))
        coming = sum(end >= len(data) - 1 for end in ends)
        if coming and name in forms and name in series_of(forecast):
            form = forms[name] or shown_form(posterior.model, name, data.index)
            draws = forecast.express(name, form, per=aggregation.per[0], history=0)
            date = f"in {label(draws.get_index('time')[-coming])} {condition}".strip()
            what = ", ".join(filter(None, [draws.attrs["long_name"], draws.attrs["units"], date]))
            found.append(_median(draws[..., -coming], what))
    return found


def _shadows(posterior: Posterior, name: str) -> list[Headline]:
    draws, index = posterior.latent(name), posterior.data.index
    unit = ", ".join(x for x in table_caption(posterior.model, name) if x not in ("", name))
    what = f"Shadow {name}" + f" ({unit})" * bool(unit)
    found = [_median(draws[..., -1], f"{what} in {label(index[-1])}")]
    unknown = np.flatnonzero(draws.to_numpy()[0, 0] != posterior.data[name].to_numpy())
    median = np.median(draws.to_numpy().reshape(-1, len(index))[:, unknown], axis=0)
    beyond = np.abs(median - links_of(posterior)[name].observe(median, unknown))
    if beyond.any():
        row = unknown[beyond.argmax()]
        found.append(
            _median(draws[..., row], f"{what} furthest beyond its bound, in {label(index[row])}")
        )
    return found


def _chance(draws: xr.DataArray, what: str) -> Headline:
    error = _error(100 * monte_carlo_error(draws))
    return Headline(
        f"{float(draws.mean()):.0%}", what, _band(draws, ".0%"), error and f"{error} points"
    )


def _median(draws: xr.DataArray, what: str) -> Headline:
    median = float(draws.median())
    # The median and its band share their decimals, which give the largest of them three figures.
    size = np.abs(np.nanquantile(draws, [0.05, 0.95])).max()
    decimals = 2 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
    layout = f"z,.{max(decimals, 0)}f"
    return Headline(
        format(median, layout), what, _band(draws, layout), _error(monte_carlo_error(draws, 0.5))
    )


def _band(draws: xr.DataArray, layout: str) -> str:
    low, high = np.nanquantile(draws, [0.05, 0.95])
    return (
        "as recorded or stated"
        if np.isclose(low, high, 1e-9, 0)
        else f"90% band {low:{layout}} to {high:{layout}}"
    )


def _error(error: float) -> str:
    """Nothing where all draws agree but for rounding, or are too few to tell."""
    if not error > 1e-9:
        return ""
    return np.format_float_positional(error, 2, fractional=False, trim="-")
