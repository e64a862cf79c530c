"""What a round's report and its workbook both hold: the forecasts, and the tables asked of them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from protovar_jax.alerts import DataWarning, series_position, unknown, warnings_about, whole_number
from protovar_jax.dates.frequencies import label, periods_per_year
from protovar_jax.evaluation.pooled_forecast import PooledForecast, fit_behind, series_of
from protovar_jax.evaluation.side_by_side import (
    Comparison,
    Gap,
    Rows,
    gaps,
    is_conditional,
    members_of,
    rows_of,
    sample_ends,
)
from protovar_jax.forecasts.period_table import Chosen, Events, chosen_forms, named_events
from protovar_jax.model.expressing import PER_YEAR, per_name
from protovar_jax.posterior.posterior import Posterior, convergence_trouble
from protovar_jax.posterior.summaries import Shares, checked_shares
from protovar_jax.report.fan_charts import checked_limits
from protovar_jax.report.fans import HISTORY
from protovar_jax.report.styling import BANDS, colors_of

Per: TypeAlias = str | Sequence[str] | None

NO_EXPERIMENT = (
    "This is no policy experiment. Any shock may bring the conditions about, so it shows what has "
    "tended to go with such a path, and not what would follow from choosing it."
)
_WORDS = {"M": "month", "Q": "quarter", "Y": "year", None: "period"}
_CHART_KEYS = ("history", "bands", "colors", "ylim", "shade")


class Charts(NamedTuple):
    """The options of ``plots.forecast``, for all of a round's charts."""

    history: int
    bands: tuple[float, ...]
    colors: dict[str, str]
    ylim: dict[str, Any]
    """By series."""
    shade: Any


class Table(NamedTuple):
    period: str
    """That of a column, as a word."""
    rows: Rows
    gaps: list[Gap]


class Described(NamedTuple):
    """One forecast, for a reader."""

    name: str
    span: str
    conditions: list[str]
    caution: str
    distance: list[str]


def checked_charts(charts: Mapping[str, Any] | None, names: list[str], series: list[str]) -> Charts:
    charts = {} if charts is None else charts
    if not isinstance(charts, Mapping) or not isinstance(charts.get("ylim", {}), Mapping):
        raise TypeError(
            f"charts={charts!r}: write it as {{'history': 36, 'ylim': {{'GDP': (-4, 8)}}}}."
        )
    for key in charts.keys() - set(_CHART_KEYS):
        raise unknown("key of charts:", str(key), _CHART_KEYS)
    for name in charts.get("ylim", ()):
        series_position(name, series)
    return Charts(
        whole_number("history", charts.get("history", HISTORY), 0),
        checked_shares("bands", charts.get("bands", BANDS)),
        colors_of(names, charts.get("colors")),
        {str(name): checked_limits(pair) for name, pair in charts.get("ylim", {}).items()},
        charts.get("shade", True),
    )


class Round:
    """See ``write_report`` for the arguments.

    Attributes:
        lead: the first of the forecasts with the newest data.
        forms: the series to show, each with any form that the user chose.
        chances: event by forecast.
    """

    def __init__(
        self,
        comparison: Comparison,
        per: Per,
        series: Chosen,
        bands: Shares,
        events: Events,
        charts: Mapping[str, Any] | None,
    ) -> None:
        self.comparison, self._ends = comparison, sample_ends(comparison)
        self.lead = max(self._ends, key=self._ends.__getitem__)
        self.forms = chosen_forms(series, comparison.series)
        self.bands = checked_shares("bands", bands)
        self.charts = checked_charts(charts, list(comparison.forecasts), list(self.forms))
        self.chances = self._chances(events)
        if per is None:
            self.tables = self._usual_tables()
        else:
            listed = [per] if isinstance(per, str) or not isinstance(per, Sequence) else per
            self.tables = [self._table(each) for each in dict.fromkeys(map(per_name, listed))]

    @property
    def described(self) -> list[Described]:
        found = []
        for name, conditions in self.comparison.conditions.items():
            result = self.comparison.forecasts[name]
            members, index = members_of(result), fit_behind(result).data.index
            span = f"Data to {label(index[-1])}; forecast to {label(result.time[-1])}."
            if isinstance(result, PooledForecast):
                span += f" It pools {', '.join(map(str, result.members))}."
            undriven = any(is_conditional(x) and x.plausibility is None for x in members)
            judged = [str(x) for each in members for x in (each.distance, each.plausibility) if x]
            found.append(Described(name, span, conditions, NO_EXPERIMENT * undriven, judged))
        return found

    def warnings(self, given: Sequence[str] = (), judged: Sequence[Posterior] = ()) -> list[str]:
        """Those of the forecasts and their fits. Each names its forecasts, unless it is about all.

        Args:
            given: those to leave out.
            judged: fits whose convergence is told elsewhere.
        """
        about: dict[str, list[str]] = {}
        # A scenario may have a copy of its fit, with other nowcasts or weights, and the same table.
        verdicts = {id(fit.data): "" for fit in judged}
        for name, result in self.comparison.forecasts.items():
            messages = []
            for each in members_of(result):
                fit = each.posterior
                if id(fit.data) not in verdicts and "resampled" not in fit.settings:
                    verdicts[id(fit.data)] = convergence_trouble(fit)
                messages += [verdicts.get(id(fit.data), ""), *fit.settings.get("warnings", ())]
                messages += warnings_about(each)
            for message in dict.fromkeys(filter(None, messages)):
                about.setdefault(message, []).append(name)
        return [
            f"{', '.join(names)}: " * (len(names) < len(self._ends)) + message
            for message, names in about.items()
            if message not in given
        ]

    def _table(self, per: str | None) -> Table:
        rows = rows_of(self.comparison, per, self.forms, None, ())
        first, *others = self.comparison.forecasts
        # A revision is the newer round less the older, in whichever order they were named.
        pairs = [(first, x) if self._ends[x] < self._ends[first] else (x, first) for x in others]
        found = gaps(rows, pairs)
        ordered = [gap for pair in pairs for (_, own), gap in found.items() if own == pair]
        return Table(_WORDS[per], rows, ordered)

    def _usual_tables(self) -> list[Table]:
        """Years and quarters, where the forecasts have them, or else the data's own periods."""
        indexes = [fit_behind(each).data.index for each in self.comparison.forecasts.values()]
        rate = 0 if isinstance(indexes[0], pd.RangeIndex) else min(map(periods_per_year, indexes))
        shortest = min(
            len(each.time) / periods_per_year(index)
            for each, index in zip(self.comparison.forecasts.values(), indexes, strict=True)
        )
        tables = []
        for per in ("Y", "Q"):
            if PER_YEAR[per] <= rate and shortest * PER_YEAR[per] >= 1:
                try:
                    tables.append(self._table(per))
                except ValueError as error:
                    _warn(f"There is no table by {_WORDS[per]}. {error}")
        return tables or [self._table(None)]

    def _chances(self, events: Events) -> pd.DataFrame:
        named = named_events(events)
        table = pd.DataFrame(index=list(named), columns=list(self._ends), dtype=float)
        for text, event in named.items():
            series_position(event.name, self.comparison.series)
            for name, result in self.comparison.forecasts.items():
                try:
                    if str(event.name) in series_of(result):
                        table.loc[text, name] = result.chance(event)
                except ValueError as error:
                    # An earlier round may not reach as far as this one.
                    if self._ends[name] == self._ends[self.lead]:
                        raise
                    _warn(f"{name!r} has no chance of {text!r}. {error}")
        return table


def gap_table(differences: list[Gap], revisions: bool) -> pd.DataFrame:
    """A row for each, from the first period that any forecasts; with ``revisions``, that any changes."""
    table = pd.concat([gap.values for gap in differences], axis=1, ignore_index=True).sort_index()
    firsts = [row.draws.get_index("time")[row.past] for gap in differences for row in gap.rows]
    changed = (table.abs() > 1e-9).any(axis=1).to_numpy()
    starts = (table.index >= min(firsts)) | (changed & revisions)
    return table.iloc[int(starts.argmax()) :].T


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)
