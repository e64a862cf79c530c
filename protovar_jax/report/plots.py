"""Plots. Each draws on the Matplotlib axes given, or on new ones, and returns them.

Bands hold 68% and 90% of the draws. Grey bars mark the periods in which the binary series is one.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from protovar_jax.alerts import series_position, unknown
from protovar_jax.dates.frequencies import extended, periods_per_year
from protovar_jax.dates.timeline import Timeline
from protovar_jax.evaluation.pooled_forecast import PooledForecast, fit_behind, mixed
from protovar_jax.evaluation.predictions import QUANTILES
from protovar_jax.evaluation.results import Backtest
from protovar_jax.forecasts.forecasting import Forecast
from protovar_jax.model.expressing import forms_of, shown_form
from protovar_jax.model.model import linked_series
from protovar_jax.posterior.posterior import Posterior, links_of, summed_series
from protovar_jax.posterior.summaries import summarise
from protovar_jax.report import drawing
from protovar_jax.report.drawing import BLUE, DARK, GREY, RED, called
from protovar_jax.report.histories import contributions, counterfactual, shock_series, timing
from protovar_jax.report.judging import calibration, reliability, residuals
from protovar_jax.report.seasons import seasons
from protovar_jax.report.updates import news
from protovar_jax.report.volatilities import volatilities
from protovar_jax.structural.generalized import GeneralizedResponses, Name, effect_caption
from protovar_jax.structural.responses import Responses

__all__ = [
    "average_effects",
    "calibration",
    "contributions",
    "counterfactual",
    "forecast",
    "historical_decomposition",
    "latent",
    "news",
    "outliers",
    "peak_responses",
    "predicted_probability",
    "probability",
    "reliability",
    "residuals",
    "response",
    "responses_by_date",
    "scores",
    "seasons",
    "shock_series",
    "timing",
    "variance_share",
]
_SCORES = {
    "auc": "AUC",
    "brier": "Brier score",
    "crps": "CRPS",
    "rmse": "RMSE",
    "coverage": "90% coverage",
}


def latent(posterior: Posterior, name: str, *, start: Any = None, ax: Axes | None = None) -> Axes:
    """A series' latent path, such as the business-cycle indicator or a shadow rate."""
    name = str(name)
    first = 0 if start is None else Timeline(posterior.data.index).rows(start)[0]
    draws, model = posterior.latent(name)[..., first:], posterior.model
    what = "shadow value" if name in model.censored else "latent value"
    if name in model.aggregated and name not in linked_series(model):
        what = f"estimated for each {'month' if periods_per_year(posterior.data.index) == 12 else 'quarter'}"
    ax = drawing.axes(ax, drawing.headed(model, name, what), drawing.latent_unit(posterior, name))
    table = summarise(draws)
    drawing.bands(ax, table, BLUE, None, "median")
    if name in model.binary:
        drawing.level(ax)
    if name in model.ordinal:
        for cut in np.median(posterior.cut_points(name), (0, 1)):
            drawing.level(ax, cut)
        drawing.spare_the_rest(ax, table["q05"].to_numpy(), table["q95"].to_numpy())
    if name in model.censored:
        for bound in links_of(posterior)[name].limits(np.arange(first, len(posterior.data))):
            drawing.bound(ax, posterior.data.index[first:], bound)
    return drawing.in_time(ax, posterior, name)


def probability(posterior: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """A binary or ordinal series over the sample: as recorded, and its probability where it is missing."""
    ax = drawing.axes(ax, drawing.headed(posterior.model, str(name), "probability"), "probability")
    chances = posterior.probability(name)
    if "level" in chances.dims:
        return drawing.stacked_levels(ax, chances)
    drawing.fan(ax, chances, line="mean")
    ax.set_ylim(-0.02, 1.02)
    return drawing.in_time(ax, posterior, name)


def outliers(posterior: Posterior, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The mean factor on the covariance in each period, under any volatility.

    Under one by series, it shows the named series' deviation, or else the volatilities of all.
    """
    process = posterior.model.volatility
    if process.by_series:
        return volatilities(posterior, name, ax)
    what = "Volatility" if process.has_trend else "Outlier scale"
    ax = drawing.axes(ax, f"{what}: mean factor on the covariance")
    if process.has_trend:
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
    scale = posterior.outlier_scale.mean(["chain", "draw"])
    ax.plot(drawing.positions(scale.get_index("time")), scale, color=BLUE, linewidth=0.9)
    return drawing.in_time(ax, posterior)


def forecast(
    result: Forecast | PooledForecast,
    name: str,
    *,
    baseline: Forecast | PooledForecast | None = None,
    history: int = 48,
    latent: bool = False,
    form: str | None = None,
    per: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A fan chart after the last ``history`` periods, of the probability for a binary series.

    An ordinal series gets the probabilities of its levels, stacked, and no baseline.

    Args:
        baseline: a forecast to compare with, such as the unconditional one.
        latent: show the value before the link.
        form, per: as for ``Forecast.express``. The default form is that of the series' ``Measure``.
            An aggregated series is shown at its own frequency, unless ``per`` names another.
    """
    posterior, name = fit_behind(result), str(name)
    if name in posterior.model.ordinal and not latent:
        recent = _recent(result, "probability", name, history)
        ax = drawing.axes(
            ax, drawing.headed(posterior.model, name, "probability of each level"), "probability"
        )
        ax.axvline(drawing.positions(result.time)[0], color=DARK, linewidth=0.8, linestyle="--")
        return drawing.stacked_levels(ax, xr.concat([recent, result.probability(name)], "time"))
    binary = name in posterior.model.binary and not latent
    line, shown = "mean" if binary else "median", [each for each in (baseline, result) if each]
    if binary or latent:
        method = "latent" if latent else "probability"
        past = _recent(result, method, name, history)
        futures = [mixed(each, name, partial(_from_the_sample, method, name)) for each in shown]
        title = drawing.headed(posterior.model, name, "latent value" if latent else "probability")
        ax = drawing.axes(
            ax, title, drawing.latent_unit(posterior, name) if latent else "probability"
        )
    else:
        form = form or shown_form(posterior.model, name, posterior.data.index)
        own = summed_series(posterior).get(name)
        if (
            own
            and per is None
            and all(own.unrecorded(posterior.data[name], len(each.time)) for each in shown)
        ):
            per, history = own.per[0], history // own.span
        paths = [each.express(name, form, per=per, history=max(history, 1)) for each in shown]
        past = paths[0][..., : paths[0].attrs["history"]]
        futures = [path[..., max(path.attrs["history"] - 1, 0) :] for path in paths]
        title = drawing.titled(posterior.model, name, past.attrs["long_name"])
        ax = drawing.axes(ax, title, past.attrs["units"])
    if past.size:
        drawing.fan(ax, past, DARK, line=line)
    styles = [(BLUE, "unconditional"), (RED, "scenario")] if baseline else [(BLUE, "scenario")]
    for future, (color, text) in zip(futures, styles, strict=True):
        drawing.fan(ax, future, color, text, line)
    if baseline is not None:
        drawing.legend(ax)
    if binary:
        ax.set_ylim(-0.02, 1.02)
    return drawing.in_time(ax, posterior, name)


def _recent(
    result: Forecast | PooledForecast, method: str, name: str, history: int
) -> xr.DataArray:
    """The sample's last periods."""
    periods = slice(-max(history, 1), None)
    return mixed(result, name, lambda x: getattr(x.posterior, method)(name).isel(time=periods))


def _from_the_sample(method: str, name: str, result: Forecast) -> xr.DataArray:
    """The future, led by the sample's last period in the draws that have a path."""
    last, future = (getattr(each, method)(name) for each in (result.posterior, result))
    return xr.concat([last[..., -1:].where(future.notnull().any("time")), future], "time")


def response(
    responses: Responses, name: str, *, form: str | None = None, ax: Axes | None = None
) -> Axes:
    """A linear impulse response, in a ``form`` of ``Responses.express``.

    By default it is that of the level where the series' transform is declared.
    """
    model, name = responses.posterior.model, str(name)
    if form is None and "level" in forms_of(
        model, name, responses.posterior.data.index, response=True
    ):
        form = model.measured[name].shown or "level"
    draws = responses.express(name, form or "data")
    title = drawing.titled(model, name, draws.attrs["long_name"])
    title += ", latent" * (name in linked_series(model))
    title += ", cumulated" * (form is None and name in responses.cumulated)
    ax = drawing.axes(ax, title, draws.attrs["units"])
    drawing.fan(ax, draws if form else responses.latent(name))
    return _by_horizon(ax)


def variance_share(shares: xr.DataArray, name: str, *, ax: Axes | None = None) -> Axes:
    """One series' part of a ``variance_decomposition``."""
    column = series_position(name, list(shares.get_index("variable")))
    level = ", cumulated" * (str(name) in shares.attrs.get("cumulated", ()))
    ax = drawing.axes(ax, f"{name}{level}: variance share of the {shares.name} shock", "share")
    drawing.fan(ax, shares.isel(variable=column))
    return _by_horizon(ax)


def historical_decomposition(
    posterior: Posterior, parts: xr.DataArray, component: str, *, ax: Axes | None = None
) -> Axes:
    """One component of a ``historical_decomposition``, against all shocks together."""
    ax = drawing.axes(
        ax,
        drawing.headed(posterior.model, str(parts.name), "historical decomposition"),
        drawing.latent_unit(posterior, str(parts.name)),
    )
    total = (
        parts.drop_sel(component="baseline")
        .sum("component", skipna=False)
        .median(["chain", "draw"])
    )
    ax.plot(
        drawing.positions(posterior.data.index),
        total,
        color=GREY,
        linewidth=0.7,
        label="all shocks",
    )
    drawing.fan(ax, parts.sel(component=str(component)), label=str(component))
    drawing.level(ax)
    drawing.legend(ax, ncols=2)
    return drawing.in_time(ax, posterior)


def peak_responses(responses: GeneralizedResponses, name: Name, *, ax: Axes | None = None) -> Axes:
    """The peak response to a shock at each date, with its 68% band, coloured by its horizon."""
    peak = responses.peak(name)
    table, x = summarise(peak), drawing.positions(responses.time)
    ax = _effect_axes(ax, responses, name, "peak response by date of the shock")
    ax.vlines(x, table["q16"], table["q84"], color="#b8c4d4", linewidth=0.6)
    dots = ax.scatter(x, table["median"], c=peak["horizon"], s=7, cmap="viridis", vmin=0, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="peak horizon", pad=0.01)
    drawing.level(ax)
    if str(name) in responses.posterior.model.count:
        drawing.spare_the_rest(ax, table["q16"].to_numpy(), table["q84"].to_numpy())
    return drawing.in_time(ax, responses.posterior, str(name))


def responses_by_date(
    responses: GeneralizedResponses, name: Name, *, dates: Any = None, ax: Axes | None = None
) -> Axes:
    """The median response to a shock at each of the dates, by default all, coloured by date."""
    from matplotlib.collections import LineCollection

    median = responses.median(name, dates)
    index = median.get_index("time")
    ax = _effect_axes(ax, responses, name, "median response at each date")
    paths = [np.column_stack([median["horizon"], row]) for row in median.to_numpy()]
    lines = LineCollection(
        paths, array=np.arange(len(index)), cmap="viridis", linewidths=0.6, alpha=0.7
    )
    ax.add_collection(lines)
    ax.autoscale_view()
    ticks = np.unique(np.linspace(0, len(index) - 1, 4).astype(int))
    ax.figure.colorbar(lines, ax=ax, pad=0.01).set_ticks(
        list(ticks), labels=list(index[ticks].astype(str))
    )
    return _by_horizon(ax)


def average_effects(
    responses: GeneralizedResponses,
    name: Name,
    groups: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Average partial effects over groups of dates, keyed by label. A group may be a single date."""
    ax = _effect_axes(ax, responses, name, "average response")
    colors = (BLUE, RED, "#2e8b57", "#b8860b", "#7b4fa3")
    for i, (text, dates) in enumerate((groups or {"all dates": None}).items()):
        drawing.fan(ax, responses.average(name, dates), colors[i % len(colors)], text)
    drawing.legend(ax)
    return _by_horizon(ax)


def scores(
    results: Mapping[str, Backtest],
    name: str,
    score: str | None = None,
    *,
    start: Any = None,
    end: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A score by horizon for backtests keyed by label: by default the AUC if binary, or the CRPS."""
    name = str(name)
    score = score or (
        "auc" if any(name in each.model.binary for each in results.values()) else "crps"
    )
    if score not in _SCORES:
        raise unknown("score", score, _SCORES)
    ax = drawing.axes(ax, f"{name}: {_SCORES[score]}")
    for i, (text, result) in enumerate(results.items()):
        values = getattr(result, score)(name, start, end).dropna()
        style = "--" if "rival" in result.settings else ("-", "-.", ":")[i // 10 % 3]
        ax.plot(values, style, marker=".", markersize=4, linewidth=1.2, label=text)
    drawing.legend(ax, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(results) // 18)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.set_xlabel("horizon")
    one_sided = ", or the targets have only one outcome" * (score == "auc")
    drawing.explain_if_empty(ax, f"Nothing was scored{one_sided}.")
    return ax


def predicted_probability(
    result: Backtest, name: str, horizon: int, *, ax: Axes | None = None
) -> Axes:
    """A backtest's probabilities at one horizon, by the date of the target, against the outcomes."""
    name = str(name)
    horizons, index = result.probability(name).columns, result.outcomes.index
    if horizon not in horizons:
        raise ValueError(f"horizon={horizon!r}: choose one from {horizons[0]} to {horizons[-1]}.")
    table = pd.DataFrame(
        {each: result.prediction(name, each)[horizon] for each in ("mean", *QUANTILES)}
    )
    rows = np.maximum(index.get_indexer(table.index) + horizon, 0)
    ax = drawing.axes(ax, f"{name}: probability predicted at horizon {horizon}", "probability")
    drawing.bands(ax, table.set_axis(extended(index, horizons[-1])[rows]), BLUE, None, "mean")
    ax.set_ylim(-0.02, 1.02)
    drawing.shade_ones(ax, result.outcomes[name])
    drawing.date_ticks(ax, index)
    return ax


def _effect_axes(ax: Axes | None, responses: GeneralizedResponses, name: Name, what: str) -> Axes:
    model, subject = responses.posterior.model, str(name)
    if isinstance(name, tuple):
        subject = f"Probability of {called(model, str(name[0]))} at {name[1]}"
    elif subject in model.binary:
        subject = f"Probability of {called(model, subject)}"
    else:
        subject = called(model, subject)
    return drawing.axes(ax, f"{subject}: {what}", effect_caption(model, name)[1])


def _by_horizon(ax: Axes) -> Axes:
    drawing.level(ax)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set_xlabel("periods after the shock")
    return ax
