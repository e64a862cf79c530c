"""Blocked Gibbs over alternating windows, so that an event costs one window."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.linalg.bands import extend, overhang, trim
from protovar_jax.linalg.loops import map_independent
from protovar_jax.truncated import randomness
from protovar_jax.truncated.base import TruncatedInfo, TruncatedNormal

Move = Callable[[PRNGKeyArray, TruncatedNormal, Array], tuple[Array, TruncatedInfo]]


def window_shape(target: TruncatedNormal, window: int | None) -> tuple[int, int]:
    """The number of windows, which is one or even, and their width, at least the bandwidth."""
    band, cells = target.precision.shape
    if window is None or cells <= max(window, 2 * band):
        return 1, cells
    pairs = max(1, min(round(cells / (2 * window)), cells // (2 * band)))
    return 2 * pairs, -(-cells // (2 * pairs))


def alternate(
    key: PRNGKeyArray,
    move: Move,
    target: TruncatedNormal,
    position: Float[Array, " cells"],
    window: int | None,
) -> tuple[Float[Array, " cells"], TruncatedInfo]:
    """Apply ``move`` to the conditional of every even window, and then of every odd one.

    Windows are at least as wide as the band, so those of one parity are independent given the
    others. The cells are laid on a ring, where the last is not coupled to the first; turning the
    ring by a random amount moves the cuts without adding a part-filled window.
    """
    count, width = window_shape(target, window)
    if count == 1:
        return move(key, target, position)

    cells = position.shape[0]
    keys = randomness.split(key, count + 1)
    turn = (2 * width * randomness.open_uniform(keys[0], (), position.dtype)).astype(int)
    order = (jnp.arange(count * width) - turn) % (count * width)

    def on_ring(vector: Array, fill: float) -> Array:
        padded = jnp.pad(vector, (0, count * width - cells), constant_values=fill)
        return padded[order].reshape(count, width)

    def by_parity(array: Array) -> Array:
        return array.reshape(count // 2, 2, *array.shape[1:]).swapaxes(0, 1)

    bands = extend(target.precision, count * width).T[order].reshape(count, width, -1).mT
    coupling = jax.vmap(overhang)(bands)
    reach = coupling.shape[1]
    windows = TruncatedNormal(
        jax.vmap(trim)(bands),
        on_ring(target.information, 0),
        on_ring(target.lower, -jnp.inf),
        on_ring(target.upper, jnp.inf),
    )

    def half_step(ring: Array, half: Any) -> tuple[Array, Any]:
        parity, keys, windows = half
        heads, tails = ring[:, :reach], ring[:, width - reach :]
        from_next = (coupling * jnp.roll(heads, -1, axis=0)[:, None, :]).sum(axis=2)
        from_previous = jnp.roll((coupling * tails[:, :, None]).sum(axis=1), 1, axis=0)
        pull = jnp.pad(from_previous, ((0, 0), (0, width - reach)))
        pull += jnp.pad(from_next, ((0, 0), (width - reach, 0)))
        conditional = replace(windows, information=windows.information - by_parity(pull)[parity])
        moved, info = map_independent(move, keys, conditional, by_parity(ring)[parity])
        return by_parity(ring).at[parity].set(moved).swapaxes(0, 1).reshape(ring.shape), info

    halves = (jnp.arange(2), *jax.tree.map(by_parity, (keys[1:], windows)))
    ring, info = lax.scan(half_step, on_ring(position, 0), halves)
    counts = (info.events.sum(), info.capped.sum(), info.failed.sum())
    return jnp.roll(ring.reshape(-1), -turn)[:cells], TruncatedInfo(*counts)
