"""Default fits of the posteriors that are hard to sample, seed by seed."""

import dataclasses
import time
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import measure, problems
from protovar_jax.posterior.posterior import numerical_trouble

_VOLATILITIES: dict[str, Any] = {
    "outliers": "outliers",
    "squared outliers": pv.Outliers(squared=True),
    "student-t": "student-t",
}
_LARGE = [("outliers", 1), ("outliers", 2), ("squared outliers", 1), ("student-t", 1)]

_SHORT_SECONDS = 22 * 60
_MINNESOTA = pv.Prior(shrinkage="minnesota", covariance_scale="data")
_FURTHER: dict[str, dict[str, Any]] = {
    "by series, Minnesota": {"volatility": "by-series", "prior": _MINNESOTA},
    "foreign block, zeros, sums": {
        "prior": pv.Prior(
            foreign=["OILPRICEx"],
            zero={"SP500": ["HOUST", "UNRATE"]},
            sum_of_coefficients=["GS5", "BAA", "UNRATE", "HOUST"],
        )
    },
    "long-run means, stable": {
        "prior": pv.Prior(long_run={"FEDFUNDS": (3.5, 1), "UNRATE": (5, 0.5)}, stable=True)
    },
    "by series": {"volatility": "by-series"},
    "minnesota-horseshoe": {"prior": pv.Prior(shrinkage="minnesota-horseshoe")},
}


def large() -> dict[str, Any]:
    return {"rows": measure.side_by_side("convergence.four_chains", _LARGE)}


def core() -> dict[str, Any]:
    return {"rows": measure.side_by_side("convergence.two_modes", [(n,) for n in range(1, 11)])}


def further() -> dict[str, Any]:
    cases = [(name, 0) for name in _FURTHER]
    cases += [("by series", 1), ("by series", 2), ("minnesota-horseshoe", 1)]
    return {"rows": measure.side_by_side("convergence.default_fit", cases)}


def default_fit(name: str, seed: int) -> dict[str, Any]:
    """A run that has not converged is doubled, for as long as it is short."""
    model, data = problems.paper("large")
    began, times = time.process_time(), 1
    model = dataclasses.replace(model, **_FURTHER[name])
    posterior = pv.fit(model, data, seed=seed, progress=False)
    while not posterior.convergence.converged and time.process_time() - began < _SHORT_SECONDS:
        print(name, posterior.convergence, flush=True)
        posterior, times = pv.extend(posterior, posterior.shape[1], progress=False), 2 * times
    print(name, posterior.convergence, flush=True)
    table = posterior.convergence.table.drop("coefficients")
    return {
        "options": name,
        "seed": seed,
        "times the default run": times,
        "processor minutes": (time.process_time() - began) / 60,
        "converged": posterior.convergence.converged,
        "lagging": len(posterior.convergence.lagging),
        "failures": numerical_trouble(posterior) or "none",
        "largest rhat but for coefficients": table["rhat"].max(),
        "least ESS": table["ess"].min(),
        "of": " ".join(table["ess"].idxmin()),
    }


def four_chains(volatility: str, seed: int) -> dict[str, Any]:
    model, data = problems.paper("large")
    model = dataclasses.replace(model, volatility=_VOLATILITIES[volatility])
    posterior, figures = _fit(model, data, seed=seed, chains=4)
    ess = posterior.convergence.table["ess"]["coefficients"]
    prices = ess[ess.index.str.match("PCEPI |CPIAUCSL ")]
    return {"volatility": volatility} | figures | {"least ESS, price equations": prices.min()}


def two_modes(seed: int) -> dict[str, Any]:
    """The latent explains CMRMTSPLx through its third lag or its second, and then perhaps alone."""
    model, data = problems.paper("core")
    posterior, figures = _fit(model, data, seed=seed)
    equation = posterior.coefficients.sel(equation="CMRMTSPLx")
    on_latent = equation.sel(variable="NBERREC") / data["CMRMTSPLx"].std()
    second, third = (on_latent.sel(lag=lag).to_numpy() for lag in (2, 3))
    own = equation.sel(variable="CMRMTSPLx", lag=1).to_numpy()
    usual = (third > 0.1) & (second < 0.1) & (own < -0.3)
    return figures | {
        "changes of lag": _changes(usual, (second > 0.2) & (third < 0.1)),
        "changes to or from no own lags": _changes(usual, own > -0.05),
    }


def _changes(first: np.ndarray, second: np.ndarray) -> str:
    """For each chain. The draws in neither mode are passed over."""
    chains = zip(first, first | second, strict=True)
    return ", ".join(str(np.count_nonzero(np.diff(mode[clear]))) for mode, clear in chains)


def _fit(
    model: pv.Model, data: pd.DataFrame, **options: Any
) -> tuple[pv.Posterior, dict[str, Any]]:
    """The cost is processor time, from the warm-up to the verdict. A first fit does the compiling."""
    pv.fit(model, data, draws=1, warmup=0, chains=1, progress=False)
    yardsticks = [measure.yardstick_seconds(time.process_time) for _ in range(9)]
    began = time.process_time()
    posterior = pv.fit(model, data, progress=False, **options)
    taken = time.process_time() - began
    yardsticks += [measure.yardstick_seconds(time.process_time) for _ in range(9)]

    table = posterior.convergence.table
    latent = table[table.index.get_level_values(0).str.startswith("latent")]
    ess = table["ess"]["latent NBERREC"].quantile(0.05)
    print(posterior.convergence, flush=True)
    return posterior, {
        "seed": options["seed"],
        "seconds a chain": taken / posterior.settings["chains"],
        "converged": posterior.convergence.converged,
        "lagging": len(posterior.convergence.lagging),
        "failures": numerical_trouble(posterior) or "none",
        "largest latent rhat": latent["rhat"].max(),
        "recession latent ESS": ess,
        "yardsticks an effective draw": taken / np.median(yardsticks) / ess,
    }
