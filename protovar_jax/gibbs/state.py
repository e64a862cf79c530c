"""The state of the chain."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class Tuning(eqx.Module):
    """What warm-up learns. A sweep reads it and never changes it."""

    latent: PyTree
    covariance: PyTree
    shrinkage: PyTree
    binary: PyTree
    relevance: PyTree = None


class State(eqx.Module):
    """One point of the chain, on the scale of the panel."""

    latent: Float[Array, " cells"]
    coefficients: Float[Array, "series regressors"]
    """[A₁, ..., A_P, B, a]: one row for each equation, with B for any exogenous regressors."""
    covariance: Float[Array, "series series"]
    """Σ."""
    local_scale: Float[Array, "series lagged"]
    """λ."""
    global_scale: Float[Array, ""]
    """τ."""
    outlier_scale: Float[Array, " rows"]
    """The factor on Σ in each period after the first ``lags``, under any volatility."""
    outlier_probability: Float[Array, ""]
    tuning: Any = None
    """A ``Tuning``, which ``Sweep.init`` or ``Sweep.reset_tuning`` fills in."""
    cuts: Float[Array, " cuts"] | None = None
    """The cut points of ordinal series, but for each one's first, which is zero."""
    volatility: dict[str, Array] = eqx.field(default_factory=dict)
    """The further parameters of the volatility process, by name."""
    offset: Float[Array, " periods*tied"] | None = None
    """How far each tied cell lies from the panel's value, in time order. See ``Panel.shifted``."""
