"""Monthly GDP: how well it is estimated, how fast, and what it adds to a large sweep."""

import dataclasses
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import problems
from protovar_jax.posterior.diagnostics import rhat_and_ess

_LAGS, _WARMUP, _DRAWS = 12, 1000, 10_000
_PEER_WARMUP, _PEER_DRAWS = 500, 3000


def reference_table() -> pd.DataFrame:
    """The series of the mixed-frequency tutorial in Chan's bvar-toolkit, 1959-04 to 2025-06."""
    monthly = ["INDPRO", "CPIAUCSL", "UNRATE", "PAYEMS", "CES0600000007"]
    levels = pv.read_table(problems.data_folder() / "fredqd_2025Q2.csv")[["GDPC1", "GPDIC1"]]
    growth = 100 * np.log(levels).diff().set_axis(levels.index.asfreq("M", "end"))
    table = pv.datasets.us_macro("large")[monthly].join(growth.rename(columns={"GDPC1": "GDP"}))
    return table.loc["1959-04":"2025-06"]


def monthly_gdp() -> dict[str, Any]:
    data = reference_table()
    aggregated = dict.fromkeys(["GDP", "GPDIC1"], "growth")
    prior = pv.Prior(shrinkage="minnesota", covariance_scale="data")
    model = pv.Model(_LAGS, volatility="stochastic", prior=prior, aggregated=aggregated)
    options: dict[str, Any] = {"thin": 1, "chains": 1, "progress": False}
    posterior = pv.fit(model, data, draws=_DRAWS, warmup=_WARMUP, **options)
    sweep = posterior.settings["sampling_seconds"] / (_DRAWS + _WARMUP)
    rows = [_row("protovar-jax", posterior.latent("GDP").to_numpy()[0], sweep, data.index)]
    return {"rows": rows + _mfbvar(data)}


def _row(name: str, draws: np.ndarray, seconds: float, index: pd.Index) -> dict[str, Any]:
    rival = pv.read_table(problems.data_folder() / "rivals" / "BBKMGDP.csv").iloc[:, 0]
    path = pd.Series(draws.mean(axis=0), index[-draws.shape[1] :])
    factors = len(draws) / rhat_and_ess(draws[None, :, _LAGS:])[:, 1]
    return {
        "package": name,
        "draws": len(draws),
        "ms per sweep": 1e3 * seconds,
        "correlation with BBK": path.corr(rival),
        "the same without 2020": path[path.index.year != 2020].corr(rival),
        "median inefficiency": np.median(factors),
        "largest": factors.max(),
        "median ESS per second": 1 / np.median(factors) / seconds,
    }


def _mfbvar(data: pd.DataFrame) -> list[dict[str, Any]]:
    check = ["Rscript", "-e", "library(mfbvar)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("Skipping mfbvar: R or its package mfbvar is not installed.")
        return []
    sizes = (_LAGS, _PEER_WARMUP, _PEER_DRAWS, list(data).index("GDP") + 1)
    with tempfile.TemporaryDirectory() as folder:
        data.set_axis(data.index.strftime("%Y-%m-%d")).to_csv(Path(folder) / "table.csv")
        script = Path(__file__).with_name("mfbvar.R")
        subprocess.run(["Rscript", script, folder, *map(str, sizes)], check=True)
        output = np.fromfile(Path(folder) / "draws")
    sweep = output[0] / (_PEER_WARMUP + _PEER_DRAWS)
    return [_row("mfbvar", output[1:].reshape(_PEER_DRAWS, -1), sweep, data.index)]


def added_cost() -> dict[str, Any]:
    """Short fits of the two models in turns, since a shared machine's speed drifts."""
    model, data = problems.paper("large")
    gdp = pv.datasets.us_macro(gdp=True)["GDP"]
    cases = {
        "without GDP": (model, data),
        "with GDP": (dataclasses.replace(model, aggregated={"GDP": "growth"}), data.join(gdp)),
    }
    times: dict[str, list[float]] = {name: [] for name in cases}
    for seed in range(5):
        for name, case in cases.items():
            fit = pv.fit(*case, draws=1, warmup=299, thin=1, chains=1, seed=seed, progress=False)
            times[name].append(1e3 * fit.settings["sampling_seconds"] / 300)
    figures = {f"ms per sweep {name}": np.median(each) for name, each in times.items()}
    return {"figures": figures | {"ratio": np.median(np.divide(*reversed(times.values())))}}
