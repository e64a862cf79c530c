"""Forecasts, with or without a scenario."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtr

from protovar_jax.analysis import dynamics
from protovar_jax.analysis.condition_system import build_system
from protovar_jax.analysis.latent_conditions import on_latent_scale, stated_conditions
from protovar_jax.analysis.scenario import Scenario
from protovar_jax.analysis.scenario_sampler import Distance, ScenarioSampler
from protovar_jax.analysis.timeline import Timeline
from protovar_jax.estimation import links
from protovar_jax.estimation.alerts import (
    DataWarning,
    NumericalWarning,
    series_position,
    whole_number,
)
from protovar_jax.estimation.dates import extended, label
from protovar_jax.estimation.labelling import sample_array, tidy_summary
from protovar_jax.estimation.posterior import Batch, Posterior, batches, binary_position
from protovar_jax.estimation.runtime import require_memory

_DEFAULT_HORIZON = 24


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """One future path for each posterior draw. ``forecast`` makes one.

    Attributes:
        posterior: the fit behind it.
        time: the future periods.
        explosive: how many of the draws checked are explosive.
        distance: how far the scenario lies from the unconditional forecast, if there is one.
    """

    posterior: Posterior
    time: pd.Index
    explosive: dynamics.Explosive
    distance: Distance | None
    _latent: Float[np.ndarray, "chain draw horizon series"]
    _probability: Float[np.ndarray, "chain draw horizon binary"]
    _scales: Float[np.ndarray, "chain draw horizon"]

    def latent(self, name: str) -> xr.DataArray:
        """The values before the link, as (chain, draw, time)."""
        column = series_position(name, self.posterior.series)
        return sample_array(self._latent[..., column].copy(), str(name), time=self.time)

    def draws(self, name: str) -> xr.DataArray:
        """The values as they would be observed, as (chain, draw, time)."""
        latent = self.latent(name)
        return latent.copy(data=links.observe(self.posterior.model, str(name), latent.to_numpy()))

    def probability(self, name: str) -> xr.DataArray:
        """The probability that a binary series is one, as (chain, draw, time).

        It is the closed form given each draw's parameters, its future outlier scales and the values
        that it drew for any soft conditions. Its mean over the draws is the forecast probability.
        """
        binary_position(self.posterior, name)
        slot = self.posterior.model.binary.index(str(name))
        return sample_array(self._probability[..., slot].copy(), str(name), time=self.time)

    @property
    def outlier_scale(self) -> xr.DataArray:
        """The factor on Σ in each future period, as (chain, draw, time)."""
        return sample_array(self._scales.copy(), "outlier_scale", time=self.time)

    def summary(self) -> pd.DataFrame:
        """A tidy table: mean, deviation, median, and 68% and 90% bands, by series and date."""
        model = self.posterior.model
        return tidy_summary(
            [
                ("observed", name, self.draws)
                for name in self.posterior.series
                if name not in model.binary
            ]
            + [("probability", name, self.probability) for name in model.binary]
            + [("latent", name, self.latent) for name in (*model.binary, *model.censored)]
        )

    def __repr__(self) -> str:
        chains, draws = self.posterior.shape
        span = f"{label(self.time[0])} to {label(self.time[-1])}"
        text = f"Forecast: {len(self.posterior.series)} series, {span}, {chains} chains of {draws} draws"
        return text if self.distance is None else f"{text}\n{self.distance}"


def forecast(
    posterior: Posterior,
    horizon: int | None = None,
    *,
    scenario: Scenario | None = None,
    seed: int = 0,
    sweeps: int | None = None,
) -> Forecast:
    """Draw the future, from the period after the data's last row.

    Args:
        posterior: a fit.
        horizon: how many periods. By default 24, or as far as the scenario reaches.
        scenario: conditions that every path meets. They update the future's shocks and outlier
            scales at every horizon, and not the parameters or the sample's latent values.
        seed: the same seed repeats a forecast.
        sweeps: Markov steps on the soft conditions and outlier scales for each posterior draw. By
            default 6, or 2 with more than 48 conditions.

    Warns:
        NumericalWarning: some draws are explosive. They are counted and kept.
    """
    if horizon is not None:
        horizon = whole_number("horizon", horizon, 1)
    if sweeps is not None:
        sweeps = whole_number("sweeps", sweeps, 1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    sampler, forced = _prepare(posterior, scenario, horizon, sweeps)
    horizon = horizon or max(_DEFAULT_HORIZON, sampler.steps if sampler else 0)
    n, size = len(posterior.series), (*posterior.shape, horizon)
    require_memory(
        12.0 * np.prod(size) * (n + 2), f"A forecast to horizon={horizon}", "Shorten it."
    )

    latent, scales = np.empty((*size, n)), np.empty(size)
    probability = np.empty((*size, len(posterior.model.binary)))
    history = max(posterior.model.lags, sampler.reach if sampler else 0)
    for batch in batches(posterior, slice(-history, None), size=100):
        drawn = draw_paths(rng, posterior, batch, horizon, sampler)
        latent[batch.where], probability[batch.where], scales[batch.where] = drawn

    time = extended(posterior.data.index, horizon)[-horizon:]
    distance = sampler.distance() if sampler else None
    explosive = dynamics.report_explosive(posterior)
    result = Forecast(posterior, time, explosive, distance, latent, probability, scales)
    _warn(result, forced, sampler.refused if sampler else 0)
    return result


def _prepare(
    posterior: Posterior, scenario: Scenario | None, horizon: int | None, sweeps: int | None
) -> tuple[ScenarioSampler | None, list[tuple[str, int]]]:
    if scenario is None:
        return None, []
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a Scenario, not {type(scenario).__name__}. Scenario.from_frame and "
            "Scenario.read make one from a table or a file."
        )
    timeline = Timeline(posterior.data.index)
    stated = stated_conditions(scenario, posterior, timeline, horizon)
    conditions, forced = on_latent_scale(stated, posterior.model, timeline)
    deviation = np.sqrt(np.diag(posterior.covariance.to_numpy().mean(axis=(0, 1))))
    deviations = dict(zip(posterior.series, deviation, strict=True))
    system = build_system(conditions, deviations, timeline.sample) if conditions else None
    return ScenarioSampler(posterior, system, sweeps) if system else None, forced


def draw_paths(
    rng: np.random.Generator,
    posterior: Posterior,
    batch: Batch,
    horizon: int,
    sampler: ScenarioSampler | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths, binary probabilities and outlier scales of one batch."""
    binary = [posterior.series.index(name) for name in posterior.model.binary]
    history = batch.values[:, -posterior.model.lags :]
    scales = dynamics.future_scales(rng, posterior, batch, horizon)
    shocks = rng.normal(size=(*scales.shape, history.shape[2])) * np.sqrt(scales)[..., None]
    mean = dynamics.simulate(batch.coefficients, history, np.zeros_like(shocks))
    responses = dynamics.whitened_responses(batch, binary, horizon)

    centre, explained = mean[..., binary], np.zeros(1)
    if sampler:
        result = sampler.draw(rng, batch, mean, responses, scales)
        shocks[:, : sampler.steps], scales[:, : sampler.steps] = result.shocks, result.scales
        centre, explained = centre + result.binary_shift, np.asarray(result.binary_explained)
    # A cell that the conditions fix has no variance left but rounding error, of either sign.
    variance = np.maximum(dynamics.forecast_variance(responses, scales) - explained, 1e-300)
    errors = shocks @ np.linalg.cholesky(batch.covariance).mT
    paths = dynamics.simulate(batch.coefficients, history, errors)
    return paths, ndtr(centre / np.sqrt(variance)), scales


def _warn(result: Forecast, forced: list[tuple[str, int]], refused: int) -> None:
    posterior = result.posterior
    broken = int((~np.isfinite(result._latent).all(axis=(2, 3))).sum())
    if refused or broken:
        warnings.warn(
            f"{refused} moves on the soft conditions were refused, for reaching their cap or for "
            f"rounding error, and {broken} paths are not finite. If there are many, widen the "
            "narrowest ranges or shorten the horizon.",
            NumericalWarning,
            stacklevel=3,
        )
    for name, row in forced:
        draws = result.latent(name).to_numpy()[..., row - len(posterior.data)]
        floor, ceiling = posterior.model.bounds(name)
        if np.quantile(np.minimum(draws - floor, ceiling - draws), 0.01) < 0.1 * draws.std():
            warnings.warn(
                f"A condition sums {name} at {label(result.time[row - len(posterior.data)])}, where it "
                "is near its bound. Paths that touch the bound within that sum are left out. To "
                "allow them, state the periods at the bound with fix or at_bound.",
                DataWarning,
                stacklevel=3,
            )
            return
