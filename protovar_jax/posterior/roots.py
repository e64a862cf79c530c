"""Whether VARs have a root on or outside the unit circle."""

import numpy as np
from jaxtyping import Bool

from protovar_jax.posterior.recursion import Coefficients

# A draw that this many squarings leave open is settled by its eigenvalues.
_SQUARINGS = 16


def are_explosive(lagged: Coefficients) -> Bool[np.ndarray, " draws"]:
    """By repeated squaring of the companion matrix, which is far quicker than its eigenvalues.

    In any power of it, each block row is the one below times the companion. So only the last takes
    a whole product.
    """
    draws, n, size = lagged.shape
    companions = np.concatenate([lagged, np.tile(np.eye(size - n, size), (draws, 1, 1))], axis=1)
    power, pending, explosive = companions, np.arange(draws), np.zeros(draws, bool)
    for _ in range(_SQUARINGS):
        square = np.empty_like(power)
        np.matmul(power[:, -n:], power, out=square[:, -n:])
        for row in range(size - n, 0, -n):
            below, above = square[:, row : row + n], square[:, row - n : row]
            np.matmul(below[..., :n], lagged, out=above)
            above[..., :-n] += below[..., n:]
        explosive[pending] = np.abs(np.trace(square, axis1=1, axis2=2)) > size
        unsettled = ~explosive[pending] & ~(np.einsum("dij,dij->d", square, square) < 1)
        power = square
        if not unsettled.all():
            power, lagged, pending = power[unsettled], lagged[unsettled], pending[unsettled]
        if not len(pending):
            return explosive
    explosive[pending] = np.abs(np.linalg.eigvals(companions[pending])).max(axis=1) >= 1
    return explosive
