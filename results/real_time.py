"""The core set on FRED-MD as it stood at each origin, beside the late vintage on the same origins.

`python results/real_time.py FOLDER VINTAGES`, where FOLDER holds the run of ProToVAR-het on the core
set, and VINTAGES has USREC.csv and every fredmd_YYYY-MM.csv from 1999-08 to 2024-02.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from resampling import interval
from run import WITH_RECESSIONS

import protovar_jax as pv
from protovar_jax.evaluation.scores import auc

HORIZONS = [-6, -3, -1, 0, 1, 3, 6, 12]
ORIGINS = pd.period_range("1999-07", "2023-11", freq="M")


def scores(chance: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """The AUC and the Brier score by horizon."""
    areas = [auc(p[y >= 0], y[y >= 0]) for p, y in zip(chance.T, outcome.T, strict=True)]
    return np.stack([areas, np.nanmean((chance - outcome) ** 2, axis=0)])


def run(folder: Path, files: Path) -> pv.Backtest:
    then = {
        each: pv.datasets.paper("core", files, str(each), vintage=str(each + 1)) for each in ORIGINS
    }
    data, model = pv.datasets.paper("core", files), pv.Model(6, ["NBERREC"], {"FEDFUNDS": 0.25})
    options = WITH_RECESSIONS | {"calendar": pv.datasets.us_calendar(), "backcasts": 6}
    return pv.backtest(model, data, ORIGINS, 12, vintages=then, out=folder / "real_time", **options)


def main(folder: Path, files: Path) -> None:
    real, late = run(folder, files), pv.load_backtest(folder / "ProToVAR-het" / "core")
    print(real)
    outcome = real.outcome("NBERREC")[HORIZONS].to_numpy()
    pair = [each.probability("NBERREC").loc[ORIGINS, HORIZONS].to_numpy() for each in (real, late)]

    def change(rows: np.ndarray) -> np.ndarray:
        return scores(pair[0][rows], outcome[rows]) - scores(pair[1][rows], outcome[rows])

    columns = {"real_time": scores(pair[0], outcome), "late": scores(pair[1], outcome)}
    columns["change"] = change(np.arange(len(ORIGINS)))
    columns["q05"], columns["q95"] = interval(change, len(ORIGINS))
    index = pd.MultiIndex.from_product([["auc", "brier"], HORIZONS], names=["score", "horizon"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    table.to_csv(Path(__file__).with_name("real_time.csv"), float_format="%.4f")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
