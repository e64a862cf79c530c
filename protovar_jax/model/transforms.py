"""The transforms of the paper's Table 1 and of FRED-MD, and the way back from each to the level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import unknown
from protovar_jax.dates.frequencies import periods_per_year


class Transform(NamedTuple):
    """Below, x is the level, y what the table holds, and k the number of periods in a year."""

    apply: Callable[[pd.Series, float], pd.Series]
    """y from x and k."""
    later: Callable[..., Any]
    """x_t from y_t, k, and the ``differences`` levels before it, the nearest first."""
    earlier: Callable[..., Any]
    """The oldest level in y_t from y_t, k, and the levels after it, the nearest first."""
    differences: int
    words: str
    log_points: Callable[[float], float] | None = None
    """From k, what a unit of y adds to 100 log x or its difference. None if y is linear in x."""
    linear: bool = True
    """y is linear in x or in its logarithm."""


def _logged(factor: float, differences: int, words: str) -> Transform:
    def apply(x: pd.Series, _: float) -> pd.Series:
        logs = pd.Series(np.log(x))
        for _ in range(differences):
            logs = logs.diff()
        return factor * logs

    def later(y: Any, _: float, *x: Any) -> Any:
        return np.exp(y / factor) * (1 if not x else x[0] if len(x) == 1 else x[0] * (x[0] / x[1]))

    earlier = later if differences == 2 else lambda y, k, x: later(-y, k, x)
    return Transform(apply, later, earlier, differences, words, lambda _: 100 / factor)


TRANSFORMS = {
    "level": Transform(lambda x, _: x, lambda y, _: y, lambda y, _: y, 0, ""),
    "difference": Transform(
        lambda x, _: x.diff(), lambda y, _, x: x + y, lambda y, _, x: x - y, 1, "change"
    ),
    "second_difference": Transform(
        lambda x, _: x.diff().diff(),
        lambda y, _, near, far: y + 2 * near - far,
        lambda y, _, near, far: y + 2 * near - far,
        2,
        "second difference",
    ),
    "log": _logged(1, 0, "log"),
    "log_difference": _logged(1, 1, "log difference"),
    "second_log_difference": _logged(1, 2, "second log difference"),
    "ratio_difference": Transform(
        lambda x, _: (x / x.shift()).diff(),
        lambda y, _, near, far: near * (near / far + y),
        lambda y, _, near, far: near / (far / near - y),
        2,
        "change in the growth factor",
        lambda _: 100,
        linear=False,
    ),
    "growth": _logged(100, 1, "100 × log difference"),
    "log100": _logged(100, 0, "100 × log"),
    "annualised": Transform(
        lambda x, k: 100 * ((x / x.shift()) ** k - 1),
        lambda y, k, x: x * (1 + y / 100) ** (1 / k),
        lambda y, k, x: x / (1 + y / 100) ** (1 / k),
        1,
        "% annualised",
        lambda k: 1 / k,
        linear=False,
    ),
}
# McCracken and Ng's codes 1 to 7.
CODES = {str(code): name for code, name in zip(range(1, 8), TRANSFORMS, strict=False)}


def transform_name(choice: object) -> str:
    """A transformation given by its name or by its code."""
    name = (CODES | {"annualized": "annualised"}).get(str(choice), str(choice))
    if name not in TRANSFORMS:
        raise unknown("transform", name, [*TRANSFORMS, *CODES])
    return name


def transformed(name: str, series: pd.Series, transform: str) -> pd.Series:
    """A value that cannot be transformed is an error, never a silent gap."""
    logged = TRANSFORMS[transform].log_points is not None
    bad = series == 0 if transform == "ratio_difference" else (series <= 0) & logged
    if bad.any():
        raise ValueError(
            f"Series {name!r} is {series[bad].iloc[0]:g} at {bad.idxmax()}, so it cannot take the "
            f"transform {transform!r}. Use 'level' or 'difference', or a later start."
        )
    per_year = periods_per_year(series.index) if len(series) > 1 else 1
    return TRANSFORMS[transform].apply(series, per_year)


def from_episodes(episodes: list[tuple[pd.Period, pd.Period]], index: pd.Index) -> pd.Series:
    """One from the first period of each episode through its last, and zero elsewhere."""
    series = pd.Series(0.0, index)
    for first, last in episodes:
        series.loc[first:last] = 1
    return series
