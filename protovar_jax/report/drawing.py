"""The pieces that all plots share."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from protovar_jax.alerts import unknown
from protovar_jax.dates.frequencies import extended, timestamps
from protovar_jax.model import links
from protovar_jax.model.expressing import table_caption
from protovar_jax.model.model import Model, linked_series
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.posterior.summaries import (
    Shares,
    band_ends,
    checked_shares,
    quantile_name,
    summarise,
)
from protovar_jax.report import styling
from protovar_jax.report.styling import BANDS, styled

BLUE, RED, DARK, GREY = styling.BLUE, styling.RED, styling.DARK, styling.GREY

Shade: TypeAlias = str | int | bool
"""A binary series; True for the usual one, or False for none."""
_usual_shade: contextvars.ContextVar[Shade] = contextvars.ContextVar("shade", default=True)


def axes(ax: Axes | None, title: str, unit: str = "") -> Axes:
    """The caller's axes or new ones, with a title that is never read as mathematics."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=styled("figure.figsize", (8, 3.2)), layout="constrained")
    scale = styled("font.size", 10) / 10
    ax.set_title(
        title,
        loc=styled("axes.titlelocation", "left"),
        fontsize=styled("axes.titlesize", 11 * scale),
        parse_math=False,
    )
    ax.set_ylabel(unit, fontsize=styled("axes.labelsize", 9 * scale), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if not styled("axes.grid", False):
        ax.grid(axis="y", alpha=styled("grid.alpha", 0.3), linewidth=styled("grid.linewidth", 0.6))
    ax.set_axisbelow(True)
    ax.margins(x=0)
    return ax


def titled(model: Model, name: str, text: str | None = None) -> str:
    """A series' label, or else its name. Where series share a label, each also has its name."""
    measure = model.measured.get(name)
    if not (measure and measure.label):
        return name
    shared = sum(each.label == measure.label for each in model.measured.values()) > 1
    return (text or measure.label) + f" ({name})" * shared


def headed(model: Model, name: str, what: str) -> str:
    """A title that also says what is shown of the series."""
    title = titled(model, name)
    return f"{title}{':' if title == name else ','} {what}"


def called(model: Model, name: str) -> str:
    """A series within a phrase."""
    return titled(model, name)


def explain_if_empty(ax: Axes, reason: str) -> None:
    """Write the reason into a chart that has nothing in it."""
    if not (ax.texts or np.isfinite(ax.dataLim.get_points()).all()):
        ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
        ax.set(xticks=[], yticks=[])


def latent_unit(posterior: Posterior, name: str) -> str:
    model = posterior.model
    discrete = name in linked_series(model) and name not in model.censored
    return "latent scale" if discrete else table_caption(model, name)[1]


def in_time(ax: Axes, posterior: Posterior, name: str | None = None, choice: Shade = True) -> Axes:
    shade(ax, posterior, str(name), choice)
    date_ticks(ax, posterior.data.index)
    return ax


def positions(index: pd.Index) -> np.ndarray:
    """An index as Matplotlib takes it."""
    stamps = timestamps(index)
    return (stamps.tz_localize(None) if isinstance(stamps, pd.DatetimeIndex) else stamps).to_numpy()


def fan(
    ax: Axes,
    draws: xr.DataArray,
    color: Any = None,
    label: str | None = None,
    line: str = "median",
    shares: Shares = BANDS,
) -> None:
    """Central bands of (chain, draw, x) draws, and their median or mean."""
    checked = checked_shares("bands", shares)
    bands(ax, summarise(draws, band_ends(checked)), color, label, line, checked)


def bands(
    ax: Axes,
    table: pd.DataFrame,
    color: Any,
    label: str | None,
    line: str,
    shares: Sequence[float] = BANDS,
) -> None:
    """From a summary that has the ends of these bands, which rise."""
    x, [color] = positions(table.index), styling.colors_of(["the line"], color).values()
    for share, alpha in zip(shares[::-1], styling.opacities(len(shares)), strict=True):
        low, high = (table[quantile_name(end)] for end in band_ends([share]))
        ax.fill_between(x, low, high, color=color, alpha=alpha, linewidth=0)
    width = styled("lines.linewidth", 1.3)
    ax.plot(x, table[line], color=color, linewidth=width, label=label, marker="o" * (len(x) == 1))


@contextlib.contextmanager
def shading(choice: Shade) -> Iterator[None]:
    """Make this the usual series in all plots, as those of one report."""
    token = _usual_shade.set(choice)
    try:
        yield
    finally:
        _usual_shade.reset(token)


def shading_series(model: Model, choice: Shade, shown: str | None = None) -> str | None:
    """By default the series that is shown if it is binary, and otherwise the first that is."""
    choice = _usual_shade.get() if choice is True else choice
    if choice is True:
        return shown if shown in model.binary else next(iter(model.binary), None)
    if choice is False or choice is None:
        return None
    if str(choice) not in model.binary:
        raise unknown("binary series to shade:", str(choice), [*model.binary, "False"])
    return str(choice)


def shade(ax: Axes, posterior: Posterior, name: str | None = None, choice: Shade = True) -> None:
    """Shade the periods in which a binary series is one."""
    if (name := shading_series(posterior.model, choice, name)) is None:
        return
    series = posterior.data[name]
    own = links.aggregations(posterior.model, posterior.data).get(name)
    if own and own.how == "mean":
        series = series.bfill(limit=own.span - 1)
    shade_ones(ax, series)


def shade_ones(ax: Axes, series: pd.Series) -> None:
    limits, edges = ax.get_xlim(), positions(extended(series.index, 1))
    switches = np.flatnonzero(np.diff(np.r_[0, series == 1, 0]))
    for start, stop in edges[switches].reshape(-1, 2):
        ax.axvspan(start, stop, color=styling.backdrop(), linewidth=0, zorder=0)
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


def legend(ax: Axes, names: Sequence[str] = (), **options: Any) -> None:
    """``names`` go with ``handles``. Matplotlib would leave out a label that starts with "_"."""
    size = styled("legend.fontsize", 0.8 * styled("font.size", 10))
    options |= {"labels": ["name"] * len(names)} if names else {}
    for i, text in enumerate(ax.legend(frameon=False, fontsize=size, **options).get_texts()):
        text.set(text=names[i] if names else text.get_text(), parse_math=False)
