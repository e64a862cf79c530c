"""Series that a spec derives from the columns of its files."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"log": np.log, "exp": np.exp}
_LONGEST_FORMULA = 500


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
