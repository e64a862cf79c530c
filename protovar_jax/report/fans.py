"""The draws behind a fan chart, which the chart and the workbook both show."""

from functools import partial
from typing import NamedTuple

import xarray as xr

from protovar_jax.alerts import series_position, whole_number
from protovar_jax.dates.frequencies import periods_per_year
from protovar_jax.evaluation.pooled_forecast import fit_behind, mixed, series_of
from protovar_jax.evaluation.side_by_side import Comparison, Member, check_units, sample_ends
from protovar_jax.forecasts.forecasting import Forecast
from protovar_jax.model.expressing import PER_YEAR, shown_form
from protovar_jax.posterior.posterior import Posterior, summed_series
from protovar_jax.report import drawing

HISTORY = 48


class Fans(NamedTuple):
    title: str
    unit: str
    lead: str
    """The first of the forecasts with the newest data. The history is its own."""
    past: xr.DataArray
    futures: dict[str, xr.DataArray]
    """By forecast. Each begins with the last period of its own sample, if that has a figure."""
    line: str
    """The statistic that the lines follow."""


def having(comparison: Comparison, name: str) -> dict[str, Member]:
    series_position(name, comparison.series)
    return {key: each for key, each in comparison.forecasts.items() if name in series_of(each)}


def lead_of(comparison: Comparison, name: str) -> str:
    """The first forecast among those that know most of a series."""
    members = having(comparison, name)
    ends = sample_ends(Comparison(members))

    def recency(key: str) -> tuple[int, int]:
        return ends[key], -int(fit_behind(members[key]).data[name].iloc[::-1].notna().argmax())

    return max(members, key=recency)


def fans_of(
    comparison: Comparison,
    name: str,
    history: int = HISTORY,
    latent: bool = False,
    form: str | None = None,
    per: str | None = None,
) -> Fans:
    """See ``plots.forecast``."""
    members, lead = having(comparison, name), lead_of(comparison, name)
    fits = {key: fit_behind(each) for key, each in members.items()}
    fit, history = fits[lead], max(whole_number("history", history, 0), 1)
    if latent or name in fit.model.binary:
        method, what = ("latent", "latent value") if latent else ("probability", "probability")
        units = {key: _linked_unit(each, name, latent) for key, each in fits.items()}
        check_units(name, units)
        past = recent(members[lead], method, name, history)
        read = partial(_from_the_sample, method, name)
        futures = {key: mixed(each, name, read) for key, each in members.items()}
        title = drawing.headed(fit.model, name, what)
        return Fans(title, units[lead], lead, past, futures, "median" if latent else "mean")

    form = form or shown_form(fit.model, name, fit.data.index)
    if per is None and (per := _shared_period(members, name)):
        history = max(int(history * PER_YEAR[per] // periods_per_year(fit.data.index)), 1)
    paths = {
        key: each.express(name, form, per=per, history=history if key == lead else 1)
        for key, each in members.items()
    }
    check_units(
        name,
        {
            key: "probability" if name in fits[key].model.binary else path.attrs["units"]
            for key, path in paths.items()
        },
    )
    past = paths[lead][..., : paths[lead].attrs["history"]]
    futures = {key: x[..., max(x.attrs["history"] - 1, 0) :] for key, x in paths.items()}
    if name in fit.model.ordinal:
        return Fans(drawing.headed(fit.model, name, "mean level"), "", lead, past, futures, "mean")
    title = drawing.titled(fit.model, name, past.attrs["long_name"])
    return Fans(title, past.attrs["units"], lead, past, futures, "median")


def level_chances(result: Member, name: str, history: int) -> xr.DataArray:
    """Those of an ordinal series, over the sample's last periods and the forecast."""
    past = recent(result, "probability", name, max(whole_number("history", history, 0), 1))
    return xr.concat([past, result.probability(name)], "time")


def recent(result: Member, method: str, name: str, history: int) -> xr.DataArray:
    """The sample's last periods."""
    periods = slice(-history, None)
    return mixed(result, name, lambda x: getattr(x.posterior, method)(name).isel(time=periods))


def _linked_unit(fit: Posterior, name: str, latent: bool) -> str:
    probability = name in fit.model.binary and not latent
    return "probability" if probability else drawing.latent_unit(fit, name)


def _shared_period(members: dict[str, Member], name: str) -> str | None:
    """The longest in which any fit records the series, unless all record it in every row."""
    fits = [(fit_behind(each), len(each.time)) for each in members.values()]
    rates = {periods_per_year(fit.data.index) for fit, _ in fits}
    for fit, horizon in fits:
        if own := summed_series(fit).get(name):
            if not own.unrecorded(fit.data[name], horizon):
                return None
            rates.add(PER_YEAR[own.per[0]])
    longest = (per for per, rate in PER_YEAR.items() if rate == min(rates))
    return next(longest, None) if len(rates) > 1 else None


def _from_the_sample(method: str, name: str, result: Forecast) -> xr.DataArray:
    """The future, led by the sample's last period in the draws that have a path."""
    last, future = (getattr(each, method)(name) for each in (result.posterior, result))
    return xr.concat([last[..., -1:].where(future.notnull().any("time")), future], "time")
