"""The table of a forecast round: a row for each series, and a column for each period.

Every figure is one of ``express``. This module only chooses the forms and lays the figures out.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.alerts import DataWarning, names_of, series_position, whole_number
from protovar_jax.dates.frequencies import calendar_periods, extended, label, periods_per_year
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts.scenarios.events import Event, check_event
from protovar_jax.forecasts.tabulating import Outlook
from protovar_jax.model.expressing import is_finer, period_name, shown_form, whole_periods
from protovar_jax.model.measures import RATES, Measure, form_name
from protovar_jax.posterior.posterior import Posterior, summed_series
from protovar_jax.posterior.summaries import (
    Shares,
    band_ends,
    checked_shares,
    sample_array,
    summarise,
)

Chosen: TypeAlias = str | Sequence[str] | Mapping[str, str | None] | None
Events: TypeAlias = Event | Sequence[Event] | Mapping[str, Event]
PROBABILITY = "probability"


class Source(NamedTuple):
    """A forecast or a pool, and what the table must know about it."""

    result: Outlook
    posterior: Posterior
    series: list[str]
    probabilities: Callable[[str], xr.DataArray]
    """Those of a binary series, over the sample and the forecast."""


class Row(NamedTuple):
    unit: str
    label: str
    draws: xr.DataArray
    """(chain, draw, time), by the table's columns. A coarser series lacks some."""
    past: int
    """How many of its periods lie within the sample."""
    is_chance: bool = False
    """The figure is then the mean of the draws, and has no range."""

    def figures(self, bands: Sequence[float] = ()) -> pd.DataFrame:
        """Period by statistic. The first is the median or the chance."""
        table = summarise(self.draws, band_ends(bands))
        if self.is_chance:
            return table[["mean"]].set_axis([PROBABILITY], axis=1)
        return table[["median", *table.columns[2:].drop("median")]]


class Columns:
    """The whole periods of a forecast and its sample.

    Attributes:
        index: those periods, and some after the forecast, in which a fiscal year or an event may end.
        past: how many lie within the sample.
        stop: how many lie within the sample and the forecast.
    """

    def __init__(self, source: Source, per: str | None) -> None:
        index, horizon = source.posterior.data.index, len(source.result.time)
        self.per, self._timeline = period_name(per, index), Timeline(index, horizon)
        spare = 2 + int(periods_per_year(index))
        periods = whole_periods(extended(index, horizon + spare), self.per)
        self.index, self.per_year, self._ends = periods.index, periods.per_year, periods.edges[1:]
        if per is not None and (named := calendar_periods(self.index)) is not None:
            self.index = named
        self._own = periods.index
        self.past, self.stop = np.searchsorted(
            self._ends, [len(index), len(index) + horizon], "right"
        ).tolist()

    @property
    def usual_history(self) -> int:
        return {1: 2, 4: 4}.get(round(self.per_year), 3)

    def holding(self, dates: pd.Index) -> pd.Index:
        """The column in which each date ends."""
        if dates.dtype == self._own.dtype and dates.isin(self._own).all():
            return self.index[self._own.get_indexer(dates)]
        last = [self._timeline.overlap(date).stop - 1 for date in dates]
        return self.index[np.searchsorted(self._ends, last, "right")]


def table(
    source: Source,
    per: str | None,
    series: Chosen,
    history: int | None,
    bands: Shares,
    events: Events,
) -> pd.DataFrame:
    """See ``Forecast.table``."""
    columns, shares = Columns(source, per), checked_shares("bands", bands)
    forms = chosen_forms(series, source.series)
    count = columns.usual_history if history is None else whole_number("history", history, 0)
    rows = series_rows(source, columns, forms, count) | event_rows(source, columns, events)
    return frame({(name,): row for name, row in rows.items()}, ["series"], shares)


def chosen_forms(series: Chosen, known: list[str]) -> dict[str, str | None]:
    """The series to show, each with the form that the user names for it."""
    if isinstance(series, Mapping):
        forms = {str(name): form_name(form) if form else None for name, form in series.items()}
    else:
        forms = dict.fromkeys(names_of(series))
    for name in forms:
        series_position(name, known)
    return forms or dict.fromkeys(known)


def usual_form(posterior: Posterior, name: str, columns: Columns) -> str:
    """The one in plots, but that a longer period has a rate of its own, and no average of rates."""
    model = posterior.model
    form = shown_form(model, name, posterior.data.index)
    if columns.per and form == "data" and model.measured.get(name, Measure()) == "annualised":
        form = "annualised"
    return "year_on_year" if form in RATES and columns.per_year == 1 else form


def series_rows(
    source: Source, columns: Columns, forms: Mapping[str, str | None], history: int
) -> dict[str, Row]:
    if columns.stop == columns.past:
        raise ValueError(
            f"The forecast ends in {label(source.result.time[-1])}, before "
            f"{label(columns.index[columns.past])} is complete. Use a longer horizon, or a shorter per."
        )
    first, rows = columns.index[max(columns.past - history, 0)], {}
    for name, form in forms.items():
        form = form or usual_form(source.posterior, name, columns)
        if row := _row(source, columns, name, form, history):
            early = int((row.draws.get_index("time") < first).sum())
            # A value that is late to be published is shown, however short the history.
            early = min(early, row.past)
            rows[name] = row._replace(draws=row.draws[..., early:], past=row.past - early)
    return rows


def _row(source: Source, columns: Columns, name: str, form: str, history: int) -> Row | None:
    posterior, per = source.posterior, columns.per
    model, own = posterior.model, summed_series(posterior).get(name)
    if own and not own.unrecorded(posterior.data[name], len(source.result.time)):
        warnings.warn(
            f"The forecast completes no {own.word} of {name}, so the table leaves it out. Use a "
            "longer horizon.",
            DataWarning,
            stacklevel=5,
        )
        return None
    coarser = own is not None and is_finer(per, own)
    draws = source.result.express(
        name, form, per=own.per[0] if own and coarser else per, history=history
    )
    dates, values = draws.get_index("time"), draws.to_numpy()
    text, notes = draws.attrs["long_name"], [draws.attrs["units"]]
    if name in model.binary and per:
        values = np.where(np.isnan(values), np.nan, values > 0)
        notes = [f"chance at any time in the {_WORDS[per]}"]
    elif name in model.binary:
        chances = source.probabilities(name)
        values, notes = chances.to_numpy()[..., -len(dates) :], [PROBABILITY]
    elif name in model.ordinal:
        notes.append(_levels_in_words(model.ordinal[name], bool(per)))
    placed = columns.holding(dates)
    if own and (coarser or dates.dtype != placed.dtype):
        notes.append(_period_in_words(dates))
    draws_by_column = sample_array(values, name, time=placed)
    unit = ", ".join(filter(None, notes))
    return Row(unit, text, draws_by_column, draws.attrs["history"], name in model.binary)


_WORDS = {"M": "month", "Q": "quarter", "Y": "year"}


def _levels_in_words(levels: Iterable[Any] | None, averaged: bool) -> str:
    named = [f"{i} is {level}" for i, level in enumerate(levels or ()) if isinstance(level, str)]
    return "average " * averaged + "level" + f" ({', '.join(named)})" * bool(named)


def _period_in_words(dates: pd.PeriodIndex) -> str:
    if dates.freqstr[0] == "Q":
        return "by quarter"
    return f"by year to {dates[0].asfreq('M', 'end').strftime('%B')}"


def named_events(events: Events) -> dict[str, Event]:
    """One event, a list of them, or a dict that names each."""
    given = events.values() if isinstance(events, Mapping) else events
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]  # type: ignore[arg-type]
    for event in listed:
        check_event(event)
    names = events if isinstance(events, Mapping) else listed
    return dict(zip(map(str, names), listed, strict=True))  # type: ignore[arg-type]


def event_rows(source: Source, columns: Columns, events: Events) -> dict[str, Row]:
    """Each has one figure, in the period in which its date ends."""
    rows = {}
    for name, event in named_events(events).items():
        if name in source.series:
            raise ValueError(f"The event {name!r} has the name of a series. Give it another.")
        last = columns.holding(source.result.timing(event).index[-1:])
        draws = sample_array(source.result.happens(event).to_numpy()[..., None], name, time=last)
        rows[name] = Row(PROBABILITY, name, draws, 0, is_chance=True)
    return rows


def frame(
    rows: Mapping[tuple[str, ...], Row], levels: list[str], bands: Sequence[float]
) -> pd.DataFrame:
    """The rows by their keys, of which the first is the series. Bands add a level of statistics."""
    if not rows:
        raise ValueError("None of these series has a figure to show. Use a longer horizon.")
    parts = {key: row.figures(bands) for key, row in rows.items()}
    result = pd.concat(parts, axis=1, names=[*levels, "statistic"]).sort_index().T
    result = result.rename_axis(columns=None)
    result = result if bands else result.droplevel("statistic")
    result.attrs = {
        "labels": {key[0]: row.label for key, row in rows.items()},
        "units": {key[0]: row.unit for key, row in rows.items()},
    }
    return result
