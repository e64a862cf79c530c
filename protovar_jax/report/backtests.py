"""The page of one or more backtests."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from protovar_jax.alerts import names_of, series_position
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.evaluation.results import Backtest
from protovar_jax.model.model import linked_series
from protovar_jax.report import plots
from protovar_jax.report.pages import WIDE, picture, write_page

_SHOWN_HORIZONS = (0, 1, 3, 6, 12, 24)
_MOST_SERIES = 8


def write_backtest_report(
    path: str | os.PathLike[str],
    results: Backtest | Mapping[str, Backtest],
    *,
    series: str | Sequence[str] = (),
    note: str = "",
    overwrite: bool = False,
) -> None:
    """Write the scores of backtests, keyed by name, as an HTML page that needs no other file.

    ``series`` are those to show: by default up to eight, the continuous ones last.
    """
    results = {"this model": results} if isinstance(results, Backtest) else results
    binary = [name for each in results.values() for name in each.model.binary]
    linked = [name for each in results.values() for name in linked_series(each.model)]
    present = dict.fromkeys(
        [*binary, *linked, *(name for each in results.values() for name in each.outcomes)]
    )
    series, sections = names_of(series), []
    for name in series:
        series_position(name, list(present))
    for name in [name for name in present if not series or name in series][:_MOST_SERIES]:
        score = "auc" if name in binary else "crps"
        having = {
            key: each
            for key, each in results.items()
            if name in each.outcomes and each.outcome(name).notna().any(axis=None)
        }
        if not having:
            continue
        table = pd.DataFrame({key: getattr(each, score)(name) for key, each in having.items()}).T
        pictures = [picture((WIDE[0], 3.6), plots.scores, having, name)]
        if name in binary:
            first = next(iter(having.values()))
            horizons = first.probability(name).dropna(axis=1, how="all").columns
            pictures += [
                picture(WIDE, plots.predicted_probability, first, name, h)
                for h in dict.fromkeys([max(0, horizons[0]), min(12, horizons[-1])])
            ]
        table = table.filter(_SHOWN_HORIZONS).dropna(axis=1, how="all")
        sections.append((name, score, table, pictures, next(iter(having))))
    dates = [date for each in results.values() for date in each.origins.index[[0, -1]]]
    fitted = {key: each for key, each in results.items() if "draws" in each.settings}
    dates.sort(key=Timeline(next(iter(results.values())).outcomes.index).beginning)
    span = f"{label(dates[0])} to {label(dates[-1])}"
    write_page(
        Path(path),
        overwrite,
        "backtest.html",
        span=span,
        note=note,
        sections=sections,
        fitted=fitted,
    )
