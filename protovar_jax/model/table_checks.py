"""Check a user's table against the model, before anything is compiled."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from protovar_jax.alerts import DataWarning, series_position
from protovar_jax.dates.frames import as_frame
from protovar_jax.dates.frequencies import label, regular_index
from protovar_jax.dates.timeline import Timeline
from protovar_jax.gibbs import VolatilityBreak
from protovar_jax.model import links, seasons
from protovar_jax.model.kinds.base import Link
from protovar_jax.model.kinds.censored import check_dates
from protovar_jax.model.kinds.ordinal import Levels, Ordinal, find_levels, numbered
from protovar_jax.model.measures import check_measured
from protovar_jax.model.model import Model, linked_series, probit_series
from protovar_jax.model.prior_weight import warn_of_prior_weight
from protovar_jax.model.season_warnings import warn_of_seasons
from protovar_jax.tables.sparse import warn_of_sparse_series


def with_levels(model: Model, data: pd.DataFrame) -> Model:
    """The model with the levels of every ordinal series listed."""
    columns = _columns(model, data)
    found: dict[str, Levels | None] = {
        name: levels or find_levels(name, columns[name]) for name, levels in model.ordinal.items()
    }
    return dataclasses.replace(model, ordinal=found) if found else model


def checked_table(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """A copy of the data as floats on a regular index, or an error that says what to mend."""
    table = float_table(model, data)
    check_measured(model.measured, list(table))
    check_contents(model, table)
    check_break(model, table.index, len(table))
    check_bounds(model, table.index)
    for name in model.exogenous:
        Link(name).check_variation(table[name])
    for name, link in links.build(model, table).items():
        if isinstance(link, Ordinal) and (unseen := link.unseen(table[name])):
            warnings.warn(
                f"Series {name!r} never has the level {', '.join(unseen)}, so the prior has a large "
                "say in its probability, and the chains may be slow. Leave it out if it cannot occur.",
                DataWarning,
                stacklevel=3,
            )
    warn_of_frequencies(model, table)
    _warn_of_identities(table.drop(columns=list(probit_series(model))))
    warn_of_seasons(model, table)
    warn_of_prior_weight(model, table)
    return table


def warn_of_frequencies(model: Model, table: pd.DataFrame) -> None:
    """Look for a coarser series that is not declared, and for one that is declared wrongly."""
    warn_of_sparse_series(table.drop(columns=list(model.aggregated)))
    for name, aggregation in links.aggregations(model, table).items():
        aggregation.warn_of_levels(table[name])


def check_values(model: Model, table: pd.DataFrame) -> None:
    """Check that every series holds only what its kind allows."""
    for name, link in links.build(model, table).items():
        link.check_values(table[name].dropna())


def check_contents(model: Model, table: pd.DataFrame) -> None:
    """Check that a table of floats says enough about every series."""
    _check_length(model, table)
    for name in table:
        _check_finite(name, table[name].dropna())
    check_exogenous(model, table)
    check_values(model, table)
    for name, link in links.build(model, table).items():
        link.check_variation(table[name])
    links.aggregations(model, table)
    seasons.check_seasons(model, table)


def check_exogenous(model: Model, table: pd.DataFrame) -> None:
    for name in model.exogenous:
        if table[name].isna().any():
            raise ValueError(
                f"Exogenous series {name!r} is missing at {label(table[name].isna().idxmax())}. Fill "
                "it in, shorten the sample, or do not declare it exogenous."
            )


def check_bounds(model: Model, index: pd.Index) -> None:
    for name, bounds in model.censored.items():
        check_dates(name, bounds, index)


def check_break(model: Model, index: pd.Index, known: int) -> None:
    """A break must come after the first ``lags`` rows, and before the end of the ``known`` ones."""
    if not isinstance(model.volatility, VolatilityBreak):
        return
    start = model.volatility.start
    if not model.lags < Timeline(index).overlap(start).start < known:
        raise ValueError(
            f"The volatility break starts at {start}, and must lie within the sample, after "
            f"{label(index[model.lags])}. Choose another date, as in VolatilityBreak(start=...)."
        )


def _check_length(model: Model, data: pd.DataFrame) -> None:
    if len(data) < 2 * model.lags + 2:
        raise ValueError(
            f"The table has {len(data)} rows, too few for lags={model.lags}, which needs at least "
            f"{2 * model.lags + 2}. Use fewer lags or a longer sample."
        )


def float_table(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """Check the table's form, and not yet its values. Exogenous series come last."""
    data = as_frame(data, "data")
    model, columns = with_levels(model, data), _columns(model, data)
    _check_length(model, data)
    index = regular_index(data.index)
    seasons.check_frequency(model, index)
    columns |= {
        name: numbered(name, levels, columns[name])
        for name, levels in model.ordinal.items()
        if levels
    }
    order = [name for name in columns if name not in model.exogenous] + list(model.exogenous)
    table = pd.DataFrame({name: _numbers(name, columns[name]) for name in order}, index)
    for name, link in links.build(model, table).items():
        table[name] = link.snapped(table[name].to_numpy(), np.arange(len(table)))
    return table


def _columns(model: Model, data: pd.DataFrame) -> dict[str, pd.Series]:
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be a Model, not {type(model).__name__}.")
    data = as_frame(data, "data")
    names = [str(column) for column in data.columns]
    if not names:
        raise ValueError("The table has no columns. Give it one for each series.")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The table has two columns named {name!r}. Rename or drop one.")
    for name in (*linked_series(model), *model.exogenous, *model.aggregated, *model.seasonal):
        series_position(name, names)
    endogenous = [name for name in names if name not in model.exogenous]
    if not endogenous:
        raise ValueError("Every series is exogenous, so nothing is left to explain. Add one.")
    model.prior.renamed(lambda name: series_position(name, endogenous))
    return {name: data.iloc[:, i] for i, name in enumerate(names)}


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(
            f"Series {name!r} holds {column.dtype} values, not real numbers. If these are the "
            f"dates, make them the index with data.set_index({name!r})."
        )
    if getattr(column.dtype, "numpy_dtype", column.dtype) == np.float16:
        # Its three digits are too few for any tolerance to tell a bound from its neighbours.
        return column.to_numpy(np.float16, na_value=np.nan).astype(str).astype(float)
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    text = column[(numbers.isna() & column.notna()).to_numpy()]
    if len(text):
        raise ValueError(
            f"Series {name!r} has {text.iloc[0]!r} at {label(text.index[0])}, which is not a "
            "number. Correct it, or use NaN for a missing value."
        )
    return numbers.to_numpy(float, na_value=np.nan, copy=True)


def _check_finite(name: str, recorded: pd.Series) -> None:
    if recorded.empty:
        raise ValueError(f"Series {name!r} is empty: every value is missing. Drop it.")
    infinite = recorded[np.isinf(recorded)]
    if len(infinite):
        raise ValueError(
            f"Series {name!r} is infinite at {label(infinite.index[0])}. Check its transformation "
            "(the log of zero, say), or use NaN for a missing value."
        )


def _warn_of_identities(table: pd.DataFrame) -> None:
    if involved := _in_identities(table) or _in_identities(table.dropna(axis=1)):
        warnings.warn(
            f"The series {', '.join(involved)} obey an exact linear identity. The fit runs, but only "
            "the prior keeps their covariance regular and tells their coefficients apart, and "
            "forecasts obey the identity only roughly. Drop one of them if that matters.",
            DataWarning,
            stacklevel=4,
        )


def _in_identities(table: pd.DataFrame) -> list[str]:
    """Look for exact linear relations, among as many series as have enough complete rows."""
    while table.shape[1] > 1 and len(table.dropna()) < table.shape[1] + 5:
        table = table.drop(columns=table.isna().sum().idxmax())
    if table.shape[1] < 2:
        return []
    complete = ((table - table.mean()) / table.std()).dropna()
    complete = (complete - complete.mean()).loc[:, complete.nunique() > 1]
    _, singular, directions = np.linalg.svd(complete.to_numpy(), full_matrices=False)
    null = directions[singular < 1e-7 * singular.max(initial=0)]
    involved = list(complete.columns[np.linalg.norm(null, axis=0) > 1e-4])
    # A relation may hold only in the rows that another series leaves, such as the quarters' last.
    if involved and len(table[involved].dropna()) > len(complete):
        return _in_identities(table[involved])
    return involved
