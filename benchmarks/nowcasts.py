"""Nowcasts of US GDP from 2000 on, each from the data as they stood, against three rivals."""

import functools
import importlib.util
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import protovar_jax as pv
from benchmarks import measure, problems

_GROWTH = ("INDPRO", "PAYEMS", "CMRMTSPLx", "W875RX1", "RETAILx", "AMDMNOx", "HOUST", "CLAIMSx")
_CHANGES = ("UNRATE", "AWHMAN")
_FIRST_MONTH = "1985-01"
_QUARTERS = pd.period_range("2000Q1", "2025Q2", freq="Q")
# The last month of the quarter that has data, and the forecasters who have about as much.
_TIMINGS = {1: "SPF", 3: "GDPNow"}
_PRIORS = {
    "protovar-jax, Minnesota": pv.Prior(shrinkage="minnesota", covariance_scale="data"),
    "protovar-jax, horseshoe": pv.Prior(),
}
_SAMPLES = {
    "all": _QUARTERS.year > 0,
    "without 2020": _QUARTERS.year != 2020,
    "before 2020": _QUARTERS.year < 2020,
}


def exercise() -> dict[str, Any]:
    if "PROTOVAR_VINTAGES" not in os.environ:
        return {"figures": {"skipped": "PROTOVAR_VINTAGES does not name a folder of vintages"}}
    cases = [(name, month) for name in _PRIORS for month in _TIMINGS]
    if importlib.util.find_spec("statsmodels"):
        cases += [
            (f"DynamicFactorMQ, {k} factor{'s' * (k > 1)}", m) for k in (1, 2) for m in _TIMINGS
        ]
    else:
        print("Skipping DynamicFactorMQ: statsmodels is not installed.")
    results = measure.side_by_side("nowcasts.nowcasts", cases)
    losses = {
        case: pd.DataFrame(each, _QUARTERS) for case, each in zip(cases, results, strict=True)
    }
    rows = []
    for month, people in _TIMINGS.items():
        own = {name: loss for (name, at), loss in losses.items() if at == month}
        own[people] = theirs = pd.DataFrame(
            {"error": _forecasters(people) - _outcomes(), "crps": np.nan}
        )
        shared = theirs["error"].notna()
        for name in _PRIORS if (_outcomes().notna() & ~shared).any() else ():
            own[f"{name}, on its quarters"] = own[name].where(shared, axis=0)
        rows += [
            {"months known": month, "nowcast": name} | _scores(loss) for name, loss in own.items()
        ]
    return {"rows": rows}


def _scores(loss: pd.DataFrame) -> dict[str, Any]:
    scores: dict[str, Any] = {"quarters": int(loss["error"].count())}
    for name, chosen in _SAMPLES.items():
        scores[f"RMSE {name}"] = (loss["error"][chosen] ** 2).mean() ** 0.5
    for name, chosen in _SAMPLES.items():
        scores[f"CRPS {name}"] = loss["crps"][chosen].mean() if loss["crps"].any() else ""
    return scores


def nowcasts(name: str, month: int) -> dict[str, list[float]]:
    """The error and the CRPS of each quarter, in 400 × the log difference."""
    origins = _QUARTERS.asfreq("M", "start") + (month - 1)
    if factors := re.search(r"\d", name):
        mean, deviation = 4 * _factor_model(origins, int(factors[0])).T
        z = (_outcomes() - mean) / deviation
        crps = deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    else:
        final = vintage(_QUARTERS[-1].asfreq("M", "end"))
        final.loc[_QUARTERS.asfreq("M", "end"), "GDP"] = _outcomes().to_numpy() / 4
        model = pv.Model(
            6, volatility="stochastic-outliers", prior=_PRIORS[name], aggregated={"GDP": "growth"}
        )
        options: dict[str, Any] = {
            "draws": 500,
            "warmup": 1000,
            "run_length": 51,
            "progress": False,
        }
        result = pv.backtest(model, final, origins, 2, backcasts=0, vintages=vintage, **options)
        print(result, flush=True)
        mean, crps = (
            4 * result.prediction("GDP", each)[3 - month].to_numpy() for each in ("mean", "crps")
        )
    return {"error": list(mean - _outcomes()), "crps": list(crps)}


def _factor_model(origins: pd.PeriodIndex, factors: int) -> np.ndarray:
    """The mean and the deviation at each origin. The parameters are estimated once a year."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    moments = []
    for origin in origins:
        table, end = vintage(origin), origin.asfreq("Q").asfreq("M", "end")
        monthly = table.drop(columns="GDP")
        quarterly = table[["GDP"]].dropna().pipe(lambda gdp: gdp.set_axis(gdp.index.asfreq("Q")))
        if origin.quarter == 1:
            options = {"factor_orders": 2, "factor_multiplicities": factors}
            fitted = DynamicFactorMQ(monthly, endog_quarterly=quarterly, **options).fit(disp=False)
        updated = fitted.apply(monthly, endog_quarterly=quarterly, retain_standardization=True)
        predicted = updated.get_prediction(end, end, information_set="smoothed")
        moments.append([predicted.predicted_mean["GDP"].iloc[0], predicted.se_mean["GDP"].iloc[0]])
    return np.array(moments)


def vintage(origin: pd.Period) -> pd.DataFrame:
    """FRED-MD as of the next month's end, and GDP as of that month's middle."""
    month = origin + 1
    spelling = re.compile(rf"{month.year}[-m]0?{month.month}\D")
    path = next(each for each in _vintage_files() if spelling.search(each.name))
    levels = pv.read_table(path).loc[:origin]
    table = (100 * np.log(levels[list(_GROWTH)]).diff()).join(levels[list(_CHANGES)].diff())
    growth = _gdp(month)
    return table.assign(GDP=growth.set_axis(growth.index.asfreq("M", "end"))).loc[_FIRST_MONTH:]


@functools.cache
def _vintage_files() -> list[Path]:
    return sorted(Path(os.environ["PROTOVAR_VINTAGES"]).rglob("*.csv"))


@functools.cache
def _gdp_vintages() -> pd.DataFrame:
    table = pd.read_excel(problems.data_folder() / "gdp_vintages_routputMvQd.xlsx", index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index.str.replace(":", ""), freq="Q"))


def _gdp(month: pd.Period) -> pd.Series:
    return 100 * np.log(_gdp_vintages()[f"ROUTPUT{month.year % 100:02}M{month.month}"]).diff()


@functools.cache
def _outcomes() -> pd.Series:
    """Each quarter as it stood three months after its end, which is its second estimate."""
    return pd.Series({each: 4 * _gdp(each.asfreq("M", "end") + 3)[each] for each in _QUARTERS})


def _forecasters(name: str) -> pd.Series:
    folder = problems.data_folder() / "rivals"
    if name == "GDPNow":
        rates = pv.read_table(folder / "GDPNOW.csv").iloc[:, 0]
    else:
        table = pd.read_excel(folder / "spf_medianGrowth.xlsx", "RGDP")
        dates = pd.PeriodIndex.from_fields(year=table["YEAR"], quarter=table["QUARTER"], freq="Q")
        rates = table["drgdp2"].set_axis(dates)
    return 100 * np.log1p(rates.reindex(_QUARTERS) / 100)
