"""What a forecast takes as given, kept with it and put into words for its readers."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.dates.frequencies import label
from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.model.expressing import table_caption
from protovar_jax.model.model import Model

_DATED = re.compile(r"(.+) at (\S+): (.+)")
_NUMBER = r"(?:np\.\w+\()?([^\s,()\[\]]+)\)?"
_RANGE = re.compile(rf"[(\[]{_NUMBER},? +{_NUMBER}[)\]]")
_PAST = {
    "skip": "Conditions on dates that have passed are skipped",
    "shift": "Dates that have passed move all conditions, to start after the sample",
    "update": "The conditions also move the nowcasts",
}


class Assumptions(NamedTuple):
    """The arguments of ``forecast`` that make one differ from another of the same fit."""

    scenario: Scenario | None = None
    exogenous: pd.DataFrame | None = None
    bounds: Mapping[str, tuple[pd.Series, pd.Series]] | None = None
    """The future lower and upper bounds of the series for which they were stated."""

    def lines(self, model: Model) -> list[str]:
        """A sentence for each series and kind of condition."""
        lines = _conditions(self.scenario, model) if self.scenario else []
        for name, path in () if self.exogenous is None else self.exogenous.items():
            lines.append(f"The exogenous series {_called(name, model)}: {_runs(path)}")
        for name, pair in (self.bounds or {}).items():
            for side, path in zip(("lower", "upper"), pair, strict=True):
                if np.isfinite(path).any():
                    lines.append(f"The {side} bound of {_called(name, model)}: {_runs(path)}")
        return lines


def _called(name: object, model: Model) -> str:
    measure = model.measured.get(str(name))
    return f"{measure.label} ({name})" if measure and measure.label else str(name)


def _subject(what: str, model: Model) -> str:
    """That of a statement, with the label of the series in which it ends."""
    what = re.sub("^(the|a) ", lambda article: article[0].title(), what)
    ends = [
        name
        for name in model.measured
        if what == name or what.endswith((f"of {name}", f"for {name}"))
    ]
    name = max(ends, key=len, default="")
    return what.removesuffix(name) + _called(name, model)


def _units(name: str | None, units: str, model: Model) -> str:
    text = f"Values of {name}" if name else "Values of transformed series"
    if units == "level":
        unit = model.measured[name].unit if name in model.measured else ""
        return f"{text} are levels" + f", in {unit}" * bool(unit)
    unit = table_caption(model, name)[1] if name else ""
    return f"{text} are as the data hold them" + f": {unit}" * bool(unit)


def _conditions(scenario: Scenario, model: Model) -> list[str]:
    stated = [line.strip() for line in repr(scenario).splitlines()[1:]]
    parsed = [(line, _DATED.fullmatch(line)) for line in stated]
    lines = []
    for what, group in itertools.groupby(parsed, lambda each: each[1] and each[1][1]):
        if what:
            values = [f"{_value(match[3])} in {match[2]}" for _, match in group if match]
            lines.append(f"{_subject(what, model)}: {'; '.join(values)}")
        else:
            lines += [line for line, _ in group]
    lines += [_units(name, units, model) for name, units in scenario.units.items()]
    return lines + ([_PAST[scenario.past]] if scenario.past in _PAST else [])


def _value(text: str) -> str:
    if not (pair := _RANGE.fullmatch(text)):
        try:
            return f"{float(text):.6g}"
        except ValueError:
            return text.strip("'")
    lower, upper = (None if x in ("None", "inf", "-inf") else _value(x) for x in pair.groups())
    if lower is None or upper is None:
        return f"at least {lower}" if lower else f"at most {upper}" if upper else "anything"
    return f"{lower} to {upper}"


def _runs(path: pd.Series) -> str:
    """Each value once for as long as it holds."""
    parts = []
    for value, run in itertools.groupby(path.items(), lambda each: each[1]):
        dates = [label(date) for date, _ in run]
        when = f"in {dates[0]}" if len(dates) == 1 else f"from {dates[0]} to {dates[-1]}"
        parts.append(f"{f'{value:.6g}' if np.isfinite(value) else 'none'} {when}")
    return "; ".join(parts)
