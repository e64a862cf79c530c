"""The conditional of the latent cells: a truncated normal with banded precision."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from protovar_jax.gibbs.covariance import invert
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import TruncatedNormal


def lag_polynomial(
    coefficients: Float[Array, "series regressors"], lags: int
) -> Float[Array, "series lags+1 series"]:
    """C = [I, -A₁, ..., -A_P], indexed by equation, lag and variable."""
    n = coefficients.shape[0]
    identity = jnp.eye(n, dtype=coefficients.dtype)
    return jnp.concatenate([identity, -coefficients[:, : n * lags]], axis=1).reshape(n, -1, n)


def weights_ahead(
    outlier_scale: Float[Array, " rows"], lags: int
) -> Float[Array, "periods lags+1"]:
    """Entry (t, m) is 1 / o at period t + m, and zero where that period has no equation."""
    weights = jnp.pad(1 / outlier_scale, lags)
    periods = outlier_scale.shape[0] + lags
    return jnp.stack([weights[m : m + periods] for m in range(lags + 1)], axis=1)


def gather_ahead(terms: Float[Array, "lags+1 rows *rest"]) -> Float[Array, "periods *rest"]:
    """For each period t, the sum over m of ``terms[m]`` at the equation of period t + m."""
    lags, rest = len(terms) - 1, [(0, 0)] * (terms.ndim - 2)
    padded = [jnp.pad(terms[m], [(lags - m, m), *rest]) for m in range(lags + 1)]
    return sum(padded[1:], padded[0])


def latent_conditional(panel: Panel, prior: Prior, state: State) -> TruncatedNormal:
    """The paper's truncated normal for y_l, without forming M or H.

    A cell of period t enters the equations of periods t to t + P, so an entry of the precision is
    a sum of at most P + 1 entries of C'Σ⁻¹C, each weighted by 1 / o of its period.
    """
    lags = panel.lags
    chosen = np.array(panel.latent_series) if panel.slot_series is None else panel.slot_series
    loadings = lag_polynomial(state.coefficients, lags)[:, :, chosen]
    weighted = jnp.tensordot(invert(state.covariance), loadings, axes=1)
    products = jnp.einsum("emi,elj->iljm", loadings, weighted)

    # table[i, d, j, m]: series i at lag m against series j at lag m - d, which is d periods later.
    lag = np.arange(lags + 1)
    later = lag[None, :] - lag[:, None]
    table = jnp.where((later >= 0)[:, :, None, None], products[:, np.maximum(later, 0), :, lag], 0)
    table = jnp.pad(table.transpose(2, 0, 3, 1).reshape(-1, lags + 1), ((0, 1), (0, 0)))
    weights = weights_ahead(state.outlier_scale, lags)[panel.cell_period]
    entries = table.at[panel.pair_index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    bands = sum(entries[..., m] * weights[:, m, None] for m in lag)
    initial = panel.by_cell(jnp.where(panel.cell_period < lags, 1 / prior.initial_variance, 0), 1)
    bands += jnp.pad(
        initial[:, None].astype(table.dtype), ((0, 0), (0, panel.pair_index.shape[1] - 1))
    )

    unexplained = panel.residuals(panel.observed, state.coefficients) / state.outlier_scale[None, :]
    terms = jnp.tensordot(weighted.transpose(1, 2, 0), unexplained, axes=1)
    information = -gather_ahead(terms.swapaxes(1, 2))
    slot = jnp.searchsorted(jnp.asarray(chosen, jnp.int32), panel.cell_series, method="compare_all")
    return TruncatedNormal(
        jnp.transpose(bands),
        panel.by_cell(information[panel.cell_period, slot], 0),
        *panel.bounds(state.cuts),
    )


def path_conditional(
    state: State,
    series: Int[Array, ""] | int,
    lags: int,
    precision: Float[Array, "series series"],
    errors: Float[Array, "series rows"],
) -> tuple[Float[Array, "lags+1 periods"], Float[Array, " periods"], Float[Array, "series lags+1"]]:
    """Minus the log likelihood in one series' path: its banded curvature, and its gradient.

    The third result is Σ⁻¹ times that series' columns of C.
    """
    polynomial = lag_polynomial(state.coefficients, lags)[:, :, series]
    response = precision @ polynomial
    products = polynomial.T @ response
    table = jnp.stack([jnp.pad(jnp.diagonal(products, -d), (d, 0)) for d in range(lags + 1)])
    bands = table @ weights_ahead(state.outlier_scale, lags).T
    return bands, gather_ahead(response.T @ errors / state.outlier_scale[None, :]), response
