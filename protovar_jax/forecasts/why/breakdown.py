"""What ``revision`` and ``drivers`` return."""

import dataclasses
import math
from collections.abc import Mapping

import pandas as pd

from protovar_jax.forecasts.news.result import News


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Breakdown:
    """The way from one value of a figure to another, in parts that add up.

    Attributes:
        name, date: the series, and the period of its figure.
        label, unit: the figure in words. A probability is in percent.
        before, after: its two means.
        ends: what each of them is, in words.
        error: the Monte Carlo error of ``after - before``.
        table: a row for each part, with its ``impact`` and that impact's Monte Carlo ``error``.
            The impacts add up to ``after - before``.
        labels: for plots and the report, those of the parts that are series.
        news: for a revision, the single releases and revisions behind its data's parts, as ``news``
            gives them.
    """

    name: str
    date: str
    label: str
    unit: str
    before: float
    after: float
    ends: tuple[str, str]
    error: float
    table: pd.DataFrame
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    news: News | None = None

    @property
    def title(self) -> str:
        """The figure, with its date and its unit."""
        return ", ".join(filter(None, [f"{self.label} in {self.date}", self.unit]))

    @property
    def decimals(self) -> int:
        """Enough for two digits of the largest part, and at least two unless that is large."""
        size = float(self.table["impact"].abs().max())
        if not 0 < size < math.inf:
            return 2
        return 0 if size >= 100 else min(max(1 - math.floor(math.log10(size)), 2), 8)

    def __repr__(self) -> str:
        shown = f"{{:z.{self.decimals}f}}".format
        return (
            f"{self.title}: from {shown(self.before)} ({self.ends[0]}) to {shown(self.after)} "
            f"({self.ends[1]})\n{self.table.to_string(float_format=shown, index_names=False)}"
        )
