"""The time axis as a few JSON values, for saved fits and backtest folders.

``describe_index`` names an index in brief, as version 1 of the formats did. That is all of a range
or of periods. Timestamps also need ``describe_rule``, since the name of a step or of a time zone
need not say what it is. A file without the rule has it recovered, from its dates if it holds them.
"""

import ast
import contextlib
import datetime
import re
import warnings
import zoneinfo
from collections.abc import Iterator
from typing import Any

import dateutil.relativedelta
import dateutil.tz
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import localised, regular_index, timestamp_range, timestamps

Described = dict[str, Any]

_UNREADABLE = (ValueError, TypeError, KeyError, SyntaxError)
# In each round a month's first working day can move on by one.
_MOST_HOLIDAYS_IN_A_ROW = 15


def describe_index(index: pd.Index) -> Described:
    name = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return name | {"kind": "period", "start": int(index.asi8[0]), "step": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        start = index[0].tz_localize(None).isoformat()
        return name | {
            "kind": "timestamp",
            "start": start,
            "step": index.freqstr,
            "zone": zone,
            "unit": index.unit,
        }
    return name | {"kind": "range", "start": int(index[0]), "step": int(index.step)}


def describe_rule(index: pd.Index) -> Described:
    """What the brief description leaves out."""
    rule: Described = {"name": int(index.name)} if pd.api.types.is_integer(index.name) else {}
    if isinstance(index, pd.DatetimeIndex):
        rule |= {"first": int(index.asi8[0]), "zone": _describe_zone(index.tz)}
        rule |= {"offset": _describe_offset(index.freq)}
        rule |= {"zoneinfo": True} if isinstance(index.tz, zoneinfo.ZoneInfo) else {}
    return rule


def rebuild_index(
    described: Described, rule: Described, rows: int, clock: pd.DatetimeIndex | None = None
) -> pd.Index:
    """The index again. ``clock`` has its timestamps without their zone, if the file holds them."""
    start, step, name = described["start"], described["step"], rule.get("name", described["name"])
    if described["kind"] == "period":
        return pd.period_range(pd.Period(ordinal=start, freq=step), periods=rows, name=name)
    if described["kind"] == "range":
        return pd.RangeIndex(start, start + rows * step, step, name=name)

    unit, zone = described["unit"], _zone(rule.get("zone", described["zone"]))
    if zone is not None and rule.get("zoneinfo"):
        # pandas 2 makes a name into pytz's zone, which it does not count as the same.
        with contextlib.suppress(*_UNREADABLE):
            zone = zoneinfo.ZoneInfo(rule["zone"])
    clock = None if clock is None else clock.as_unit(unit)
    first = pd.DatetimeIndex([start]).as_unit(unit)
    if zone is not None and "first" in rule:
        first = pd.DatetimeIndex(np.array([rule["first"]], f"M8[{unit}]"), tz="UTC").tz_convert(
            zone
        )
    elif zone is not None:
        first = localised(first, zone)
    for offset in _offsets(step, rule, clock):
        index = timestamp_range(first[0], rows, offset)
        if clock is None or np.abs(timestamps(index) - clock).max() < pd.Timedelta(1, "us"):
            if "offset" not in rule and "weekmask" in offset.kwds:
                _warn_of_calendar(clock is not None)
            return index.rename(name)
    if clock is None:
        raise ValueError(f"its dates have the step {step}, which cannot be read")
    return regular_index(clock if zone is None else localised(clock, zone)).rename(name)


def _warn_of_calendar(recovered: bool) -> None:
    kept = "Its own dates are right, but later" if recovered else "So its"
    warnings.warn(
        f"This file is of version 1, which kept no custom calendar. {kept} dates take no account "
        "of holidays. Save a new run to keep them.",
        DataWarning,
        stacklevel=2,
    )


def _describe_zone(zone: Any) -> str | float | None:
    """Its name, or seconds east of Greenwich for a fixed one, whose name may be anything."""
    if isinstance(zone, datetime.timezone):
        return zone.utcoffset(None).total_seconds()
    return None if zone is None else str(zone)


def _zone(stored: str | float | None) -> Any:
    if not isinstance(stored, str):
        return None if stored is None else datetime.timezone(datetime.timedelta(seconds=stored))
    if fixed := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", stored):
        return dateutil.tz.tzoffset(fixed[1], int(fixed[2]))
    if fixed := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", stored):
        return _zone(60 * int(fixed[1]))
    name = {"tzutc()": "dateutil/UTC", "tzfile('/etc/localtime')": "tzlocal()"}.get(stored, stored)
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)", name):
        name = f"dateutil/{path[1]}"
    with contextlib.suppress(*_UNREADABLE):
        return pd.DatetimeTZDtype(tz=name).tz
    warnings.warn(
        f"The time zone {stored} is not known here, so the dates come without it.", DataWarning, 2
    )
    return None


def _describe_offset(offset: pd.DateOffset) -> Described:
    kind = next(each for each in type(offset).__mro__ if hasattr(pd.offsets, each.__name__))
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        options["holidays"] = calendar.holidays.astype(str).tolist()
        # The same calendar under its own spelling makes an offset that compares equal.
        with contextlib.suppress(ValueError):
            if (np.busdaycalendar(offset.weekmask).weekmask == calendar.weekmask).all():
                options["weekmask"] = offset.weekmask
    options |= {"n": offset.n, "normalize": offset.normalize}
    return {"class": kind.__name__, "options": {key: _plain(x) for key, x in options.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(each) for each in value]
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, dateutil.relativedelta.weekday):
        return {"weekday": value.weekday, "n": value.n}
    if isinstance(value, datetime.time):
        return f"{value:%H:%M}"
    return value.item() if isinstance(value, np.generic) else value


def _option(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return (datetime.timedelta if "seconds" in value else dateutil.relativedelta.weekday)(**value)


def _offsets(step: str, rule: Described, clock: pd.DatetimeIndex | None) -> Iterator[Any]:
    """Each offset that the index may have had, the likeliest first."""
    if "offset" in rule:
        kind, options = getattr(pd.offsets, rule["offset"]["class"]), rule["offset"]["options"]
        if isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset):
            yield kind(**{key: _option(value) for key, value in options.items()})
    try:
        offset = _named_offset(step)
    except _UNREADABLE:
        return
    yield offset
    if clock is None or "weekmask" not in offset.kwds:
        return
    days, holidays = clock.normalize(), pd.DatetimeIndex([])
    week = np.isin(range(7), clock.day_of_week).tolist()
    first, last = days[0], days[-1]
    if not isinstance(offset, pd.offsets.CustomBusinessDay | pd.offsets.CustomBusinessHour):
        first, last = first.replace(day=1), last + pd.offsets.MonthEnd(0)
    for _ in range(_MOST_HOLIDAYS_IN_A_ROW):
        offset = type(offset)(offset.n, weekmask=week, holidays=list(holidays))
        yield offset
        holidays = holidays.union(pd.date_range(first, last, freq=offset).difference(days))


def _named_offset(step: str) -> pd.DateOffset:
    if not (general := re.fullmatch(r"<(?:(\d+) \* )?DateOffsets?(?:: (.*))?>", step)):
        return to_offset(step)
    pairs = (pair.split("=") for pair in (general[2] or "").split(", ") if pair)
    return pd.DateOffset(int(general[1] or 1), **{key: ast.literal_eval(x) for key, x in pairs})
