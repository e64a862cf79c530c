"""Our recession probabilities beside the New York Fed's, the SPF's and a probit's, on the same targets.

`python results/rivals.py FOLDER DATA`, where FOLDER holds the runs of ProToVAR-het, and DATA the
publishers' files with their folder rivals.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

import protovar_jax as pv
from protovar_jax.evaluation.scores import auc


def new_york_fed(files: Path) -> pd.DataFrame:
    chance = pv.read_table(files / "rivals" / "nyfed_allmonth.xls")["Rec_prob"] / 100
    return pd.DataFrame({"target": chance.index, "horizon": 12, "mean": chance})


def survey(files: Path) -> pd.DataFrame:
    """A survey knows its quarter's first month. Each of its five quarters is scored at its middle."""
    table = pv.read_table(files / "rivals" / "spf_Mean_RECESS_Level.xlsx") / 100
    chances = {3 * k + 1: table[f"RECESS{k + 1}"] for k in range(5)}
    return pd.DataFrame(chances).set_axis(table.index.asfreq("M", "start"))


def beside(ours: pv.Backtest, rival: pv.Backtest, horizons: list[int]) -> pd.DataFrame:
    outcomes, rows = rival.outcome("NBERREC"), {}
    tests = ours.compare(rival, "NBERREC", "brier")
    for horizon in horizons:
        outcome = outcomes[horizon].dropna()
        rows[horizon] = {"targets": len(outcome), "p_value": tests.loc[horizon, "p_value"]}
        for whose, result in {"our": ours, "their": rival}.items():
            chance = result.probability("NBERREC").loc[outcome.index, horizon]
            rows[horizon][f"{whose}_auc"] = auc(chance.to_numpy(), outcome.to_numpy())
            rows[horizon][f"{whose}_brier"] = ((chance - outcome) ** 2).mean()
    return pd.DataFrame.from_dict(rows, "index")


def main(folder: Path, files: Path) -> None:
    runs = {size: pv.load_backtest(folder / "ProToVAR-het" / size) for size in ("core", "large")}
    design = (runs["core"].model, pv.datasets.paper("core", files), runs["core"].origins.index)
    kinds: dict[str, tuple[dict[str, Any], list[int]]] = {
        "New York Fed": ({"published": {"NBERREC": new_york_fed(files)}}, [12]),
        "SPF": ({"published": {"NBERREC": survey(files)}}, [1, 4, 7, 10, 13]),
        "probit": ({"spread": "TS10G1"}, [12]),
    }
    tables = {}
    for name, (options, horizons) in kinds.items():
        rival = pv.rival(*design, calendar=pv.datasets.us_calendar(), **options)
        tables |= {(name, size): beside(ours, rival, horizons) for size, ours in runs.items()}
    table = pd.concat(tables, names=["rival", "set", "horizon"])
    table.to_csv(Path(__file__).with_name("rivals.csv"), float_format="%.4f")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
