"""The future of exogenous series and of bounds, as a spec or a command states it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from protovar_jax.alerts import unknown
from protovar_jax.model.model import Model
from protovar_jax.tables.reading import read_table


def read_future(stated: str | Mapping[str, Any], folder: Path, model: Model) -> dict[str, Any]:
    """Arguments of ``forecast``, from a file's columns or a table's keys: X, X.lower and X.upper."""
    known = [*model.exogenous]
    known += [f"{name}.{side}" for name in model.censored for side in ("lower", "upper")]
    paths: dict[str, Any] = {}
    if isinstance(stated, str):
        table = read_table(folder / Path(stated).expanduser())
        paths = {name: table[name].dropna() for name in known if name in table}
        if not paths:
            raise ValueError(f"{stated} needs a column named one of: {', '.join(known)}.")
    else:
        for name, path in stated.items():
            # TOML reads RATE.lower as the key "lower" of a table RATE.
            nested = name in model.censored and isinstance(path, Mapping)
            paths |= {f"{name}.{side}": x for side, x in path.items()} if nested else {name: path}
    for name in paths.keys() - set(known):
        raise unknown("exogenous series or bound in the future:", name, known)
    pairs = {
        name: (paths.get(f"{name}.lower"), paths.get(f"{name}.upper")) for name in model.censored
    }
    arguments = {
        "exogenous": {name: paths[name] for name in model.exogenous if name in paths},
        "bounds": {name: pair for name, pair in pairs.items() if any(x is not None for x in pair)},
    }
    return {key: value for key, value in arguments.items() if value}


def overridden(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Two results of ``read_future`` as one. Each series and each side of a bound stands alone."""
    bounds = dict(old.get("bounds", {}))
    for name, pair in new.get("bounds", {}).items():
        sides = zip(bounds.get(name, pair), pair, strict=True)
        bounds[name] = tuple(kept if side is None else side for kept, side in sides)
    merged = {"exogenous": old.get("exogenous", {}) | new.get("exogenous", {}), "bounds": bounds}
    return {key: value for key, value in merged.items() if value}
