"""The file that says which run a folder of partial results belongs to."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from protovar_jax.fitting.variants import differences
from protovar_jax.writing import replacing


class OtherRunError(ValueError):
    """The folder holds the work of another run."""


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint that takes all NaNs as one."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return summary.hexdigest()


def claim(path: Path, name: str, version: int, run: Mapping[str, Any]) -> None:
    """Write the manifest, or check that the one there is of this run, and renew its notes."""
    folder, run = path.parent, json.loads(json.dumps(run))
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. Name a folder.")
    if path.exists():
        stored = read(path, version)
        if changed := differences(stored, run):
            raise OtherRunError(
                f"{folder} holds the work of a run that differs in: {', '.join(changed)}. Repeat "
                f"that run to finish it ({path.name} has its settings), or use another folder."
            )
        if stored.get("notes", {}) != (notes := run.get("notes", {})):
            manifest = json.loads(path.read_text(encoding="utf-8"))
            _write(path, manifest | {"run": stored | {"notes": notes}})
        return
    if any(folder.glob("*.npz")):
        raise OtherRunError(f"{folder} holds other work, and no {path.name}. Use another folder.")
    _write(path, {"format": name, "format_version": version, "run": run})


def _write(path: Path, manifest: dict[str, Any]) -> None:
    with replacing(path, overwrite=True) as draft:
        draft.write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def read(path: Path, newest: int) -> dict[str, Any]:
    """The run's settings."""
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version, run = int(manifest["format_version"]), dict(manifest["run"])
    except (ValueError, KeyError, TypeError):
        raise OtherRunError(f"{path} is damaged. Use another folder.") from None
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads {newest}. Upgrade "
            "protovar-jax to open it."
        )
    return run
