"""Keep the tables of each finished pair in grid/: `python results/collect.py FOLDER DATA`.

A pair that has its tables is passed over, so the grid can be run and kept in parts.
"""

import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import protovar_jax as pv
from protovar_jax.evaluation.predictions import QUANTILES
from protovar_jax.evaluation.tables import score_table
from protovar_jax.running.stretches import COUNTED
from protovar_jax.spec.grid import Grid, read_grid

KEPT = Path(__file__).parent / "grid"
HORIZONS, DRAWN = [1, 3, 6, 12, 24], [-6, 0, 12]


def by_origin(name: str, result: pv.Backtest, scored: list[str]) -> pd.DataFrame:
    """Each recession probability, the bands of those that are drawn, and some CRPS."""
    others = [series for series in scored if series != "NBERREC" and series in result.outcomes]
    tables = {series: result.prediction(series, "crps")[HORIZONS] for series in others}
    if result.model.binary:
        tables["NBERREC"] = result.probability("NBERREC")
    if name.startswith("ProToVAR-het"):
        tables |= {each: result.prediction("NBERREC", each)[DRAWN] for each in QUANTILES}
    return pd.concat(tables, axis=1, names=["series"])


def effort(result: pv.Backtest, folder: Path) -> dict[str, Any]:
    origins = result.origins
    row = {option: result.settings[option] for option in ("draws", "thin", "warmup")}
    row |= {
        "fitted origins": int((origins["seconds"] > 0).sum()),
        "processor seconds": round(json.loads((folder / "seconds.json").read_text())),
        "failed steps": int(origins.filter(COUNTED).sum(axis=None)),
        "median least ESS": round(origins["prediction_ess"].median()),
    }
    for series in result.model.binary:
        row["stated error"] = (result.prediction(series, "mean_error") ** 2).stack().mean() ** 0.5
    return row


def keep_scores(name: str, result: pv.Backtest, grid: Grid, benchmark: pv.Backtest | None) -> None:
    scored = grid.scored if benchmark else ["NBERREC"]
    table = score_table({name: result}, grid.subsamples, scored, benchmark)
    table = table[(table["series"] == "NBERREC") | table["horizon"].isin(HORIZONS)]
    table.to_csv(KEPT / f"{name.replace('/', '_')}.scores.csv", index=False, float_format="%.4g")


def collect(folder: Path, files: Path) -> None:
    grid, path = read_grid(files / "paper.toml", {}), KEPT / "effort.csv"
    benchmark = pv.load_backtest(folder / str(grid.benchmark))
    if len(benchmark.failures):
        raise SystemExit(f"Finish {grid.benchmark} first: the ratios are to it.")
    KEPT.mkdir(exist_ok=True)
    rows = pd.read_csv(path, index_col=0).to_dict("index") if path.exists() else {}
    for name, _ in grid.cells:
        if name in rows or not (folder / name / "seconds.json").exists():
            continue
        if len((result := pv.load_backtest(folder / name)).failures):
            print(f"{name} is not finished.\n{result!r}")
            continue
        keep_scores(name, result, grid, benchmark)
        table = by_origin(name, result, grid.scored)
        table.to_csv(KEPT / f"{name.replace('/', '_')}.origins.csv.gz", float_format="%.4g")
        rows[name] = effort(result, folder / name)
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("pair").sort_index()
        table.to_csv(path, float_format="%.4g")
    if not (KEPT / "probit.scores.csv").exists():
        core = {
            key: grid.cells[0].arguments[key] for key in ("model", "data", "origins", "calendar")
        }
        keep_scores("probit", pv.rival(**core, spread=grid.spread), grid, None)


if __name__ == "__main__":
    collect(*map(Path, sys.argv[1:]))
