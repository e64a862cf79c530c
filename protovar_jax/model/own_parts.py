"""A user's own volatility, prior or shrinkage in a stored model, which holds no code.

It is stored as its class's name and its options. What is read back is a placeholder that knows
enough for the draws to be read, and asks for the part wherever it would have to act.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np

from protovar_jax.gibbs import Prior, Shrinkage, Volatility

_FLAGS = ("by_series", "has_outliers", "has_jumps", "has_trend")
# No parameter is likely to have so long an axis unless it goes by period.
_PROBE_ROWS = 1009


class _Absent(eqx.Module):
    stored: str = eqx.field(static=True, default="", kw_only=True)
    """As JSON."""

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        keyword = "volatility" if isinstance(self, Volatility) else "prior"
        name = json.loads(self.stored)["class"]
        given = (
            f"pv.Prior(shrinkage={name}(...))" if isinstance(self, Shrinkage) else f"{name}(...)"
        )
        raise ValueError(
            f"This needs your own {name}, and a saved fit stores no code. Pass it again: "
            f"pv.load(path, {keyword}={given})."
        )


class _AbsentPrior(_Absent, Prior):
    pass


class _AbsentShrinkage(_Absent, Shrinkage):
    takes_zeros = True
    draw = _Absent.refuse

    def describe(self, medians: Mapping[str, Any]) -> str:
        return f"the shrinkage prior {json.loads(self.stored)['class']}"


class _AbsentVolatility(_Absent, Volatility):
    step = dated = _Absent.refuse

    def __getattribute__(self, name: str) -> Any:
        return json.loads(self.stored)[name] if name in _FLAGS else super().__getattribute__(name)

    def describe(self, medians: Mapping[str, Any]) -> str:
        return f"the volatility process {json.loads(self.stored)['class']}"


def is_own(part: object) -> bool:
    """Whether its class is a user's, or it stands for such a one."""
    return isinstance(part, _Absent) or not type(part).__module__.startswith("protovar_jax.")


def is_absent(part: object) -> bool:
    return isinstance(part, _Absent)


def require(*parts: object) -> None:
    """Ask for the first of them that is only a placeholder."""
    for part in parts:
        if isinstance(part, _Absent):
            part.refuse()


def stored_form(part: Any) -> dict[str, Any]:
    """JSON values that tell one such part from another."""
    if isinstance(part, _Absent):
        return dict(json.loads(part.stored))
    shared = {each.name for each in dataclasses.fields(Prior)} if isinstance(part, Prior) else ()
    names = [each.name for each in dataclasses.fields(part) if each.name not in shared]
    form = {"class": type(part).__name__, "options": {name: getattr(part, name) for name in names}}
    if isinstance(part, Volatility):
        form |= {name: getattr(part, name) for name in _FLAGS}
        form["parameters"] = parameters_of(part)
    return dict(json.loads(json.dumps(form, default=_nested)))


def placeholder(base: type, form: Mapping[str, Any], **fields: Any) -> Any:
    """For a subclass of ``base`` with that stored form. A prior has its other ``fields`` too."""
    kinds: dict[type, Any] = {
        Prior: _AbsentPrior,
        Shrinkage: _AbsentShrinkage,
        Volatility: _AbsentVolatility,
    }
    return kinds[base](stored=json.dumps(form), **fields)


def parameters_of(process: Volatility) -> dict[str, bool]:
    """The names of its parameters, in their order, and whether each goes by period."""
    if isinstance(process, _Absent):
        return dict(json.loads(process.stored)["parameters"])
    found: dict[str, bool] = {}

    def look(scale: jax.Array) -> None:
        found.update({k: np.shape(x)[:1] == scale.shape for k, x in process.init(scale).items()})

    # Tracing puts nothing on a device.
    jax.eval_shape(look, np.ones(_PROBE_ROWS, np.float32))
    return found


def _nested(value: Any) -> Any:
    return stored_form(value) if isinstance(value, eqx.Module) else plain(value)


def plain(value: Any) -> Any:
    """What JSON has in place of an option that it cannot hold."""
    if hasattr(value, "shape"):
        return np.asarray(value).tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)
