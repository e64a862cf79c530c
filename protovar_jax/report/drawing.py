"""The pieces that all plots share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from protovar_jax.dates.frequencies import extended, timestamps
from protovar_jax.model import links
from protovar_jax.model.expressing import table_caption
from protovar_jax.model.model import Model, linked_series
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.posterior.summaries import summarise

BLUE, RED, DARK, GREY = "#1f5fa8", "#c0392b", "#222222", "#888888"


def axes(ax: Axes | None, title: str, unit: str = "") -> Axes:
    """The caller's axes or new ones, with a title that is never read as mathematics."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.set_ylabel(unit, fontsize=9, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.margins(x=0)
    return ax


def titled(model: Model, name: str, text: str | None = None) -> str:
    """A series' name, with its label if it has one."""
    measure = model.measured.get(name)
    return f"{name}: {text or measure.label}" if measure and measure.label else name


def headed(model: Model, name: str, what: str) -> str:
    """A title that also says what is shown of the series."""
    title = titled(model, name)
    return f"{title}{':' if title == name else ','} {what}"


def called(model: Model, name: str) -> str:
    """The name within a phrase, with any label after it."""
    measure = model.measured.get(name)
    return f"{name} ({measure.label})" if measure and measure.label else name


def explain_if_empty(ax: Axes, reason: str) -> None:
    """Write the reason into a chart that has nothing in it."""
    if not (ax.texts or np.isfinite(ax.dataLim.get_points()).all()):
        ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
        ax.set(xticks=[], yticks=[])


def latent_unit(posterior: Posterior, name: str) -> str:
    model = posterior.model
    discrete = name in linked_series(model) and name not in model.censored
    return "latent scale" if discrete else table_caption(model, name)[1]


def in_time(ax: Axes, posterior: Posterior, name: str | None = None) -> Axes:
    shade(ax, posterior, str(name))
    date_ticks(ax, posterior.data.index)
    return ax


def positions(index: pd.Index) -> np.ndarray:
    """An index as Matplotlib takes it."""
    stamps = timestamps(index)
    return (stamps.tz_localize(None) if isinstance(stamps, pd.DatetimeIndex) else stamps).to_numpy()


def fan(
    ax: Axes, draws: xr.DataArray, color: str = BLUE, label: str | None = None, line: str = "median"
) -> None:
    """The 90% and 68% bands of (chain, draw, x) draws, and their median or mean."""
    bands(ax, summarise(draws), color, label, line)


def bands(ax: Axes, table: pd.DataFrame, color: str, label: str | None, line: str) -> None:
    x = positions(table.index)
    ax.fill_between(x, table["q05"], table["q95"], color=color, alpha=0.15, linewidth=0)
    ax.fill_between(x, table["q16"], table["q84"], color=color, alpha=0.28, linewidth=0)
    ax.plot(x, table[line], color=color, linewidth=1.3, label=label, marker="o" * (len(x) == 1))


def shade(ax: Axes, posterior: Posterior, name: str | None = None) -> None:
    """Shade the periods in which a binary series, by default the first, is one."""
    if not posterior.model.binary:
        return
    name = name if name in posterior.model.binary else posterior.model.binary[0]
    series = posterior.data[name]
    own = links.aggregations(posterior.model, posterior.data).get(name)
    if own and own.how == "mean":
        series = series.bfill(limit=own.span - 1)
    shade_ones(ax, series)


def shade_ones(ax: Axes, series: pd.Series) -> None:
    limits, edges = ax.get_xlim(), positions(extended(series.index, 1))
    switches = np.flatnonzero(np.diff(np.r_[0, series == 1, 0]))
    for start, stop in edges[switches].reshape(-1, 2):
        ax.axvspan(start, stop, color="#dddddd", linewidth=0, zorder=0)
    ax.set_xlim(limits)


def level(ax: Axes, value: float = 0.0) -> None:
    ax.axhline(value, color=GREY, linewidth=0.8, linestyle="--")


def spare_the_rest(ax: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """Let a few huge bands run off the axis if they would flatten all others, and say so."""
    size = np.maximum(np.abs(low), np.abs(high))
    huge = ~(size <= 4 * np.nanquantile(size, 0.9, method="lower"))
    if huge.any() and size[~huge].any():
        bottom, top = min(low[~huge].min(), 0), max(high[~huge].max(), 0)
        ax.set_ylim(bottom - (top - bottom) / 20, top + (top - bottom) / 20)
        ax.set_xlabel(f"{huge.sum()} of the bands run off the scale", loc="right", color=GREY)


def bound(ax: Axes, index: pd.Index, values: float | np.ndarray) -> None:
    """A bound, which may change from one period to the next, or lapse."""
    path = np.broadcast_to(np.where(np.isfinite(values), values, np.nan), len(index))
    ax.step(positions(index), path, where="mid", color=GREY, linewidth=0.8, linestyle="--")


def stacked_levels(ax: Axes, chances: xr.DataArray) -> Axes:
    """The mean probabilities of an ordinal series' levels, the lowest at the bottom."""
    from matplotlib import colormaps

    table = chances.mean(["chain", "draw"]).to_pandas()
    edges, shares = extended(table.index, 1), np.vstack([table, table.iloc[-1]]).T
    colors = colormaps["Blues"](np.linspace(0.15, 0.9, len(shares)))
    ax.stackplot(
        positions(edges), shares, colors=colors, labels=table.columns.astype(str), step="post"
    )
    ax.set_ylim(0, 1)
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), reverse=True, ncols=1 + len(shares) // 14)
    date_ticks(ax, table.index)
    return ax


def date_ticks(ax: Axes, index: pd.Index) -> None:
    """Few and short labels, which fit a small panel."""
    from matplotlib import dates

    if not isinstance(index, pd.RangeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def legend(ax: Axes, **options: Any) -> None:
    for text in ax.legend(frameon=False, fontsize=8, **options).get_texts():
        text.set_parse_math(False)
