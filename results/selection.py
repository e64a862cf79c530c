"""Choose a model on targets before 2010, then score it once on later ones.

`python results/selection.py FOLDER DATA`, where FOLDER holds the run of ProToVAR-het on the core set
and DATA the publishers' files.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import protovar_jax as pv
from protovar_jax.evaluation.scores import auc

HERE = Path(__file__).parent
HORIZONS = [1, 3, 6, 12]
SCALED = pv.Prior(covariance_scale="data", random_walk=["FEDFUNDS", "TS10G1"])
CANDIDATES: dict[str, dict[str, Any]] = {
    "outliers": {"prior": SCALED},
    "student-t": {"prior": SCALED, "volatility": "student-t"},
    "stochastic": {"prior": SCALED, "volatility": "stochastic"},
    "stochastic-outliers": {"prior": SCALED, "volatility": "stochastic-outliers"},
    "minnesota-stochastic-outliers": {
        "prior": dataclasses.replace(SCALED, shrinkage="minnesota"),
        "volatility": "stochastic-outliers",
    },
}
_BLOCK, _RESAMPLES = 24, 2000


def cases(result: pv.Backtest, origins: pd.Index, span: tuple[Any, Any]) -> np.ndarray:
    """The funds rate's CRPS, the recession probability and its outcome, each (origin, horizon)."""
    scored = result.outcome("FEDFUNDS", *span).notna()
    tables = (
        result.prediction("FEDFUNDS", "crps").where(scored),
        result.probability("NBERREC"),
        result.outcome("NBERREC", *span),
    )
    return np.stack([table.loc[origins, HORIZONS] for table in tables])


def scores(cases: np.ndarray) -> np.ndarray:
    """The CRPS, the AUC and the Brier score, by horizon."""
    crps, chance, outcome = cases
    areas = [auc(p[y >= 0], y[y >= 0]) for p, y in zip(chance.T, outcome.T, strict=True)]
    return np.stack([np.nanmean(crps, 0), areas, np.nanmean((chance - outcome) ** 2, 0)])


def gains(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The ratio of the CRPS, the change in AUC and the Brier ratio, by horizon and on average."""
    ours, theirs = scores(ours), scores(theirs)
    table = np.stack([ours[0] / theirs[0], ours[1] - theirs[1], ours[2] / theirs[2]])
    return np.c_[table, table.mean(axis=1)]


def main(folder: Path, files: Path) -> None:
    paper = pv.load_backtest(folder / "ProToVAR-het" / "core")
    data, measures = pv.datasets.paper("core", files), ["crps_ratio", "auc_change", "brier_ratio"]

    def run(name: str, stage: str, table: pd.DataFrame, origins: pd.Index) -> pv.Backtest:
        model = dataclasses.replace(paper.model, **CANDIDATES[name])
        options = {"calendar": pv.datasets.us_calendar(), "draws": 500, "warmup": 300}
        out = folder / "selection" / stage / name
        result = pv.backtest(model, table, origins, 12, backcasts=0, out=out, **options)
        print(name, result, sep="\n", flush=True)
        return result

    # The choice sees no value after 2009. It starts after the funds rate's swings of 1980 to 1984.
    early, origins = (None, "2009-12"), pd.period_range("1985-01", "2009-11", freq="M")[::3]
    rows = {}
    for name in CANDIDATES:
        result = run(name, "choice", data[:"2009-12"], origins)
        rows[name] = gains(cases(result, origins, early), cases(paper, origins, early))[:, -1]
    choice = pd.DataFrame.from_dict(rows, "index", columns=measures).rename_axis("candidate")
    harmless = choice.query("auc_change >= 0 and brier_ratio <= 1")
    chosen = (choice if harmless.empty else harmless)["crps_ratio"].idxmin()
    choice.assign(chosen=choice.index == chosen).to_csv(HERE / "choice.csv", float_format="%.4f")

    late, origins = ("2010-01", None), pd.period_range("2009-01", "2023-11", freq="M")
    result = run(chosen, "score", data, origins)
    pair = np.stack([cases(each, origins, late) for each in (result, paper)])
    starts = np.random.default_rng(0).integers(
        len(origins), size=(_RESAMPLES, len(origins) // _BLOCK + 1)
    )
    samples = (starts[..., None] + np.arange(_BLOCK)).reshape(_RESAMPLES, -1) % len(origins)
    resampled = [gains(*pair[:, :, sample[: len(origins)]]) for sample in samples]
    low, high = np.nanquantile(resampled, [0.05, 0.95], axis=0)
    ours, theirs = (np.c_[each, each.mean(axis=1)] for each in map(scores, pair))
    columns = {"chosen": ours, "paper": theirs, "gain": gains(*pair), "q05": low, "q95": high}
    index = pd.MultiIndex.from_product(
        [measures, [*HORIZONS, "mean"]], names=["measure", "horizon"]
    )
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    table.to_csv(HERE / "chosen.csv", float_format="%.4f")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
