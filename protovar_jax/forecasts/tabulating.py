"""The tables of a forecast, or of a pool of forecasts."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.forecasts.scenarios.events import Event
from protovar_jax.model.expressing import table_caption, with_captions
from protovar_jax.model.model import linked_series, probit_series
from protovar_jax.posterior.posterior import Posterior, summed_series
from protovar_jax.posterior.summaries import SAMPLE, Shares, sample_array, tidy_summary


class Outlook(Protocol):
    """What a ``Forecast`` and a ``PooledForecast`` both give."""

    @property
    def time(self) -> pd.Index: ...
    def draws(self, name: str) -> xr.DataArray: ...
    def latent(self, name: str) -> xr.DataArray: ...
    def probability(self, name: str) -> xr.DataArray: ...
    def express(
        self, name: str, form: str = ..., *, per: str | None = ..., history: int | None = ...
    ) -> xr.DataArray: ...
    def happens(self, event: Event) -> xr.DataArray: ...
    def timing(self, event: Event) -> pd.DataFrame: ...


def summary(
    result: Outlook,
    posterior: Posterior,
    forms: Mapping[str, Sequence[str]],
    latent: Sequence[str],
    per: str | None,
    nowcasts: Mapping[str, xr.DataArray],
    quantiles: Shares,
) -> pd.DataFrame:
    """See ``Forecast.summary``.

    ``forms`` has the series, each with its forms beside the table's, and ``latent`` those that have
    latent values.
    """
    model, data, captions = posterior.model, posterior.data, {}
    summed = {} if per else summed_series(posterior)
    ends = {name: each.unrecorded(data[name], len(result.time)) for name, each in summed.items()}
    names = [name for name in forms if ends.get(name, True)]

    def expressed(form: str, name: str) -> xr.DataArray:
        own = summed[name].per[0] if name in summed else per
        draws = result.express(name, form, per=own, history=0)
        captions[name, form] = draws.attrs["long_name"], draws.attrs["units"]
        if name not in summed:
            return draws
        dates = data.index.append(result.time)[ends[name]][-draws.sizes["time"] :]
        return sample_array(draws.to_numpy(), name, time=dates)

    parts: list[tuple[str, str, Callable[[str], xr.DataArray]]] = []
    for name in names:
        observed = partial(expressed, "data") if per or name in summed else result.draws
        parts += [("observed", name, observed)] * (bool(per) or name not in model.binary)
    if not per:
        parts += [
            ("probability", x, result.probability) for x in probit_series(model) if x in forms
        ]
        unseen = dict.fromkeys((*linked_series(model), *summed))
        parts += [("latent", name, result.latent) for name in unseen if name in latent]
        # A pool has none, since its members need not agree on which series are seasonal.
        if adjusted := getattr(result, "adjusted", None):
            parts += [("adjusted", name, adjusted) for name in model.seasonal]
    for name in (name for name in nowcasts if name not in summed):
        parts.append(("nowcast", name, nowcasts.__getitem__))
        captions[name, "nowcast"] = table_caption(model, name)
    parts += [(form, name, partial(expressed, form)) for name in names for form in forms[name]]
    return with_captions(tidy_summary(parts, quantiles), model, captions)


def timing(settled: xr.DataArray) -> pd.DataFrame:
    """See ``Forecast.timing``. ``settled`` is one where a path has made the event certain."""
    by_then = settled.mean(SAMPLE).to_numpy()
    columns = {"first": np.diff(by_then, prepend=0), "by_then": by_then}
    return pd.DataFrame(columns, settled.get_index("time"))
