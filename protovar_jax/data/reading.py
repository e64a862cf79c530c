"""Read CSV files of time series, and join them by date."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan"]
# FRED-MD and FRED-QD put these rows between the header and the data.
_METADATA = ["transform:", "transform", "factors"]
# A date's spelling, and how it is parsed. Only the US order of day and month, which FRED-MD uses,
# can be mistaken for another, and a mistake there fails the check for one row a period.
_DATE_FORMATS = {
    r"\d{4}-\d{2}-\d{2}": "%Y-%m-%d",
    r"\d{4}-\d{2}": "%Y-%m",
    r"\d{6}": "%Y%m",
    r"\d{4}": "%Y",
    r"\d{1,2}/\d{1,2}/\d{4}": "%m/%d/%Y",
    r"[A-Za-z]{3}\d{4}": "%b%Y",
}


def read_table(*paths: str | os.PathLike[str]) -> pd.DataFrame:
    """Read monthly, quarterly or annual series from CSV files, joined by date.

    Each file has a header row, dates in its first column and one series in each other column.

    Returns:
        Floats on a ``PeriodIndex`` with a row for every period, and NaN for what is missing.
    """
    if not paths:
        raise ValueError("Give read_table the path of at least one file.")
    tables = [_read_file(Path(path)) for path in paths]
    owners: dict[str, object] = {}
    for path, table in zip(paths, tables, strict=True):
        if table.index.freq != tables[0].index.freq:
            raise ValueError(
                f"{path} has the frequency {table.index.freqstr} and {paths[0]} has "
                f"{tables[0].index.freqstr}. Convert them to one frequency first."
            )
        for name in table:
            if name in owners:
                raise ValueError(f"Series {name!r} is in {owners[name]} and {path}. Rename one.")
            owners[name] = path
    joined = pd.concat(tables, axis=1)
    return joined.reindex(pd.period_range(joined.index.min(), joined.index.max(), name="date"))


def _read_file(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False)
    except (UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(
            f"{path} cannot be read as a table ({str(error).strip()}). Save it as comma-separated "
            "UTF-8 text with one header row."
        ) from None
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    cells = cells.loc[(cells != "").any(axis=1), (cells != "").any(axis=0)]
    if len(cells) < 3 or cells.shape[1] < 2:
        raise ValueError(
            f"{path} holds no table. It needs a header, and rows with a date and values, separated "
            "by commas."
        )
    names, body = cells.iloc[0, 1:], cells.iloc[1:]
    if pd.to_numeric(names, errors="coerce").notna().all() and cells.iloc[0, 0][:1].isdigit():
        raise ValueError(f"{path} starts with numbers. Add a header row with the series' names.")
    if (names == "").any() or names.duplicated().any():
        bad = names[(names == "") | names.duplicated()].iloc[0]
        raise ValueError(f"{path} has an empty or repeated column name {bad!r}. Rename it.")
    body = body[~body.iloc[:, 0].str.lower().isin(_METADATA)]
    index = _periods(path, body.iloc[:, 0])
    columns = {name: _numbers(path, name, body[column], index) for column, name in names.items()}
    return pd.DataFrame(columns, index=index)


def _numbers(path: Path, name: str, text: pd.Series, index: pd.PeriodIndex) -> np.ndarray:
    text = text.mask(text.isin(_MISSING))
    bad = (pd.to_numeric(text, errors="coerce").isna() & text.notna()).to_numpy()
    if bad.any():
        raise ValueError(
            f"{path}: series {name!r} has {text[bad].iloc[0]!r} at {index[bad][0]}, which is not a "
            "number. Correct it, or leave the cell empty."
        )
    return text.to_numpy(object, na_value=np.nan).astype(float)


def _periods(path: Path, text: pd.Series) -> pd.PeriodIndex:
    quarter = r"\d{4}[ -]?Q[1-4]"
    if text.str.fullmatch(quarter).all():
        stamps = pd.PeriodIndex(text.str.replace(r"[ -]", "", regex=True), freq="Q").to_timestamp()
    else:
        pattern = max(_DATE_FORMATS, key=lambda pattern: text.str.fullmatch(pattern).sum())
        spelt = text.where(text.str.fullmatch(pattern))
        stamps = pd.DatetimeIndex(
            pd.to_datetime(spelt, format=_DATE_FORMATS[pattern], errors="coerce")
        )
    if stamps.hasnans:
        raise ValueError(
            f"{path}: {text[stamps.isna()].iloc[0]!r} in the first column is not a date like the "
            "others. Write dates as 2024-01-31, 2024-01, 2024Q1 or 2024."
        )
    months = stamps.to_period("M")
    if months.has_duplicates:
        raise ValueError(
            f"{path} has more than one row for {months[months.duplicated()][0]}. Keep one row for "
            "each month, quarter or year, and write dates year first, as in 2024-01-31."
        )
    step = np.gcd.reduce(np.diff(months.asi8))
    return stamps.to_period("Y" if step % 12 == 0 else "Q" if step % 3 == 0 else "M")
