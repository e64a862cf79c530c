"""The page of one or more backtests."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from protovar_jax.alerts import names_of, series_position, warnings_about
from protovar_jax.dates.frequencies import label
from protovar_jax.dates.timeline import Timeline
from protovar_jax.evaluation.results import Backtest
from protovar_jax.model.model import linked_series
from protovar_jax.report import plots
from protovar_jax.report.pages import WIDE, Picture, picture, write_page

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
    for name in (series := names_of(series)):
        series_position(name, list(present))
    shown = [name for name in present if name in series] or list(present)[:_MOST_SERIES]
    sections = [_section(results, name, name in binary) for name in shown]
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
        unshown=[] if series else list(present)[_MOST_SERIES:],
        fitted=fitted,
        warnings=_warnings(results),
    )


class _Section(NamedTuple):
    name: str
    caption: str
    score: str = ""
    """Empty if nothing was scored."""
    table: pd.DataFrame | None = None
    pictures: Sequence[Picture] = ()


def _section(results: Mapping[str, Backtest], name: str, binary: bool) -> _Section:
    captions = (_notes(each).get("captions", {}).get(name, ()) for each in results.values())
    caption = ", ".join(text for text in next(filter(None, captions), ()) if text not in ("", name))
    having = {
        key: each
        for key, each in results.items()
        if name in each.outcomes and each.outcome(name).notna().any(axis=None)
    }
    if not having:
        return _Section(name, caption)
    score = "crps"
    if binary:
        score = "auc" if any(each.auc(name).notna().any() for each in having.values()) else "brier"
    table = pd.DataFrame({key: getattr(each, score)(name) for key, each in having.items()}).T
    pictures = [picture((WIDE[0], 3.6), plots.scores, having, name, score)]
    if binary:
        first = next(iter(having.values()))
        horizons = first.probability(name).dropna(axis=1, how="all").columns
        nearest = horizons[horizons.get_indexer([0, 12], method="nearest")].unique()
        pictures += [picture(WIDE, plots.predicted_probability, first, name, h) for h in nearest]
    table = table.dropna(axis=1, how="all")
    usual = table.filter(_SHOWN_HORIZONS)
    return _Section(name, caption, score, table if usual.empty else usual, pictures)


def _notes(result: Backtest) -> dict[str, Any]:
    return result.settings.get("notes", {})


def _warnings(results: Mapping[str, Backtest]) -> list[str]:
    """Each once, after the names of the results that it is about, unless it is about all."""
    about: dict[str, list[str]] = {}
    for key, each in results.items():
        own = [*_notes(each).get("warnings", ()), *warnings_about(each), *_imprecise(each)]
        for message in dict.fromkeys(own):
            about.setdefault(message, []).append(str(key))
    return [
        f"{', '.join(keys)}: " * (len(keys) < len(results)) + message
        for message, keys in about.items()
    ]


def _imprecise(result: Backtest) -> list[str]:
    if not (precision := result.settings.get("precision")):
        return []
    errors = result.origins.get("prediction_error", pd.Series(dtype=float))
    if not (short := int((errors > precision).sum())):
        return []
    return [
        f"{short} origins did not reach precision={precision}. The worst is "
        f"{label(errors.idxmax())}, at {errors.max():.2g}. Raise draws or thin."
    ]
