"""The names of the series, from the rows above the data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from protovar_jax.tables import headings
from protovar_jax.tables.cells import Row, text_of
from protovar_jax.tables.date_spellings import is_date
from protovar_jax.tables.number_spellings import is_number


class Header(NamedTuple):
    line: int
    """-1 for a file without one."""
    names: list[str]


class _Line(NamedTuple):
    line: int
    label: str
    """What it has in the column of the dates."""
    cells: list[str]
    names: list[str]
    """What it has above the values."""

    def tells_apart(self) -> bool:
        return "" not in self.names and len(set(self.names)) == len(self.names)

    def is_worded(self) -> bool:
        return not all(is_number(name) or is_date(name) for name in self.names if name)

    def describes(self) -> bool:
        """It gives units, sources or the like."""
        if self.heads_dates() or headings.CODE.fullmatch(self.label):
            return False
        if not self.label:
            return all(headings.UNIT.fullmatch(name) for name in self.names if name)
        return not self.is_worded() or headings.METADATA.search(self.label) is not None

    def heads_dates(self) -> bool:
        return bool(headings.DATE.fullmatch(self.label)) or (
            self.is_worded() and headings.TIME.search(self.label) is not None
        )


def choose_header(above: list[Row], column: int, valued: list[int], notes: list[str]) -> Header:
    """The row that tells the ``valued`` columns apart; or several rows, if no one row does."""
    texts = [(line, list(map(text_of, row))) for line, row in above]
    lines = [_Line(line, row[column], row, [row[j] for j in valued]) for line, row in texts]
    lines = [each for each in lines if any(each.names)]
    nameable = [each for each in lines if not headings.NEVER_DATA.fullmatch(each.label)]
    full = [each for each in nameable if 2 * each.names.count("") <= len(valued)]
    dating = [each for each in full if headings.DATE.fullmatch(each.label)]
    worded = [each for each in full if each.is_worded() or not all(map(is_number, each.names))]
    if not (dating or worded):
        return _staggered([each for each in nameable if each.is_worded()], valued)
    nearest = (dating or worded)[-1]
    if dating and nearest.tells_apart():
        return Header(nearest.line, nearest.cells)

    repeats = len(set(nearest.names) - {""}) < len(valued) - nearest.names.count("")
    if (repeats or not dating) and (best := _best(worded, lines, [] if dating else notes)):
        return Header(best.line, best.cells)
    plain = [each for each in nameable if each is nearest or not each.describes()]
    close = [each.names for each in plain if abs(each.line - nearest.line) < 5]
    if names := _combined(close, notes):
        combined = dict(zip(valued, names, strict=True))
        cells = [combined.get(j, cell) for j, cell in enumerate(nearest.cells)]
        return Header(nearest.line, cells)
    if not dating and nearest.describes() and not nearest.is_worded() and nearest.label:
        return Header(-1, [])
    return Header(nearest.line, nearest.cells)


def _best(worded: list[_Line], lines: list[_Line], notes: list[str]) -> _Line | None:
    apart = [each for each in worded if each.tells_apart()]
    naming = [each for each in apart if not each.describes()]
    if dating := [each for each in naming if each.heads_dates()]:
        return dating[-1]
    # A row that is set off by an empty line is a title of the file, and names no series.
    last = worded[-1].line
    near = [each for each in apart if _adjoin(each.line, last, lines)]
    for label in (headings.CODE, headings.TITLE):
        labelled = [each for each in near if label.fullmatch(each.label)]
        if labelled and (labelled[-1] is worded[-1] or any(each.describes() for each in lines)):
            return labelled[-1]
    if not naming:
        return None
    described = [each for each in lines if each.line > naming[0].line and each.describes()]
    if described and (bare := [each for each in naming if not each.label]):
        return bare[0]
    best = naming[-1]
    if any(each.line == best.line - 1 and each.names[-1] for each in worded):
        notes.append(
            f"The names were taken from row {best.line}, such as {best.names[0]!r}. If they are in "
            "another row, head the dates in that row with 'date'."
        )
    return best


def _staggered(lines: list[_Line], valued: list[int]) -> Header:
    """Headings at different heights, as for groups and their parts."""
    columns = zip(*(each.names for each in lines), strict=True)
    names = dict(zip(valued, (" ".join(filter(None, parts)) for parts in columns), strict=False))
    if len(set(names.values()) - {""}) < len(valued):
        return Header(-1, [])
    return Header(lines[-1].line, [names.get(j, x) for j, x in enumerate(lines[-1].cells)])


def _adjoin(first: int, last: int, lines: list[_Line]) -> bool:
    between = sum(first < each.line < last for each in lines)
    return last - first - 1 - between <= between


def _combined(rows: list[list[str]], notes: list[str]) -> list[str]:
    """As in a heading that is merged over several columns, an empty cell repeats the one before.

    Not so among words that are stacked above each column, as high as its name needs.
    """
    if len(rows) < 2:
        return []
    stacked = _joined(rows)
    if stacked and len(rows) > 2 and not all(row[0] for row in rows):
        return stacked
    merged = _joined([*map(carried, rows[:-1]), rows[-1]])
    for alone, name in [pair for pair in zip(stacked, merged, strict=False) if len({*pair}) > 1][
        :1
    ]:
        notes.append(
            f"Its upper headings were taken to span the columns on their right, which names one "
            f"{name!r} and not {alone!r}. If that is wrong, give it a single row of names."
        )
    return merged


def _joined(rows: list[list[str]]) -> list[str]:
    """From the lowest row and those above it that are needed; nothing, if two names are alike."""
    names = distinct_names(rows[::-1])[::-1]
    joined = [" ".join(filter(None, parts)) for parts in zip(*names, strict=True)]
    return joined if "" not in joined and len(set(joined)) == len(joined) else []


def carried(cells: Sequence[str]) -> list[str]:
    """Each empty cell filled from the one before it."""
    last = ""
    return [last := cell or last for cell in cells]


def distinct_names(labels: list[list[str]]) -> list[list[str]]:
    """The first list of labels, and each later one that tells more of the series apart."""
    kept = labels[:1]
    for each in labels[1:]:
        if len(set(zip(*kept, each, strict=True))) > len(set(zip(*kept, strict=True))):
            kept.append(each)
    return kept


def stated_name(rows: list[Row]) -> str:
    """The code or title in a line such as "Series Id: LNS11000000", for a file of one series."""
    lines = [[text_of(cell) for cell in row if cell != ""] for _, row in rows]
    pairs = [line if len(line) > 1 else re.split(r": ?", line[0], maxsplit=1) for line in lines]
    stated = (
        pair[1]
        for label in (headings.CODE, headings.TITLE)
        for pair in pairs
        if len(pair) == 2 and label.fullmatch(pair[0])
    )
    return next(stated, "")
