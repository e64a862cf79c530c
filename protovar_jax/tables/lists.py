"""Files that list when something happened: changes of a rate, events, and episodes.

A list has no rows for the periods in which nothing did, so it cannot say how far it reaches. Each
kind therefore gives its periods through a ``last`` one, which the other files or the user decide.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.tables import headings
from protovar_jax.tables.cells import Column, Grid, text_of
from protovar_jax.tables.context import Context
from protovar_jax.tables.conversion import Observed, period_name, shown_span
from protovar_jax.tables.date_spellings import Dates, first_day, month_of, read_dates
from protovar_jax.tables.headers import carried
from protovar_jax.tables.layout import Layout, filled_rows, is_spelt_date
from protovar_jax.tables.number_spellings import is_missing, is_number
from protovar_jax.tables.options import assignment, setting
from protovar_jax.tables.reshaping import SAMPLED_ROWS

_START = re.compile(
    r"(?<![a-z])(peaks?|start|begin(ning)?|onset|from)(?![a-z])|^start", re.IGNORECASE
)
_END = re.compile(r"(?<![a-z])(troughs?|end|finish|until|to)(?![a-z])|^end", re.IGNORECASE)
_CYCLE = re.compile(r"peak|trough|recession|contraction", re.IGNORECASE)
_CONVENTIONS = {
    "last": "from the period after each first date through that of the second, like FRED's USREC",
    "first": "from the period of each first date through the one before the second",
    "both": "from the period of each first date through that of the second",
}


class Changes(NamedTuple):
    """Each value holds from its date until the next."""

    series: Observed

    @property
    def dates(self) -> Dates:
        return self.series.dates

    def own_span(self) -> int:
        return 1 if self.dates.days.any() else shown_span(self.dates)

    def by_period(self, name: str, span: int, last: int, context: Context) -> pd.Series:
        days, how = self.dates.day_numbers(), context.options.aggregate_of(name)
        if how == "sum":
            raise ValueError(
                f"Series {name!r} is held, and has no sum. Set {assignment('aggregate', name, 'mean')}"
                " or 'last'."
            )
        every_day = np.arange(days[0], first_day((last + 1) * span))
        held = self.series.values[np.searchsorted(days, every_day, "right") - 1]
        groups = pd.Series(held).groupby(month_of(every_day) // span)
        if context.options.last_day is None and last > self.dates.months[-1] // span:
            context.notes.append(
                f"Series {name!r} last changes on {self.dates.texts[-1]}, and was held through "
                f"{period_name(last, span)}. {_offer_an_end(last, span)}"
            )
        return groups.agg(how).clip(groups.min(), groups.max())


class Events(NamedTuple):
    """One row for each event."""

    dates: Dates

    def own_span(self) -> int:
        return max(int(self.dates.spans.max()), 1)

    def by_period(self, name: str, span: int, last: int, context: Context) -> pd.Series:
        own = max(self.own_span(), span)
        counts = pd.Series(self.dates.months // own).value_counts()
        end = (last + 1) * span // own - 1
        if context.options.last_day is None:
            # Unlike a rate or a state, a count of 0 is no fair guess at what came after the list.
            end = counts.index.max()
            period = period_name(((end + 1) * own - 1) // span, span)
            context.notes.append(
                f"Its last event is on {self.dates.texts[self.dates.day_numbers().argmax()]}, so the "
                f"count of {period} may be unfinished, and later ones are missing. To say how far "
                f"the list is complete, set {setting('complete_until', period)}."
            )
        counts = counts.reindex(range(counts.index.min(), end + 1), fill_value=0)
        return counts.set_axis(((counts.index + 1) * own - 1) // span).astype(float)


class Episodes(NamedTuple):
    """The start of each episode in turn with its end. The last end is absent while it goes on."""

    dates: Dates
    cycle: bool
    """Whether the dates are peaks and troughs."""

    def own_span(self) -> int:
        # A few months may all be three apart by chance, but hardly also be first or last in a quarter.
        places = set(self.dates.months % 3)
        if self.dates.spans.any() or (len(self.dates.months) > 3 and places in ({0}, {2})):
            return shown_span(self.dates)
        return 1

    def by_period(self, name: str, span: int, last: int, context: Context) -> pd.Series:
        ends = context.options.episode_ends or ("last" if self.cycle else "both")
        own = max(self.own_span(), span)
        turns, rows = self.dates.months // own, own // span
        numbers = np.arange(turns[0] * rows, last + 1)
        inside = np.zeros(len(numbers))
        for start, end in zip(turns[::2], [*turns[1::2], last + 1], strict=False):
            # An episode within one period keeps that period, under any convention.
            first = min(start + (ends == "last"), end)
            final = max(end - (ends == "first"), start)
            inside[(first <= numbers // rows) & (numbers // rows <= final)] = 1
        if not context.options.episode_ends:
            other = "both" if ends == "last" else "last"
            unit = {1: "months", 3: "quarters", 12: "years"}[own]
            context.notes.append(
                f"It was read as episodes, dated in {unit}. Series {name!r} is 1 {_CONVENTIONS[ends]}. "
                f"For 1 {_CONVENTIONS[other]}, set {setting('episode_ends', other)}."
            )
        if context.options.last_day is None and last >= (turns[-1] + 1) * rows:
            context.notes.append(
                f"Series {name!r} is taken to stay at {inside[-1]:.0f} after {self.dates.texts[-1]}, "
                f"through {period_name(last, span)}. {_offer_an_end(last, span)}"
            )
        return pd.Series(inside, numbers)


Listed = Changes | Events | Episodes


def _offer_an_end(last: int, span: int) -> str:
    option = setting("complete_until", period_name(last, span))
    return f"To say how far the list is complete, set {option}."


def paired_episodes(grid: Grid, context: Context) -> dict[str, Episodes]:
    """By name, from a table with a column of starts and one of ends, or several side by side."""
    rows = [list(map(text_of, row)) for _, row in filled_rows(grid)]
    for at, header in enumerate(rows[:SAMPLED_ROWS]):
        if not (any(map(_START.search, header)) and any(map(_END.search, header))):
            continue
        start, end = (
            [
                j
                for j, name in enumerate(header)
                if word.search(name) and _dates_in(name, rows[at + 1 :], j, context)
            ]
            for word in (_START, _END)
        )
        if not start or not end or start[0] == end[0]:
            continue
        pair = (start[0], end[0])
        body = [row for row in rows[at + 1 :] if any(context.dated(row[j]) for j in pair)]
        others = [
            (name, [row[j] for row in body]) for j, name in enumerate(header) if j not in pair
        ]
        words = " ".join(header[j] for j in pair)
        # A value for each span of time is a series, and an index of series has their ranges.
        amounts = any(is_number(cell) for _, cells in others for cell in cells)
        telling = _CYCLE.search(words) or re.search("(?i)cris[ie]s|episode", words)
        dated = any(
            headings.DATE.fullmatch(name) or (not name and all(map(is_spelt_date, cells)))
            for name, cells in others
        )
        if dated and all(is_number(row[j]) or is_missing(row[j]) for row in body for j in pair):
            return {}
        if "series" in words.lower():
            return {}
        if amounts and not (
            telling or context.options.episode_ends or _far_apart(body, pair, context)
        ):
            return {}
        starts, ends = (
            [j for j in columns if header[j] == header[columns[0]]] for columns in (start, end)
        )
        pairs = list(zip(starts, ends, strict=False))
        _note_the_rest(header, rows[at + 1 :], pairs, {*start, *end}, context)
        return {
            name: _listed(header, rows[at + 1 :], each, context)
            for name, each in zip(_list_names(rows[:at], pairs, context), pairs, strict=True)
        }
    return {}


def _listed(
    header: list[str], rows: list[list[str]], pair: tuple[int, int], context: Context
) -> Episodes:
    body = [row for row in rows if any(context.dated(row[j]) for j in pair)]
    columns: list[Column] = [
        (name, [row[j] for row in body]) for j, name in enumerate(header) if j not in pair
    ]
    chosen = context.chosen_rows(columns, len(body))
    _check_one_area([(name, [cells[i] for i in chosen]) for name, cells in columns])
    cycle = any(_CYCLE.search(header[j]) for j in pair)
    return _episodes([(body[i][pair[0]], body[i][pair[1]]) for i in chosen], cycle, context)


def _list_names(
    above: list[list[str]], pairs: list[tuple[int, int]], context: Context
) -> list[str]:
    """One list has the file's name, and several have the titles above them."""
    stem = context.path.stem
    if len(pairs) == 1:
        return [stem]
    for row in reversed(above):
        titles = [carried(row)[min(pair)] for pair in pairs]
        if len(set(titles) - {""}) == len(pairs):
            return titles
    context.notes.append(f"Its {len(pairs)} lists have no titles, so they are {stem}_1 and so on.")
    return [f"{stem}_{i + 1}" for i in range(len(pairs))]


def _note_the_rest(
    header: list[str],
    rows: list[list[str]],
    pairs: list[tuple[int, int]],
    dated: set[int],
    context: Context,
) -> None:
    """What may be a further list: other columns of starts or ends, or the headings once more."""
    read = " and ".join(repr(header[j]) for j in pairs[0])
    if left := sorted(dated.difference(*pairs)):
        context.notes.append(
            f"Its episodes were read from {read}, and {', '.join(repr(header[j]) for j in left)} "
            "left out. If those are another list, put it in a file of its own."
        )
    if any(all(row[j] == header[j] for j in pairs[0]) for row in rows):
        context.notes.append(
            f"The headings {read} come again further down, and all rows were read as one list. If "
            "there are two, put them side by side, or each in a file of its own."
        )


def _dates_in(name: str, rows: list[list[str]], column: int, context: Context) -> bool:
    """A number such as 12345 is a price, unless its heading makes it one of Excel's days."""
    digits = (4, 5, 6, 8) if _CYCLE.search(name) else (4, 6, 8)
    cells = [row[column] for row in rows[:SAMPLED_ROWS] if not is_missing(row[column])]
    dates = [x for x in cells if context.dated(x) and (not is_number(x) or len(x) in digits)]
    return 2 * len(dates) >= len(cells) > 0


def _far_apart(body: list[list[str]], pair: tuple[int, int], context: Context) -> bool:
    """The periods of a series follow each other, while years may lie between episodes."""
    texts = [row[j] for row in body if all(context.dated(row[k]) for k in pair) for j in pair]
    if len(texts) < 4 or context.options.date_column:
        return False
    months = read_dates(texts, context.options.date_format, []).months.reshape(-1, 2)
    if months[0, 0] > months[-1, 0] and (np.diff(months[:, 0]) <= 0).all():
        months = months[::-1]
    return bool(np.median(np.abs(months[1:, 0] - months[:-1, 1])) > 12)


def alternating_episodes(layout: Layout, context: Context) -> Episodes | None:
    """From a table with a row for each turning point, and a column that says which kind it is."""
    for _, cells in layout.columns:
        kinds = [text_of(cell).lower() for cell in cells]
        # A long table has both at every date.
        if set(kinds) == {"peak", "trough"} and 2 * len(set(layout.dates)) > len(kinds):
            break
    else:
        return None
    _check_one_area(layout.columns)
    order = np.argsort(read_dates(layout.dates, context.options.date_format, []).months)
    pairs: list[tuple[str, str]] = []
    for before, i in zip([None, *order], order, strict=False):
        if before is not None and kinds[before] == kinds[i]:
            raise ValueError(
                f"It has a {kinds[i]} at {layout.dates[before]} and another at {layout.dates[i]}. "
                "Add the turning point between them."
            )
        if kinds[i] == "peak":
            pairs.append((layout.dates[i], ""))
        else:
            pairs[-1:] = [(pairs[-1][0] if pairs else "", layout.dates[i])]
    return _episodes(pairs, True, context)


def _check_one_area(columns: list[Column]) -> None:
    for name, cells in columns:
        if headings.AREA.fullmatch(name) and len(set(cells)) > 1:
            raise ValueError(
                f"It lists episodes for more than one {name}. Pick one, as in "
                f"{assignment('select', name, text_of(cells[0]))}."
            )


def _episodes(pairs: list[tuple[str, str]], cycle: bool, context: Context) -> Episodes:
    def absent(text: str) -> bool:
        return is_missing(text) or text.lower() in ("ongoing", "present", "open")

    context.notes += [
        f"The episode that ends at {end} has no start, and was left out."
        for start, end in pairs
        if absent(start)
    ]
    pairs = [pair for pair in dict.fromkeys(pairs) if not absent(pair[0])]
    texts = [text for pair in pairs for text in pair if not absent(text)]
    if not texts:
        raise ValueError("It lists no episode with a start.")
    dates = read_dates(texts, context.options.date_format, context.notes)
    day = dict(zip(texts, dates.day_numbers(), strict=True))
    pairs.sort(key=lambda pair: day[pair[0]])
    for (start, end), following in zip(pairs, [*pairs[1:], None], strict=True):
        if day.get(end, np.inf) < day[start]:
            raise ValueError(
                f"The episode from {start} to {end} ends before it starts. Each row needs a start, "
                "or a peak, and the end or trough that follows it."
            )
        if following and day.get(end, np.inf) > day[following[0]]:
            raise ValueError(
                f"The episode from {start} has not ended when the one from {following[0]} starts. "
                f"Correct it, or pick one list, as in {assignment('select', 'COLUMN', 'LABEL')}."
            )
    order = [texts.index(text) for pair in pairs for text in pair if not absent(text)]
    return Episodes(dates.take(order), cycle)
