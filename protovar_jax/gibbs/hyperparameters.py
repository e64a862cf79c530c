"""Hyperparameters, which are numbers or traced values, and names, which are never traced."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np


@jax.tree_util.register_static
class Name(str):
    """Text in a field that may also hold arrays."""


def number(value: Any) -> Any:
    """As a float, if it is one number and is not traced. The owner's check refuses anything else."""
    single = isinstance(value, numbers.Real) or (eqx.is_array(value) and value.shape == ())
    return float(value) if single and not _is_traced(value) else value


def several(values: Iterable[Any] | None) -> Any:
    """A tuple of ``number``s, or None."""
    return None if values is None else tuple(map(number, values))


def within(value: Any, low: float = 0, high: float = math.inf, closed: bool = False) -> bool:
    """Whether a ``number`` lies between those. A traced one cannot be checked but for its shape."""
    if _is_traced(value):
        return bool(value.shape == ())
    return isinstance(value, float) and (low <= value <= high if closed else low < value < high)


def as_arrays(part: Any) -> Any:
    """The part with its numbers as arrays, so that one program serves all their values.

    A user's own class keeps its floats, since its code may branch on them.
    """

    def is_foreign(node: Any) -> bool:
        ours = type(node).__module__.partition(".")[0] == __name__.partition(".")[0]
        return isinstance(node, eqx.Module) and not ours

    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, part, is_leaf=is_foreign
    )


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
