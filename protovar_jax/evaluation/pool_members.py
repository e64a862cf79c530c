"""Whether the forecasts in a pool mean the same by a series."""

import itertools
from collections.abc import Mapping

import numpy as np

from protovar_jax.forecasts.quantities import Reading
from protovar_jax.model import links
from protovar_jax.model.expressing import forms_of
from protovar_jax.model.measures import Measure
from protovar_jax.posterior.posterior import Posterior

# Two vintages of a series typically differ by far less than the first share of its standard
# deviation, and their levels by less than the second share.
_OTHER_UNITS, _OTHER_BASE = 0.5, 0.05

Fits = Mapping[str, Posterior]


def check_series(fits: Fits, name: str) -> None:
    """Refuse members whose tables hold a series differently."""
    for (one, first), (other, second) in itertools.combinations(fits.items(), 2):
        if contrast := _contrast(first, second, name):
            raise ValueError(
                f"The forecast {one} holds {name!r} {contrast[0]}, and {other} {contrast[1]}. Fit "
                "both to the same series, or pool only the others, with series=."
            )


def _contrast(first: Posterior, second: Posterior, name: str) -> tuple[str, ...]:
    kinds = tuple(_kind(each, name) for each in (first, second))
    if kinds[0] != kinds[1]:
        return kinds
    transforms = [_measure(each, name).transform for each in (first, second)]
    if None not in transforms and transforms[0] != transforms[1]:
        return tuple(f"as {each!r}" for each in transforms)
    rows = min(len(first.data), len(second.data))
    ours, theirs = (each.data[name].to_numpy()[-rows:] for each in (first, second))
    shared = np.flatnonzero(np.isfinite(ours + theirs))
    if len(shared):
        gaps, spread = np.abs(ours - theirs)[shared], min(ours[shared].std(), theirs[shared].std())
        if np.median(gaps) > _OTHER_UNITS * spread:
            row = shared[gaps.argmax()]
            return f"in units in which one value is {ours[row]:.4g}", f"has {theirs[row]:.4g} there"
    return ()


def _kind(posterior: Posterior, name: str) -> str:
    """Censored and continuous series have the same units, and so do counts."""
    model, link = posterior.model, links.build(posterior.model, posterior.data)[name]
    kind = link.describe() if name in (*model.binary, *model.ordinal) else "numbers"
    own = links.aggregations(model, posterior.data).get(name)
    return f"as {kind}" + (f" ({own.describe()}, by {own.per})" if own else "")


def _measure(posterior: Posterior, name: str) -> Measure:
    return posterior.model.measured.get(name, Measure())


def obstacle(fits: Fits, name: str, form: str) -> str:
    """Why the members' figures in a form cannot be mixed, if they cannot."""
    for (one, first), (other, second) in itertools.combinations(fits.items(), 2):
        ours, theirs = _measure(first, name), _measure(second, name)
        start = f"The forecasts {one} and {other}"
        if ours.flow != theirs.flow or (form != "data" and ours.transform != theirs.transform):
            return f"{start} do not both say what {name!r} measures. Give them the same Measure."
        if form == "level" and ours.transform and not _same_base(first, second, name):
            return (
                f"{start} have the level of {name!r} on different bases. Give their measures the "
                "same levels, or ask for a rate."
            )
    return ""


def _same_base(first: Posterior, second: Posterior, name: str) -> bool:
    both = [Reading.of(x.model, x.data, name, "level").series for x in (first, second)]
    if not both[0].transform.differences:
        return True
    bases = [None if each.base is None else len(each.known) - each.base for each in both]
    count = min(len(each.known) for each in both)
    ours, theirs = (each.known[-count:] for each in both)
    shared = np.flatnonzero(np.isfinite(ours + theirs))
    if bases != [None, None] or not len(shared):
        return bases[0] == bases[1]
    return bool(abs(ours - theirs)[shared[-1]] <= _OTHER_BASE * np.abs(ours[shared]).max())


def shared_forms(fits: Fits, name: str) -> list[str]:
    """Those of ``forms_of`` that all members have, and that can be mixed."""
    first, *others = (forms_of(each.model, name, each.data.index) for each in fits.values())
    shared = [form for form in first if all(form in each for each in others)]
    return [form for form in shared if not obstacle(fits, name, form)]
