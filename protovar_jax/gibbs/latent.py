"""The conditional of the latent cells: a truncated normal with banded precision."""

import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from protovar_jax.gibbs.covariance import invert, whitener
from protovar_jax.gibbs.indexing import uncoupled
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
    if state.series_scale is None:
        bands = _shared_bands(panel, state, loadings, weighted)
    else:
        bands = _bands_by_series(panel, state, loadings)
    initial = panel.by_cell(jnp.where(panel.cell_period < lags, 1 / prior.initial_variance, 0), 1)
    bands += jnp.pad(
        initial[:, None].astype(bands.dtype), ((0, 0), (0, panel.pair_index.shape[1] - 1))
    )

    unexplained = panel.residuals(panel.observed, state.coefficients)
    if state.series_scale is None:
        unexplained /= state.outlier_scale[None, :]
    else:
        unexplained, weighted = error_gradient(state, unexplained), loadings
    terms = jnp.tensordot(weighted.transpose(1, 2, 0), unexplained, axes=1)
    information = -gather_ahead(terms.swapaxes(1, 2))
    slot = jnp.searchsorted(jnp.asarray(chosen, jnp.int32), panel.cell_series, method="compare_all")
    return TruncatedNormal(
        jnp.transpose(bands),
        panel.by_cell(information[panel.cell_period, slot], 0),
        *panel.bounds(state.cuts),
    )


def _shared_bands(
    panel: Panel, state: State, loadings: Array, weighted: Array
) -> Float[Array, "cells band"]:
    lags = panel.lags
    products = jnp.einsum("emi,elj->iljm", loadings, weighted)

    # table[i, d, j, m]: series i at lag m against series j at lag m - d, which is d periods later.
    lag = np.arange(lags + 1)
    later = lag[None, :] - lag[:, None]
    table = jnp.where((later >= 0)[:, :, None, None], products[:, np.maximum(later, 0), :, lag], 0)
    table = jnp.pad(table.transpose(2, 0, 3, 1).reshape(-1, lags + 1), ((0, 1), (0, 0)))
    weights = weights_ahead(state.outlier_scale, lags)[panel.cell_period]
    entries = table.at[panel.pair_index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.asarray(sum(entries[..., m] * weights[:, m, None] for m in lag))


def _bands_by_series(panel: Panel, state: State, loadings: Array) -> Float[Array, "cells band"]:
    """Each cell's pull on the errors ahead, against every latent series at every later period."""
    (n, width, slots), cells = loadings.shape, panel.n_cells
    if slots * width > 4 * panel.pair_index.shape[1]:
        # With many latent series and few latent cells, most of those products would go unread.
        return weighted_bands(
            state, panel.cell_period, panel.cell_series, panel.pair_index.shape[1]
        )
    padded = jnp.pad(state.weights.T, ((panel.lags, width), (0, 0)))
    weights = padded.take(panel.cell_period[:, None] + jnp.arange(width)[None, :], 0, mode="clip")
    own = lag_polynomial(state.coefficients, panel.lags).T[panel.cell_series] * weights
    own = lax.optimization_barrier(own.reshape(-1, n))
    pull = lax.optimization_barrier(own @ invert(state.covariance)).reshape(weights.shape) * weights
    later = [jnp.pad(loadings[:, : width - d], ((0, 0), (d, 0), (0, 0))) for d in range(width)]
    table = jnp.dstack(later).swapaxes(0, 1).reshape(width * n, -1)
    products = operator.matmul(*lax.optimization_barrier((pull.reshape(cells, -1), table)))
    entries = jnp.take_along_axis(products, panel.pair_index % (width * slots), axis=1)
    return jnp.where(panel.pair_index < uncoupled(slots, panel.lags), entries, 0)


def weighted_bands(
    state: State, period: Int[Array, " cells"], series: Int[Array, " cells"], band: int
) -> Float[Array, "cells band"]:
    """The likelihood's precision of cells in time order, when each series has its own weights.

    Each cell's whitened loadings are laid on a ring of 2P + 1 periods, on which no two equations
    that one pair of coupled cells enters share a place. The precision is then a plain product.
    """
    n, lagged = state.local_scale.shape
    lags, cells = lagged // n, len(period)
    lag = (jnp.arange(2 * lags + 1)[None, :] - period[:, None]) % (2 * lags + 1)
    polynomial = jnp.pad(lag_polynomial(state.coefficients, lags).T, ((0, 0), (0, lags), (0, 0)))
    weights = jnp.pad(state.weights.T, ((lags, 1), (0, 0))).take(
        period[:, None] + lag, 0, mode="clip"
    )
    loadings = (polynomial[series[:, None], lag] * weights).reshape(-1, n)
    # Without the barriers, XLA would fuse these products into one that is several times slower.
    loadings = lax.optimization_barrier(loadings @ whitener(state.covariance).T).reshape(cells, -1)

    blocks = jnp.pad(loadings, ((0, band + -cells % band), (0, 0))).reshape(
        -1, band, loadings.shape[1]
    )
    turned = lax.optimization_barrier(blocks.mT)
    own, first, second = lax.optimization_barrier((blocks[:-1], turned[:-1], turned[1:]))
    products = jnp.dstack([own @ first, own @ second])
    # Re-reading with rows one longer moves each diagonal into a column.
    flat = jnp.pad(products.reshape(len(products), -1), ((0, 0), (0, band)))
    bands = flat.reshape(-1, 2 * band + 1)[:cells, :band]
    later = period.take(jnp.arange(cells)[:, None] + jnp.arange(band)[None, :], mode="clip")
    return jnp.where(later - period[:, None] <= lags, bands, 0)


def error_gradient(
    state: State, errors: Float[Array, "series rows"]
) -> Float[Array, "series rows"]:
    """Σ_t⁻¹ ε_t, and zero where it pads."""
    return state.weights * (invert(state.covariance) @ (state.weights * errors))


def path_conditional(
    state: State, series: int, lags: int, errors: Float[Array, "series rows"]
) -> tuple[Float[Array, "lags+1 periods"], Float[Array, " periods"]]:
    """Minus the log likelihood in one series' path: its banded curvature, and its gradient."""
    polynomial = lag_polynomial(state.coefficients, lags)[:, :, series]
    gradient = gather_ahead(polynomial.T @ error_gradient(state, errors))
    if state.series_scale is not None:
        period = jnp.arange(len(gradient))
        return weighted_bands(state, period, jnp.full_like(period, series), lags + 1).T, gradient
    products = polynomial.T @ invert(state.covariance) @ polynomial
    table = jnp.stack([jnp.pad(jnp.diagonal(products, -d), (d, 0)) for d in range(lags + 1)])
    return table @ weights_ahead(state.outlier_scale, lags).T, gradient
