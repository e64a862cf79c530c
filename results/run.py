"""Run pairs of the paper's grid with short chains, and keep the processor time of each.

`python results/run.py FOLDER DATA [MODEL/SET ...]`, where DATA holds paper.toml and its three files.
It uses one core, and goes on after a stop. Processes that share FOLDER must be given different sets,
or different volatilities.
"""

import json
import sys
import time
from pathlib import Path

import protovar_jax as pv
from protovar_jax.spec.grid import read_grid

# Without a recession latent the predictions mix so much faster that fewer sweeps will do.
WITH_RECESSIONS = {"draws": 100, "thin": 5, "warmup": 300}
WITHOUT = {"draws": 100, "thin": 2, "warmup": 200, "rewarm": 10, "run_length": 66}


def main(folder: Path, files: Path, patterns: list[str]) -> None:
    grid = read_grid(files / "paper.toml", {})
    for cell in grid.matching(patterns):
        out, twins = folder / cell.name, [folder / twin.name for twin in grid.twins_of(cell)]
        options = cell.arguments | (WITH_RECESSIONS if cell.arguments["model"].binary else WITHOUT)
        began = time.process_time()
        try:
            pv.backtest(**options, out=out, twin=next(iter(twins), None), workers=1, progress=False)
        finally:
            if out.is_dir():
                kept, taken = out / "seconds.json", time.process_time() - began
                earlier = json.loads(kept.read_text()) if kept.exists() else 0
                kept.write_text(json.dumps(earlier + taken))
        print(f"{cell.name}: {taken:.0f} s", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
