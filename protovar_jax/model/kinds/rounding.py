"""Numbers as the user sees them, whatever type holds them."""

from typing import Any

import numpy as np

_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


def as_written(number: Any) -> float:
    """0.1 for a float32 that is shown as 0.1, which ``float`` would make 0.10000000149."""
    return float(str(number) if isinstance(number, np.floating) else number)


def indistinguishable(values: np.ndarray, marks: Any) -> np.ndarray:
    """Where the values differ from the marks only by the rounding of their type or of a few sums.

    A value that a float32 can hold may have been one, before a reader or a join widened it.
    """
    finite = np.abs(values[np.isfinite(values)])
    size = np.maximum(np.abs(marks), np.median(finite) if len(finite) > 2 else 0)
    with np.errstate(over="ignore", invalid="ignore"):
        single = values == values.astype(np.float32)
        slack = np.maximum(8 * _DOUBLE * size, single * _SINGLE * np.abs(marks))
        return np.isfinite(marks) & (np.abs(values - marks) <= slack)
