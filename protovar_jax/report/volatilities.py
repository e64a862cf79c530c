"""Plots of a volatility that differs by series."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from protovar_jax.alerts import series_position
from protovar_jax.dates.arrays import dated
from protovar_jax.model.model import probit_series
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.report import drawing
from protovar_jax.report.drawing import RED, Shade


def volatilities(posterior: Posterior, name: str | None, shade: Shade, ax: Axes | None) -> Axes:
    """Dots mark the periods that are more likely than not outliers."""
    if name is None:
        return _of_all(posterior, ax)
    column = series_position(name, posterior.series)
    own = posterior.volatility.isel(equation=column)
    usual = dated(
        np.exp(own["log_volatility"] / 2)
        * posterior.covariance[..., column, column].data[..., None] ** 0.5
    )
    ax = drawing.axes(
        ax, drawing.headed(posterior.model, name, "deviation of the innovations, and outliers")
    )
    drawing.fan(ax, usual)
    middle = (usual * own["outlier_factor"].data ** 0.5).median(["chain", "draw"])
    likely = (own["outlier_factor"] > 1).mean(["chain", "draw"]).to_numpy() > 0.5
    x = drawing.positions(usual.get_index("time"))
    ax.plot(x[likely], middle[likely], ".", color=RED, clip_on=False)
    ax.set_yscale("log", base=2)
    ax.yaxis.set(
        major_formatter=FuncFormatter(lambda y, _: f"{y:.3g}"), minor_formatter=NullFormatter()
    )
    return drawing.in_time(ax, posterior, choice=shade)


def _of_all(posterior: Posterior, ax: Axes | None) -> Axes:
    paths = posterior.volatility.drop_sel(equation=list(probit_series(posterior.model)))
    level = paths["log_volatility"].mean(["chain", "draw"]).to_numpy().T / (2 * np.log(2))
    likely = (paths["outlier_factor"] > 1).mean(["chain", "draw"]).to_numpy().T > 0.5
    time, rows = posterior.data.index[posterior.model.lags :], np.arange(len(level))
    ax, x = (
        drawing.axes(ax, "Each series' deviation over its usual one; dots are outliers"),
        drawing.positions(time),
    )
    mesh = ax.pcolormesh(x, rows, level, cmap="RdBu_r", vmin=-2, vmax=2, shading="nearest")
    ax.plot(x[np.nonzero(likely)[1]], np.nonzero(likely)[0], ".", color=drawing.DARK, markersize=3)
    ax.set_yticks(
        rows, paths.get_index("equation"), fontsize=min(9, 150 / len(rows)), parse_math=False
    )
    ax.invert_yaxis()
    ax.grid(False)
    bar = ax.figure.colorbar(mesh, ax=ax, extend="both", pad=0.01)
    bar.set_ticks([-2, -1, 0, 1, 2], labels=["¼", "½", "1", "2", "4"])
    drawing.date_ticks(ax, time)
    return ax
