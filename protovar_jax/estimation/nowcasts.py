"""The probability that a missing binary cell is one, from the Gaussian closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from protovar_jax import linalg
from protovar_jax.estimation.runtime import compiler_options
from protovar_jax.gibbs import Panel, Prior, State
from protovar_jax.gibbs.latent import latent_conditional


def missing_panel(missing: Bool[np.ndarray, "periods series"], lags: int) -> Panel:
    """A panel whose only latent cells are the missing ones."""
    return Panel.from_intervals(np.where(missing, -np.inf, 0), np.where(missing, np.inf, 0), lags)


@jax.jit(compiler_options=compiler_options())
def positive_probability(
    panel: Panel,
    values: Float[Array, "draws periods series"],
    coefficients: Float[Array, "draws series regressors"],
    covariance: Float[Array, "draws series series"],
    outlier_scale: Float[Array, "draws rows"],
) -> Float[Array, "draws cells"]:
    """Φ(mean / deviation) of each missing cell, given a draw of everything that is not missing."""

    def one(draw: tuple[Array, ...]) -> Array:
        values, coefficients, covariance, outlier_scale = draw
        known = values.T.at[panel.cell_series, panel.cell_period].set(0)
        unused = jnp.zeros(())
        state = State(unused, coefficients, covariance, unused, unused, outlier_scale, unused)
        normal = latent_conditional(dataclasses.replace(panel, observed=known), Prior(), state)
        factor = linalg.cholesky(linalg.BlockTridiagonal.from_bands(normal.precision))
        mean = linalg.solve(factor, normal.information)
        return jax.scipy.special.ndtr(mean * lax.rsqrt(linalg.inverse_diagonal(factor)))

    return lax.map(one, (values, coefficients, covariance, outlier_scale))
