"""Choose a specification on targets before 2010, then score it once on later ones.

`python results/selection.py FOLDER DATA`, where FOLDER holds the runs of ProToVAR-het on the core and
the large set, and DATA the publishers' files.
"""

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from resampling import interval

import protovar_jax as pv
from protovar_jax.evaluation.scores import auc

HERE = Path(__file__).parent
HORIZONS = [1, 3, 6, 12]
SETS = ("core", "large")
# Every third month. The last target of the early origins is 2009-12.
EARLY = pd.period_range("1979-12", "2008-12", freq="M")[::3]
LATE = pd.period_range("2009-03", "2023-09", freq="M")[::3]
_PERSISTENT = (
    *("FEDFUNDS", "TB3MS", "TB6MS", "GS1", "GS5", "GS10", "TS10G1", "BAA", "EBP"),
    *("CUMFNS", "UNRATE", "CES0600000007", "HOUST"),
)
_SCALED = pv.Prior(covariance_scale="data")
_GRADED = dataclasses.replace(_SCALED, shrinkage="minnesota-horseshoe")
_MINNESOTA = dataclasses.replace(_SCALED, shrinkage="minnesota", random_walk=_PERSISTENT)
_LEVEL = dataclasses.replace(_GRADED, lag_decay=0)
# Each has the volatility by series, unless it says otherwise.
CANDIDATES: dict[str, dict[str, Any]] = {
    "minnesota-horseshoe": {"prior": _GRADED},
    "minnesota": {"prior": _MINNESOTA},
    "horseshoe": {"prior": _SCALED},
    "no decay, 12 lags": {"prior": _LEVEL, "lags": 12},
    "minnesota-horseshoe, common outliers": {"prior": _GRADED, "volatility": "outliers"},
}
MEASURES = ["crps_ratio", "coverage", "auc_change", "brier_ratio", "auc", "brier"]


def run(folder: Path, files: Path, name: str, size: str, stage: str) -> pv.Backtest:
    paper, data = pv.load_backtest(folder / "ProToVAR-het" / size), pv.datasets.paper(size, files)
    own = {"volatility": "by-series"} | CANDIDATES[name]
    own["prior"] = own["prior"].renamed(lambda series: series if series in data else None)
    model = dataclasses.replace(paper.model, **own)
    options = {option: paper.settings[option] for option in ("draws", "thin", "warmup")}
    options |= {"calendar": pv.datasets.us_calendar(), "backcasts": 0}
    out = folder / "selection" / stage / size / name.replace(",", "").replace(" ", "_")
    origins = EARLY if stage == "early" else LATE
    return pv.backtest(model, data, origins, max(HORIZONS), out=out, **options)


def cases(result: pv.Backtest, origins: pd.Index, start: str | None = None) -> np.ndarray:
    """As (origin, horizon, number): the recession's chance and outcome, then for each other series
    its CRPS, and then whether its 68% band held, which is NaN for a censored one."""
    others = sorted(set(result.outcomes) - {"NBERREC"})
    outcomes = {name: result.outcome(name, start) for name in others}

    def inside(name: str) -> pd.DataFrame:
        low, high = result.prediction(name, "q16"), result.prediction(name, "q84")
        held = 1.0 * ((low <= outcomes[name]) & (outcomes[name] <= high))
        return held.where(outcomes[name].notna() & (name not in result.model.censored))

    tables = [result.probability("NBERREC"), result.outcome("NBERREC", start)]
    tables += [result.prediction(name, "crps").where(outcomes[name].notna()) for name in others]
    tables += [inside(name) for name in others]
    return np.stack([table.loc[origins, HORIZONS] for table in tables], axis=-1)


def recessions(cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The AUC and the Brier score by horizon."""
    chance, outcome = cases[..., 0], cases[..., 1]
    areas = [auc(p[y >= 0], y[y >= 0]) for p, y in zip(chance.T, outcome.T, strict=True)]
    return np.array(areas), np.nanmean((chance - outcome) ** 2, axis=0)


def gains(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Each of MEASURES, by horizon and on average."""
    (crps, held), (their_crps, _) = (np.split(each[..., 2:], 2, axis=-1) for each in (ours, theirs))
    ratio = (np.nanmean(crps, axis=0) / np.nanmean(their_crps, axis=0)).mean(axis=1)
    (area, brier), (their_area, their_brier) = recessions(ours), recessions(theirs)
    coverage = np.nanmean(held, axis=(0, 2))
    table = np.stack([ratio, coverage, area - their_area, brier / their_brier, area, brier])
    return np.c_[table, table.mean(axis=1)]


def loss(figures: pd.DataFrame) -> pd.Series:
    """The rule: the CRPS ratio, plus any fall of the AUC and any rise of the Brier ratio."""
    harm = (-figures["auc_change"]).clip(lower=0) + (figures["brier_ratio"] - 1).clip(lower=0)
    return figures["crps_ratio"] + harm


def finalists(folder: Path, files: Path) -> list[str]:
    """The two best on the core set go on to the large one. The lower mean loss wins, and is first."""
    tables, names = {}, list(CANDIDATES)
    for size in SETS:
        paper = cases(pv.load_backtest(folder / "ProToVAR-het" / size), EARLY)
        rows = {
            name: gains(cases(run(folder, files, name, size, "early"), EARLY), paper)[:, -1]
            for name in names
        }
        tables[size] = pd.DataFrame.from_dict(rows, "index", columns=MEASURES).assign(loss=loss)
        names = list(tables[size]["loss"].nsmallest(2).index)
    table = pd.concat(tables, names=["set", "candidate"])
    table.to_csv(HERE / "choice.csv", float_format="%.4f")
    return list(table["loss"].unstack().dropna(axis=1).mean().sort_values().index)


def by_targets(early: pv.Backtest, late: pv.Backtest) -> dict[str, np.ndarray]:
    whole = np.concatenate([cases(early, EARLY), cases(late, LATE)])
    later = cases(late, LATE, "2010-01")
    return {"before 2010": cases(early, EARLY), "from 2010": later, "whole": whole}


def scored(
    score: Callable[..., np.ndarray], measures: list[str], *every: np.ndarray
) -> pd.DataFrame:
    low, high = interval(lambda rows: score(*(each[rows] for each in every)), len(every[0]), step=3)
    columns = {"value": score(*every), "q05": low, "q95": high}
    labels = [measures, [*HORIZONS, "mean"][: low.shape[1]]]
    index = pd.MultiIndex.from_product(labels, names=["measure", "horizon"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def changes(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.subtract(recessions(ours), recessions(theirs))


def probit(model: pv.Model, files: Path) -> np.ndarray:
    data, calendar = pv.datasets.paper("large", files), pv.datasets.us_calendar()
    rival = pv.rival(model, data, EARLY, calendar=calendar, spread="TS10G1")
    return np.dstack([rival.probability("NBERREC")[HORIZONS], rival.outcome("NBERREC")[HORIZONS]])


def main(folder: Path, files: Path) -> None:
    names, every = finalists(folder, files), {}
    print("Chosen:", names[0])
    for size in SETS:
        paper = pv.load_backtest(folder / "ProToVAR-het" / size)
        early, late = (
            {n: run(folder, files, n, size, x) for n in names} for x in ("early", "late")
        )
        every[size] = {name: by_targets(early[name], late[name]) for name in names}
        every[size]["pool"] = by_targets(*(pv.pool(x, weights="equal") for x in (early, late)))
        every[size]["paper"] = by_targets(paper, paper)
    rival, tables, differences = probit(paper.model, files), {}, ["auc_change", "brier_change"]
    for size in SETS:
        for name, parts in every[size].items():
            for targets, ours in parts.items():
                theirs = every[size]["paper"][targets]
                tables[size, name, targets, "paper"] = scored(gains, MEASURES, ours, theirs)
            pair = parts["before 2010"], rival
            tables[size, name, "before 2010", "probit"] = scored(changes, differences, *pair)
    for name in every["large"]:
        pair = every["large"][name]["whole"], every["core"][name]["whole"]
        tables["large", name, "whole", "core"] = scored(changes, differences, *pair)
    table = pd.concat(tables, names=["set", "candidate", "targets", "against"])
    table.to_csv(HERE / "chosen.csv", float_format="%.4f")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
