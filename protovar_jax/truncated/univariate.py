"""The standard normal on an interval, accurate in the far tails."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, log_ndtr, ndtri
from jaxtyping import Array, Float


def truncated_quantile(
    probability: Float[Array, "*shape"],
    lower: Float[Array, "*shape"],
    upper: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """The quantile function of N(0, 1) on [lower, upper].

    ``jax.random.truncated_normal`` works through erf, which rounds to one beyond eight standard
    deviations. This works with the nearer tail, and with its logarithm where that could underflow.
    """
    mirror = lower > -upper
    low, high = jnp.where(mirror, -upper, lower), jnp.where(mirror, -lower, upper)
    probability = jnp.where(mirror, 1 - probability, probability)
    # The logarithms cost most of the time, and few calls need them.
    reach = jnp.sqrt(-jnp.log(jnp.finfo(high.dtype).tiny))
    quantile = lax.cond((high > -reach).all(), _directly, _by_logarithms, probability, low, high)
    return jnp.where(mirror, -quantile, quantile)


def _directly(probability: Array, low: Array, high: Array) -> Array:
    below, through = erfc(jnp.stack([low, high]) * -(0.5**0.5)) / 2
    return ndtri(lax.optimization_barrier(below + probability * (through - below)))


def _by_logarithms(probability: Array, low: Array, high: Array) -> Array:
    log_low, log_high = log_ndtr(jnp.stack([low, high]))
    log_tail = log_high + jnp.log(probability + (1 - probability) * jnp.exp(log_low - log_high))
    return _normal_quantile(log_tail)


def _normal_quantile(log_probability: Array) -> Array:
    underflow = 0.9 * jnp.log(jnp.finfo(log_probability.dtype).tiny)
    # Beyond underflow, iterate on Φ(-x) = φ(x) / x (1 - 1/x² + 3/x⁴ - 15/x⁶).
    twice = -2 * jnp.minimum(log_probability, underflow)
    square = twice
    for _ in range(5):
        series = (-1 + (3 - 15 / square) / square) / square
        square = twice - jnp.log(2 * jnp.pi * square) + 2 * jnp.log1p(series)
    return jnp.where(
        log_probability > underflow, ndtri(jnp.exp(log_probability)), -jnp.sqrt(square)
    )
