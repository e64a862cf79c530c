"""Until a series first touches its bound, a censored model has the posterior of one without bounds."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from protovar_jax.evaluation.predictions import Finished, from_numbers
from protovar_jax.evaluation.stores import Store
from protovar_jax.fitting.variants import differences


class NoTwinError(ValueError):
    """Two exercises differ in more than their censoring."""


def other_differences(twin: Mapping[str, Any], settings: Mapping[str, Any]) -> list[str]:
    """The settings in which two exercises differ, but for the first one's censoring."""
    unbounded = dict(twin) | {"model": twin["model"] | {"censored": {}}}
    return differences(*json.loads(json.dumps([unbounded, settings])))


def shared_origins(twin: Mapping[str, Any], store: Store) -> Iterator[tuple[int, Finished]]:
    """By row, what the model without bounds would have found. ``twin`` has the store's settings."""
    columns = [twin["series"].index(name) for name in twin["model"]["censored"]]
    for row in twin["origins"]:
        found = store.read(row)
        if found is None or found.unbounded is None:
            continue
        numbers = found.numbers()
        numbers[:, columns, : found.unbounded.shape[-1]] = found.unbounded
        own = from_numbers(numbers, found.record | {"seconds": 0.0, "shared": True})
        yield row, own._replace(state=found.state, levels=found.levels)
