"""The time axis as a few JSON values, for saved fits and backtest folders."""

from typing import Any

import pandas as pd


def describe_index(index: pd.Index) -> dict[str, Any]:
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


def rebuild_index(described: dict[str, Any], rows: int) -> pd.Index:
    start, step, name = described["start"], described["step"], described["name"]
    if described["kind"] == "period":
        return pd.period_range(pd.Period(ordinal=start, freq=step), periods=rows, name=name)
    if described["kind"] == "timestamp":
        zone, unit = described["zone"], described["unit"]
        return pd.date_range(start, periods=rows, freq=step, tz=zone, unit=unit, name=name)
    return pd.RangeIndex(start, start + rows * step, step, name=name)
