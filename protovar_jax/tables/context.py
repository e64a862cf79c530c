"""What the steps that read one file share."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from protovar_jax.alerts import DataWarning, unknown
from protovar_jax.tables.cells import Cell, Column, text_of
from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.options import ReadOptions

_MOST_NOTES = 5
_SUBJECT = re.compile(r"Series '[^']*'")


@dataclasses.dataclass
class Context:
    path: Path
    options: ReadOptions
    as_written: Callable[[str], object] = lambda _: False
    """Text that counts as a date, besides the known spellings."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """The guesses made so far."""
    headings: list[str] = dataclasses.field(default_factory=list)
    """Those that ``select`` could have named."""
    selected: set[str] = dataclasses.field(default_factory=set)
    """The keys of ``select`` that named one."""

    def __post_init__(self) -> None:
        self.dated: Callable[[str], bool] = functools.cache(
            lambda text: bool(self.as_written(text)) or is_date(text, self.options.date_format)
        )

    def trial(self) -> "Context":
        """For a reading that may be thrown away."""
        return Context(self.path, dataclasses.replace(self.options, select={}), self.as_written)

    def chosen_rows(self, columns: list[Column], count: int) -> list[int]:
        """Those of the ``count`` rows that ``select`` keeps."""
        rows = list(range(count))
        self.headings += [heading for heading, _ in columns if heading]
        for key, wanted in self.options.select.items():
            cells = next((cells for heading, cells in columns if is_named(heading, key)), None)
            if cells is None:
                continue
            self.selected.add(key)
            known = dict.fromkeys(cells[i] for i in rows)
            for label in wanted:
                if not any(is_named(cell, label) for cell in known):
                    raise unknown(key, label, map(text_of, known))
            kept = {cell for cell in known if any(is_named(cell, label) for label in wanted)}
            rows = [i for i in rows if cells[i] in kept]
        return rows

    def report(self) -> None:
        """Warn of every guess that the reader made, and once of one that several series share."""
        shared: dict[str, list[str]] = {}
        for note in self.notes:
            subject = _SUBJECT.match(note)
            shared.setdefault(note[subject.end() if subject else 0 :], []).append(note)
        notes = [
            first + f" So it is with {len(others)} more series." * bool(others)
            for first, *others in (list(dict.fromkeys(each)) for each in shared.values())
        ]
        more = len(notes) - _MOST_NOTES
        for note in notes[:_MOST_NOTES] + [f"There are {more} more such warnings."] * (more > 0):
            warnings.warn(f"{self.path}: {note}", DataWarning, stacklevel=4)


def is_named(cell: Cell, name: str) -> bool:
    """In any case. A code with its label, as in "DE: Germany", goes by either."""
    text = text_of(cell).casefold()
    return name.casefold() in (text, *map(str.strip, re.split(r"[:\\]", text, maxsplit=1)))
