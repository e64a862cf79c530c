"""Code that runs on NumPy's arrays without compiling, and on JAX's under any transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax


def namespace(*arrays: Any) -> Any:
    """``jax.numpy`` if any of the arrays is JAX's, and otherwise ``numpy``."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def ndtr(standard: Any) -> Any:
    """The standard normal distribution function."""
    return (scipy if namespace(standard) is np else jax.scipy).special.ndtr(standard)


def scan(xp: Any, turn: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """The stacked outputs of ``lax.scan`` over one array, in the namespace ``xp``."""
    if xp is jnp:
        return lax.scan(turn, carry, inputs)[1]
    outputs = []
    for each in inputs if len(inputs) else np.zeros((1, *inputs.shape[1:])):
        carry, output = turn(carry, each)
        outputs.append(output)
    return np.stack(outputs)[: len(inputs)]
