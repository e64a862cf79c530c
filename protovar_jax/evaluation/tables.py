"""Several backtests side by side, as tidy tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from protovar_jax.evaluation.predictions import QUANTILES
from protovar_jax.evaluation.results import Backtest
from protovar_jax.model.kinds.ordinal import Ordinal


def score_table(
    results: Mapping[str, Backtest],
    subsamples: Mapping[str, tuple[Any, Any]],
    series: Sequence[str],
    benchmark: Backtest | None,
) -> pd.DataFrame:
    """Scores by model, subsample, series and horizon, and the CRPS against the benchmark's."""
    tables = {}
    for name, result in results.items():
        for subsample, span in subsamples.items():
            table = result.summary(
                *span, series=[each for each in series if each in result.outcomes]
            )
            if "rival" in result.settings:
                table = table.drop(columns=["coverage_68", "coverage_90"], errors="ignore")
            shared = [
                each
                for each in table["series"].unique()
                if benchmark and each in benchmark.outcomes
            ]
            if benchmark and benchmark is not result and shared:
                tests = {each: result.compare(benchmark, each, "crps", *span) for each in shared}
                joined = pd.concat(tests, names=["series"]).rename(
                    columns={"targets": "shared_targets"}
                )
                table = table.join(joined, on=["series", "horizon"])
            tables[name, subsample] = table
    return pd.concat(tables, names=["model", "subsample", None]).reset_index([0, 1])


def probability_table(results: Mapping[str, Backtest]) -> pd.DataFrame:
    """Every predicted probability, with its bands and its outcome."""
    tables = {}
    for name, result in results.items():
        for series in result.model.binary:
            columns = {each: result.prediction(series, each) for each in ("mean", *QUANTILES)}
            columns["outcome"] = result.outcome(series)
            table = pd.DataFrame({key: values.stack() for key, values in columns.items()})
            tables[name, series] = table.dropna(subset="mean")
        for series, levels in () if "rival" in result.settings else result.model.ordinal.items():
            link = Ordinal.build(series, levels or ())
            outcome = result.outcome(series).stack().dropna()
            for level, value in zip(link.levels, link.values, strict=True):
                chance = result.probability(series, level).stack().dropna()
                table = pd.DataFrame({"mean": chance, "outcome": 1.0 * (outcome == value)})
                tables[name, f"{series} at {level}"] = table
    return pd.concat(tables, names=["model", "series"]).reset_index() if tables else pd.DataFrame()


def origin_table(results: Mapping[str, Backtest]) -> pd.DataFrame:
    """Time, failures and convergence at every origin."""
    tables = {name: each.origins for name, each in results.items() if "draws" in each.settings}
    return pd.concat(tables, names=["model"]).reset_index()
