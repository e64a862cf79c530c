"""Dated values as periods: at the frequency that they have, or at the one that is asked for.

A period is numbered from 1970 like pandas' own, and its ``span`` is its length in months.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.tables.context import Context
from protovar_jax.tables.date_spellings import Dates, first_day, month_of
from protovar_jax.tables.options import ADJECTIVES, SPANS, assignment, setting
from protovar_jax.tables.sparse import regular_step

_DAYS = 0
"""The span of values that belong to days or weeks."""
_HOLIDAYS = 4
"""The days that may pass before the first working day of a period."""


class Observed(NamedTuple):
    """A series as its file has it, in the order of its dates."""

    dates: Dates
    values: Float[np.ndarray, " rows"]

    def take(self, rows: np.ndarray) -> "Observed":
        return Observed(self.dates.take(rows), self.values[rows])

    def recorded(self) -> "Observed":
        return self.take(~np.isnan(self.values))


def periods(numbers: np.ndarray, span: int) -> pd.PeriodIndex:
    code = next(code for code, each in SPANS.items() if each == span)
    return pd.PeriodIndex.from_ordinals(numbers, freq=code, name="date")


def period_name(number: int, span: int) -> str:
    return str(periods(np.array([number]), span)[0])


def shown_span(dates: Dates) -> int:
    """The span that a file's dates spell, or else show by all being 3 or 12 months apart."""
    if span := dates.spans.max():
        return 3 if span == 6 else int(span)
    step = np.gcd.reduce(np.diff(np.unique(dates.months)))
    return 1 if step % 3 or not step else 3 if step % 12 else 12


def own_span(dates: Dates) -> int:
    """Of a file that is read as it stands, which must be of one frequency."""
    examples = dict(zip(np.maximum(dates.spans, 1), dates.texts, strict=True))
    if len(examples) > 1:
        finest = next(code for code, span in SPANS.items() if span >= min(examples))
        raise ValueError(
            f"The dates {' and '.join(map(repr, examples.values()))} are of different frequencies. "
            f"Choose one, as in {setting('frequency', finest)}."
        )
    return shown_span(dates)


def as_it_stands(name: str, series: Observed, span: int, context: Context) -> pd.Series:
    """One value for each row of the file, by the number of its period."""
    numbers = series.dates.months // span
    if len(set(numbers)) < len(numbers):
        kept = ~np.isnan(series.values) | ~np.isin(numbers, numbers[~np.isnan(series.values)])
        series, numbers = series.take(kept), numbers[kept]
        _check_one_a_period(name, series.recorded(), span)
    recorded = series.recorded()
    step = span * regular_step(recorded.dates.months // span)
    if step > span and step in ADJECTIVES and len(numbers) > len(recorded.values):
        coarse, fine = "Q" if step == 3 else "Y", "M" if span == 1 else "Q"
        context.notes.append(
            f"Series {name!r} is {ADJECTIVES[step]}, in a {ADJECTIVES[span]} table. Set "
            f"{setting('frequency', coarse)} to bring the other series to that frequency; or keep "
            f"both with {setting('frequency', fine)}, and declare it aggregated in the model."
        )
    elif is_irregular(series.dates):
        _offer_to_hold(name, context)
    elif _ends_early(recorded.dates):
        context.notes.append(
            f"Series {name!r} is dated at the ends of months, but its last value at "
            f"{recorded.dates.texts[-1]}. That period may be unfinished."
        )
    return pd.Series(series.values, numbers).groupby(level=0).first()


def _check_one_a_period(name: str, series: Observed, span: int) -> None:
    numbers = series.dates.months // span
    if len(set(numbers)) == len(numbers):
        return
    number = Counter(numbers).most_common(1)[0][0]
    first, second, *_ = series.dates.texts[numbers == number]
    hold = f", or {setting('hold', name)} if it lists changes" * is_irregular(series.dates)
    raise ValueError(
        f"Series {name!r} has more than one row for {period_name(number, span)}: {first!r} and "
        f"{second!r}. Set {setting('frequency', 'M')} to average daily or weekly values{hold}."
    )


def _offer_to_hold(name: str, context: Context) -> None:
    context.notes.append(
        f"Series {name!r} has irregular dates, and is missing in the periods without one. If it is a "
        f"rate that holds until its next change, set {setting('hold', name)}. If it lists amounts, "
        f"set frequency and {assignment('aggregate', name, 'sum')}."
    )


def is_irregular(dates: Dates) -> bool:
    """Whether the dates are those of decisions or events, and follow no calendar."""
    days = np.unique(dates.day_numbers())
    if len(days) < 3 or len(set(dates.spans)) > 1:
        return False
    gaps, steps = np.diff(days), np.diff(month_of(days))
    if (usual := np.median(gaps)) < 20:
        return bool(np.mean(np.abs(gaps - usual) <= 3) < 0.75)
    steps = steps[steps > 0]
    filled = len(steps) * np.gcd.reduce(steps) / steps.sum()
    if np.ptp(dates.days) > 7:
        return bool(filled < 0.9)
    return bool(filled < 0.5 and np.bincount(steps).max() < 0.6 * len(steps))


def _ends_early(dates: Dates) -> bool:
    """Month ends, and then the day of the download."""
    return len(dates.days) > 3 and dates.days[:-1].min() >= 25 and 0 < dates.days[-1] < 25


def converted(name: str, series: Observed, shown: int, span: int, context: Context) -> pd.Series:
    """At the frequency asked for. ``shown`` is the span that the file's dates show together."""
    if np.isnan(series.values).all():
        return pd.Series([], dtype=float)
    own, series = _nearest(series, shown, span)
    how = context.options.aggregate_of(name)
    if own == _DAYS:
        return _from_days(name, series, span, how, context)
    if is_irregular(series.dates):
        _offer_to_hold(name, context)
    recorded = series.recorded()
    if _ends_early(recorded.dates) and not _is_complete(recorded.dates.months[-1], 1, context):
        _note_unfinished(name, recorded.dates.texts[-1], recorded.dates.months[-1], 1, context)
        series = recorded = recorded.take(np.arange(len(recorded.values) - 1))
    rows = series if own == max(shown, series.dates.spans.max()) else recorded
    last_months = rows.dates.months // own * own + own - 1
    values = pd.Series(rows.values, last_months).groupby(level=0).first()
    if own < span:
        return _from_periods(name, values.dropna(), own, span, how, context)
    moved = (rows.dates.months // span != last_months // span).any()
    if moved and len(rows.values) < len(series.values):
        context.notes.append(
            f"Series {name!r} is {ADJECTIVES[own]}, so each value was moved to its period's last row."
        )
    return values.set_axis(values.index // span)


def _nearest(series: Observed, shown: int, span: int) -> tuple[int, Observed]:
    """Of a series at several frequencies: the one asked for, or the next finer, or the next coarser."""
    kinds = np.maximum(series.dates.spans, 1)
    daily = series.dates.days > 0
    if np.isin(series.dates.months[daily], series.dates.months[~daily & (kinds == 1)]).any():
        kinds = np.where(daily, _DAYS, kinds)
    pieces = [series.take(kinds == kind) for kind in np.unique(kinds)]
    pieces = [piece for piece in pieces if not np.isnan(piece.values).all()]
    by_span = {_span_of(piece, shown): piece for piece in pieces}
    own = max((each for each in by_span if each <= span), default=min(by_span))
    return own, by_span[own]


def _span_of(series: Observed, shown: int) -> int:
    dates = series.recorded().dates
    if len(dates.days) > 1 and dates.days.all():
        if np.median(np.diff(dates.day_numbers())) < 20 or is_irregular(dates):
            return _DAYS
        if len(set(dates.months)) < len(dates.months):
            return _DAYS
    span = int(series.dates.spans.max()) or shown
    step = regular_step(dates.months)
    return step if step > span and step in ADJECTIVES else span


def _from_periods(
    name: str, values: pd.Series, own: int, span: int, how: str, context: Context
) -> pd.Series:
    """``values`` are by their last months. A mean or a sum needs all of a period's."""
    groups = values.groupby(values.index // span)
    result = _aggregated(groups, how)
    closed = result.index.isin(values.index[(values.index + 1) % span == 0] // span)
    whole = closed if how == "last" else (groups.size() == span // own).to_numpy()
    # That a series starts or ends within a period is plain. A hole in it is not.
    if len(holes := result.index[1:-1][~whole[1:-1]]):
        context.notes.append(
            f"Series {name!r} lacks a part of {period_name(holes[0], span)}"
            f"{f' and of {len(holes) - 1} more periods' * (len(holes) > 1)}, and is missing there."
        )
    if len(result) and not closed[-1]:
        context.notes.append(
            f"Series {name!r} ends within {period_name(result.index[-1], span)}. That period is "
            "unfinished, and was left out."
        )
    return result[whole]


def _aggregated(groups: "pd.core.groupby.SeriesGroupBy", how: str) -> pd.Series:
    result = groups.agg(how)
    # The mean of a rate that stays at its bound must be that bound, to the last digit.
    return result.clip(groups.min(), groups.max()) if how == "mean" else result


def _from_days(name: str, series: Observed, span: int, how: str, context: Context) -> pd.Series:
    recorded = series.recorded()
    groups = pd.Series(recorded.values).groupby(recorded.dates.months // span)
    result = _aggregated(groups, how)
    first, last = result.index[0], result.index[-1]
    if is_irregular(recorded.dates):
        if how != "sum":
            _offer_to_hold(name, context)
            return result
        if (day := context.options.last_day) is not None:
            last = month_of(day + 1) // span - 1
        else:
            period = period_name(last, span)
            context.notes.append(
                f"Series {name!r} has irregular dates, so its sum is 0 in the periods without one. "
                f"Its last, {period}, runs only to {recorded.dates.texts[-1]}. To say how far the "
                f"list is complete, set {setting('complete_until', period)}."
            )
        return result.reindex(range(first, last + 1), fill_value=0.0)

    before, after = _neighbours(recorded.dates.day_numbers())
    counts = groups.size().iloc[1:-1]
    dropped = list(counts.index[counts < counts.median() / 2]) if len(counts) else []
    if dropped:
        context.notes.append(
            f"Series {name!r} lacks most of {period_name(dropped[0], span)}"
            f"{f' and of {len(dropped) - 1} more periods' * (len(dropped) > 1)}, and is missing there."
        )
    if month_of(after) // span == last and not _is_complete(last, span, context):
        _note_unfinished(name, recorded.dates.texts[-1], last, span, context)
        dropped.append(last)
    if before >= first_day(first * span) and how != "last" and first not in dropped:
        fate = "its sum was left out" if how == "sum" else "its mean is that of the days from then"
        context.notes.append(
            f"Series {name!r} starts on {recorded.dates.texts[0]}, within "
            f"{period_name(first, span)}, so {fate}."
        )
        dropped += [first] * (how == "sum")
    return result.drop(dropped)


def _neighbours(days: np.ndarray) -> tuple[int, int]:
    """The days on which a value would have come before the first one, and after the last."""
    step = int(np.median(np.diff(days)))
    weekdays = set((days + 3) % 7)
    if step > 3 or len(weekdays) == 7:
        return days[0] - step, days[-1] + step
    # Some markets rest on Fridays, and a few days cannot show which days are kept.
    weekdays |= set(range(5)) if len(days) < 15 else set()
    return days[0] - _HOLIDAYS, next(
        day for day in days[-1] + np.arange(1, 8) if (day + 3) % 7 in weekdays
    )


def _is_complete(number: int, span: int, context: Context) -> bool:
    """A later date is meant for another file, since this series is plainly not complete until then."""
    last_day = context.options.last_day
    return last_day is not None and month_of(last_day + 1) // span == number + 1


def _note_unfinished(name: str, date: str, number: int, span: int, context: Context) -> None:
    period = period_name(number, span)
    context.notes.append(
        f"Series {name!r} ends on {date}, so {period} is unfinished, and was left out. To keep it, "
        f"set {setting('complete_until', period)}."
    )
