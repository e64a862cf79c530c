"""What goes beyond the paper: the cost of each option, and the mixing of each kind of series."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import problems


def costs() -> dict[str, Any]:
    """Large-set sweeps under each option, in turns with the paper's."""
    paper, data = problems.paper("large")
    processes = ("outliers", "stochastic", "stochastic-outliers", "student-t", "break")
    models = {name: dataclasses.replace(paper, volatility=name) for name in processes}
    models["Minnesota"] = dataclasses.replace(paper, prior=pv.Prior(shrinkage="minnesota"))
    options = {"draws": 1, "warmup": 99, "thin": 1, "chains": 1, "progress": False}
    seconds = pd.DataFrame(
        {
            name: pv.fit(model, data, **options).settings["sampling_seconds"]
            for name, model in models.items()
        }
        for _ in range(7)
    )
    ratios = seconds.div(seconds["outliers"], axis=0).median()
    rows = [
        {
            "option": name,
            "ms per sweep": 10 * seconds[name].median(),
            "over the paper's": ratios[name],
        }
        for name in models
    ]
    return {"rows": rows}


def observed_three_ways(periods: int = 779) -> tuple[pv.Model, pd.DataFrame]:
    """A simulated VAR of seven series. Three persistent ones are seen as three discrete kinds."""
    rng, y = np.random.default_rng(0), np.zeros((periods + 200, 7))
    lag = np.diag([0.9, 0.9, 0.97, 0.9, 0.5, 0.3, 0.3])
    lag[:3, 4], lag[4:, 0] = (-0.3, 0.3, -0.2), -0.1
    root = np.linalg.cholesky(0.7 * np.eye(7) + 0.3)
    for t in range(1, len(y)):
        y[t] = lag @ y[t - 1] + root @ rng.normal(size=7)
    z = pd.DataFrame(y[200:], columns=["binary", "ordinal", "count", *"ABCD"])
    z = (z - z.mean()) / z.std()
    logs = 0.8 + (np.log(400) - 0.8) * z["count"] / z["count"].max()
    table = z.assign(
        binary=1.0 * (z["binary"] > 1),
        ordinal=np.searchsorted([-1.2, -0.4, 0.3, 1.1], z["ordinal"]),
        count=np.floor(np.exp(logs)),
    )
    return pv.Model(6, "binary", count="count", ordinal="ordinal"), table


def kinds() -> dict[str, Any]:
    model, table = observed_three_ways()
    posterior = pv.fit(model, table, draws=4000, warmup=1000, thin=1, progress=False)
    seconds = 0.8 * posterior.settings["sampling_seconds"]
    diagnosed, counts = posterior.convergence.table, table["count"].to_numpy()
    groups = {
        "binary latent": diagnosed.loc["latent binary"],
        "ordinal latent, 5 levels": diagnosed.loc["latent ordinal"],
        "its cut points": diagnosed.loc["cut points"],
        "count latent, at zero": diagnosed.loc["latent count"][counts == 0],
        "count latent, 1 to 99": diagnosed.loc["latent count"][(counts > 0) & (counts < 100)],
        "count latent, from 100": diagnosed.loc["latent count"][counts >= 100],
    }
    zeros = np.diff(np.flatnonzero(np.r_[1, counts, 1])) - 1
    return {
        "figures": {
            "ms per sweep": 1e3 * seconds / 4000,
            "longest run of zeros": int(zeros.max()),
            "largest count": int(counts.max()),
        },
        "rows": [
            {
                "group": name,
                "quantities": len(rows),
                "largest_rhat": rows["rhat"].max(),
                "ESS per draw": rows["ess"].quantile(0.05) / 8000,
                "ESS per second": rows["ess"].quantile(0.05) / seconds,
            }
            for name, rows in groups.items()
        ],
    }
