"""Finished origins, in a folder or in memory. docs/file-format.md describes the folder."""

import json
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from protovar_jax.alerts import DataWarning
from protovar_jax.dates.frequencies import timestamps
from protovar_jax.dates.stored import describe_rule, rebuild_index
from protovar_jax.evaluation.predictions import Finished
from protovar_jax.evaluation.progress import Progress, from_arrays, to_arrays
from protovar_jax.fitting import manifests
from protovar_jax.writing import making, replacing

FORMAT = "protovar-jax backtest"
FORMAT_VERSION = 2
MANIFEST = "backtest.json"
_OUTCOMES = "outcomes.npz"
_OPTIONAL = ("levels", "errors", "unbounded", "distribution")
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class Store:
    """In memory."""

    def __init__(self) -> None:
        self._finished: dict[int, Finished] = {}

    def read(self, row: int) -> Finished | None:
        return self._finished.get(row)

    def write(self, row: int, finished: Finished) -> None:
        self._finished[row] = finished

    def read_progress(self, row: int) -> Progress | None:
        """That of an origin at which an earlier call was stopped."""
        return None

    def write_progress(self, row: int, progress: Progress) -> None:
        """No later call could read it here."""

    def count(self, rows: Iterable[int]) -> int:
        """How many of those are finished."""
        return sum(self.read(row) is not None for row in rows)

    def settings(self) -> dict[str, Any] | None:
        """Those of the run that is kept here, if there is one."""
        return None

    def release(self, row: int) -> None:
        """No later origin will start from this one."""
        if row in self._finished:
            self._finished[row] = self._finished[row]._replace(state={})


class Folder(Store):
    """One file for each origin, whole or not at all. A damaged one counts as unfinished."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def settings(self) -> dict[str, Any] | None:
        path = self.folder / MANIFEST
        return manifests.read(path, FORMAT_VERSION) if path.is_file() else None

    def claim(self, settings: dict[str, Any], outcomes: pd.DataFrame) -> None:
        manifests.claim(self.folder / MANIFEST, FORMAT, FORMAT_VERSION, settings)
        rule = json.dumps(describe_rule(outcomes.index))
        arrays = {"outcomes": outcomes.to_numpy(), "index_rule": rule}
        if isinstance(outcomes.index, pd.DatetimeIndex):
            # A step says nothing of times of day that vary.
            arrays["time"] = timestamps(outcomes.index).to_numpy()
        self._save(_OUTCOMES, arrays)

    def write_all(
        self, settings: dict[str, Any], outcomes: pd.DataFrame, finished: Mapping[int, Finished]
    ) -> None:
        """Fill a folder that holds no backtest yet. A failure leaves nothing of this one in it."""
        if (self.folder / MANIFEST).exists():
            raise FileExistsError(f"{self.folder} holds a backtest. Name another folder.")
        files = [self.folder / name for name in (MANIFEST, _OUTCOMES, *map(_origin_file, finished))]
        new = [path for path in files if not path.exists()]
        with making(self.folder):
            try:
                self.claim(settings, outcomes)
                for row, origin in finished.items():
                    self.write(row, origin)
            except BaseException:
                for path in new:
                    path.unlink(missing_ok=True)
                raise

    def contents(self) -> tuple[dict[str, Any], pd.DataFrame]:
        """The settings and the outcomes."""
        if (settings := self.settings()) is None:
            raise FileNotFoundError(f"{self.folder} has no {MANIFEST}. Name a backtest's folder.")
        try:
            stored = self._load(_OUTCOMES)
            values, rule = stored["outcomes"], json.loads(str(stored.get("index_rule", "{}")))
        except _DAMAGE:
            raise ValueError(
                f"{self.folder / _OUTCOMES} is damaged. Run the backtest again."
            ) from None
        clock = pd.DatetimeIndex(stored["time"]) if "time" in stored else None
        index = rebuild_index(settings["index"], rule, len(values), clock)
        return settings, pd.DataFrame(values, index, settings["series"])

    def read(self, row: int) -> Finished | None:
        try:
            arrays = self._load(_origin_file(row))
            statistics, record = arrays.pop("statistics"), json.loads(arrays.pop("record").item())
        except _DAMAGE:
            return None
        optional = {name: arrays.pop(name, None) for name in _OPTIONAL}
        return Finished(statistics, record, arrays, **optional)

    def write(self, row: int, finished: Finished) -> None:
        arrays = {"statistics": finished.statistics, "record": json.dumps(finished.record)}
        arrays |= {name: x for name in _OPTIONAL if (x := getattr(finished, name)) is not None}
        self._save(_origin_file(row), arrays | finished.state)
        (self.folder / _progress_file(row)).unlink(missing_ok=True)

    def read_progress(self, row: int) -> Progress | None:
        try:
            return from_arrays(self._load(_progress_file(row)))
        except _DAMAGE:
            return None

    def write_progress(self, row: int, progress: Progress) -> None:
        try:
            self._save(_progress_file(row), to_arrays(progress))
        except OSError:
            warnings.warn(
                f"The progress of unfinished origins cannot be written to {self.folder}. The backtest "
                "goes on in memory. Make room before they end.",
                DataWarning,
                stacklevel=1,
            )

    def _load(self, name: str) -> dict[str, np.ndarray]:
        with (self.folder / name).open("rb") as file, np.load(file) as stored:
            return dict(stored)

    def _save(self, name: str, arrays: dict[str, Any]) -> None:
        with replacing(self.folder / name, overwrite=True) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)


def _origin_file(row: int) -> str:
    return f"origin_{row:06}.npz"


def _progress_file(row: int) -> str:
    return f"progress_{row:06}.npz"
