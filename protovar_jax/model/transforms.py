"""The transformations of the paper's Table 1 and of FRED-MD, and formulas for derived series."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from protovar_jax.alerts import unknown

TRANSFORMS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "level": lambda x: x,
    "difference": lambda x: x.diff(),
    "second_difference": lambda x: x.diff().diff(),
    "log": np.log,
    "log_difference": lambda x: np.log(x).diff(),
    "second_log_difference": lambda x: np.log(x).diff().diff(),
    "ratio_difference": lambda x: (x / x.shift()).diff(),
    "growth": lambda x: 100 * np.log(x).diff(),
}
# McCracken and Ng's codes 1 to 7.
CODES = {str(code): name for code, name in zip(range(1, 8), TRANSFORMS, strict=False)}
PERIODS_LOST = dict(zip(TRANSFORMS, (0, 1, 2, 0, 1, 2, 2, 1), strict=True))

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"log": np.log, "exp": np.exp}
_LONGEST_FORMULA = 500


def transform_name(choice: object) -> str:
    """A transformation given by its name or by its code."""
    name = CODES.get(str(choice), str(choice))
    if name not in TRANSFORMS:
        raise unknown("transform", name, [*TRANSFORMS, *CODES])
    return name


def transformed(name: str, series: pd.Series, transform: str) -> pd.Series:
    """A value that cannot be transformed is an error, never a silent gap."""
    logged = transform == "growth" or "log" in transform
    bad = series <= 0 if logged else (series == 0) & (transform == "ratio_difference")
    if bad.any():
        raise ValueError(
            f"Series {name!r} is {series[bad].iloc[0]:g} at {bad.idxmax()}, so it cannot take the "
            f"transform {transform!r}. Use 'level' or 'difference', or a later start."
        )
    return TRANSFORMS[transform](series)


def evaluate(formula: str, column: Callable[[str], pd.Series]) -> pd.Series:
    """Arithmetic, log and exp on columns; `backticks` quote a name. Nothing else is executed."""
    quoted = re.findall("`([^`]*)`", formula)
    text = re.sub("`([^`]*)`", lambda match: f"_quoted_{quoted.index(match[1])}", formula)
    names = {f"_quoted_{i}": name for i, name in enumerate(quoted)}
    refusal = ValueError(
        f"The formula {formula!r} may only hold series, numbers, + - * /, brackets, log and exp. "
        "Put a name with spaces or signs in backticks, as in `S&P 500`."
    )
    used: list[pd.Series] = []

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                used.append(column(names.get(name, name)))
                return used[-1]
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(operand))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise refusal

    if len(formula) > _LONGEST_FORMULA:
        raise ValueError(f"A formula may have at most {_LONGEST_FORMULA} characters. Shorten it.")
    try:
        with np.errstate(all="ignore"):
            result = value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, OverflowError):
        raise refusal from None
    if not used:
        raise refusal
    undefined = ~np.isfinite(result) & pd.concat(used, axis=1).notna().all(axis=1)
    if undefined.any():
        raise ValueError(
            f"The formula {formula!r} has no finite value at {undefined.idxmax()}. Change it, or "
            "the sample."
        )
    return result


def from_episodes(episodes: list[tuple[pd.Period, pd.Period]], index: pd.Index) -> pd.Series:
    """One from the first period of each episode through its last, and zero elsewhere."""
    series = pd.Series(0.0, index)
    for first, last in episodes:
        series.loc[first:last] = 1
    return series
