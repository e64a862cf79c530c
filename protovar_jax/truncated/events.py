"""What the two event-driven samplers share."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from protovar_jax.truncated.base import TruncatedInfo, TruncatedNormal

# Beyond this, an index would take too many of a time's bits.
_MOST_PACKED = 1024


def earliest(times: Float[Array, " cells"]) -> Int[Array, ""]:
    """The index of the least of some non-negative times, to within their rounding error."""
    cells = times.shape[0]
    if times.dtype != jnp.float64 or cells > _MOST_PACKED:
        return jnp.argmin(times)
    # Non-negative floats sort like their bit patterns. With the index written over the last bits,
    # one vectorised minimum replaces an argmin, which XLA does not vectorise.
    mask = (1 << cells.bit_length()) - 1
    packed = (lax.bitcast_convert_type(jnp.abs(times), jnp.int64) & ~mask) | jnp.arange(cells)
    return packed.min() & mask


def conclude(
    target: TruncatedNormal,
    start: Float[Array, " cells"],
    end: Float[Array, " cells"],
    events: Int[Array, ""],
    finished: Bool[Array, ""],
) -> tuple[Float[Array, " cells"], TruncatedInfo]:
    """Keep the end of a trajectory, or count why not and stay at the start.

    Staying after a capped loop is exact: the reversed trajectory has as many events, so it would
    have been refused too.
    """
    inside = target.contains(end)
    info = TruncatedInfo(events, (~finished).astype(int), (finished & ~inside).astype(int))
    return jnp.where(finished & inside, end, start), info


def check_options(name: str, window: int | None, time: float | None, max_events: int) -> None:
    """Refuse options with which a trajectory could not move."""
    if window is not None and window < 1:
        raise ValueError(f"{name}(window={window}): use a number of cells, or None for all.")
    if time is not None and not time > 0:
        raise ValueError(f"{name}(time={time}): use a positive time, or None to have it tuned.")
    if max_events < 1:
        raise ValueError(f"{name}(max_events={max_events}): use a positive number.")
