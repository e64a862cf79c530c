"""Tables without an index, as polars and Arrow have them, as pandas tables indexed by date."""

from typing import Any

import pandas as pd

_PERIOD = r"\d{4}(-\d\d|-?Q[1-4])"
_DAY = r"\d{4}-\d\d-\d\d"


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """A pandas table as it is, any other that Arrow can read as one, or else an error."""
    if isinstance(frame := from_arrow(table), pd.DataFrame):
        return frame
    kind = type(table)
    named = f"{kind.__module__.partition('.')[0]}.{kind.__name__}".removeprefix("builtins.")
    remedy = (
        "Call its collect() first"
        if hasattr(table, "collect")
        else "read_table makes one from a file"
    )
    raise TypeError(
        f"{what} must be a pandas DataFrame, or a polars or Arrow table, with one column for each "
        f"series, and this {named} cannot be read as one. {remedy}."
    )


def from_arrow(table: Any) -> Any:
    """Convert an Arrow table, whose one column of dates becomes the index. Leave all else alone."""
    if isinstance(table, pd.DataFrame | pd.Series) or not hasattr(table, "__arrow_c_stream__"):
        return table
    import pyarrow

    try:
        frame = pyarrow.table(table).to_pandas(date_as_object=False)
    except pyarrow.ArrowInvalid:
        return table
    if not isinstance(frame.index, pd.RangeIndex):
        return frame
    found = {name: dates for name, column in frame.items() if (dates := _dates(column)) is not None}
    if len(found) > 1:
        raise ValueError(
            f"The table has dates in the columns {', '.join(found)}. Keep only one of them."
        )
    for name, dates in found.items():
        frame = frame.drop(columns=name).set_axis(dates)
    return frame


def _dates(column: pd.Series) -> pd.Index | None:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    text = column.dropna()
    if text.empty or pd.api.types.infer_dtype(text) != "string":
        return None
    if text.str.fullmatch(_PERIOD).all():
        return pd.PeriodIndex(column, freq="Q" if "Q" in text.iloc[0] else "M")
    return pd.DatetimeIndex(column) if text.str.fullmatch(_DAY).all() else None
