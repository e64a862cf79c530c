"""How far an origin's chain has come. Any device can go on from it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from protovar_jax.fitting.states import Leaves

_VERSION = 1
_GROUPS = ("state", "tally", "rounds")


class Progress(NamedTuple):
    record: dict[str, Any]
    """As a finished origin's: whether it began warm, and its sweeps, seconds and counts so far."""
    state: Leaves
    """With any padding in leaves of its own."""
    tally: dict[str, Any]
    """Of the round under way. It is empty until that has a draw."""
    rounds: Leaves
    """The summaries of the rounds that have ended, stacked."""


def to_arrays(progress: Progress) -> dict[str, Any]:
    named = {
        f"{group}.{name}": x for group in _GROUPS for name, x in getattr(progress, group).items()
    }
    return named | {"version": _VERSION, "record": json.dumps(progress.record)}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Progress | None:
    """None for a later release's, whose origin then starts again."""
    if arrays["version"] > _VERSION:
        return None
    groups = (
        {name.removeprefix(f"{group}."): x for name, x in arrays.items() if name.startswith(group)}
        for group in _GROUPS
    )
    return Progress(json.loads(arrays["record"].item()), *groups)
