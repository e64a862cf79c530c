"""The sampler for JAX users: pytrees in, pytrees out, no pandas and no side effects."""

from protovar_jax.gibbs.covariance import NearConjugate, ParameterExpandedMetropolis
from protovar_jax.gibbs.forecasting import Future, forecast, impulse_responses
from protovar_jax.gibbs.moves.base import Move, RegressionMove
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.shrinkage import Shrinkage
from protovar_jax.gibbs.state import State
from protovar_jax.gibbs.sweep import Info, Moves, Sweep
from protovar_jax.gibbs.volatility import (
    ConstantVolatility,
    Outliers,
    StochasticVolatility,
    StudentT,
    Trend,
    Volatility,
    VolatilityBreak,
    VolatilityBySeries,
)

__all__ = [
    "ConstantVolatility",
    "Future",
    "Info",
    "Move",
    "Moves",
    "NearConjugate",
    "Outliers",
    "Panel",
    "ParameterExpandedMetropolis",
    "Prior",
    "RegressionMove",
    "Shrinkage",
    "State",
    "StochasticVolatility",
    "StudentT",
    "Sweep",
    "Trend",
    "Volatility",
    "VolatilityBreak",
    "VolatilityBySeries",
    "forecast",
    "impulse_responses",
]
