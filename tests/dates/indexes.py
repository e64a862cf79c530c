"""One index of each kind that ``fit`` accepts."""

import datetime
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar

OFFSETS = pd.offsets
_HOLIDAYS = ["2022-01-17", "2022-02-21", "2022-08-19"]


def _stamps(start, step, **options):
    return lambda rows: pd.date_range(start, periods=rows, freq=step, **options)


def _periods(start, step):
    return lambda rows: pd.period_range(start, periods=rows, freq=step)


# Each makes so many rows, so that a test knows the true future too.
INDEXES = {
    "months": _periods("2010-01", "M"),
    "pairs of months": _periods("2010-01", "2M"),
    "fiscal quarters": _periods("1980Q1", "Q-MAR"),
    "weeks": _periods("2010-01-01", "W-FRI"),
    "old years": _periods("1500", "Y"),
    "seconds": _stamps("2010-01-01", "MS", unit="s", name="month"),
    "milliseconds": _stamps("1980-03-31", "QE", unit="ms", name=0),
    "late nanoseconds": _stamps("2058-01-01", "MS", unit="ns"),
    "mid-month": _stamps("2010-01-15", pd.DateOffset(months=1)),
    "four weeks": _stamps("2010-01-01", "4W-FRI"),
    "closing times": _stamps("2022-01-03 16:00", "B"),
    "holidays": _stamps("2022-01-03", OFFSETS.CDay(holidays=_HOLIDAYS)),
    "Sunday to Thursday": _stamps("2022-01-02", OFFSETS.CDay(weekmask="Sun Mon Tue Wed Thu")),
    "NumPy's calendar": _stamps("2022-01-03", OFFSETS.CDay(calendar=np.busdaycalendar("1111110"))),
    "first working days": _stamps(
        "2010-01-04", OFFSETS.CBMonthBegin(calendar=USFederalHolidayCalendar())
    ),
    "trading hours": _stamps("2022-01-03 10:00", OFFSETS.BusinessHour(start="10:00", end="14:00")),
    "dateutil's zone": _stamps("2010-01-01", "MS", tz=dateutil.tz.gettz("Europe/Berlin")),
    "dateutil's UTC": _stamps("2010-01-01", "MS", tz=dateutil.tz.tzutc()),
    "dateutil's offset": _stamps("2010-01-01", "MS", tz=dateutil.tz.tzoffset(None, -19800)),
    "misnamed offset": _stamps(
        "2010-01-01", "MS", tz=datetime.timezone(datetime.timedelta(hours=1), "CET")
    ),
    "a clock that goes back": _stamps("2021-10-28", "h", tz=zoneinfo.ZoneInfo("Europe/Berlin")),
    "a midnight that will be skipped": _stamps("2021-10-01", "D", tz="America/Santiago"),
    "range": lambda rows: pd.RangeIndex(5, 5 + 2 * rows, 2, name="t"),
}
