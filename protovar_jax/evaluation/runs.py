"""Walk runs of origins on any executor, each origin starting from the one before it."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, NamedTuple

from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.origin_inputs import Job, Origin, Task
from protovar_jax.evaluation.origins import Design
from protovar_jax.evaluation.predictions import Finished
from protovar_jax.evaluation.stores import Store
from protovar_jax.model.table_checks import check_contents
from protovar_jax.runtime import first_done

Submit = Callable[[Sequence[Any], int], "Future[list[Finished | Task]]"]
# After Ctrl-C, the batches under way get so long to hand back their progress.
_GRACE_SECONDS = 10


class _Batch(NamedTuple):
    slot: int
    runs: list[Iterator[Origin]]
    """They go on when all of the batch's origins have ended."""
    origins: Sequence[Origin | Task]


def walk(
    design: Design,
    job: Job,
    store: Store,
    run_length: int,
    batch_size: int,
    slots: int,
    submit: Submit,
    report: Callable[[float], None],
) -> dict[int, str]:
    """Finish every origin, with at most ``slots`` batches under way. Returns the passing failures.

    The runs depend on ``run_length`` alone, so workers, batches and interruptions change no start.
    """
    rows, lost = design.rows, {}
    waiting = (
        _unfinished(design, store, rows[first : first + run_length], report)
        for first in range(0, len(rows), run_length)
    )
    pending: dict[Future[list[Finished | Task]], _Batch] = {}

    def launch(slot: int, runs: list[Iterator[Origin]]) -> None:
        steps = ((run, next(run, None)) for run in itertools.chain(runs, waiting))
        if batch := list(
            itertools.islice(((run, step) for run, step in steps if step), batch_size)
        ):
            runs, origins = map(list, zip(*batch, strict=True))
            pending[submit(origins, slot)] = _Batch(slot, runs, origins)

    def take(future: Future[list[Finished | Task]]) -> None:
        batch, results = pending[future], []
        if isinstance(
            error := future.exception(), BrokenExecutor | CancelledError | KeyboardInterrupt
        ):
            raise error
        if error:
            lost.update({each.row: f"{type(error).__name__}: {error}" for each in batch.origins})
        else:
            results = future.result()
        # The device goes on while the disk takes what it has done.
        if tasks := [each for each in results if isinstance(each, Task)]:
            pending[submit(tasks, batch.slot)] = batch._replace(origins=tasks)
        _keep(store, batch.origins, results)
        del pending[future]
        report(_left(job, batch.origins) - _left(job, tasks))
        if not tasks:
            launch(batch.slot, batch.runs)

    try:
        for slot in range(slots):
            launch(slot, [])
        while pending:
            take(first_done(pending))
    except KeyboardInterrupt:
        if job.stop is not None:
            job.stop.set()
            deadline = time.monotonic() + _GRACE_SECONDS
            for future, batch in pending.items():
                with contextlib.suppress(Exception):
                    _keep(store, batch.origins, future.result(deadline - time.monotonic()))
        raise
    finally:
        for future in pending:
            future.cancel()
    return lost


def _keep(store: Store, sent: Sequence[Origin | Task], results: list[Finished | Task]) -> None:
    for before, after in zip(sent, results, strict=False):
        if isinstance(after, Finished):
            store.write(before.row, after)
        elif after.origin.progress and after.record["sweeps"] > before.record["sweeps"]:
            store.write_progress(after.row, after.origin.progress)


def _left(job: Job, origins: Sequence[Origin | Task]) -> float:
    """For the progress bar: how many origins' worth of sweeps these have yet to run."""
    records = [each.record for each in origins if isinstance(each, Task)]
    done = (each["sweeps"] / job.schedule_of(each["warm"]).sweeps for each in records)
    return len(origins) - sum(min(share, 0.99) for share in done)


def _unfinished(
    design: Design, store: Store, run: list[int], report: Callable[[float], None]
) -> Iterator[Origin]:
    """The unfinished origins of a run. Ask for the next only when the last one has been stored."""
    for earlier, row in zip([None, *run], run, strict=False):
        if store.read(row):
            report(1)
            continue
        table = design.known(row)
        try:
            check_contents(design.model, table)
        except ValueError as error:
            store.write(
                row, predictions.failed(design.horizons, design.outcomes.shape[1], str(error))
            )
            report(1)
            continue
        start = None
        if earlier is not None and (done := store.read(earlier)) and done.state:
            before = design.known(earlier)
            start = (before, done.state) if table.index[0] in before.index else None
        progress = store.read_progress(row)
        yield Origin(row, table, design.exogenous(row), design.targets(row), start, progress)
        if earlier is not None:
            store.release(earlier)
    store.release(run[-1])
