"""What a user says about a file, and the limits on any file."""

import codecs
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from protovar_jax.alerts import unknown

MOST_BYTES = 200_000_000
MOST_CELLS = 5_000_000
MOST_COLUMNS = 10_000

SPANS = {"M": 1, "Q": 3, "Y": 12}
"""The months in a period of each frequency."""
ADJECTIVES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "annual"}
_FREQUENCIES = {ADJECTIVES[span].upper(): code for code, span in SPANS.items()} | {"A": "Y"}
_AGGREGATES = ("mean", "sum", "last")
_ENDS = ("last", "first", "both")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of ``read_table``, which documents them."""

    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    date_column: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    levels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    select: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    frequency: str | None = None
    aggregate: str | Mapping[str, str] = dataclasses.field(default_factory=dict)
    hold: bool | Sequence[str] = ()
    events: str | Mapping[str, str | os.PathLike[str]] | None = None
    episode_ends: str | None = None
    complete_until: Any = None
    prefix: str | Mapping[Any, str] = ""

    def __post_init__(self) -> None:
        self._check_spellings()
        self._check_shaping()

    @property
    def span(self) -> int | None:
        """The months in a period of the frequency asked for."""
        return SPANS[self.frequency] if self.frequency else None

    @property
    def last_day(self) -> int | None:
        """Of ``complete_until``, in days since 1970."""
        if self.complete_until is None:
            return None
        text = str(self.complete_until).upper().replace(" Q", "Q")
        try:
            if text[:4].isdecimal():
                return pd.Period(text).asfreq("D", "end").ordinal
        except ValueError:
            pass
        raise ValueError(
            f"complete_until={self.complete_until!r} is not a date. Write it as '2024-12-31', "
            "'2024-12', '2024Q4' or '2024'."
        )

    def aggregate_of(self, name: str) -> str:
        """A mean of ordered levels would be no level."""
        stated = {"*": self.aggregate} if isinstance(self.aggregate, str) else self.aggregate
        return stated.get(name, "last" if name in self.levels else stated.get("*", "mean"))

    def _check_shaping(self) -> None:
        if self.frequency is not None:
            code = str(self.frequency).upper()
            if (code := _FREQUENCIES.get(code, code)) not in SPANS:
                raise ValueError(f"frequency={self.frequency!r}: use 'M', 'Q' or 'Y'.")
            object.__setattr__(self, "frequency", code)
        by_series = self.aggregate if isinstance(self.aggregate, Mapping) else {"": self.aggregate}
        for how in by_series.values():
            if how not in _AGGREGATES:
                raise unknown("aggregate", str(how), _AGGREGATES)
        if self.episode_ends not in (None, *_ENDS):
            raise unknown("episode_ends", str(self.episode_ends), _ENDS)
        if not isinstance(self.events, str | Mapping | None) or self.events == "":
            raise ValueError(f"events={self.events!r}: give the count's name, such as 'FAILURES'.")
        listed = self.events.values() if isinstance(self.events, Mapping) else ()
        if not all(each and isinstance(each, str | os.PathLike) for each in listed):
            raise ValueError(f"events={self.events!r}: write it as {{'FAILURES': 'failures.csv'}}.")
        prefixes = self.prefix.values() if isinstance(self.prefix, Mapping) else [self.prefix]
        files = self.prefix if isinstance(self.prefix, Mapping) else ()
        if not all(isinstance(each, str) for each in prefixes) or not all(
            each and isinstance(each, str | os.PathLike) for each in files
        ):
            raise ValueError(f"prefix={self.prefix!r}: write it as {{'germany.csv': 'DE_'}}.")
        if not isinstance(self.select, Mapping) or [] in self.select.values():
            raise ValueError(f"select={self.select!r}: write it as {{'country': 'DE'}}.")
        select = {str(heading): _texts(labels) for heading, labels in self.select.items()}
        object.__setattr__(self, "select", select)
        if self.hold is not True:
            hold = _texts(self.hold or ())
            object.__setattr__(self, "hold", hold == ("*",) or hold)
        _ = self.last_day

    def _check_spellings(self) -> None:
        for name in ("encoding", "decimal", "date_format", "date_column", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(f"{name}={getattr(self, name)!r}: give it as text, in quotes.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r}: use '.' or ','.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding={self.encoding!r} is not known. Use a name such as 'cp1252'."
            ) from None
        if not isinstance(self.levels, Mapping) or any(
            isinstance(listed, str) for listed in self.levels.values()
        ):
            raise ValueError(f"levels={self.levels!r}: write it as {{'RATING': ['low', 'high']}}.")
        object.__setattr__(self, "missing", _texts(self.missing))


def _texts(stated: Any) -> tuple[str, ...]:
    several = isinstance(stated, list | tuple | set)
    return tuple(str(each).strip() for each in (stated if several else [stated]))


def setting(name: str, value: str) -> str:
    """An option as it is spelt in Python or a spec, and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"


def assignment(name: str, key: str, value: str) -> str:
    """The same for an option that pairs keys with values."""
    return f"{name}={{{key!r}: {value!r}}} (--{name} {f'{key}={value}'!r})"


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise ValueError(
            f"The table has at least {rows:,} rows and {columns:,} columns, beyond the limits of "
            f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Keep only the series that you need."
        )


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds {size / 1e6:,.0f} MB, beyond the limit of {MOST_BYTES / 1e6:,.0f} MB. Keep "
            "only the series that you need."
        )
