"""A small model of real data, and the figures that it gives on a CPU.

`python -m benchmarks.gpu_check.reference` writes them again, in about five minutes.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv

# Of a hundred figures, a right sampler has one beyond this in under 1% of runs.
LIMIT = 5.0
_PATH = Path(__file__).with_name("reference.json")
_REPLICATES = 32
_MODEL = pv.Model(2, ["NBERREC"], {"FEDFUNDS": 0.25})
_ORIGINS = ["2001-03", "2008-09", "2012-06"]
_HORIZONS = {"NBERREC": (-3, 1, 12), "FEDFUNDS": (1, 12), "PAYEMS": (1, 12)}
FIT = {"warmup": 400, "draws": 400, "thin": 1}
BACKTEST = {"warmup": 400, "draws": 600, "warm_start": False}


def _data() -> pd.DataFrame:
    """Three recessions, four years at the bound, and an indicator that is not known at the end."""
    data = pv.datasets.us_macro("core", end="2013-06")["1988":]
    data.loc["2013":, "NBERREC"] = np.nan
    return data[["NBERREC", "FEDFUNDS", "PAYEMS", "TS10G1"]]


def fit(**options: Any) -> pv.Posterior:
    return pv.fit(_MODEL, _data(), progress=False, **FIT | options)


def backtest(**options: Any) -> pv.Backtest:
    calendar = pv.datasets.us_calendar()
    return pv.backtest(
        _MODEL, _data(), _ORIGINS, 12, calendar=calendar, progress=False, **BACKTEST | options
    )


def fit_figures(posterior: pv.Posterior) -> pd.DataFrame:
    """Each chain's posterior means."""
    draws = {
        "global scale": np.log(posterior.global_scale),
        "outliers": posterior.outlier_probability,
    }
    for name, dates in {
        "NBERREC": ("2001-06", "2008-12", "2013-06"),
        "FEDFUNDS": ("2009-06", "2012-06"),
    }.items():
        path = posterior.latent(name)
        draws |= {f"{name} {date}": path[..., posterior.data.index.get_loc(date)] for date in dates}
    for name in posterior.data:
        draws[f"{name} on its lags"] = posterior.coefficients.sel(equation=name, variable=name).sum(
            "lag"
        )
        draws[f"{name} with PAYEMS"] = posterior.covariance.sel(equation=name, variable="PAYEMS")
    return pd.DataFrame({name: each.mean("draw").to_numpy() for name, each in draws.items()})


def backtest_figures(result: pv.Backtest) -> pd.DataFrame:
    """One row of predictive means and quantiles."""
    figures = {}
    for name, horizons in _HORIZONS.items():
        for statistic in ("mean", "q84")[: 1 + (name != "NBERREC")]:
            table = result.prediction(name, statistic)[list(horizons)].stack()
            figures |= {f"{name} {statistic} {origin} {h:+}": x for (origin, h), x in table.items()}
    return pd.DataFrame([figures])


def compare(kind: str, figures: pd.DataFrame) -> dict[str, Any]:
    """The mean of the rows against the stored one, in units of their Monte Carlo error."""
    stored = pd.DataFrame(json.loads(_PATH.read_text())[kind], ["mean", "deviation"]).T
    if kind == "backtest":
        # A tiny probability is far from normal over seeds.
        stored["deviation"] = stored["deviation"].clip(lower=0.002)
    # An accelerator's forms may mix more slowly, down to a quarter of the effective draws.
    own = figures.std().fillna(0).clip(stored["deviation"], 2 * stored["deviation"])
    error = np.sqrt(stored["deviation"] ** 2 / _REPLICATES + own**2 / len(figures))
    scores = ((figures.mean(skipna=False) - stored["mean"]) / error).abs().fillna(np.inf)
    return {
        "figures": len(scores),
        "largest z": float(scores.max()),
        "at": scores.idxmax(),
        "passed": bool(scores.max() < LIMIT),
    }


def main() -> None:
    # No check uses these seeds.
    seeds = range(1000, 1000 + _REPLICATES)
    tables = {
        "fit": pd.concat(fit_figures(fit(seed=seed, chains=1, device="cpu")) for seed in seeds),
        "backtest": pd.concat(
            backtest_figures(backtest(seed=seed, device="cpu")) for seed in seeds
        ),
    }
    stored = {
        kind: {
            name: [float(f"{x:.6g}") for x in (each.mean(), each.std())]
            for name, each in table.items()
        }
        for kind, table in tables.items()
    }
    _PATH.write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
