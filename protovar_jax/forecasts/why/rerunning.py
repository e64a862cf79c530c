"""A forecast's arguments, and the forecast that changed ones give."""

from protovar_jax.forecasts.arguments import Arguments
from protovar_jax.forecasts.forecasting import Forecast, forecast


def arguments_of(result: Forecast, what: str) -> Arguments:
    """``what`` names the argument, for the error if it is no single forecast."""
    if isinstance(result, Forecast):
        return result._arguments
    remedy = "forecast(posterior) makes one."
    if hasattr(result, "members"):
        remedy = "A pool has no data or shocks of its own. Take its members one at a time."
    raise TypeError(f"{what} must be a Forecast, not a {type(result).__name__}. {remedy}")


def rerun(asked: Arguments) -> Forecast:
    """As far ahead as the exogenous values reach."""
    return forecast(
        asked.posterior,
        len(asked.exogenous),
        scenario=asked.scenario,
        exogenous=dict(
            zip(asked.posterior.model.exogenous, asked.exogenous.T.tolist(), strict=True)
        ),
        bounds=asked.bounds,
        seed=asked.seed,
        sweeps=asked.sweeps,
        driven_by=asked.driven_by,
    )
