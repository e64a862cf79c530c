"""The mixing moves that a spec or a flag states."""

from collections.abc import Mapping
from typing import Any

from protovar_jax.alerts import unknown
from protovar_jax.fitting.variants import MOVE_NAMES, moves_with
from protovar_jax.gibbs import Moves


def with_moves(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``fit`` or ``backtest``, with any ``moves`` as those take them."""
    return dict(options) | ({"moves": build_moves(options["moves"])} if "moves" in options else {})


def build_moves(stated: bool | str | list[Any]) -> bool | Moves:
    """From "all" or "none", the names of those that are on, or "no-" and each name that is off."""
    if isinstance(stated, bool):
        return stated
    words = [str(x).strip() for x in (stated.split(",") if isinstance(stated, str) else stated)]
    if words in (["all"], ["none"], []):
        return Moves() if words == ["all"] else False
    names, off = [word.removeprefix("no-") for word in words], words[0].startswith("no-")
    for word, name in zip(words, names, strict=True):
        if name not in MOVE_NAMES:
            raise unknown("move", name, MOVE_NAMES)
        if word.startswith("no-") != off:
            raise ValueError(
                f"The moves {', '.join(words)} mix two ways. List those that are on, as in "
                "pairs,blocks, or those that are off, as in no-pairs."
            )
    if "blocks" in names and "pairs" not in names and not off:
        raise ValueError("The move blocks works only with pairs. List both.")
    return moves_with({name: (name in names) != off for name in MOVE_NAMES})
