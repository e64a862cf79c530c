"""A Metropolis step size, tuned by BlackJAX's dual averaging."""

import jax
import jax.numpy as jnp
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging
from jaxtyping import Array, ArrayLike, Float

# The target moves under the chain's feet, so the iterates are damped more than NUTS's own are.
_start, _update, _ = dual_averaging(gamma=0.3)


def start(step_size: Float[Array, "*shape"]) -> DualAveragingState:
    """Tuning that starts from, and is drawn towards, ``step_size``."""
    state = _start(step_size)
    state = state._replace(mu=state.log_x)
    return jax.tree.map(lambda leaf: jnp.full_like(step_size, leaf), state)


def update(state: DualAveragingState, acceptance: ArrayLike, goal: float) -> DualAveragingState:
    """Move the step size towards an acceptance rate of ``goal``."""
    return _update(state, goal - jnp.nan_to_num(jnp.asarray(acceptance)))


def current(state: DualAveragingState) -> Float[Array, "*shape"]:
    """The latest iterate. A kernel does not know when warm-up ends, so it never switches."""
    return jnp.exp(state.log_x)
