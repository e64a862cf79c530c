"""Check a user's table against the model, before anything is compiled."""

import warnings

import numpy as np
import pandas as pd

from protovar_jax.estimation.alerts import DataWarning, series_position
from protovar_jax.estimation.dates import label, regular_index
from protovar_jax.estimation.model import Model


def checked_table(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """A copy of the data as floats on a regular index, or an error that says what to mend."""
    table = float_table(model, data)
    check_contents(model, table)
    _warn_of_identities(table.drop(columns=list(model.binary)))
    return table


def check_contents(model: Model, table: pd.DataFrame) -> None:
    """Check that a table of floats says enough about every series."""
    _check_length(model, table)
    for name in table:
        _check_series(model, name, table[name].dropna())


def _check_length(model: Model, data: pd.DataFrame) -> None:
    if len(data) < 2 * model.lags + 2:
        raise ValueError(
            f"The table has {len(data)} rows, too few for lags={model.lags}, which needs at least "
            f"{2 * model.lags + 2}. Use fewer lags or a longer sample."
        )


def float_table(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """Check the table's form, and not yet its values."""
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be a Model, not {type(model).__name__}.")
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas DataFrame with one column for each series, not "
            f"{type(data).__name__}. read_table makes one from a file."
        )
    names = [str(column) for column in data.columns]
    if not names:
        raise ValueError("The table has no columns. Give it one for each series.")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The table has two columns named {name!r}. Rename or drop one.")
    for name in (*model.binary, *model.censored):
        series_position(name, names)
    _check_length(model, data)
    index = regular_index(data.index)
    return pd.DataFrame(
        {name: _numbers(name, data.iloc[:, i]) for i, name in enumerate(names)}, index
    )


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(
            f"Series {name!r} holds {column.dtype} values, not real numbers. If these are the "
            f"dates, make them the index with data.set_index({name!r})."
        )
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    text = column[(numbers.isna() & column.notna()).to_numpy()]
    if len(text):
        raise ValueError(
            f"Series {name!r} has {text.iloc[0]!r} at {label(text.index[0])}, which is not a "
            "number. Correct it, or use NaN for a missing value."
        )
    return numbers.to_numpy(float, na_value=np.nan, copy=True)


def _check_series(model: Model, name: str, recorded: pd.Series) -> None:
    if recorded.empty:
        raise ValueError(f"Series {name!r} is empty: every value is missing. Drop it.")
    infinite = recorded[np.isinf(recorded)]
    if len(infinite):
        raise ValueError(
            f"Series {name!r} is infinite at {label(infinite.index[0])}. Check its transformation "
            "(the log of zero, say), or use NaN for a missing value."
        )
    if name in model.binary:
        other = recorded[~recorded.isin([0, 1])]
        if len(other):
            raise ValueError(
                f"Binary series {name!r} is {other.iloc[0]:g} at {label(other.index[0])}. It may "
                "only hold 0, 1 and NaN: recode it, or do not declare it binary."
            )
        if recorded.nunique() == 1:
            raise ValueError(
                f"Binary series {name!r} never switches: it is always {recorded.iloc[0]:g}. The data "
                "then put no limit on how far its latent value lies from zero, and the result would "
                "be the prior's. Use a sample with both outcomes, or drop the series."
            )
        return
    lower, upper = model.bounds(name)
    if not ((recorded > lower) & (recorded < upper)).any():
        raise ValueError(
            f"Series {name!r} is censored throughout: no value lies inside ({lower:g}, {upper:g}). "
            "Nothing then fixes the level or the scale of its latent value. Check that the bounds "
            "are in the series' units, use a longer sample, or drop the series."
        )
    if np.ptp(recorded) <= 1e-14 * recorded.abs().max():
        raise ValueError(
            f"Series {name!r} is constant at {recorded.iloc[0]:g}, so it has no variance to "
            "explain. Drop it: each equation already has an intercept."
        )


def _warn_of_identities(table: pd.DataFrame) -> None:
    """Look for exact linear relations, among as many series as have enough complete rows."""
    while table.shape[1] > 1 and len(table.dropna()) < table.shape[1] + 5:
        table = table.drop(columns=table.isna().sum().idxmax())
    if table.shape[1] < 2:
        return
    complete = ((table - table.mean()) / table.std()).dropna()
    complete = (complete - complete.mean()).loc[:, complete.nunique() > 1]
    _, singular, directions = np.linalg.svd(complete.to_numpy(), full_matrices=False)
    null = directions[singular < 1e-7 * singular.max(initial=0)]
    involved = complete.columns[np.linalg.norm(null, axis=0) > 1e-4]
    if len(involved):
        warnings.warn(
            f"The series {', '.join(involved)} obey an exact linear identity. The fit runs, but only "
            "the prior keeps their covariance regular and tells their coefficients apart, and "
            "forecasts obey the identity only roughly. Drop one of them if that matters.",
            DataWarning,
            stacklevel=4,
        )
