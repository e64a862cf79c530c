"""Steps that take one form on a CPU, which pays for arithmetic, and another where launches are dear."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Int

from protovar_jax import xla

_forced = jax.make_user_context(False)


def by_platform(*arguments: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    """Call the form that suits the device for which the program is compiled."""
    if forms_forced():
        return default(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def turns(cpu: int, default: int) -> Int[Array, ""]:
    """The length of a loop whose body is traced once for all devices. Compiling makes it a constant."""
    return by_platform(cpu=lambda: jnp.asarray(cpu), default=lambda: jnp.asarray(default))


def forms_forced() -> bool:
    return bool(_forced.value)


@contextlib.contextmanager
def accelerator_forms() -> Iterator[None]:
    """What this thread traces meanwhile takes an accelerator's forms, so that a CPU can test them."""
    with _forced(True):
        yield


def tight_loop(function: Callable[..., Any], *arguments: Any, longest: int = 0) -> Any:
    """Call a function that holds a loop of many cheap turns, in the way that suits the device.

    On a CPU the loop becomes one kernel, and a batch of calls runs one after the other, each in
    the fastest cache and for no more turns than it needs. Elsewhere a batch runs in lockstep.

    The function must take all of its arrays as arguments, and use no matrix-matrix product, scatter
    or LAPACK routine. ``longest`` is the length of its longest reduction.
    """
    function = jax.jit(function)  # Both branches then share one trace.
    one_kernel = sequential_vmap(xla.as_one_kernel(function, longest))
    return by_platform(*arguments, cpu=one_kernel, default=function)


def map_independent(
    function: Callable[..., Any], *arguments: Any, at_once: int | None = None
) -> Any:
    """Map over a leading axis: in turn on a CPU, and elsewhere all or ``at_once`` at a time.

    A CPU's batched products are slow. Its batched factorisations block a thread of XLA's pool while
    they wait for the others, so as many chains as cores can wait for each other for ever.
    """
    function = jax.jit(function)

    def in_turn(*arguments: Any) -> Any:
        return lax.map(lambda each: function(*each), arguments)

    def in_parts(*arguments: Any) -> Any:
        count = len(jax.tree.leaves(arguments)[0])
        parts = -(-count // (at_once or count))
        if parts == 1:
            return jax.vmap(function)(*arguments)
        # Repeats fill the last part, so that the function is compiled once.
        order = np.arange(parts * -(-count // parts)).clip(max=count - 1).reshape(parts, -1)
        filled = jax.tree.map(lambda leaf: leaf[order], arguments)
        results = lax.map(lambda each: jax.vmap(function)(*each), filled)
        return jax.tree.map(lambda leaf: leaf.reshape(order.size, *leaf.shape[2:])[:count], results)

    return by_platform(*arguments, cpu=in_turn, default=in_parts)
