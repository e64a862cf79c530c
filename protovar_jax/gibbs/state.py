"""The state of the chain, and the prior."""

import math
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class Prior(eqx.Module):
    """The prior's free constants, on the standardised scale.

    Args:
        intercept_variance: of each intercept, which is not shrunk.
        initial_variance: of each latent cell in the first ``lags`` periods, which have no equation.
        global_scale: the scale of the half-Cauchy prior on the horseshoe's τ.
    """

    intercept_variance: float = eqx.field(static=True, default=100.0)
    initial_variance: float = eqx.field(static=True, default=1.0)
    global_scale: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        for name in ("intercept_variance", "initial_variance", "global_scale"):
            value = getattr(self, name)
            if not 0 < value < math.inf:
                raise ValueError(f"Prior({name}={value}): use a positive, finite number.")


class Tuning(eqx.Module):
    """What warm-up learns. A sweep reads it and never changes it."""

    latent: PyTree
    covariance: PyTree
    shrinkage: PyTree
    binary: PyTree


class State(eqx.Module):
    """One point of the chain, on the scale of the panel."""

    latent: Float[Array, " cells"]
    coefficients: Float[Array, "series regressors"]
    """[A₁, ..., A_P, a]: one row for each equation, the intercept last."""
    covariance: Float[Array, "series series"]
    """Σ."""
    local_scale: Float[Array, "series regressors-1"]
    """λ."""
    global_scale: Float[Array, ""]
    """τ."""
    outlier_scale: Float[Array, " rows"]
    """The factor on Σ in each period after the first ``lags``: o_t, or its square."""
    outlier_probability: Float[Array, ""]
    tuning: Any = None
    """A ``Tuning``, which ``Sweep.init`` or ``Sweep.reset_tuning`` fills in."""
