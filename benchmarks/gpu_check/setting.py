"""The devices, the data and the sizes with which the parts run."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import protovar_jax as pv
from benchmarks import measure, problems
from protovar_jax import runtime

Rows = Iterator[dict[str, Any]]
"""What a part yields. A row whose ``passed`` is false fails it."""


class Setting(NamedTuple):
    device: Any
    host: Any
    """A CPU that is treated as one."""
    quick: bool
    paper_length: bool
    work: Path
    """For checkpoints and compiled programs. It goes once all has passed."""

    def pick(self, whole: Any, quick: Any) -> Any:
        return quick if self.quick else whole


def prepare(options: argparse.Namespace, work: Path) -> Setting:
    """In a rehearsal, a second CPU device stands for the card."""
    host, other = runtime.find_devices("cpu")
    device = other if options.device == "cpu" else runtime.find_devices(options.device)[0]
    runtime.is_accelerator = lambda each: each == device
    return Setting(device, host, options.quick, options.paper_length, work)


def large_set() -> tuple[pv.Model, pd.DataFrame]:
    """The paper's 25 series if PROTOVAR_DATA names the publishers' files, or else the bundled 22."""
    if "PROTOVAR_DATA" in os.environ:
        return problems.paper("large")
    data = pv.datasets.us_macro("large", end="2023-12")
    return problems.model_for(data), data


def describe(setting: Setting) -> dict[str, Any]:
    rehearsal = setting.device.platform == "cpu"
    return measure.machine(runtime.usable_cores()) | {
        "device": "a CPU, in an accelerator's forms" if rehearsal else setting.device.device_kind,
        "series of the large set": large_set()[1].shape[1],
        "quick": setting.quick,
        "paper's length": setting.paper_length,
    }
