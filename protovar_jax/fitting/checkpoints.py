"""A folder from which an interrupted fit goes on. docs/file-format.md describes it."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from protovar_jax.alerts import DataWarning
from protovar_jax.fitting.manifests import claim, read
from protovar_jax.fitting.states import Leaves
from protovar_jax.locking import held
from protovar_jax.writing import replacing

FORMAT = "protovar-jax checkpoint"
FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


class Segment(NamedTuple):
    """What one chain did from one sweep to a later one."""

    first: int
    last: int
    draws: Leaves
    """Those kept in between, on the scale of the panel."""
    state: Leaves
    counts: np.ndarray
    """With ``seconds``, a total up to the last sweep."""
    seconds: float


class Checkpoint:
    """Segments are only ever added, each whole or not at all, so a kill can damage nothing."""

    def __init__(self, folder: Path, run: Mapping[str, Any]) -> None:
        """``run`` holds all that decides the draws."""
        self.folder = folder
        claim(folder / _MANIFEST, FORMAT, FORMAT_VERSION, run)
        # Of the run as the folder states it, since a later release may describe it otherwise.
        stated = json.dumps(stored_run(folder), sort_keys=True)
        self._run = hashlib.sha256(stated.encode()).hexdigest()

    def save(self, chain: int, segment: Segment) -> None:
        arrays: dict[str, Any] = {"counts": segment.counts, "seconds": segment.seconds}
        for group in ("draws", "state"):
            arrays |= {f"{group}.{name}": array for name, array in getattr(segment, group).items()}
        path = self.folder / f"chain{chain}_{segment.first:09}_{segment.last:09}.npz"
        with replacing(path, overwrite=True) as draft, draft.open("wb") as file:
            np.savez(file, run=self._run, **arrays)

    def load(self, chain: int, sweep: int, end: int) -> Iterator[Segment]:
        """The segments that follow on from ``sweep`` without a gap, as far as ``end``."""
        for path in sorted(self.folder.glob(f"chain{chain}_{'[0-9]' * 9}_{'[0-9]' * 9}.npz")):
            first, last = map(int, path.stem.split("_")[1:])
            if not first <= sweep < last <= end:
                continue
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    # An earlier release's segments name no run.
                    run = str(stored.get("run", self._run))
                    draws, state = (
                        {
                            key.partition(".")[2]: stored[key]
                            for key in stored
                            if key.startswith(group)
                        }
                        for group in ("draws.", "state.")
                    )
                    segment = Segment(
                        first, last, draws, state, stored["counts"], float(stored["seconds"])
                    )
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                warnings.warn(f"{path} is damaged, so its sweeps are run again.", DataWarning, 2)
                continue
            if run != self._run:
                warnings.warn(f"{path} belongs to another run, and is not used.", DataWarning, 2)
                continue
            sweep = last
            yield segment


def stored_run(folder: Path) -> dict[str, Any] | None:
    """The settings of the run that the folder holds, if any."""
    path = folder / _MANIFEST
    return read(path, FORMAT_VERSION) if path.exists() else None


def remove(folder: Path) -> None:
    """Delete a checkpoint, and nothing else that the folder holds."""
    with held(folder):
        for pattern in ("chain*_*_*.npz", ".chain*.part", f".{_MANIFEST}.*.part", _MANIFEST):
            for path in folder.glob(pattern):
                path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
