"""Settle what each of a scenario's values measures, and say so wherever that is an assumption."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from protovar_jax.alerts import series_position
from protovar_jax.forecasts.quantities import Reading
from protovar_jax.forecasts.scenarios.plausible_forms import only_as_levels, warn
from protovar_jax.forecasts.scenarios.statements import Stated
from protovar_jax.model import links
from protovar_jax.model.expressing import ASSUMED, assumed_transform, check_has_rate, measure_as
from protovar_jax.model.measures import RATES, Measure
from protovar_jax.model.model import Model
from protovar_jax.model.untransformed import Untransformed


class Units:
    """The series of one fit, as the statements of one scenario mean them."""

    def __init__(self, model: Model, data: pd.DataFrame) -> None:
        self._model, self._data = model, links.at_own_frequency(model, data)
        self._summed = links.summed(model, data)
        self._built: dict[tuple[str, str | None], Untransformed] = {}
        self._rates: dict[tuple[str, str], bool] = {}

    def series(self, name: str, stated: Stated) -> Untransformed:
        """With the transform that the model, the statement or the assumption gives it."""
        measure = self._measure(name)
        transform = stated.measured or measure.transform
        if measure.transform not in (None, "level", transform):
            raise ValueError(
                f"The condition on {stated.name} has measured={transform!r}, but the model declares "
                f"{measure.transform!r}. Leave it out of the condition."
            )
        if transform is None:
            usual = assumed_transform(self._model, name, stated.form)
            transform = "level" if self._is_column(stated) else usual
        return self._untransformed(name, transform)

    def reading(self, name: str, stated: Stated) -> Reading:
        """That of a statement about a rate."""
        check_has_rate(self._model, name)
        series = self.series(name, stated)
        if series.base is not None and not series.logged:
            raise ValueError(
                f"The condition on {stated.name} is on a rate. {series.needs_levels()}"
            )
        compares = not self._is_rate(series, stated)
        return Reading(series, str(stated.form), self._summed.get(name), compares)

    def _is_rate(self, series: Untransformed, stated: Stated) -> bool:
        """Whether the series' level is itself the rate that a statement asks for."""
        if not series.logged and self._is_column(stated):
            return True
        if (key := (series.name, str(stated.form))) not in self._rates:
            self._rates[key] = series.is_rate(f"the {key[1].replace('_', '-')} rate")
        return self._rates[key]

    def in_levels(self, conditions: list[Stated], said: Mapping[str | None, str]) -> set[str]:
        """The series whose values are levels, in the statements that do not say."""
        for name in said.keys() - {None}:
            series_position(name, list(self._data))
        unsaid = [each for each in conditions if each.form is None]
        chosen = set()
        for name in dict.fromkeys(name for each in unsaid for name, _ in each.terms):
            transform, units = self._measure(name).transform, said.get(name, said.get(None))
            if transform is None and said.get(name) == "level":
                warn(f"The model does not say what {name} measures, so it is taken as a level.")
            if transform is None or units == "data" or units == transform:
                continue
            own = [each for each in unsaid if any(series == name for series, _ in each.terms)]
            if units == "level" or self._only_as_levels(name, own):
                chosen.add(name)
        return chosen

    def warn_of_assumptions(self, conditions: list[Stated]) -> None:
        """Name the series whose transform decides a condition, and was not declared."""
        assumed = {
            name: assumed_transform(self._model, name, each.form)
            for each in conditions
            for name, _ in each.terms
            if each.form in (*RATES, "level")
            and not (each.measured or self._measure(name).transform or self._is_column(each))
        }
        if assumed:
            name, transform = next(iter(assumed.items()))
            readings = (f"{each} as {ASSUMED[taken]}" for each, taken in assumed.items())
            warn(
                "The model does not say what these series measure, so the scenario takes "
                f"{', and '.join(readings)}. Declare each, as in "
                f"Model(measured={{{name!r}: {transform!r}}}) or with --measured."
            )

    def rebased(self, conditions: list[Stated]) -> list[Stated]:
        """A published index whose base is not the series' own enters by its growth."""
        result: list[Stated] = []
        for heading, group in itertools.groupby(conditions, lambda each: each.heading):
            column = list(group)
            result += self._index(heading, column) if "(Level)" in heading else column
        return result

    def _index(self, heading: str, column: list[Stated]) -> list[Stated]:
        name = _subject(column[0])
        if self._is_column(column[0]):
            return column
        if self._measure(name).transform is None:
            raise ValueError(
                f"{heading!r} is the level of an index, and the model does not say how it holds "
                f"{name!r}. Declare that, as in Model(measured={{{name!r}: 'growth'}}) or with "
                "--measured."
            )
        series = self.series(name, column[0])
        known = series.known[np.isfinite(series.known)]
        if series.base is None and known.min() / 2 <= column[0].lower <= known.max() * 2:
            return column
        warn(
            f"{heading!r} is not known to have the base of {name}, so only its growth from one "
            "quarter to the next is imposed. The change into its first quarter is left free."
        )
        rates = []
        for before, now in itertools.pairwise(column):
            rate = 100 * ((now.lower / before.lower) ** (series.per_year / len(now.terms)) - 1)
            what = f"the growth of {now.name}"
            rates.append(now._replace(name=what, lower=rate, upper=rate, form="annualised"))
        return rates

    def _only_as_levels(self, name: str, conditions: list[Stated]) -> bool:
        means = [
            each
            for each in conditions
            if {series for series, _ in each.terms} == {name}
            and math.isclose(sum(each.terms.values()), 1)
        ]
        limits = np.array([(each.lower, each.upper) for each in means])
        remedy = (
            f"To settle it, add .stated_in({{{name!r}: 'level'}}) or 'data' to the scenario "
            "(--stated-in), or state a rate with year_on_year, annualised or change."
        )
        values, measure = limits[np.isfinite(limits)], self._measure(name)
        return only_as_levels(name, measure, self._data[name], values, "scenario", remedy)

    def _measure(self, name: str) -> Measure:
        return self._model.measured.get(name, Measure())

    def _untransformed(self, name: str, transform: str | None) -> Untransformed:
        measure = self._measure(name)
        if (key := (name, transform or measure.transform)) not in self._built:
            measure = measure_as(self._model, name, key[1])
            self._built[key] = Untransformed(name, measure, self._data[name])
        return self._built[key]

    def _is_column(self, stated: Stated) -> bool:
        """A series named after a published column is that column's own history."""
        name = _subject(stated)
        measure = self._measure(name)
        names = (name, measure.label) if measure.transform is None else (name,)
        return bool(stated.heading) and stated.heading.casefold() in map(str.casefold, names)


def _subject(stated: Stated) -> str:
    return next(iter(stated.terms))[0]
