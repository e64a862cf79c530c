"""The weighted products of a VAR's rows, where nearly all periods have a weight of one.

With equal weights and zeros beyond the sample, the product of two lags depends only on their
distance. That takes a seventh of the arithmetic at six lags. The few other periods, which are the
outliers and those at the sample's two ends, are then put right one by one.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from protovar_jax.gibbs.panel import Panel

# So many periods are put right in one product.
_AT_ONCE = 24


def lagged_products(
    panel: Panel, values: Float[Array, "series periods"], weights: Float[Array, " rows"]
) -> Float[Array, "series+regressors regressors"]:
    """[Y, X]' diag(``weights``) X. The weights are zero where the panel pads."""
    (n, periods), lags = values.shape, panel.lags
    width = n * (lags + 1)
    values = jnp.where(jnp.arange(periods)[None, :] < panel.real_periods, values, 0)
    padded, span = jnp.pad(values.T, ((lags, lags), (0, 0))), periods + lags
    # Row t of [Y, X], without its unshrunk part, for each t at which it is not all zeros.
    every = jnp.hstack([padded[lags - lag :][:span] for lag in range(lags + 1)])
    unshrunk, weights = jnp.pad(panel.unshrunk(), ((0, 0), (lags, lags))), jnp.pad(weights, lags)
    weighted = unshrunk * weights[None, :]
    first = jnp.vstack([jnp.pad(values, ((0, 0), (0, lags))), weighted]) @ every

    # Block d of this strip is the product of a lag with the one that is d - lags further back.
    blocks = first[:n].reshape(n, lags + 1, n)
    strip = jnp.hstack([blocks[:, :0:-1].transpose(2, 1, 0).reshape(n, -1), first[:n]])
    equal = jnp.vstack([strip[:, n * (lags - lag) :][:, n:width] for lag in range(lags + 1)])

    odd = (weights != 1) & (jnp.arange(len(weights)) < panel.real_periods + lags)
    count = odd.sum()
    places = jnp.nonzero(odd, size=len(odd) + -len(odd) % _AT_ONCE)[0].reshape(-1, _AT_ONCE)

    def put_right(turn: Array, products: Array) -> Array:
        wanted = turn * _AT_ONCE + jnp.arange(_AT_ONCE) < count
        rows, excess = every[places[turn]], jnp.where(wanted, weights[places[turn]] - 1, 0)
        left, right = lax.optimization_barrier((rows.T * excess[None, :], rows[:, n:]))
        return products + left @ right

    lagged = lax.fori_loop(0, -(-count // _AT_ONCE), put_right, equal)
    return jnp.block([[lagged, first[n:].T], [first[n:, n:], weighted @ unshrunk.T]])
