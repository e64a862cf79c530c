"""A batch of origins under ``vmap``. This is all that a worker runs, and it touches no file.

A call takes the batch on by one leg, of under a minute. It hands back each origin's result or its
progress, so a kill or a lack of memory loses one leg at most. No draw leaves the device.
"""

import math
import re
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from protovar_jax import runtime
from protovar_jax.evaluation import origin_inputs, planning, programs, rounds, tallies
from protovar_jax.evaluation.origin_inputs import Job, Origin, Task, start_of
from protovar_jax.evaluation.predictions import Finished
from protovar_jax.evaluation.progress import Progress
from protovar_jax.evaluation.tallies import Tally
from protovar_jax.running import stretches
from protovar_jax.running.programs import Program, program_for
from protovar_jax.running.runner import Runner, members, placed, stacked

_LEG_SECONDS = 40


def run_batch(
    job: Job, origins: Sequence[Origin] | Sequence[Task], device: Any = None
) -> list[Finished | Task]:
    """Run one leg of the first origins that can go in lockstep. Send the tasks again to go on."""
    device = runtime.find_devices(device)[0]
    tasks = [each for each in origins if isinstance(each, Task)] or _planned(job, origins, device)
    first = tasks[0]
    alike = [task for task in tasks if task.kind == first.kind]
    group = alike[: first.width]
    try:
        with runtime.double_precision():
            changed = _run_group(job, group, first.width, device)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if first.width == 1 or not _lacks_memory(error):
            raise
        changed = {task.row: task._replace(width=math.ceil(first.width / 2)) for task in alike}
    return [changed.get(task.row, task) for task in tasks]


def run_batch_alone(
    job: Job, origins: Sequence[Origin] | Sequence[Task], device: Any = None
) -> list[Finished | Task]:
    """The same in a worker's process, where nobody has limited the threads of BLAS."""
    with threadpool_limits(1):
        return run_batch(job, origins, device)


def programs_for(job: Job, tasks: Sequence[Task], device: Any) -> tuple[Runner, Program, Program]:
    """A batch's runner, and the programs that begin its tally and add to it."""
    inputs = [(task.panel, programs.Predictor(job.layout, task.outlook)) for task in tasks]
    runner = Runner(job.sweep, inputs, job.schedule.seed, device, len(tasks), programs.STRETCH)
    given, predicted = (job.layout, stacked([x.scoring for x in tasks])), runner.program.results[1]
    empty = program_for(programs.empty_tally, (*given, predicted, np.int64(0)), device, quick=True)
    groups = np.arange(programs.STRETCH)
    return (
        runner,
        empty,
        program_for(programs.tally, (*given, empty.results, predicted, groups), device),
    )


def _planned(job: Job, origins: Sequence[Any], device: Any) -> list[Task]:
    """Each with the width of its batch: as many as fit on the device, in equal parts."""
    tasks, widths = origin_inputs.tasks_for(job, origins, runtime.is_accelerator(device)), {}
    kinds = [task.kind for task in tasks]
    for task in {task.kind: task for task in tasks}.values():
        count = kinds.count(task.kind)
        parts = math.ceil(count / planning.origins_that_fit(job, task.shape[0], device))
        widths[task.kind] = job.batch_size or math.ceil(count / parts)
    return [task._replace(width=widths[task.kind]) for task in tasks]


def _lacks_memory(error: Exception) -> bool:
    said = re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE)
    return isinstance(error, MemoryError) or bool(said)


def _run_group(job: Job, group: list[Task], width: int, device: Any) -> dict[int, Finished | Task]:
    # After a kill some origins may have been stored a leg later than others. The last catch up.
    sweep, *ahead = sorted({task.record["sweeps"] for task in group})
    group = [task for task in group if task.record["sweeps"] == sweep]
    # Copies of the last origin fill the batch, so that one program serves all.
    leg = _Leg(job, group + group[-1:] * (width - len(group)), device)
    began = time.perf_counter()
    for edges in stretches.stretches(leg.schedule, sweep, programs.STRETCH):
        leg.advance(np.minimum(edges, ahead[0]) if ahead else edges)
        stopped = job.stop is not None and job.stop.is_set()
        if stopped or leg.sweep in ahead or time.perf_counter() - began > _LEG_SECONDS:
            break
    results = leg.results(group, (time.perf_counter() - began) / len(group))
    return {task.row: result for task, result in zip(group, results, strict=True)}


class _Leg:
    """Tasks that stand at one sweep, on their device, until the end of their round at most."""

    def __init__(self, job: Job, tasks: Sequence[Task], device: Any) -> None:
        self.job, self.sweep = job, tasks[0].record["sweeps"]
        schedule = job.schedule_of(tasks[0].record["warm"])
        self.schedule = schedule._replace(
            draws=(schedule.drawn(self.sweep) // schedule.draws + 1) * schedule.draws
        )
        self.counts = np.zeros((len(tasks), len(stretches.COUNTED)), np.int64)
        runner, self._empty, self._add = programs_for(job, tasks, device)
        self._scoring = job.layout, placed(stacked([task.scoring for task in tasks]), device)
        rows = [task.row for task in tasks]
        each = [start_of(job.model, *x) for x in zip(tasks, runner.starts(rows), strict=True)]
        self.batch = runner.batch(rows, [start for start, _ in each])
        if any(untuned for _, untuned in each):
            self.batch.retune()
        kept = [task.origin.progress.tally for task in tasks if task.origin.progress]
        self.tally: Tally | None = placed(Tally(**stacked(kept)), device) if any(kept) else None

    def advance(self, edges: np.ndarray) -> None:
        """Run those sweeps, and add any draws to the tally."""
        predicted, counted = self.batch.advance(edges, self.schedule.warmup)
        first, last = (self.schedule.drawn(int(sweep)) for sweep in edges[[0, -1]])
        if last > first:
            so_far = self.tally or self._empty(*self._scoring, predicted, np.int64(last - first))
            draws, places = self.job.schedule.draws, np.arange(programs.STRETCH)
            groups = tallies.group_of(first % draws + places, draws)
            groups = np.where(places < last - first, groups, -1)
            self.tally = self._add(*self._scoring, so_far, predicted, groups)
        self.counts += counted
        self.sweep = int(edges[-1])

    def results(self, tasks: Sequence[Task], seconds: float) -> list[Finished | Task]:
        """Of the first tasks. The leg took so many seconds for each."""
        ends = self.batch.states()
        tally = [{} for _ in tasks] if self.tally is None else members(self.tally._asdict())
        results: list[Finished | Task] = list(tasks)

        def take_on(i: int) -> None:
            origin, record = tasks[i].origin, dict(tasks[i].record)
            record |= {"sweeps": self.sweep, "seconds": record["seconds"] + seconds}
            for name, count in zip(stretches.COUNTED[1:], self.counts[i, 1:].tolist(), strict=True):
                record[name] = record.get(name, 0) + count
            state = origin_inputs.for_storing(self.job.model, tasks[i], ends[i])
            earlier = origin.progress.rounds if origin.progress else {}
            progress = Progress(record, state, tally[i], earlier)
            ended = self.sweep == self.schedule.sweeps
            now = rounds.ended(self.job, tasks[i], progress) if ended else progress
            if isinstance(now, Progress):
                results[i] = tasks[i]._replace(origin=origin._replace(progress=now))
            else:
                results[i] = now

        runtime.in_threads(take_on, range(len(tasks)))
        return results
