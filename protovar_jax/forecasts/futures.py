"""What a forecast must be told about the future: exogenous series, and bounds that will change."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import unknown
from protovar_jax.dates.frames import from_arrow
from protovar_jax.dates.matching import values_by_row
from protovar_jax.dates.timeline import Timeline
from protovar_jax.model.kinds.censored import Bounds, Censored, check_dates, parse_bounds
from protovar_jax.model.links import Links
from protovar_jax.model.model import Model

Exogenous: TypeAlias = pd.DataFrame | Mapping[str, Any]


def future_links(links: Links, index: pd.Index, bounds: Mapping[str, Bounds] | None) -> Links:
    """The links with these bounds after the sample."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f"bounds={bounds!r}: give each series its bound, as in {{'RATE': 0}}.")
    censored = {name: link for name, link in links.items() if isinstance(link, Censored)}
    links = dict(links)
    for name, given in (bounds or {}).items():
        if str(name) not in censored:
            raise unknown("censored series", str(name), censored)
        stated = parse_bounds(name, given)
        check_dates(str(name), stated, index, len(index))
        links[str(name)] = censored[str(name)].changed(stated, index, len(index))
    return links


def future_exogenous(
    model: Model, index: pd.Index, horizon: int, given: Exogenous | None
) -> Float[np.ndarray, "horizon exogenous"]:
    """A value for every exogenous series and future period, or an error that names the first gap."""
    given = from_arrow(given)
    if isinstance(given, pd.Series) and str(given.name) in model.exogenous:
        given = given.to_frame()
    if given is not None and not isinstance(given, pd.DataFrame | Mapping):
        raise ValueError(
            "exogenous must be a DataFrame, or a dict with each series' future values."
        )
    names = [str(name) for name in (() if given is None else given)]
    for name in (name for name in model.exogenous if names.count(name) > 1):
        raise ValueError(f"exogenous has two columns named {name!r}. Drop one.")
    paths = {} if given is None else {str(name): path for name, path in given.items()}
    # A table may hold other series too, but a dict's stray key is a misspelt one.
    if paths and not model.exogenous:
        raise ValueError("The model has no exogenous series. To fix another one, use a Scenario.")
    for name in paths.keys() - set(model.exogenous) if isinstance(given, Mapping) else ():
        raise unknown("exogenous series", name, model.exogenous)
    values, timeline = np.full((horizon, len(model.exogenous)), np.nan), Timeline(index, horizon)
    future = range(len(index), len(index) + horizon)
    for column, name in zip(values.T, model.exogenous, strict=True):
        what = f"the exogenous series {name!r}"
        column[:] = values_by_row(timeline, paths.get(name, ()), what, future)
        if not np.isfinite(column).all():
            first = timeline.label(len(index) + int(np.argmin(np.isfinite(column))))
            raise ValueError(
                f"The exogenous series {name!r} has no future value for {first}. Give them through "
                f"{timeline.label(len(index) + horizon - 1)}, by date or as one number, as in "
                f"exogenous={{{name!r}: 0}} (--future {name}=0); or shorten the horizon."
            )
    return values
