"""A series that is recorded less often than the table has rows, such as GDP in a monthly table."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import DataWarning, unknown
from protovar_jax.dates.frequencies import calendar_periods, label
from protovar_jax.model.measures import Measure
from protovar_jax.model.transforms import TRANSFORMS
from protovar_jax.tables.options import setting

Stated = str | tuple[str, str]
Rows = TypeVar("Rows", int, np.ndarray)
_HOWS = {"mean": "mean", "sum": "sum", "last": "last value", "growth": "growth"}
_PERIODS = {"Q": ("quarter", "quarterly", 3), "Y": ("year", "annual", 12)}
# A level typically moves by less than this share of itself from one period to the next.
_LEVEL_MOVE = 0.05


def parse_aggregated(given: object) -> dict[str, Stated]:
    """What a user gives as ``aggregated``."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(
            f"aggregated={given!r}: say what each series' values are, as in {{'GDP': 'growth'}}."
        )
    parsed: dict[str, Stated] = {}
    for name, each in (given or {}).items():
        how, per = each if isinstance(each, tuple | list) and len(each) == 2 else (each, None)
        if str(how) not in _HOWS:
            raise unknown(f"aggregation of {name!r}:", str(how), _HOWS)
        parsed[str(name)] = how if per is None else (how, _period_alias(name, per))
    return parsed


def _period_alias(name: object, per: object) -> str:
    alias = str(per).upper()
    try:
        if alias.partition("-")[0] in _PERIODS and pd.PeriodDtype(alias):
            return alias
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"Series {name!r} is aggregated over {per!r}. Use 'Q' or 'Y', or name a fiscal year by its "
        "last month, as in 'Y-JUN'."
    )


def how_of(stated: Stated) -> str:
    return stated if isinstance(stated, str) else stated[0]


def check_kind(name: str, how: str, kind: str) -> None:
    """Refuse an aggregation that means nothing for that kind of series."""
    if kind == "exogenous":
        raise ValueError(
            f"Series {name!r} is exogenous, so it needs a value in every row. Fill its rows in, and "
            "leave it out of aggregated."
        )
    allowed = {"continuous": tuple(_HOWS), "count": ("last",)}.get(kind, ("mean", "last"))
    if how not in allowed:
        raise ValueError(
            f"Series {name!r} is {kind}, so it cannot be aggregated as {how!r}. Use "
            f"{' or '.join(map(repr, allowed))}, or treat it as continuous."
        )


def check_measure(name: str, how: str, measure: Measure) -> None:
    """Refuse an aggregation that the series' transform contradicts."""
    transform = TRANSFORMS[measure.transform or "level"]
    if measure.flow and (how == "last" or (how == "sum" and transform.differences)):
        raise ValueError(
            f"Series {name!r} is declared a flow, but aggregated as {how!r} its level is that at a "
            "period's end. Leave out flow, or aggregate its level as 'sum' or its growth as 'growth'."
        )
    if measure.transform in (None, "level"):
        return
    said = f"Series {name!r} is measured as {measure.transform!r}"
    if transform.differences > 1 or not transform.linear:
        raise ValueError(
            f"{said}, which is no fixed sum over its rows. To aggregate it, give it as 'growth', "
            "which is 100 × its log difference."
        )
    if how not in (("growth", "sum") if transform.differences else ("mean", "last")):
        raise ValueError(
            f"{said}, so it cannot be aggregated as {how!r}. Use "
            + (
                "'growth' for the change in a total or an average, such as GDP, or 'sum' for the "
                "change from one period's end to the next."
                if transform.differences
                else "'mean', or 'last' for its value at the period's end."
            )
        )


@dataclasses.dataclass(frozen=True)
class Aggregation:
    """How one series' recorded values follow from its values in every row."""

    name: str
    how: str
    per: str
    """The recorded periods, as pandas names them."""
    span: int
    """The rows in one of them."""
    first_end: int
    """The first row that ends one."""

    @classmethod
    def build(cls, name: str, stated: Stated, recorded: pd.Series) -> Self:
        """Unless it is stated, the period is the longest that fits the gaps between the values."""
        periods = calendar_periods(recorded.index)
        if periods is None or periods.freqstr[0] == "Y" or periods.freq.n > 1:
            raise ValueError(
                f"Series {name!r} is aggregated, which needs a table with a row for each month or "
                f"quarter. Give it such dates, or read the files with {setting('frequency', 'M')}."
            )
        months, rows = 1 if periods.freqstr[0] == "M" else 3, np.flatnonzero(recorded.notna())
        gap = months * np.gcd.reduce(np.diff(rows))
        how, per = (stated, None) if isinstance(stated, str) else stated
        if per is None and gap % 12 == 6 and months == 1:
            raise ValueError(
                f"Series {name!r} has a value only every half year. An aggregated series is "
                f"quarterly or annual; if these are quarters, say so: {{{name!r}: ({how!r}, 'Q')}}."
            )
        per = per or ("Y" if months == 3 or (gap and gap % 12 == 0) else "Q")
        word, _, length = _PERIODS[per[0]]
        if length == months:
            raise ValueError(f"The table is quarterly, as is {name!r}. Leave it out of aggregated.")
        holders = pd.period_range(periods[0], periods=length // months + 1).asfreq(per)
        built = cls(name, how, per, length // months, int(np.argmax(holders[1:] != holders[:-1])))
        if len(strays := rows[built.end_of(rows) != rows]):
            raise ValueError(
                f"Series {name!r} is aggregated, so each value belongs in the last row of its {word}, "
                f"with NaN in the others. It has one at {label(recorded.index[strays[0]])}. Move the "
                f"values, or read the files with {setting('frequency', periods.freqstr[0])}. For a "
                f"fiscal year, name its last month: {{{name!r}: ({how!r}, 'Y-JUN')}}."
            )
        return built

    @property
    def weights(self) -> Float[np.ndarray, " rows"]:
        """Of the rows up to a period's last. Those of growth are Mariano and Murasawa's (2003)."""
        ones = np.ones(1 if self.how == "last" else self.span)
        if self.how == "growth":
            return np.convolve(ones, ones) / self.span
        return ones / len(ones) if self.how == "mean" else ones

    @property
    def word(self) -> str:
        return _PERIODS[self.per[0]][0]

    def describe(self) -> str:
        return f"{_PERIODS[self.per[0]][1]} {_HOWS[self.how]}"

    def end_of(self, rows: Rows) -> Rows:
        """The last row of the period that holds each row."""
        return rows + (self.first_end - rows) % self.span

    def row_of(self, periods: Rows) -> Rows:
        """The last row of each period, by its number."""
        return self.first_end + periods * self.span

    def whole(self, rows: range) -> bool:
        """Whether rows name whole periods, or one by its last row, as the table does."""
        ends = self.ends(rows)
        return bool(ends) and ends[-1] == rows[-1] and len(rows) in (1, len(ends) * self.span)

    def ends(self, rows: range) -> range:
        """Those of the rows that end a period."""
        return range(self.end_of(rows.start), rows.stop, self.span)

    def unrecorded(self, recorded: pd.Series, horizon: int) -> range:
        """The rows that end a period after the last recorded one, up to a horizon."""
        return self.ends(range(np.flatnonzero(recorded.notna())[-1] + 1, len(recorded) + horizon))

    def terms(self, row: int) -> dict[int, float]:
        """The weight of each row in the value of the period that ends at ``row``."""
        return dict(enumerate(self.weights.tolist(), row + 1 - len(self.weights)))

    def rolling(self, path: Float[np.ndarray, "*draws rows"]) -> Float[np.ndarray, "*draws rows"]:
        """What would be recorded if a period ended in each row. The first few are NaN."""
        weights, result = self.weights, np.full(path.shape, np.nan)
        if path.shape[-1] >= len(weights):
            windows = np.lib.stride_tricks.sliding_window_view(path, len(weights), axis=-1)
            result[..., len(weights) - 1 :] = windows @ weights
        return result

    def periods(self, index: pd.Index) -> pd.PeriodIndex:
        """The recorded period that holds each row."""
        own = calendar_periods(index)
        assert own is not None
        return own.asfreq(self.per)

    def coarse(self, recorded: pd.Series) -> pd.Series:
        """The series at its own frequency, through the last period that ends within the table."""
        return recorded.set_axis(self.periods(recorded.index)).iloc[self.first_end :: self.span]

    def fine(self, coarse: pd.Series, index: pd.Index) -> pd.Series:
        """The way back from ``coarse``, for rows of the same frequency as the table's."""
        holders = self.periods(index.append(index[-1:].shift(1)))
        return coarse.reindex(holders[:-1]).set_axis(index).where(holders[1:] != holders[:-1])

    def warn_of_levels(self, recorded: pd.Series) -> None:
        """A file of GDP holds its level, and nothing later would show that it was taken for growth."""
        values = recorded.dropna()
        steady = values.diff().abs().median() < _LEVEL_MOVE * values.median()
        if self.how == "growth" and values.min() > 0 and steady:
            warnings.warn(
                f"Series {self.name!r} is aggregated as 'growth', but looks like a level. Give 100 × "
                f"its log difference from {self.word} to {self.word} (transform = 'growth' in a "
                "spec), or aggregate the level as 'mean' or 'sum'.",
                DataWarning,
                stacklevel=5,
            )
