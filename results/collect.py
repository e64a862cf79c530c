"""Keep the tables of a run of docs/paper.toml here: `python results/collect.py FOLDER`."""

import json
import sys
from pathlib import Path

import pandas as pd

import protovar_jax as pv

HERE = Path(__file__).parent
# In each pair the first differs from the second in one respect alone.
CONTRASTS = {
    "larger set": ("ProToVAR-het/large", "ProToVAR-het/core"),
    "outliers": ("ProVAR-het/core", "ProVAR-hom/core"),
    "censoring": ("ProToVAR-het/core", "ProVAR-het/core"),
    "recession indicator": ("ProToVAR-het/large", "ToVAR-het/large"),
}


def collect(folder: Path) -> None:
    for name in ("scores.csv", "probabilities.csv.gz", "origins.csv.gz"):
        table = pd.read_csv(folder / name.removesuffix(".gz"))
        table.to_csv(HERE / name, index=False, float_format="%.5g")
    results = {
        path.parent.relative_to(folder).as_posix(): pv.load_backtest(path.parent)
        for path in sorted(folder.glob("*/*/backtest.json"))
    }
    lines = (f"{json.dumps(name)}: {json.dumps(each.settings)}" for name, each in results.items())
    (HERE / "settings.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    tests = {
        (change, subsample, name): results[first].compare(results[second], name, start=start)
        for change, (first, second) in CONTRASTS.items()
        for subsample, start in {"all": None, "post-2000": "2000-01"}.items()
        for name in ("NBERREC", "FEDFUNDS")
        if name in results[second].outcomes
    }
    table = pd.concat(tests, names=["change", "subsample", "series"]).query("targets > 0")
    table.to_csv(HERE / "contrasts.csv", float_format="%.5g")


if __name__ == "__main__":
    collect(Path(sys.argv[1]))
