"""One self-contained page: the answer first, then convergence, then the settings."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from protovar_jax.alerts import Warned, warnings_about
from protovar_jax.dates.frequencies import label
from protovar_jax.evaluation.pooled_forecast import PooledForecast, fit_behind, series_of
from protovar_jax.forecasts.forecasting import Forecast
from protovar_jax.gibbs import ConstantVolatility
from protovar_jax.model import links
from protovar_jax.model.expressing import table_caption
from protovar_jax.model.model import probit_series, restricted_lags
from protovar_jax.posterior.posterior import (
    Posterior,
    convergence_trouble,
    links_of,
    numerical_trouble,
    summed_series,
)
from protovar_jax.report import plots
from protovar_jax.report.headlines import headlines
from protovar_jax.report.pages import SMALL, WIDE, Picture, picture, write_page
from protovar_jax.structural.counterfactuals import Counterfactual
from protovar_jax.structural.generalized import GeneralizedResponses
from protovar_jax.structural.identification import size_in_words
from protovar_jax.structural.responses import Responses

_LEAD_IN = 24


def write_report(
    path: str | os.PathLike[str],
    posterior: Posterior,
    forecast: Forecast | PooledForecast | None = None,
    *,
    scenario: Forecast | None = None,
    responses: Responses | Sequence[Responses] | None = None,
    generalized: GeneralizedResponses | Sequence[GeneralizedResponses] | None = None,
    shocks: xr.DataArray | None = None,
    history: Sequence[xr.DataArray] = (),
    counterfactual: Counterfactual | None = None,
    note: str = "",
    overwrite: bool = False,
) -> None:
    """Write an HTML report that needs no other file and no network.

    It repeats the warnings that the fit and each of these results gave when they were made.

    Args:
        forecast: the unconditional forecast, or a pool of forecasts.
        scenario: a conditional forecast, shown against ``forecast``.
        responses: linear impulse responses, to one shock or to each of several.
        generalized: generalized responses of the series that are not continuous.
        shocks: a result of ``shock_series``.
        history: results of ``historical_decomposition``.
        counterfactual: another history, shown against the recorded one.
        note: a line under the title, such as the source of the data.
    """
    model, index, drawing = posterior.model, posterior.data.index, Warned()
    linear, by_date = _listed(responses), _listed(generalized)
    if isinstance(scenario, PooledForecast):
        raise TypeError("A pool cannot be the report's scenario. Pass it as the forecast.")
    members: list[Forecast | None] = []
    if isinstance(forecast, PooledForecast):
        members += forecast.members.values()
        note = f"{note} The forecasts pool {', '.join(forecast.members)}; the rest is from one fit."
    else:
        members.append(forecast)
    results = [each for each in (*members, scenario, *linear, *by_date) if each is not None]
    write_page(
        Path(path),
        overwrite,
        "report.html",
        span=f"{label(index[0])} to {label(index[-1])}",
        note=note,
        posterior=posterior,
        headlines=headlines(posterior, scenario or forecast, "under the scenario" * bool(scenario)),
        forecasts=_forecast_pictures(scenario or forecast, forecast if scenario else None),
        distance=scenario and scenario.distance,
        plausibility=scenario and scenario.plausibility,
        latents=_latent_pictures(posterior),
        responses=[
            (
                size_in_words(each.shock, each.size),
                [picture(SMALL, plots.response, each, name) for name in posterior.series],
            )
            for each in linear
        ],
        generalized=[(each, _generalized_pictures(each)) for each in by_date],
        history=_history_pictures(posterior, shocks, history),
        counterfactual=counterfactual,
        counterfactual_pictures=[
            picture(SMALL, plots.counterfactual, counterfactual, name)
            for name in posterior.series
            if counterfactual
        ],
        explosive=results[0].explosive if results else None,
        trouble=numerical_trouble(posterior),
        outliers=not isinstance(model.volatility, ConstantVolatility)
        and picture(WIDE, plots.outliers, posterior),
        settings_in_words=_settings(posterior),
        series=_describe(posterior),
        unconverged=convergence_trouble(posterior),
        # Last, since the pictures above may give some.
        warnings=_warnings(
            posterior, [*results, shocks, *_listed(history), counterfactual], drawing
        ),
    )


def _warnings(posterior: Posterior, results: list[Any], drawing: Warned) -> list[str]:
    """Each once, but for those that have a place of their own on the page."""
    given = [each for each in (posterior, *results) if each is not None]
    carried = [message for each in given for message in warnings_about(each)]
    placed = (convergence_trouble(posterior), numerical_trouble(posterior))
    messages = [*posterior.settings.get("warnings", ()), *carried, *drawing.messages]
    return [message for message in dict.fromkeys(messages) if message not in placed]


def _listed(results: Any) -> list[Any]:
    return list(results) if isinstance(results, Sequence) else [results] * (results is not None)


def _history_pictures(
    posterior: Posterior, shocks: xr.DataArray | None, history: Sequence[xr.DataArray]
) -> list[Picture]:
    pictures = [picture(WIDE, plots.contributions, posterior, each) for each in _listed(history)]
    if shocks is None:
        return pictures
    names = shocks.get_index("shock") if "shock" in shocks.dims else [None]
    return [picture(WIDE, plots.shock_series, posterior, shocks, x) for x in names] + pictures


def _forecast_pictures(
    forecast: Forecast | PooledForecast | None, baseline: Forecast | PooledForecast | None
) -> dict[str, list[Picture]]:
    if forecast is None:
        return {}
    fit, pooled = fit_behind(forecast), series_of(forecast)
    first = [name for name in (*summed_series(fit), *probit_series(fit.model)) if name in pooled]
    others = [name for name in pooled if name not in first]
    return {
        key: [picture(size, plots.forecast, forecast, name, baseline=baseline) for name in names]
        for key, size, names in (("wide", WIDE, first), ("small", SMALL, others))
    }


def _latent_pictures(posterior: Posterior) -> dict[str, list[Picture]]:
    model = posterior.model
    shadows: list[Picture] = []
    for name in model.censored:
        recorded = posterior.data[name]
        interval = links_of(posterior)[name].interval(recorded.to_numpy(), np.arange(len(recorded)))
        censored = np.flatnonzero(np.less(*interval) & recorded.notna())
        if len(censored):
            start = recorded.index[max(censored[0] - _LEAD_IN, 0)]
            shadows.append(
                picture(SMALL if shadows else WIDE, plots.latent, posterior, name, start=start)
            )
    wide = [
        picture(WIDE, plots.latent, posterior, name)
        for name in (*probit_series(model), *model.count, *summed_series(posterior))
        if name not in model.censored
    ]
    return {"wide": wide + shadows[:1], "small": shadows[1:]}


def _generalized_pictures(generalized: GeneralizedResponses) -> list[Picture]:
    posterior, pictures = generalized.posterior, []
    for name in posterior.model.binary:
        groups = {"all dates": None, f"when {name} is 1": posterior.data[name] == 1}
        pictures.append(picture(WIDE, plots.peak_responses, generalized, name))
        pictures.append(picture(WIDE, plots.average_effects, generalized, name, groups))
    for name in (
        *list(posterior.model.censored)[:1],
        *posterior.model.ordinal,
        *posterior.model.count,
    ):
        pictures.append(picture(WIDE, plots.peak_responses, generalized, name))
    return pictures


def _settings(posterior: Posterior) -> str:
    """The lags, the prior and the volatility, as a sentence."""
    model = posterior.model
    prior = model.volatility.prior_in_force(model.prior)
    parameters = posterior.volatility.assign(outlier_probability=posterior.outlier_probability)
    medians = {
        str(name): np.median(draws, (0, 1)) for name, draws in parameters.items() if draws.ndim < 4
    }
    fixed = int(restricted_lags(model, posterior.series).sum())
    scales = posterior.shrinkage.assign(global_scale=posterior.global_scale)
    parts = [
        f"{model.lags} lags",
        prior.scales.describe({str(name): np.median(x, (0, 1)) for name, x in scales.items()}),
        *[f"centred on a random walk for {', '.join(map(str, prior.random_walk))}"]
        * bool(prior.random_walk),
        *[
            f"a long-run mean of {mean:g} ± {spread:g} for {name}"
            for name, mean, spread in prior.long_run
        ],
        *[
            f"sums of coefficients near a unit root for {', '.join(map(str, prior.sum_of_coefficients))}"
        ]
        * bool(prior.sum_of_coefficients),
        *[f"{fixed} lag coefficients fixed at zero"] * bool(fixed),
        *["stable draws only"] * prior.stable,
        *["a covariance prior scaled to the data"] * (prior.covariance_scale == "data"),
    ]
    return f"{', '.join(parts)}, and {model.volatility.describe(medians)}."


def _describe(posterior: Posterior) -> list[tuple[str, str, str, int, int]]:
    """Each series' name, meaning and kind, and how many of its values are missing or censored."""
    data, model = posterior.data, posterior.model
    kinds, missing = links.describe(model, data), links.count_missing(model, data)

    def meaning(name: str) -> str:
        return ", ".join(text for text in table_caption(model, name) if text not in ("", name))

    return [
        (
            name,
            meaning(name),
            kinds[name],
            missing[name],
            links.count_censored(link, data[name]),
        )
        for name, link in links_of(posterior).items()
    ] + [(name, meaning(name), "exogenous", 0, 0) for name in model.exogenous]
