"""Check and time the engine on a GPU, or rehearse that on a CPU. Each result is written at once."""

import argparse
import json
import os
import shutil
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

# What each part answers, in the order in which they run.
PARTS = {
    "fit": "A fit against stored CPU figures, and the compile cache",
    "origins": "A few origins against stored CPU figures",
    "exercise": "ProToVAR-het on the large set, on the device and on the cores",
    "joint": "The joint-distribution test",
    "crossing": "Checkpoints that cross between the device and the CPU",
    "sweep": "A sweep of the large set: by width, by step and by XLA's options",
    "chains": "A fit of many chains, with all moves",
}
_RESULTS, _PAGE, _WORK = "results.json", "README.md", "work"
_OUT_OF_TIME = 3


def main() -> None:
    options = _arguments()
    began, work = time.monotonic(), options.out.resolve() / _WORK
    work.mkdir(parents=True, exist_ok=True)
    os.environ.update(PROTOVAR_COMPILE_CACHE=str(work / "compiled"), JAX_NUM_CPU_DEVICES="2")
    if options.quick:
        # Half the compiling, for slower code.
        os.environ["XLA_FLAGS"] = (
            f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
        )
    warnings.simplefilter("ignore")

    from benchmarks.gpu_check import rightness, setting, speed

    try:
        given = setting.prepare(options, work)
        report = _Report(options.out, setting.describe(given))
    except ValueError as error:
        sys.exit(str(error))
    if options.minutes:
        alarm = threading.Timer(60 * options.minutes - (time.monotonic() - began), report.give_up)
        alarm.daemon = True
        alarm.start()
    chosen = options.parts or [name for name in PARTS if report.status(name) != "passed"]
    for name in chosen:
        report.run(name, (vars(rightness) | vars(speed))[name](given))
    if failed := [name for name in chosen if report.status(name) != "passed"]:
        sys.exit(f"These parts failed: {', '.join(failed)}. See {options.out / _PAGE}.")
    shutil.rmtree(work)
    print(f"Passed in {time.monotonic() - began:.0f} seconds. See {options.out / _PAGE}.")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all that have not passed")
    add("--out", type=Path, required=True, help="the folder for the results")
    add("--device", default="gpu", help="gpu, gpu:1, or cpu to rehearse in an accelerator's forms")
    add("--quick", action="store_true", help="small batches and short chains")
    add("--paper-length", action="store_true", help="run the exercise for 12,000 sweeps an origin")
    add("--minutes", type=float, help="stop then: by default after 7.8 on a card, and 0 for never")
    options = parser.parse_args()
    if strange := set(options.parts) - set(PARTS):
        parser.error(f"no part {', '.join(strange)}; choose from {', '.join(PARTS)}")
    if options.minutes is None and options.device != "cpu":
        options.minutes = 7.8
    return options


class _Report:
    """The results so far, as JSON and as a page. An earlier run's parts stay."""

    def __init__(self, folder: Path, setting: dict[str, Any]) -> None:
        self.folder, self._writing = folder, threading.Lock()
        self.results = {"setting": setting, "parts": {}}
        if (folder / _RESULTS).exists():
            self.results = json.loads((folder / _RESULTS).read_text(encoding="utf-8"))
        if changed := [key for key in setting if self.results["setting"].get(key) != setting[key]]:
            raise ValueError(
                f"{folder} has results that differ in: {', '.join(changed)}. Choose another --out."
            )

    def status(self, name: str) -> str:
        return self.results["parts"].get(name, {}).get("status", "not run")

    def run(self, name: str, rows: Any) -> None:
        """A part that fails does not keep the next from running."""
        print(f"== {name}", flush=True)
        part = self.results["parts"][name] = {"status": "unfinished", "rows": []}
        began = time.monotonic()
        self._write()
        try:
            for row in rows:
                print(row, flush=True)
                part["rows"].append(row)
                self._write()
            passed = all(row.get("passed", True) for row in part["rows"])
        except Exception:
            traceback.print_exc()
            passed, part["error"] = False, traceback.format_exc()
        part |= {"status": "passed" if passed else "failed", "seconds": time.monotonic() - began}
        self._write()

    def give_up(self) -> None:
        """End the process, since nothing else can interrupt a compiler."""
        with self._writing:
            print("The time is up. The same command goes on from here.", flush=True)
            os._exit(_OUT_OF_TIME)

    def _write(self) -> None:
        from benchmarks.publish import table
        from protovar_jax.writing import replacing

        lines = ["# The engine on one device", "", *table([self.results["setting"]])]
        for name, part in self.results["parts"].items():
            took = f" in {part['seconds']:.0f} seconds" if "seconds" in part else ""
            lines += ["", f"## {PARTS[name]}", "", f"`{name}`: {part['status']}{took}."]
            for columns in dict.fromkeys(map(tuple, part["rows"])):
                lines += ["", *table([row for row in part["rows"] if tuple(row) == columns])]
            lines += ["", "```", part["error"], "```"] if "error" in part else []
        texts = {_RESULTS: json.dumps(self.results, indent=1), _PAGE: "\n".join(lines)}
        with self._writing:
            for name, text in texts.items():
                with replacing(self.folder / name, overwrite=True) as draft:
                    draft.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
