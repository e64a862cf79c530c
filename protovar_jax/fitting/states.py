"""A chain's state as named arrays, which can be stored, restored, or carried to new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.model import links, own_parts, seasons
from protovar_jax.model.model import Model
from protovar_jax.running.runner import Leaves

_PADDING = "padding."
_FACTORS = ("outlier_scale", "outlier_factor")
_PADDED = ("latent", "offset", "outlier_scale", "volatility.")


def by_row(model: Model) -> list[str]:
    """The leaves that have a value for each period after the first ``lags``."""
    parameters = own_parts.parameters_of(model.volatility)
    return ["outlier_scale", *(f"volatility.{name}" for name, each in parameters.items() if each)]


def real_sizes(model: Model, table: pd.DataFrame) -> dict[str, int]:
    """The length, without padding, of the leaves that go by cell or by period."""
    columns = links.columns(model, table)
    return {
        "latent": sum(int((column.lower < column.upper).sum()) for column in columns),
        "offset": sum(len(table) for column in columns if column.directions is not None),
        **dict.fromkeys(by_row(model), len(table) - model.lags),
    }


def for_storing(leaves: Mapping[str, Any], sizes: Mapping[str, int]) -> Leaves:
    """The state of the table's own cells and periods, with any padding in leaves of its own.

    Nothing needs the padding but a run that is to go on exactly as an unbroken one.
    """
    stored = {name: np.asarray(leaf) for name, leaf in leaves.items()}
    for name, size in sizes.items():
        if len(stored.get(name, ())) > size:
            stored[name], stored[_PADDING + name] = np.split(stored[name], [size])
    return stored


def without_padding(stored: Leaves) -> Leaves:
    return {name: leaf for name, leaf in stored.items() if not name.startswith(_PADDING)}


def usable_tuning(fresh: Mapping[str, Any], stored: Leaves) -> Leaves:
    """Stored tuning is of use only to the sampler that learned it.

    So a part's tuning that has gained, lost or reshaped a leaf is left out as a whole.
    """
    shapes, old = ({name: leaf.shape for name, leaf in each.items()} for each in (fresh, stored))
    fields = {name: name.split(".")[1] for name in (*shapes, *old) if name.startswith("tuning.")}
    outdated = {field for name, field in fields.items() if shapes.get(name) != old.get(name)}
    return {name: stored[name] for name, field in fields.items() if field not in outdated}


def taken_up(fresh: Mapping[str, Any], stored: Leaves) -> tuple[Leaves, bool]:
    """A fresh state with the stored leaves in place of its own, and whether any were left fresh."""
    usable = {name: leaf for name, leaf in stored.items() if not name.startswith("tuning.")}
    usable |= usable_tuning(fresh, stored)
    leaves, whole = started(fresh, usable), True
    for name, leaf in leaves.items():
        padding = stored.get(_PADDING + name, np.empty(0))
        if len(padding) and len(stored[name]) + len(padding) == len(leaf):
            leaf[-len(padding) :] = padding
        elif name not in usable or usable[name].shape != leaf.shape:
            whole = False
    return leaves, not whole


def started(fresh: Mapping[str, Any], given: Leaves) -> Leaves:
    """A fresh state with those of the given leaves that it has a place for. Its padding stays."""
    leaves = {name: np.array(leaf) for name, leaf in fresh.items()}
    for name in leaves.keys() & given.keys():
        leaf, new = leaves[name], given[name]
        if leaf.shape == new.shape:
            leaf[...] = new
        elif name.startswith(_PADDED) and leaf.shape[1:] == new.shape[1:] and leaf.size > new.size:
            leaf[: len(new)] = new
    return leaves


def carried(
    leaves: Leaves, old_model: Model, old_table: pd.DataFrame, model: Model, table: pd.DataFrame
) -> Leaves:
    """The end of one fit as the start of another, of the same series over other dates.

    Everything stays on the standardised scale, which new rows, revisions and rebasing barely move.
    Any point within the bounds is a valid start, so this need not be exact.
    """
    if list(table) != list(old_table) or model.lags != old_model.lags:
        raise ValueError(
            f"start was fitted to {', '.join(old_table)} with {old_model.lags} lags. A warm start "
            "needs the same series in the same order, and the same lags."
        )
    if set(model.binary) != set(old_model.binary):
        raise ValueError(f"start has the binary series {list(old_model.binary)}. Keep those.")
    if model.ordinal != old_model.ordinal or model.exogenous != old_model.exogenous:
        raise ValueError(
            f"start has the ordinal series {old_model.ordinal} and the exogenous ones "
            f"{list(old_model.exogenous)}. Keep those, with the same levels."
        )
    shared = table.index.isin(old_table.index)
    if not shared.any():
        raise ValueError(
            "start shares no date with the data. Use the same kind of index, or no start."
        )

    path, upper = links.standardised_intervals(old_model, old_table)
    old_cells = path < upper
    patterns = dict(
        zip(links.rough_patterns(old_model, old_table), leaves.get("pattern", ()), strict=True)
    )
    for column, pattern in patterns.items():
        path[:, column] -= np.resize(pattern, len(path))
    path[old_cells] = leaves["latent"]
    path = pd.DataFrame(path, old_table.index).reindex(table.index).ffill().bfill().to_numpy()
    lower, upper = links.standardised_intervals(model, table, leaves.get("cuts"))
    latent = lower < upper
    path, lower, upper = path[latent], lower[latent], upper[latent]
    margin = np.minimum(0.05, (upper - lower) / 4)
    paths = {}
    for name in leaves.keys() & by_row(old_model):
        flat = leaves[name].reshape(len(leaves[name]), -1)
        rows = pd.DataFrame(flat, old_table.index[model.lags :]).reindex(table.index[model.lags :])
        rows = rows.fillna(1) if name.endswith(_FACTORS) else rows.ffill().fillna(0)
        paths[name] = rows.to_numpy().reshape(-1, *leaves[name].shape[1:])
    # The rest of the tuning is cheap to learn again, and may belong to another sampler. Tied cells
    # are the first that a sweep draws, so they need no start.
    kept = {
        name: leaf
        for name, leaf in leaves.items()
        if not name.startswith(("tuning", "offset", "pattern", _PADDING))
        or name == "tuning.shrinkage.reference"
    }
    if model.seasonal:
        kept["pattern"] = _carried_patterns(patterns, old_table.index, model, table)
    return kept | {
        "latent": np.where(
            (lower < path) & (path < upper), path, np.clip(path, lower + margin, upper - margin)
        ),
        **paths,
        "outlier_probability": np.maximum(leaves["outlier_probability"], 1e-3),
    }


def _carried_patterns(
    old: Mapping[int, np.ndarray], old_index: pd.Index, model: Model, table: pd.DataFrame
) -> Float[np.ndarray, "seasonal seasons"]:
    """A state's patterns begin with the season of its first row, which a rolling window moves."""
    shift = seasons.first_season(old_index) - seasons.first_season(table.index) if old else 0
    return np.array(
        [
            np.roll(old[column], shift) if column in old else rough
            for column, rough in links.rough_patterns(model, table).items()
        ]
    )
