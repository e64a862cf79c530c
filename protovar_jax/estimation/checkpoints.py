"""A folder from which an interrupted fit goes on. docs/file-format.md describes it."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from protovar_jax.estimation.alerts import DataWarning
from protovar_jax.estimation.states import Leaves
from protovar_jax.estimation.storage import replacing

FORMAT = "protovar-jax checkpoint"
FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


class OtherRunError(ValueError):
    """The folder holds the checkpoint of another run."""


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


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint that takes all NaNs as one."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return summary.hexdigest()


class Checkpoint:
    """Segments are only ever added, each whole or not at all, so a kill can damage nothing."""

    def __init__(self, folder: Path, run: Mapping[str, Any]) -> None:
        """``run`` holds all that decides the draws."""
        self.folder, path = folder, folder / _MANIFEST
        run = json.loads(json.dumps(run))
        if folder.is_file():
            raise FileExistsError(f"checkpoint: {folder} is a file. Name a folder.")
        if not path.exists():
            if any(folder.glob("chain*.npz")):
                raise OtherRunError(f"{folder} has lost its {_MANIFEST}. Use another folder.")
            with replacing(path, overwrite=True) as draft:
                manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "run": run}
                draft.write_text(json.dumps(manifest, indent=1), encoding="utf-8")
            return
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            version, stored = int(manifest["format_version"]), dict(manifest["run"])
        except (ValueError, KeyError, TypeError):
            raise OtherRunError(f"{path} is damaged. Use another folder.") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. "
                "Upgrade protovar-jax to go on from it."
            )
        if changed := [key for key in stored if stored[key] != run.get(key)]:
            raise OtherRunError(
                f"{folder} holds the checkpoint of a run that differs in: {', '.join(changed)}. "
                f"Repeat that run to finish it ({_MANIFEST} has its settings), or use another folder."
            )

    def save(self, chain: int, segment: Segment) -> None:
        arrays: dict[str, Any] = {"counts": segment.counts, "seconds": segment.seconds}
        for group in ("draws", "state"):
            arrays |= {f"{group}.{name}": array for name, array in getattr(segment, group).items()}
        path = self.folder / f"chain{chain}_{segment.first:09}_{segment.last:09}.npz"
        with replacing(path, overwrite=True) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def load(self, chain: int, sweep: int) -> Iterator[Segment]:
        """The segments that follow on from ``sweep`` without a gap."""
        for path in sorted(self.folder.glob(f"chain{chain}_{'[0-9]' * 9}_{'[0-9]' * 9}.npz")):
            first, last = map(int, path.stem.split("_")[1:])
            if not first <= sweep < last:
                continue
            try:
                with path.open("rb") as file, np.load(file) as stored:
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
            sweep = last
            yield segment


def remove(folder: Path) -> None:
    """Delete a checkpoint, and nothing else that the folder holds."""
    for pattern in ("chain*_*_*.npz", ".chain*.part", _MANIFEST):
        for path in folder.glob(pattern):
            path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
