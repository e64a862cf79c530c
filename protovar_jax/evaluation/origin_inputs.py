"""An origin as a task for a device: its shape, its panel, and any warm start."""

import math
import threading
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.evaluation import outlooks
from protovar_jax.evaluation.outlooks import Layout, Outlook, Scoring
from protovar_jax.evaluation.progress import Progress
from protovar_jax.fitting import states
from protovar_jax.gibbs import Panel, Sweep, padding
from protovar_jax.model import links
from protovar_jax.model.model import Model, probit_series
from protovar_jax.running import stretches

# On a CPU, samples are padded to this length times a power of √2, if that length then serves
# enough sweeps to repay its compiling.
_SHORTEST, _WORTH_COMPILING = 37, 60_000
_SITES = "tuning.binary_equation.guide.sites."


class Job(NamedTuple):
    """What all origins of an exercise share."""

    model: Model
    sweep: Sweep
    schedule: stretches.Schedule
    rewarm: int
    """The warm-up after a warm start."""
    lengths: tuple[int, ...]
    """To which samples are padded, in rising order. An accelerator uses only the last."""
    horizons: range
    batch_size: int | None
    """None leaves it to the device that runs the batch."""
    layout: Layout
    precision: float | None = None
    rounds: int = 1
    """At most so many times ``schedule.draws``, to reach the precision."""
    stop: threading.Event | None = None
    """Tells the batches in this process to hand back their progress at once."""

    def schedule_of(self, warm: bool) -> stretches.Schedule:
        """That of an origin's first round."""
        return self.schedule._replace(warmup=self.rewarm) if warm else self.schedule


class Origin(NamedTuple):
    row: int
    table: pd.DataFrame
    exogenous: np.ndarray
    """Their future, as the origin sees it."""
    targets: np.ndarray
    """The outcomes. Only the CRPS reads them, after the draws are made."""
    earlier: tuple[pd.DataFrame, states.Leaves] | None
    """An earlier origin's table and last state, for a warm start."""
    progress: Progress | None = None

    @property
    def record(self) -> dict[str, Any]:
        """Of its run so far."""
        fresh = {"warm": bool(self.earlier), "sweeps": 0, "seconds": 0.0}
        return self.progress.record if self.progress else fresh


class Task(NamedTuple):
    origin: Origin
    shape: tuple[padding.Shape, int]
    """That of the panel, and the number of missing cells that are integrated out."""
    bounds_bind: bool
    panel: Panel
    outlook: Outlook
    scoring: Scoring
    width: int = 1
    """Of the batch in which it runs."""

    @property
    def row(self) -> int:
        return self.origin.row

    @property
    def record(self) -> dict[str, Any]:
        return self.origin.record

    @property
    def kind(self) -> Hashable:
        """Tasks of one kind can go in lockstep."""
        return self.shape, self.record["warm"]


def tasks_for(job: Job, origins: Sequence[Origin], accelerator: bool) -> list[Task]:
    """An accelerator gets one shape for all of them.

    A CPU pays for every padding cell, so there an origin gets about its own length, and no room for
    cells at a bound until it has one. Later data then cannot even choose its random numbers.
    """
    model, censored, columns = job.model, list(job.layout.censored), origins[0].table.columns
    discrete = [columns.get_loc(name) for name in (*probit_series(model), *model.count)]
    given: list[dict[str, Any]] = [links.panel_arguments(model, each.table) for each in origins]
    latents = [each["lower"] < each["upper"] for each in given]
    frees = [np.isinf(each["lower"]) & np.isinf(each["upper"]) for each in given]
    rooms = [outlooks.free_room(free, job.layout) for free in frees]
    shared = padding.shape_for_all(latents, job.lengths[-1], model.lags, discrete), max(rooms)
    tasks = []
    for origin, arguments, latent, free, room in zip(
        origins, given, latents, frees, rooms, strict=True
    ):
        table, binding = origin.table, bool((latent & ~free)[:, censored].any())
        if accelerator:
            shape, room = shared
        else:
            periods = min(x for x in job.lengths if x >= len(table))
            shape = padding.shape_for(latent, periods, model.lags, discrete, censored * binding)
        shape = shape._replace(bounded=bool(model.count or model.ordinal))
        panel = padding.padded_panel(**arguments, shape=shape, first=origin.row + 1 - len(table))
        outlook = outlooks.outlook_of(model, table, origin.exogenous, panel, room, job.layout.past)
        scoring = outlooks.scoring_of(model, table, job.horizons, origin.targets)
        tasks.append(Task(origin, (shape, room), binding, panel, outlook, scoring))
    return tasks


def padded_lengths(samples: Sequence[int], sweeps: int) -> tuple[int, ...]:
    """For origins with samples of those lengths, and so many sweeps each. No value has a say."""
    lengths = [0]
    for step in range(math.ceil(2 * math.log2(max(samples) / _SHORTEST))):
        length = math.ceil(_SHORTEST * 2 ** (step / 2))
        served = sum(lengths[-1] < sample <= length for sample in samples)
        if served * sweeps >= _WORTH_COMPILING and length < max(samples):
            lengths.append(length)
    return (*lengths[1:], max(samples))


def start_of(model: Model, task: Task, fresh: states.Leaves) -> tuple[states.Leaves, bool]:
    """Where a task goes on from, in the shape of a fresh start; and whether it has lost its tuning."""
    origin = task.origin
    if origin.progress:
        stored = _with_sites(origin.progress.state, fresh, 0)
        tuning = {name for name in fresh if name.startswith("tuning.")}
        return states.taken_up(fresh, stored)[0], not tuning <= set(
            states.usable_tuning(fresh, stored)
        )
    if not origin.earlier:
        return fresh, False
    earlier, end = origin.earlier
    leaves = states.carried(end, model, earlier, model, origin.table)
    end = _with_sites(end, fresh, earlier.index.get_loc(origin.table.index[0]))
    return states.started(fresh, leaves | states.usable_tuning(fresh, end)), False


def _with_sites(end: states.Leaves, fresh: states.Leaves, dropped: int) -> states.Leaves:
    """A rolling window moves every period to the left, and the padded length may have changed."""
    end = dict(end)
    for name in [name for name in end.keys() & fresh.keys() if name.startswith(_SITES)]:
        periods = fresh[name].shape[1]
        end[name] = np.pad(end[name][:, dropped:], ((0, 0), (0, periods)))[:, :periods]
    return end


def for_storing(model: Model, task: Task, end: states.Leaves) -> states.Leaves:
    """As ``states.for_storing``."""
    panel, periods = task.panel, len(task.origin.table)
    sizes = dict.fromkeys(states.by_row(model), periods - panel.lags)
    sizes["latent"] = int((np.asarray(panel.cell_period) < periods).sum())
    sizes["offset"] = periods * (0 if panel.tied_series is None else len(panel.tied_series))
    return states.for_storing(end, sizes)
