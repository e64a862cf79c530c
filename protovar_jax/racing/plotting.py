"""The plot of a race."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from protovar_jax.report import drawing


def plot_speeds(table: pd.DataFrame, by_seed: pd.DataFrame, ax: Axes | None) -> Axes:
    groups, count = list(by_seed), len(table)
    if ax is None:
        import matplotlib.pyplot as plt

        height = 1.6 + len(groups) * (0.16 + 0.09 * count)
        _, ax = plt.subplots(figsize=(8, height), layout="constrained")
    drawing.axes(ax, "Effective draws per second")
    for number, (name, row) in enumerate(table.iterrows()):
        heights = np.arange(len(groups)) + 0.7 * ((number + 0.5) / count - 0.5)
        speeds, label = (
            row[groups].astype(float),
            f"{name}{'' if row['agrees'] else ' (disagrees)'}",
        )
        # A leading space keeps a name with a leading underscore in the legend.
        (dots,) = ax.plot(speeds.where(speeds > 0), heights, "o", label=f" {label}")
        seeds = by_seed.loc[name].where(by_seed.loc[name] > 0)
        ax.plot(seeds.T, heights, ".", color=dots.get_color(), markersize=3, alpha=0.7)
        for height in heights[speeds == 0]:
            placed = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 8}
            ax.text(0.01, height, "stands still", color=dots.get_color(), **placed)  # type: ignore[arg-type]
    ax.set(xscale="log", ylim=(len(groups) - 0.5, -0.5))
    ax.set_xlabel(
        "5th percentile of each group. Large dots: all seeds together. Small: each alone."
    )
    ax.set_yticks(range(len(groups)), groups, parse_math=False)
    ax.set_yticks(np.arange(len(groups) - 1) + 0.5, minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(x=0.05)
    ax.grid(False)
    ax.grid(axis="y", which="minor", color="#e8e8e8", linewidth=0.6)
    ax.grid(axis="x", color="#e8e8e8", linewidth=0.6)
    for text in ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
        text.set_parse_math(False)
    return ax
