"""The factor o_t in Σ_t = o_t Σ."""

import abc
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.gibbs.gamma import draw_gamma
from protovar_jax.truncated import randomness

# Carriero, Clark, Marcellino and Mertens: one outlier in four years, worth ten years of data.
_YEARS_BETWEEN_OUTLIERS = 4
_YEARS_OF_WEIGHT = 10


class Volatility(eqx.Module):
    """A process for the factor on Σ."""

    @abc.abstractmethod
    def step(
        self,
        key: PRNGKeyArray,
        distance: Float[Array, " rows"],
        n_series: int,
        probability: Array,
        rows: Array | int,
    ) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
        """Draw the factors, and then the outlier probability, given each period's ε'Σ⁻¹ε.

        Only the first ``rows`` periods are real.
        """

    @property
    @abc.abstractmethod
    def outlier_factors(self) -> tuple[float, ...]:
        """The equally likely factors on Σ in an outlier period."""


class ConstantVolatility(Volatility):
    """Σ_t = Σ."""

    def step(
        self,
        key: PRNGKeyArray,
        distance: Array,
        n_series: int,
        probability: Array,
        rows: Array | int,
    ) -> tuple[Array, Array]:
        return jnp.ones_like(distance), jnp.zeros_like(probability)

    @property
    def outlier_factors(self) -> tuple[float, ...]:
        return ()


def _floats(values: Sequence[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(float(value) for value in values)


class Outliers(Volatility):
    """o_t is one, or with a small probability uniform on a grid (Stock and Watson, 2016).

    Args:
        grid: the values of o_t in an outlier period.
        squared: use Σ_t = o_t² Σ, as the papers that Chan and Pfarrhofer cite do.
        probability_prior: (a, b) of the Beta prior on the outlier probability. By default it expects
            one outlier in four years, with the weight of ten years of data.
    """

    grid: tuple[float, ...] = eqx.field(static=True, default=range(2, 11), converter=_floats)
    squared: bool = eqx.field(static=True, default=False)
    probability_prior: tuple[float, ...] | None = eqx.field(
        static=True, default=None, converter=_floats
    )

    def __check_init__(self) -> None:
        if not self.grid or not all(1 < value < math.inf for value in self.grid):
            raise ValueError(f"Outliers(grid={self.grid}): give one or more finite values above 1.")
        beta = self.probability_prior
        if beta is not None and (len(beta) != 2 or not all(0 < x < math.inf for x in beta)):
            raise ValueError(
                f"Outliers(probability_prior={beta}): give the two positive parameters of a Beta "
                "distribution, such as (2.5, 117.5)."
            )

    def beta_parameters(self, periods_per_year: float = 12) -> tuple[float, ...]:
        """The prior on the outlier probability, for data of the given frequency."""
        if self.probability_prior is not None:
            return self.probability_prior
        expected = _YEARS_OF_WEIGHT / _YEARS_BETWEEN_OUTLIERS
        return expected, max(_YEARS_OF_WEIGHT * periods_per_year - expected, expected)

    @property
    def outlier_factors(self) -> tuple[float, ...]:
        return tuple(value**2 if self.squared else value for value in self.grid)

    def draw_scales(
        self, key: PRNGKeyArray, distance: Array, n_series: int, probability: Array
    ) -> Array:
        """Draw each period's factor given the outlier probability."""
        factors = jnp.array([1, *self.outlier_factors], probability.dtype)
        prior = jnp.where(factors == 1, 1 - probability, probability / len(self.grid))
        log_prior = jnp.log(prior) - n_series / 2 * jnp.log(factors)
        log_weight = log_prior[:, None] - distance[None, :] / (2 * factors[:, None])
        # One uniform a period is much cheaper than a Gumbel draw for each value of the grid.
        cumulative = jnp.cumsum(jnp.exp(log_weight - log_weight.max(axis=0, keepdims=True)), axis=0)
        level = randomness.open_uniform(key, distance.shape, distance.dtype) * cumulative[-1]
        return factors[(cumulative[:-1] <= level[None, :]).sum(axis=0)]

    def step(
        self,
        key: PRNGKeyArray,
        distance: Array,
        n_series: int,
        probability: Array,
        rows: Array | int,
    ) -> tuple[Array, Array]:
        scale_key, probability_key = randomness.split(key)
        scale = self.draw_scales(scale_key, distance, n_series, probability)
        count = ((scale > 1) & (jnp.arange(len(scale)) < rows)).sum(dtype=distance.dtype)
        a, b = self.beta_parameters()
        shapes = jnp.stack([a + count, b + rows - count])
        gamma = draw_gamma(probability_key, shapes)
        return scale, gamma[0] / gamma.sum()
