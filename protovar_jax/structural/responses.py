"""Linear impulse responses, and shares of variance."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.alerts import Warned, names_of, series_position, whole_number
from protovar_jax.model.expressing import forms_of, with_captions
from protovar_jax.posterior import recursion
from protovar_jax.posterior.expecting import expect
from protovar_jax.posterior.explosive import Explosive, report_explosive
from protovar_jax.posterior.posterior import Posterior, batches
from protovar_jax.posterior.summaries import QUANTILES, Shares, sample_array, tidy_summary
from protovar_jax.runtime import require_memory
from protovar_jax.structural import expressing
from protovar_jax.structural.identification import Shock, Size, identify, size_in_words, unit_impact


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Responses:
    """Responses of the latent VAR, the same at every date. ``impulse_responses`` makes them.

    Attributes:
        posterior: the fit behind them.
        shock: what was identified.
        size: the multiple of it that was applied, or its impact on one series.
        cumulated: the series whose responses are summed over horizons.
        explosive: how many of the draws checked are explosive.
    """

    posterior: Posterior
    shock: Shock
    size: Size
    cumulated: tuple[str, ...]
    explosive: Explosive
    _values: Float[np.ndarray, "chain draw horizon series"]

    def latent(self, name: str) -> xr.DataArray:
        """(chain, draw, horizon), where horizon 0 is the impact.

        For a continuous series this is the response of the series as observed. For the recorded
        value of any other kind, see ``generalized_responses``.
        """
        values = self._values[..., series_position(name, self.posterior.series)]
        values = values.cumsum(axis=-1) if str(name) in self.cumulated else values.copy()
        return sample_array(values, str(name), horizon=np.arange(values.shape[-1]))

    def express(self, name: str, form: str = "level", *, per: str | None = None) -> xr.DataArray:
        """The response of a series' level or rate, whether or not it is among ``cumulated``.

        The arguments are those of ``Forecast.express``. A series in logs responds in percent, which
        is 100 times the change in its logarithm, and a rate in percentage points. With ``per``,
        horizons count quarters or years from the shock.

        Returns:
            (chain, draw, horizon), with the label and the unit as ``long_name`` and ``units``.
        """
        values = self._values[..., series_position(name, self.posterior.series)]
        return expressing.express(self.posterior, str(name), values, form, per)

    def summary(self, *, quantiles: Shares = QUANTILES) -> pd.DataFrame:
        """A tidy table: mean, deviation, median and ``quantiles``, by series and horizon.

        A series whose transform is declared also has rows for its level and rates.
        """
        model, names, captions = self.posterior.model, self.posterior.series, {}

        def expressed(form: str, name: str) -> xr.DataArray:
            draws = self.express(name, form)
            captions[name, form] = draws.attrs["long_name"], draws.attrs["units"]
            return draws

        parts: list[tuple[str, str, Callable[[str], xr.DataArray]]] = []
        for name in names:
            quantity, own = (
                "cumulated" if name in self.cumulated else "response",
                self.express(name, "data"),
            )
            unit = ", ".join(
                filter(None, [own.attrs["units"], "summed" * (name in self.cumulated)])
            )
            captions[name, quantity] = own.attrs["long_name"], unit
            parts.append((quantity, name, self.latent))
        for name in names:
            parts += [
                (form, name, partial(expressed, form))
                for form in forms_of(model, name, self.posterior.data.index, response=True)
            ]
        return with_captions(tidy_summary(parts, quantiles), model, captions)

    def __repr__(self) -> str:
        _, _, steps, n = self._values.shape
        shock = size_in_words(self.shock, self.size)
        return f"Responses of {n} series to {shock}, horizons 0 to {steps - 1}"


def impulse_responses(
    posterior: Posterior,
    shock: Shock,
    horizon: int = 48,
    *,
    size: Size = 1.0,
    cumulate: str | Sequence[str] = (),
    seed: int = 0,
) -> Responses:
    """The linear responses to ``size`` times a shock, in the data's units.

    Args:
        size: a multiple, or the impact on one series in every draw: ``{"FEDFUNDS": 0.25}``.
        cumulate: differenced series, whose responses are summed to give those of their levels.
        seed: for the identifications that draw at random.
    """
    expect(posterior, Posterior, what="The first argument of impulse_responses")
    warned = Warned()
    horizon = _check_horizon(posterior, horizon)
    cumulated = names_of(cumulate)
    for name in cumulated:
        series_position(name, posterior.series)
    used, impacts = identify(posterior, shock, seed, size)
    values = np.empty((*posterior.shape, horizon + 1, len(posterior.series)))
    for batch in batches(used, slice(0)):
        impact = impacts[batch.where][..., None]
        values[batch.where] = recursion.impulse(batch.coefficients, impact, horizon)[..., 0]
    return warned.about(
        Responses(posterior, shock, size, cumulated, report_explosive(posterior), values)
    )


def variance_decomposition(
    posterior: Posterior,
    shock: Shock,
    horizon: int = 48,
    *,
    cumulate: str | Sequence[str] = (),
    seed: int = 0,
) -> xr.DataArray:
    """The shock's share of each latent series' forecast-error variance.

    Args:
        cumulate: differenced series, whose shares are then those of their levels.

    Returns:
        (chain, draw, horizon, variable), where horizon 0 is the one-step error.
    """
    expect(posterior, Posterior, what="The first argument of variance_decomposition")
    horizon = _check_horizon(posterior, horizon)
    summed = sorted({series_position(name, posterior.series) for name in names_of(cumulate)})
    used, impacts = identify(posterior, shock, seed)
    shares = np.empty((*posterior.shape, horizon + 1, len(posterior.series)))
    for batch in batches(used, slice(0), size=50):
        impact = unit_impact(impacts[batch.where], batch.covariance)
        columns = np.concatenate([impact[..., None], np.linalg.cholesky(batch.covariance)], axis=2)
        responses = recursion.impulse(batch.coefficients, columns, horizon)
        responses[:, :, summed] = responses[:, :, summed].cumsum(axis=1)
        squares = (responses**2).cumsum(axis=1)
        shares[batch.where] = squares[..., 0] / squares[..., 1:].sum(axis=-1)
    report_explosive(posterior)
    result = sample_array(
        shares, shock.label, horizon=np.arange(horizon + 1), variable=posterior.series
    )
    return result.assign_attrs(cumulated=list(names_of(cumulate))) if summed else result


def _check_horizon(posterior: Posterior, horizon: int) -> int:
    horizon = whole_number("horizon", horizon, 0)
    needed = 12.0 * np.prod(posterior.shape) * (horizon + 1) * len(posterior.series)
    require_memory(needed, f"Responses to horizon={horizon}", "Shorten it.")
    return horizon
