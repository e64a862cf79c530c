"""Processor time and Monte Carlo error of the recession probabilities, today and at commit 63eb543.

`python results/against_release.py FOLDER DATA`, in a git checkout and on one core. FOLDER holds the
runs of ProToVAR-het by run.py, and DATA the publishers' files. It writes against_release.csv.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from operator import itemgetter
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import protovar_jax as pv

HERE, RELEASE = Path(__file__).resolve().parent, "63eb543"
EVERY = pd.period_range("1979-12", "2023-11", freq="M")
# The release's own run of the large set has these origins.
SHARED = EVERY[1::3]
_OPTIONS = {"calendar": pv.datasets.us_calendar(), "workers": 1, "progress": False}


def from_git(*arguments: str) -> io.BytesIO:
    done = subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, check=True)
    return io.BytesIO(done.stdout)


def time_release(size: str, files: str) -> None:
    """Runs on the release's package, which pads every origin to the last: so a few tell the cost."""
    data, origins = pv.datasets.paper(size, files), EVERY[::-88][::-1]
    bounds = dict.fromkeys(data.filter(["FEDFUNDS", "TB3MS", "TB6MS", "GS1"]), 0.25)
    design, taken = (pv.Model(6, ["NBERREC"], bounds), data, origins), []
    for draws in (20, 500):
        began = time.process_time()
        result = pv.backtest(*design, draws=draws, warmup=30, rewarm=30, **_OPTIONS)
        taken.append(time.process_time() - began)
    seconds = taken[1] / len(origins)
    host = seconds - result.origins["seconds"].mean()
    print(json.dumps({"seconds": seconds + taken[0] / len(EVERY), "host seconds": host}))


def release_times(size: str, files: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=from_git("archive", RELEASE, "protovar_jax")) as archive:
            archive.extractall(folder, filter="data")
        call = f"import against_release as a; a.time_release({size!r}, {str(files.resolve())!r})"
        variables = os.environ | {"PYTHONPATH": str(HERE)}
        command = [sys.executable, "-c", call]
        return json.loads(subprocess.check_output(command, cwd=folder, env=variables))


def second_seed(first: pv.Backtest, data: pd.DataFrame) -> tuple[pv.Backtest, dict[str, float]]:
    """With its times, for which the compiling is spread over the whole exercise."""
    from protovar_jax.evaluation import programs

    calls: dict[Any, list[float]] = {}

    def clocked(program: Any) -> Any:
        def call(*arguments: Any) -> Any:
            shapes = [getattr(leaf, "shape", None) for leaf in jax.tree.leaves(arguments)]
            began = time.process_time()
            outputs = jax.block_until_ready(program(*arguments))
            calls.setdefault((program.__name__, *shapes), []).append(time.process_time() - began)
            return outputs

        return call

    options = {name: first.settings[name] for name in ("draws", "thin", "warmup")} | _OPTIONS
    clocks = {name: clocked(getattr(programs, name)) for name in ("start", "advance", "summarise")}
    with mock.patch.multiple(programs, **clocks):
        began = time.process_time()
        result = pv.backtest(first.model, data, SHARED, seed=1, **options)
        taken = time.process_time() - began
    compiling, within = (sum(map(part, calls.values())) for part in (itemgetter(0), sum))
    seconds = (taken - compiling) / len(SHARED) + compiling / len(EVERY)
    return result, {"seconds": seconds, "host seconds": (taken - within) / len(SHARED)}


def compare(folder: Path, files: Path, size: str) -> pd.DataFrame:
    from resampling import interval

    name = f"ProToVAR-het/{size}"
    first = pv.load_backtest(folder / name)
    kept = folder / f"second-seed-{size}"
    if not kept.exists():
        second, times = second_seed(first, pv.datasets.paper(size, files))
        both = {RELEASE: release_times(size, files), "today": times}
        second.save(kept)
        (kept / "times.json").write_text(json.dumps(both))
    second, table = pv.load_backtest(kept), pd.read_json(kept / "times.json")
    old = pd.read_csv(
        from_git("show", f"{RELEASE}:results/probabilities.csv.gz"), compression="gzip"
    )
    old = old[old["model"] == name].pivot(index="origin", columns="horizon", values="mean")
    old = old.loc[SHARED.astype(str)].set_axis(SHARED)
    one, other = (each.probability("NBERREC").loc[SHARED] for each in (first, second))

    # The three runs are independent, so each product keeps one release's own error alone.
    squares = (old - one) * (old - other), (one - other) ** 2 / 2
    then, now = (each.mean(axis=1).to_numpy() for each in squares)
    table.loc["squared error"] = then.mean(), now.mean()
    table.loc["product"] = table.loc["seconds"] * table.loc["squared error"]
    table["ratio"] = table["today"] / table[RELEASE]
    ends = interval(lambda rows: now[rows].mean() / then[rows].mean(), len(SHARED), step=3)
    table.loc["squared error", ["q05", "q95"]] = ends
    table.loc["product", ["q05", "q95"]] = ends * table.loc["seconds", "ratio"]
    # A few origins decide that mean. In logarithms all count alike, and one means equal errors.
    apart = [((old - each) ** 2 / 2).mean(axis=1).to_numpy() for each in (one, other)]
    logs = np.log(now) - np.log(apart).mean(axis=0)
    ends = interval(lambda rows: logs[rows].mean(), len(SHARED), step=3)
    shares = np.exp([logs.mean(), *ends])
    table.loc["typical origin's squared error", ["ratio", "q05", "q95"]] = shares / (2 - shares)
    stated = first.prediction("NBERREC", "mean_error").loc[SHARED] ** 2
    table.loc["stated squared error", "today"] = stated.mean(axis=1).mean()
    print(table, flush=True)
    return table


if __name__ == "__main__":
    tables = {size: compare(*map(Path, sys.argv[1:]), size) for size in ("large", "core")}
    path = HERE / "against_release.csv"
    pd.concat(tables, names=["set", "figure"]).to_csv(path, float_format="%.3g")
