"""The look of the plots: ours, wherever a Matplotlib style or an argument says nothing else."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.colors import is_color_like, to_hex, to_rgb

from protovar_jax.alerts import unknown

BLUE, RED, DARK, GREY = "#1f5fa8", "#c0392b", "#222222", "#888888"
BANDS = (0.68, 0.9)
_PALETTE = (BLUE, RED, "#2e8b57", "#b8860b", "#7b4fa3", "#17a2b8", "#d6619e", "#6b4f3a")

Colors: TypeAlias = str | Sequence[Any] | Mapping[str, Any] | None


def styled(key: Any, ours: Any) -> Any:
    """One of ``rcParams``, if the user's style has changed it."""
    value = matplotlib.rcParams[key]
    return ours if value == matplotlib.rcParamsDefault[key] else value


def palette() -> list[str]:
    cycle = styled("axes.prop_cycle", None)
    return [to_hex(x) for x in (cycle.by_key() if cycle else {}).get("color", _PALETTE)]


def ink() -> str:
    """The colour of recorded values."""
    return to_hex(styled("text.color", DARK))


def backdrop() -> str:
    """That of the bars behind a chart: its background, a little towards the ink."""
    face = matplotlib.rcParams["axes.facecolor"]
    paper = to_rgb("white" if face == "none" else face)
    return to_hex(tuple(0.85 * np.array(paper) + 0.15 * np.array(to_rgb(ink()))))


def colors_of(names: Sequence[str], colors: Colors = None) -> dict[str, str]:
    """One for each name. Those that the user leaves open differ from all others."""
    if isinstance(colors, Mapping):
        stated = {str(name): color for name, color in colors.items()}
        for name in stated.keys() - set(names):
            raise unknown("name in colors:", name, names)
    else:
        listed = [] if colors is None else [colors] if is_color_like(colors) else colors
        if isinstance(listed, str) or not np.iterable(listed):
            listed = [listed]
        stated = dict(zip(names, listed, strict=False))
    for name, color in stated.items():
        if not is_color_like(color):
            raise ValueError(
                f"The colour of {name!r} is {color!r}. Use one of Matplotlib's, such as 'navy' or "
                "'#1f5fa8'."
            )
        stated[name] = to_hex(color)
    spare = [color for color in dict.fromkeys(palette()) if color not in stated.values()]
    spare += map(to_hex, matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, len(names))))
    open_colors = iter(spare)
    return {name: stated.get(name) or next(open_colors) for name in names}


def opacities(count: int) -> list[float]:
    """Those of so many bands, from the widest in. Each lies on top of those before it."""
    return [0.15, 0.28] if count == 2 else [min(1 - 0.45 ** (1 / max(count, 1)), 0.25)] * count
