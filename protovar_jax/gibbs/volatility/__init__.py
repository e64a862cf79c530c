"""The factor o_t in Σ_t = o_t Σ: one module for each process."""

from protovar_jax.gibbs.volatility.base import ConstantVolatility, Parameters, Trend, Volatility
from protovar_jax.gibbs.volatility.breaks import VolatilityBreak
from protovar_jax.gibbs.volatility.by_series import VolatilityBySeries
from protovar_jax.gibbs.volatility.outliers import Outliers
from protovar_jax.gibbs.volatility.stochastic import StochasticVolatility
from protovar_jax.gibbs.volatility.student import StudentT

__all__ = [
    "ConstantVolatility",
    "Outliers",
    "Parameters",
    "StochasticVolatility",
    "StudentT",
    "Trend",
    "Volatility",
    "VolatilityBreak",
    "VolatilityBySeries",
]
