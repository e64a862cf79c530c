"""What a newer table adds to the one that was fitted, or alters in it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frames import as_frame
from protovar_jax.dates.frequencies import extended, label
from protovar_jax.dates.matching import table_by_row
from protovar_jax.dates.timeline import Timeline
from protovar_jax.model import links, table_checks
from protovar_jax.model.model import Model

# In a series' standard deviations. Below the first is rounding; a typical revision is far below the second.
_ROUNDING, _OTHER_UNITS = 1e-8, 0.5
_ENOUGH_TO_TELL, _ENOUGH_TO_SUSPECT = 12, 3
# A new value is suspect at so many standard deviations from what was expected or recorded, and an
# exogenous one at so many times its recorded range outside that.
_SUSPECT, _SUSPECT_RANGES = 10, 3


class Change(NamedTuple):
    name: str
    row: int
    old: float
    """NaN for a release."""
    new: float
    lower: float
    upper: float
    """With ``lower``, the latent values that it allows, or the numbers of two cut points."""


class Assumption(NamedTuple):
    """A new value of an exogenous series, which had been taken to stay at its last one."""

    name: str
    rows: range
    """The last value holds to the end of the window."""
    assumed: float
    new: float


def updated_table(model: Model, old: pd.DataFrame, newer: pd.DataFrame) -> pd.DataFrame:
    """The fitted table with the newer values in it, and with any further rows."""
    newer = as_frame(newer, "The newer table").rename(columns=str)
    if absent := [name for name in old if name not in newer]:
        raise ValueError(
            f"The newer table lacks {', '.join(absent)}. Give it every series of the fit, under the "
            "same names."
        )
    if not len(newer) or (stop := Timeline(old.index).overlap(newer.index[-1]).stop) < len(old):
        raise ValueError(
            f"The newer table ends before the fit's, which runs to {label(old.index[-1])}. Give a "
            "later one."
        )
    index = extended(old.index, stop - len(old))
    given = table_by_row(Timeline(index), newer[list(old)], "the newer table")
    table, before = table_checks.float_table(model, given.reindex(index)), old.reindex(index)
    for name in old:
        _check_units(name, before[name], table[name])
    withdrawn = (table.isna() & before.notna()).iloc[-len(given) :].iloc[1:].stack()
    if withdrawn.any():
        date, name = withdrawn[withdrawn].index[-1]
        warnings.warn(
            f"The newer table lacks {withdrawn.sum()} values that the fit has, such as {name} at "
            f"{label(date)}. They are kept. To withdraw them, fit again.",
            DataWarning,
            stacklevel=3,
        )
    table = table.fillna(before)
    table_checks.check_contents(model, table)
    return table


def _check_units(name: str, old: pd.Series, new: pd.Series) -> None:
    gaps = (new - old).dropna().abs()
    if len(gaps) >= _ENOUGH_TO_TELL and gaps.median() > _OTHER_UNITS * old.std():
        date = gaps.index[-1]
        raise ValueError(
            f"The newer table has {name!r} in other units than the fit: {new[date]:.4g} at "
            f"{label(date)}, against {old[date]:.4g}. Transform it as for the fit. If the series has "
            "been rebased, fit again."
        )
    wholly = len(gaps) >= _ENOUGH_TO_SUSPECT and gaps.min() > _ROUNDING * old.std()
    if (wholly and gaps.median() > _OTHER_UNITS * old.std()) or gaps.max() > _SUSPECT * old.std():
        date = gaps.idxmax()
        _warn_of_units(name, label(date), new[date], f"where the fit has {old[date]:.4g}")


def check_releases(parts: pd.DataFrame, surprises: Float[np.ndarray, " parts"]) -> None:
    """Warn of each series' most surprising release, in standard deviations, if it is out of reach."""
    far = parts.assign(surprise=surprises)[(parts["kind"] == "release") & (surprises > _SUSPECT)]
    for _, part in far.sort_values("surprise").groupby("series").tail(1).iterrows():
        gap = f"{part['surprise']:.0f} standard deviations from the expected {part['expected']:.4g}"
        _warn_of_units(part["series"], part["date"], part["actual"], gap)


def _warn_of_units(name: str, date: str, value: float, comparison: str) -> None:
    warnings.warn(
        f"The newer table has {name} at {value:.4g} in {date}, {comparison}. Check its units: it "
        "must be transformed as for the fit. If it is right, fit again, since an update does not "
        "allow for so large a surprise.",
        DataWarning,
        stacklevel=4,
    )


def find_assumptions(
    model: Model, old: pd.DataFrame, table: pd.DataFrame, stop: int
) -> list[Assumption]:
    """Those of the new rows that differ from the last fitted one, in a window that ends at ``stop``."""
    found = []
    for name in model.exogenous:
        low, high, assumed = old[name].min(), old[name].max(), old[name].iloc[-1]
        new = table[name].iloc[len(old) :]
        for row, value in enumerate(new, len(old)):
            rows = range(row, stop if row == len(table) - 1 else row + 1)
            found += [Assumption(name, rows, assumed, value)] * int(value != assumed)
        if (beyond := (new - new.clip(low, high)).abs()).max() > _SUSPECT_RANGES * (high - low) > 0:
            date = beyond.idxmax()
            _warn_of_units(name, label(date), new[date], f"against {low:.4g} to {high:.4g} so far")
    return found


def find_changes(model: Model, old: pd.DataFrame, table: pd.DataFrame) -> list[Change]:
    """A value that stays at or beyond a bound has not changed."""
    changes, built, rows = [], links.build(model, table), np.arange(len(table))
    for name, link in built.items():
        before, now = old[name].reindex(table.index).to_numpy(), table[name].to_numpy()
        was, interval = np.array(link.interval(before, rows)), np.array(link.interval(now, rows))
        rounding = 0 if link.discrete else _ROUNDING * old[name].std()
        for row in np.flatnonzero(~np.isclose(was, interval, 0, rounding).all(axis=0)):
            changes.append(Change(name, int(row), before[row], now[row], *interval[:, row]))
    return changes
