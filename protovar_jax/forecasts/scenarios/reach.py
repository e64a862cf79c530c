"""Refuse soft conditions that lie too far out to be drawn."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from protovar_jax.forecasts.scenarios.linear_system import System

# In standard deviations. A trajectory bounces about as often as its walls are distant.
_FURTHEST = 300


def check_reach(
    system: System,
    weights: Float[np.ndarray, "sums steps involved"],
    responses: Float[np.ndarray, "steps involved series"],
    mean: Float[np.ndarray, " sums"],
    limits: Float[np.ndarray, "2 conditions"],
) -> None:
    """Under one draw, and given the hard conditions, find the nearest point within the soft ones."""
    held, steps = system.held, len(responses)
    if held == len(mean):
        return
    loading = np.hstack(
        [np.tensordot(weights[:, t:], responses[: steps - t], 2) for t in range(steps)]
    )
    root = np.transpose(np.linalg.qr(loading.T, mode="r"))
    shift = np.linalg.solve(root[:held, :held], (system.start - mean)[:held])
    walls = system.walls[held:]
    centre, spread = walls @ (mean + root[:, :held] @ shift), walls @ root[:, held:]

    # The shortest z with sides @ z >= gaps, by Lawson and Hanson's least-distance programming.
    sides = np.vstack([spread, -spread])
    gaps = np.r_[limits[0, held:] - centre, centre - limits[1, held:]]
    size = np.linalg.norm(sides, axis=1)
    kept = np.flatnonzero(np.isfinite(gaps) & (size > 0))
    sides, gaps = sides[kept] / size[kept, None], gaps[kept] / size[kept]
    distance = gaps.max(initial=0)
    if 0 < distance <= _FURTHEST:
        matrix = np.vstack([sides.T, np.maximum(gaps / _FURTHEST, -1)])
        _, residual = nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(gaps))
        distance = _FURTHEST * np.sqrt(max(1 / max(residual, 1e-12) ** 2 - 1, 0))
    if distance > _FURTHEST:
        name = system.names[held + kept[np.argmax(gaps)] % len(walls)]
        raise ValueError(
            f"The ranges lie {distance:.3g} standard deviations from the forecast"
            f"{', given the fixed values' * bool(held)}, and the furthest is on {name}. Beyond "
            f"{_FURTHEST} they cannot be drawn. Check the scenario's units, or state them with fix."
        )
