"""What a spec says, or implies, that each series measures."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from protovar_jax.datasets.table_one import PAPER_MEASURES
from protovar_jax.model.measures import Measure
from protovar_jax.model.transforms import TRANSFORMS


def build_measure(name: str, entry: Mapping[str, Any], rule: str, levels: pd.Series) -> Measure:
    """From a completed entry of [series], and the series before its transform.

    A column that is taken as it stands may have been transformed before it was saved, so its
    transform stays open unless the entry or the spec's ``rule`` states it.
    """
    column = entry.get("column", name)
    known = Measure(label=column * (column != name))
    if rule != "none":
        known = PAPER_MEASURES.get(column) or PAPER_MEASURES.get(name) or known
    try:
        return Measure(
            entry.get("measured"),
            entry.get("label", known.label),
            entry.get("unit", known.unit),
            levels if TRANSFORMS[entry["transform"]].differences else None,
            entry.get("shown"),
            strict=False,
            flow=entry.get("flow", False),
        )
    except ValueError as error:
        raise ValueError(f"Series {name!r}: {error}") from None
