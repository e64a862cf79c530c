"""The volatility by series: what a sweep costs, and a race with R's bayesianVARs."""

import dataclasses
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import problems

_LAGS, _WARMUP, _DRAWS = 6, 500, 1500
_PRIOR = pv.Prior(shrinkage="minnesota-horseshoe", covariance_scale="data")
_PEERS = {"bayesianVARs, 4 factors": 4, "bayesianVARs, Cholesky": 0}


def cost() -> dict[str, Any]:
    """Warmed-up chains of the large set go on in turns, since a shared machine's speed drifts."""
    paper, data = problems.paper("large")
    models = {"the paper's": paper, "by series": dataclasses.replace(paper, volatility="by-series")}
    options: dict[str, Any] = {"draws": 1, "warmup": 400, "thin": 100, "chains": 1}
    fits = {name: pv.fit(model, data, progress=False, **options) for name, model in models.items()}
    times: dict[str, list[float]] = {name: [] for name in fits}
    for _ in range(7):
        for name, fit in fits.items():
            fits[name] = pv.extend(fit, 1, progress=False)
            taken = fits[name].settings["sampling_seconds"] - fit.settings["sampling_seconds"]
            times[name].append(10 * taken)
    figures = {f"ms per sweep, {name}": np.median(each) for name, each in times.items()}
    return {"figures": figures | {"ratio": np.median(np.divide(*reversed(times.values())))}}


def race() -> dict[str, Any]:
    """On the series that both can take: those of the large set that are complete and no identity.

    The oil price stands still for years, and the peer's factor model stops on it with an error.
    """
    data = problems.paper("large")[1].drop(columns=["NBERREC", "EBP", "TS10G1", "OILPRICEx"])
    data = (data - data.mean()) / data.std()
    model = pv.Model(_LAGS, volatility="by-series", prior=_PRIOR)
    options: dict[str, Any] = {"thin": 1, "chains": 1, "progress": False}
    pv.fit(model, data, draws=1, warmup=0, **options)
    began = time.process_time()
    fit = pv.fit(model, data, draws=_DRAWS, warmup=_WARMUP, **options)
    seconds = time.process_time() - began

    lagged = fit.coefficients.transpose(..., "equation", "lag", "variable").to_numpy()[0]
    coefficients = np.dstack([lagged.reshape(*lagged.shape[:2], -1), fit.intercept[0]])
    deviations = fit.outlier_scale.isel(chain=0, time=-1).to_numpy() ** 0.5
    covariances = fit.covariance.to_numpy()[0] * deviations[:, :, None] * deviations[:, None, :]
    rows = [_row("protovar-jax", seconds, coefficients, covariances, data)]
    check = ["Rscript", "-e", "library(bayesianVARs)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("Skipping bayesianVARs: R or that package is not installed.")
        return {"rows": rows}
    return {"rows": rows + [_peer(name, data) for name in _PEERS]}


def _peer(name: str, data: pd.DataFrame) -> dict[str, Any]:
    n, sizes = data.shape[1], (_LAGS, _WARMUP, _DRAWS, _PEERS[name])
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "table.csv", index=False)
        script = Path(__file__).with_name("bayesianvars.R")
        subprocess.run(["Rscript", script, folder, *map(str, sizes)], check=True)
        output = np.fromfile(Path(folder) / "draws")
    parts = np.split(output[1:], [_DRAWS * n * (n * _LAGS + 1)])
    return _row(name, output[0], *(part.reshape(_DRAWS, n, -1) for part in parts), data)


def _row(name: str, seconds: float, *drawn: Any) -> dict[str, Any]:
    coefficients, covariances, data = drawn
    latest = np.append(data.to_numpy()[: -_LAGS - 1 : -1], 1)
    groups = {
        "coefficients": coefficients,
        "next month's means": coefficients @ latest,
        "last month's covariance": covariances,
    }
    sweeps = _WARMUP + _DRAWS
    rates = {
        group: problems.low_ess(draws[None]) / (seconds * _DRAWS / sweeps)
        for group, draws in groups.items()
    }
    return {"package": name, "ms per sweep": 1e3 * seconds / sweeps} | rates
