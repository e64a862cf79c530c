"""The likelihood of the coefficients, in the two forms that the volatility allows.

Both keep a matrix of what is ``unexplained``, with a row for each equation. Raising a coefficient by
one takes its ``effects`` from that row, and ``read`` turns such rows into products with regressors.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from protovar_jax.gibbs.covariance import invert
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.state import State

Coefficients = Float[Array, "series regressors"]
Places = Int[Array, "*batch chosen"]


class Shared(NamedTuple):
    """All equations weight the periods alike, so one Gram matrix serves them."""

    gram: Float[Array, "regressors regressors"]
    """X' diag(1 / o) X."""
    cross: Float[Array, "series regressors"]
    """Y' diag(1 / o) X."""
    precision: Float[Array, "series series"]
    """Σ⁻¹."""

    def unexplained(self, coefficients: Coefficients) -> Float[Array, "series regressors"]:
        """E' diag(1 / o) X."""
        return self.cross - coefficients @ self.gram

    def about(self, mean: Coefficients) -> Self:
        """The likelihood of the deviations from ``mean``."""
        return self._replace(cross=self.unexplained(mean))

    def gradient(self, coefficients: Coefficients) -> Coefficients:
        return self.precision @ self.unexplained(coefficients)

    def curvature_along(self, change: Float[Array, "series leading"]) -> Float[Array, ""]:
        size = change.shape[1]
        return (change * (self.precision @ (change @ self.gram[:size, :size]))).sum()

    def data_precision(self) -> Coefficients:
        """The likelihood's precision for each coefficient, given all the others."""
        return jnp.diag(self.precision)[:, None] * jnp.diag(self.gram)[None, :]

    def effects(self, row: Places, column: Places) -> Float[Array, "*batch chosen width"]:
        return self.gram[column]

    def read(self, rows: Float[Array, "*any width"], column: Places, effects: Array) -> Array:
        return rows[..., column]

    def pooled(self, coefficients: Coefficients) -> "Shared":
        return self


class Weighted(NamedTuple):
    """Each equation has its own weights. A Gram matrix for each would be too dear, so X is kept."""

    gram: Float[Array, "regressors regressors"]
    """Under typical weights. It only guides the choice of moves."""
    values: Float[Array, "series rows"]
    regressors: Float[Array, "regressors rows"]
    weights: Float[Array, "series rows"]
    """Which take each error to the scale of Σ."""
    precision: Float[Array, "series series"]

    def unexplained(self, coefficients: Coefficients) -> Float[Array, "series rows"]:
        """The errors on the scale of Σ."""
        return self.weights * (self.values - coefficients @ self.regressors)

    def about(self, mean: Coefficients) -> Self:
        return self._replace(values=self.values - mean @ self.regressors)

    def gradient(self, coefficients: Coefficients) -> Coefficients:
        return self.weights * (self.precision @ self.unexplained(coefficients)) @ self.regressors.T

    def curvature_along(self, change: Float[Array, "series leading"]) -> Float[Array, ""]:
        moved = self.weights * (change @ self.regressors[: change.shape[1]])
        return (moved * (self.precision @ moved)).sum()

    def data_precision(self) -> Coefficients:
        return jnp.diag(self.precision)[:, None] * (self.weights**2 @ (self.regressors**2).T)

    def effects(self, row: Places, column: Places) -> Float[Array, "*batch chosen width"]:
        return self.weights[row] * self.regressors[column]

    def read(self, rows: Float[Array, "*any width"], column: Places, effects: Array) -> Array:
        return rows @ effects.T

    def pooled(self, coefficients: Coefficients) -> Shared:
        """A likeness near these coefficients, for warm-up to learn from."""
        products = self.weights * self.unexplained(coefficients) @ self.regressors.T
        return Shared(self.gram, products + coefficients @ self.gram, self.precision)


Regression = Shared | Weighted


def regression(
    panel: Panel,
    values: Float[Array, "series periods"],
    state: State,
    dummies: Float[Array, "series+regressors dummies"] | None = None,
) -> Regression:
    """That of the completed panel. ``dummies`` are further periods, with Σ as their covariance."""
    n, precision = len(values), invert(state.covariance)
    stacked = jnp.concatenate([values[:, panel.lags :], panel.regressors(values)])
    weights = lax.rsqrt(state.outlier_scale)[None, :]
    if state.series_scale is not None:
        weights = state.weights
    if dummies is not None:
        stacked = jnp.hstack([stacked, dummies])
        weights = jnp.pad(weights, ((0, 0), (0, dummies.shape[1])), constant_values=1)
    if state.series_scale is not None:
        typical = stacked[n:] * weights.mean(axis=0, keepdims=True)
        return Weighted(typical @ typical.T, stacked[:n], stacked[n:], weights, precision)
    stacked *= weights
    products = stacked @ stacked[n:].T
    return Shared(products[n:], products[:n], precision)
