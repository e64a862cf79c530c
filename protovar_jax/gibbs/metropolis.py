"""The one-dimensional Metropolis walk behind the rescaling moves."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from protovar_jax.truncated import randomness

# The rate to which such a walk is tuned.
ACCEPTANCE = 0.35
_GROUP = 8


def log_half_cauchy(scales: Array) -> Array:
    """The joint log density of the logarithms of independent standard half-Cauchy variables."""
    terms = (scales + 1 / scales).reshape(-1)
    if terms.dtype == jnp.float64 and terms.size > _GROUP:
        # The logarithm is the dear part, and a product of this many terms is far from overflow.
        terms = jnp.pad(terms, (0, -terms.size % _GROUP), constant_values=1)
        terms = functools.reduce(jnp.multiply, terms.reshape(_GROUP, -1))
    return -jnp.log(terms).sum()


def random_walk(
    key: PRNGKeyArray, log_density: Callable[[Array], Array], step: Array, steps: int
) -> tuple[Array, Array]:
    """Metropolis steps on one number, from zero. Returns it and the acceptance rate."""
    side, size, level = randomness.open_uniform(key, (3, steps + 1), step.dtype)
    # A very short jump is a wasted evaluation, so the lengths stay away from zero.
    jumps = step * jnp.where(side < 0.5, -1, 1) * (0.5 + size)

    def update(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        position, current = carry
        jump, level = inputs
        proposed = log_density(position + jump)
        accept = jnp.log(level) <= proposed - current
        return (
            jnp.where(accept, position + jump, position),
            jnp.where(accept, proposed, current),
        ), accept

    # The first step has no length and is always accepted: it evaluates the start, so that the
    # density is compiled only once.
    start = (jnp.zeros_like(step), jnp.full_like(step, -jnp.inf))
    (position, _), accepted = lax.scan(update, start, (jumps.at[0].set(0), level))
    return position, accepted[1:].mean(dtype=step.dtype)
