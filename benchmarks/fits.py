"""Whole fits: the race of variants, convergence, the paper's run and its analyses, and two cores."""

import time
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import measure, problems
from protovar_jax.posterior.posterior import numerical_trouble

VARIANTS: dict[str, dict[str, Any]] = {
    "harmonic (default)": {},
    "zigzag": {"latent_sampler": "zigzag"},
    "gibbs": {"latent_sampler": "gibbs"},
    "nuts": {"latent_sampler": "nuts"},
    "harmonic, px-mh": {"covariance_step": "px-mh"},
}
ABLATIONS: dict[str, dict[str, Any]] = {
    "no moves": {"moves": False},
    "no binary_equation": {"moves": pv.Moves(binary_equation=False)},
    "no pairs": {"moves": pv.Moves(pairs=False)},
}
_RACE_SECONDS = {"core": 15, "small": 15, "medium": 15, "large": 65}


def variants() -> dict[str, Any]:
    """Each variant has about the same time, a quarter of it for warm-up, with two chains."""
    rows = []
    for size in problems.SETS:
        for name in VARIANTS | (ABLATIONS if size == "large" else {}):
            row = measure.in_fresh_process("fits.variant", 2, size, name)
            del row["machine"]
            print(row, flush=True)
            rows.append(row)
    return {"rows": rows}


def variant(size: str, name: str) -> dict[str, Any]:
    model, data = problems.paper(size)
    options = (VARIANTS | ABLATIONS)[name] | {"thin": 1, "progress": False}
    pilot = pv.fit(model, data, draws=1, warmup=59, **options).settings
    draws = max(200, int(0.75 * _RACE_SECONDS[size] * 60 / pilot["sampling_seconds"]))
    posterior = pv.fit(model, data, draws=draws, warmup=draws // 3, **options)
    kept_seconds = 0.75 * posterior.settings["sampling_seconds"]

    ess = posterior.convergence.table["ess"]
    forecast = pv.forecast(posterior, 12)
    predictions = [forecast.probability("NBERREC"), forecast.draws("FEDFUNDS")]
    low = {
        "recession latent": ess["latent NBERREC"].quantile(0.05),
        "shadow rates": ess["latent FEDFUNDS"].quantile(0.05),
        "coefficients": ess["coefficients"].quantile(0.05),
        "covariance": ess["covariance"].quantile(0.05),
        "forecasts": problems.low_ess(np.concatenate(predictions, axis=-1)),
    }
    return {
        "set": size,
        "variant": name,
        "draws": 2 * draws,
        "ms per sweep": 1e3 * kept_seconds / draws,
        "compile s": pilot["compile_seconds"],
        "peak GB": measure.peak_gigabytes(),
    } | {group: value / kept_seconds for group, value in low.items()}


def convergence() -> dict[str, Any]:
    """Four chains at the paper's length on the large set."""
    posterior = pv.fit(*problems.paper("large"), chains=4, progress=False)
    print(posterior.convergence, posterior.convergence.lagging, flush=True)
    recession, shadow = (
        posterior.latent(name).median(["chain", "draw"]).to_series()
        for name in ("NBERREC", "FEDFUNDS")
    )

    def lowest(path: pd.Series) -> str:
        return f"{path.min():.2f} in {path.idxmin()}"

    return {
        "rows": posterior.convergence.summary().reset_index().to_dict("records"),
        "figures": {
            "sampling seconds": posterior.settings["sampling_seconds"],
            "verdict": posterior.convergence.message,
            "failures": numerical_trouble(posterior) or "none",
            "shadow funds rate, trough to 2016": lowest(shadow[:"2016-12"]),
            "shadow funds rate, trough from 2020": lowest(shadow["2020-01":]),
            "recession latent in 2008-12": recession["2008-12"],
            "recession latent, lowest": lowest(recession),
            "outlier probability": float(posterior.outlier_probability.median()),
        },
    }


def paper_run() -> dict[str, Any]:
    """One chain at the paper's length, then the two heaviest analyses of its draws."""
    began = time.perf_counter()
    posterior = pv.fit(*problems.paper("large"), chains=1, progress=False)
    fit_seconds = time.perf_counter() - began
    figures = {"fit seconds": fit_seconds, "peak GB after the fit": measure.peak_gigabytes()}

    projections = pd.read_csv(problems.data_folder() / "sep_2023-12_central_tendency.csv")
    scenario = pv.Scenario()
    for name, rows in projections.replace("longer_run", "2028").groupby("variable"):
        scenario = scenario.interpolate(
            name, {r.horizon: (r.low, r.high) for r in rows.itertuples()}
        )
    shock = pv.Recursive([*posterior.series[8:20], "EBP", ...], "EBP")
    jobs = {
        "60-month soft scenario": lambda: pv.forecast(posterior, 60, scenario=scenario),
        "generalized responses at all dates": lambda: pv.generalized_responses(
            posterior, shock, 48
        ).peak("NBERREC"),
    }
    for name, job in jobs.items():
        taken = measure.seconds(job)
        figures |= {f"{name}: seconds": taken, f"{name}: share of the fit": taken / fit_seconds}
    return {"figures": figures | {"peak GB after the analyses": measure.peak_gigabytes()}}


def parallel() -> dict[str, Any]:
    """Two chains on two cores, against one after the other on both cores and on one."""
    side_by_side, alone = timed_chains(2)["seconds"], timed_chains(1)["seconds"]
    one_core = measure.in_fresh_process("fits.timed_chains", 1, 1)["seconds"]
    return {
        "figures": {
            "two chains side by side, seconds": side_by_side,
            "speed-up over one after the other": 2 * alone / side_by_side,
            "speed-up over one after the other on a single core": 2 * one_core / side_by_side,
        }
    }


def timed_chains(chains: int) -> dict[str, float]:
    problem, options = problems.paper("large"), {"draws": 1, "warmup": 299, "thin": 1}
    runs = [pv.fit(*problem, chains=chains, progress=False, **options) for _ in range(3)]
    return {"seconds": float(np.median([run.settings["sampling_seconds"] for run in runs]))}
