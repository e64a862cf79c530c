"""What settles an ambiguous file, and the limits on any file."""

import codecs
import dataclasses
from collections.abc import Mapping, Sequence

MOST_BYTES = 200_000_000
MOST_CELLS = 5_000_000
MOST_COLUMNS = 10_000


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

    def __post_init__(self) -> None:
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
        markers = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        object.__setattr__(self, "missing", tuple(str(marker).strip() for marker in markers))


def setting(name: str, value: str) -> str:
    """An option as it is spelt in Python or a spec, and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"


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
