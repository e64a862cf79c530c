"""Files as tables of periods: one table for each, at the frequency and to the date asked for."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import unknown
from protovar_jax.tables import conversion
from protovar_jax.tables.cells import naming
from protovar_jax.tables.contents import (
    Contents,
    choose_sheet,
    numbers_of,
    period_texts,
    read_contents,
)
from protovar_jax.tables.context import Context
from protovar_jax.tables.conversion import Observed
from protovar_jax.tables.date_spellings import month_of, read_dates
from protovar_jax.tables.layout import find_layout
from protovar_jax.tables.lists import Changes, Episodes
from protovar_jax.tables.options import (
    ADJECTIVES,
    ReadOptions,
    assignment,
    check_shape,
    setting,
)
from protovar_jax.tables.series import find_series
from protovar_jax.tables.sparse import lone_dates

_OF_TABLES = (
    "frequency",
    "aggregate",
    "hold",
    "events",
    "episode_ends",
    "complete_until",
    "prefix",
)


class SeriesFile(NamedTuple):
    table: pd.DataFrame
    codes: dict[str, str]
    """FRED-MD's transformation codes, if the file has them."""


def read_file(path: Path, options: ReadOptions) -> SeriesFile:
    return read_files([(path, options)])[0]


def read_files(files: Sequence[tuple[Path, ReadOptions]]) -> list[SeriesFile]:
    """A table for each file. They are read together, since a list reaches as far as the others do."""
    placed = _with_prefixes_placed(_with_events_placed(files))
    contexts = [Context(path, _by_heading(options)) for path, options in placed]
    contents = []
    for context in contexts:
        with naming(context.path):
            contents.append(read_contents(context))
        _note_lone_dates(contents[-1], context)
    _check_options_are_used(contexts, contents)
    tabled = [_tabled(*each) for each in zip(contexts, contents, strict=True)]
    spans = [span for span, _ in tabled if span]
    last_months = [
        (series.index.max() + 1) * span - 1
        for span, columns in tabled
        for series in columns.values()
        if len(series)
    ] or [each.dates.months.max() for each in contents]

    results = []
    for context, each, (span, columns) in zip(contexts, contents, tabled, strict=True):
        listed = {name: x for name, x in each.series.items() if not isinstance(x, Observed)}
        span = span or min(spans or _own_spans(contents))
        with naming(context.path):
            for name, entries in listed.items():
                own = max(span, entries.own_span())
                last = max(*last_months, entries.dates.months.max() // own * own + own - 1) // span
                if (day := context.options.last_day) is not None:
                    last = month_of(day + 1) // span - 1
                columns[name] = entries.by_period(name, span, last, context)
            table = _table({name: columns[name] for name in each.series}, span, context)
        context.report()
        prefix = str(context.options.prefix)
        codes = {prefix + name: code for name, code in each.codes.items()}
        results.append(SeriesFile(table.add_prefix(prefix), codes))
    return results


def read_rows(path: Path, options: ReadOptions, as_written: re.Pattern[str]) -> pd.DataFrame:
    """A table whose rows need not be of one frequency, such as a scenario.

    Its index is text: dates that match ``as_written`` as they are, and the others as ISO periods.
    """
    for name in (name for name in _OF_TABLES if getattr(options, name)):
        raise ValueError(f"{name} is an option for tables of data. Read {path} without it.")
    context = Context(path, options, lambda x: not options.date_format and as_written.fullmatch(x))
    with naming(path):
        grid = choose_sheet(context)
        layout = find_layout(grid, context)
        for key in options.select.keys() - context.selected:
            raise unknown("column to select by:", key, context.headings)
        if layout.date_heading is None:
            raise ValueError("It has no header. Add a row with the names of the series.")
        dates = {text: text for text in layout.dates}
        if spelt := [text for text in dates if not context.as_written(text)]:
            iso = period_texts(read_dates(spelt, options.date_format, context.notes), 1)
            dates |= zip(spelt, iso, strict=True)
        index = [dates[text] for text in layout.dates]
        values = numbers_of(find_series(layout, None, context), index, grid, context)
    context.report()
    return pd.DataFrame(values, index)


def _is_meant(path: Path, stated: str | os.PathLike[str]) -> bool:
    parts = Path(stated).parts
    return path.parts[-len(parts) :] == parts or path.resolve() == Path(stated).resolve()


def _with_prefixes_placed(
    files: Sequence[tuple[Path, ReadOptions]],
) -> list[tuple[Path, ReadOptions]]:
    """The files, each with its own prefix as text."""
    placed = []
    for path, options in files:
        if isinstance(options.prefix, Mapping):
            for stated in options.prefix:
                if not any(_is_meant(each, stated) for each, _ in files):
                    raise unknown("file in prefix:", str(stated), (str(each) for each, _ in files))
            own = {text for stated, text in options.prefix.items() if _is_meant(path, stated)}
            if len(own) > 1:
                raise ValueError(f"prefix names {path} twice. Name it once.")
            options = dataclasses.replace(options, prefix="".join(own))
        placed.append((path, options))
    return placed


def _by_heading(options: ReadOptions) -> ReadOptions:
    """The options, in which a name with the file's prefix also stands for its heading."""
    prefix, changed = str(options.prefix), {}
    for key in ("levels", "aggregate"):
        if isinstance(named := getattr(options, key), Mapping):
            own = (
                {x.removeprefix(prefix): named[x] for x in named if str(x).startswith(prefix)}
                if prefix
                else {}
            )
            changed[key] = {**named, **own}
    hold = options.hold
    if not isinstance(hold, bool):
        hold = list(dict.fromkeys([*hold, *(name.removeprefix(prefix) for name in hold)]))
    return dataclasses.replace(options, hold=hold, **changed)  # type: ignore[arg-type]


def _with_events_placed(
    files: Sequence[tuple[Path, ReadOptions]],
) -> list[tuple[Path, ReadOptions]]:
    """The files, with ``events`` left as a name on those that are lists of events."""
    placed = []
    for path, options in files:
        if isinstance(options.events, Mapping):
            for stated in options.events.values():
                if not any(_is_meant(each, stated) for each, _ in files):
                    raise unknown("file of events", str(stated), (str(each) for each, _ in files))
            names = [name for name, stated in options.events.items() if _is_meant(path, stated)]
            if len(names) > 1:
                raise ValueError(f"events names {path} twice. Name it once.")
            options = dataclasses.replace(options, events=names[0] if names else None)
        elif options.events and sum(each.events == options.events for _, each in files) > 1:
            raise ValueError(
                "Say which of the files lists the events, as in "
                f"{assignment('events', options.events, files[-1][0].name)}."
            )
        placed.append((path, options))
    return placed


def _note_lone_dates(contents: Contents, context: Context) -> None:
    """First among the notes, since those on the table's length follow from it."""
    months, first = np.unique(contents.dates.months, return_index=True)
    texts = contents.dates.texts[first]
    listed = not all(isinstance(series, Observed) for series in contents.series.values())
    context.notes[:0] = [
        f"The date {texts[lone]} lies {abs(months[lone] - months[near]) / 12:.0f} years from the "
        f"nearest, {texts[near]}, and the table was stretched to reach it. If it is mistyped, "
        "correct it."
        for lone, near in lone_dates(months, listed)
    ]


def _check_options_are_used(contexts: list[Context], contents: list[Contents]) -> None:
    """An option that applies to no file is misspelt or misunderstood."""
    series = {
        f"{prefix}{name}": x
        for context, each in zip(contexts, contents, strict=True)
        for name, x in each.series.items()
        for prefix in (context.options.prefix, "")
    }
    kinds = set(map(type, series.values()))
    selected = set().union(*(context.selected for context in contexts))
    for options in (context.options for context in contexts):
        for key in options.select.keys() - selected:
            known = dict.fromkeys(name for context in contexts for name in context.headings)
            raise unknown("column to select by:", key, known)
        named = {
            "hold": () if isinstance(options.hold, bool) else options.hold,
            "aggregate": () if isinstance(options.aggregate, str) else {*options.aggregate} - {"*"},
        }
        for option, names in named.items():
            for name in set(names) - series.keys():
                raise unknown(f"series to {option}:", name, series)
        if options.hold is True and Changes not in kinds:
            raise ValueError(
                "No series has irregular dates. Name the one to hold, as in "
                f"{setting('hold', next(iter(series)))}."
            )
        if options.episode_ends and Episodes not in kinds:
            raise ValueError(
                "episode_ends is set, but no file lists episodes. Head their dates 'peak' and "
                "'trough', or 'start' and 'end'."
            )
        if options.aggregate and not options.frequency and Changes not in kinds:
            raise ValueError(f"aggregate needs a frequency. Add {setting('frequency', 'M')}.")


def _tabled(context: Context, contents: Contents) -> tuple[int, dict[str, pd.Series]]:
    """The span of a file's periods, or 0 if nothing says, and its series that are not lists."""
    observed = {name: x for name, x in contents.series.items() if isinstance(x, Observed)}
    with naming(context.path):
        if span := context.options.span:
            dates = contents.dates.take(contents.dates.spans == 0)
            shown = conversion.shown_span(dates) if len(dates.months) else 1
            return span, {
                name: conversion.converted(name, series, shown, span, context)
                for name, series in observed.items()
            }
        span = conversion.own_span(contents.dates) if observed else 0
        return span, {
            name: conversion.as_it_stands(name, series, span, context)
            for name, series in observed.items()
        }


def _own_spans(contents: list[Contents]) -> list[int]:
    every = (series for each in contents for series in each.series.values())
    return [series.own_span() for series in every if not isinstance(series, Observed)]


def _table(columns: dict[str, pd.Series], span: int, context: Context) -> pd.DataFrame:
    ends = [end for x in columns.values() if len(x) for end in (x.index.min(), x.index.max())]
    if not ends:
        raise ValueError(
            " ".join([f"It has no whole {ADJECTIVES[span]} period.", *context.notes[-1:]])
        )
    check_shape(max(ends) - min(ends) + 1, len(columns))
    numbers = np.arange(min(ends), max(ends) + 1)
    values = np.column_stack(
        [series.reindex(numbers).to_numpy(float) for series in columns.values()]
    )
    return pd.DataFrame(values, conversion.periods(numbers, span), list(columns))
