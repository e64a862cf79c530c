"""The sampler for JAX users: pytrees in, pytrees out, no pandas and no side effects."""

from protovar_jax.gibbs.covariance import NearConjugate, ParameterExpandedMetropolis
from protovar_jax.gibbs.forecasting import Future, forecast, impulse_responses
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.state import State
from protovar_jax.gibbs.sweep import Info, Moves, Sweep
from protovar_jax.gibbs.volatility import (
    ConstantVolatility,
    Outliers,
    StochasticVolatility,
    StudentT,
    VolatilityBreak,
    VolatilityBySeries,
)

__all__ = [
    "ConstantVolatility",
    "Future",
    "Info",
    "Moves",
    "NearConjugate",
    "Outliers",
    "Panel",
    "ParameterExpandedMetropolis",
    "Prior",
    "State",
    "StochasticVolatility",
    "StudentT",
    "Sweep",
    "VolatilityBreak",
    "VolatilityBySeries",
    "forecast",
    "impulse_responses",
]
