"""``backtest``: a model fitted and scored at many origins."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from protovar_jax import runtime, truncated
from protovar_jax.alerts import DataWarning, NumericalWarning, whole_number
from protovar_jax.dates.frequencies import label
from protovar_jax.evaluation import batches, lanes, planning
from protovar_jax.evaluation.calendars import Calendar
from protovar_jax.evaluation.origins import Vintages, build_design
from protovar_jax.evaluation.results import Backtest
from protovar_jax.evaluation.stores import MANIFEST, Folder, Store
from protovar_jax.fitting import chains, variants
from protovar_jax.fitting.fitting import progress_bar
from protovar_jax.gibbs import Moves
from protovar_jax.model.kinds.censored import Bounds
from protovar_jax.model.model import Model

# An executor does not say how many workers it has, so this many batches are kept in its queue.
_QUEUED = 256


class _ClusterLostError(ConnectionError, CancelledError):
    """It is also what the executor raised, for callers who catch that."""


def backtest(
    model: Model,
    data: pd.DataFrame,
    origins: Any,
    horizon: int = 24,
    *,
    backcasts: int = 10,
    calendar: Calendar | None = None,
    vintages: Vintages | None = None,
    window: int | None = None,
    outcome_bounds: Mapping[str, Bounds] | None = None,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    seed: int = 0,
    warm_start: bool = True,
    rewarm: int | None = None,
    run_length: int = 24,
    latent_sampler: str | truncated.TruncatedSampler = "harmonic",
    covariance_step: Any = "conjugate",
    moves: bool | Moves = True,
    out: str | os.PathLike[str] | None = None,
    device: Any = None,
    batch_size: int | None = None,
    executor: Executor | str | None = None,
    workers: int | None = None,
    progress: bool = True,
    dry_run: bool = False,
) -> Any:
    """Fit one chain at each origin, on what was known there, and predict what was not.

    Args:
        data: the final figures. Predictions are scored against them.
        origins: dates of the data, or a range such as ``"1980-01:2023-12"``.
        horizon, backcasts: the horizons run from ``-backcasts`` to ``horizon``.
        calendar: when each series is published. By default all are known through the origin.
        vintages: real-time data: a table for each origin, or a function from an origin to one.
        window: the length of a rolling window. By default the window expands.
        outcome_bounds: hold the outcomes within these bounds, by default the model's own. Give
            models that you will compare the same; ``{}`` scores the values as recorded.
        draws, warmup, thin, seed, latent_sampler, covariance_step, moves: as for ``fit``.
        warm_start: start each origin of a run from the one before it. Otherwise all start cold.
        rewarm: the warm-up after a warm start, by default a tenth of ``warmup``.
        run_length: origins in a run. Runs go side by side, and each begins with a cold start.
        out: a folder in which each finished origin is kept. The same call goes on from there.
        device: as for ``fit``. Batches are spread over all the devices given.
        batch_size: origins under one ``vmap``. By default it follows from the device's memory.
        executor: any ``concurrent.futures`` executor, or the address of a Dask scheduler.
        workers: batches under way at once. By default the cores or devices, or 256 on an executor.
        dry_run: run nothing, and return an estimate of the time and memory.

    Returns:
        A ``Backtest``. An origin that fails is reported there and in a warning; the rest stand.
    """
    design = build_design(
        model, data, origins, horizon, backcasts, calendar, window, vintages, outcome_bounds
    )
    schedule = chains.Schedule(
        draws=whole_number("draws", draws, 1),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin, 1),
        chains=1,
        seed=whole_number("seed", seed, 0),
    )
    rewarm = whole_number("rewarm", warmup // 10 if rewarm is None else rewarm, 0)
    run_length = whole_number("run_length", run_length, 1) if warm_start else 1
    runs = math.ceil(len(design.rows) / run_length)
    if not isinstance(executor, Executor | str | None):
        raise TypeError("executor must be a concurrent.futures executor, or a scheduler's address.")
    # Workers may have a device that this machine lacks.
    remote = executor is not None and isinstance(device, str)
    devices = runtime.find_devices(None if remote else device)
    platform = device.partition(":")[0] if remote else devices[0].platform
    sweep = variants.build_sweep(
        design.model, design.data, latent_sampler, covariance_step, moves, platform
    )
    if batch_size is None:
        batch_size = planning.choose_batch_size(design, draws, runs, devices)
    batch_size = min(whole_number("batch_size", batch_size, 1), runs)
    local = chains.count_workers(devices, math.ceil(runs / batch_size))
    if platform == "cpu" and batch_size > 1:
        # Batched factorisations share XLA's threads, and two of them can wait for each other.
        local = 1
    slots = (
        whole_number("workers", workers, 1)
        if workers is not None
        else _QUEUED
        if executor
        else local
    )
    job = batches.Job(
        design.model, sweep, schedule, rewarm, design.periods, design.horizons, batch_size
    )

    settings = design.describe() | schedule._asdict() | variants.describe(sweep)
    settings |= {"rewarm": rewarm, "run_length": run_length}
    store = Store() if out is None else Folder(Path(out))
    if dry_run:
        if isinstance(store, Folder) and (store.folder / MANIFEST).exists():
            store.claim(settings, design.outcomes)
        done = sum(store.read(row) is not None for row in design.rows)
        return planning.estimate(design, job, run_length, workers or local, done)
    if executor is None:
        needed = 1e9 * planning.estimate(design, job, run_length, slots, 0).gigabytes
        runtime.require_memory(
            needed, "This backtest", "Use fewer workers or draws, or a smaller batch_size."
        )
    if isinstance(store, Folder):
        store.claim(settings, design.outcomes)

    try:
        with (
            _submitter(job, executor, device, devices, slots) as submit,
            progress_bar(progress, len(design.rows), "Origins") as report,
        ):
            lost = lanes.walk(design, store, run_length, batch_size, slots, submit, report)
    except CancelledError as error:
        done = sum(store.read(row) is not None for row in design.rows)
        raise _ClusterLostError(
            f"The work was cancelled after {done} of {len(design.rows)} origins, as happens when "
            "the scheduler is lost. Start it again. "
            + (
                "Then repeat the call with out=, which keeps each finished origin."
                if out is None
                else f"The same call then goes on from those in {out}."
            )
        ) from error
    result = Backtest(settings, design.outcomes, store, lost)
    _warn(result)
    return result


@contextlib.contextmanager
def _submitter(
    job: batches.Job, executor: Executor | str | None, device: Any, devices: list[Any], slots: int
) -> Iterator[lanes.Submit]:
    with contextlib.ExitStack() as stack:
        if executor is None:
            stack.enter_context(threadpool_limits(1))
            pool = stack.enter_context(ThreadPoolExecutor(slots))
            yield lambda origins, slot: pool.submit(
                batches.run_batch, job, origins, devices[slot % len(devices)]
            )
            return
        chosen = stack.enter_context(_dask(executor)) if isinstance(executor, str) else executor
        yield lambda origins, _: chosen.submit(batches.run_batch_alone, job, origins, device)


@contextlib.contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "A scheduler's address needs Dask. Install this package with its extra: '.[dask]'."
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None
    with client:
        try:
            yield client.get_executor(pure=False)
        except Exception as error:
            # A client that has lost its scheduler refuses new work with an error of its own.
            if client.status == "running":
                raise
            raise CancelledError from error


def _warn(result: Backtest) -> None:
    if len(failures := result.failures):
        warnings.warn(
            f"{len(failures)} of {len(result.origins)} origins failed, and are left out of the scores; "
            f"see result.failures. The first is {label(failures.index[0])}: {failures.iloc[0]}",
            DataWarning,
            stacklevel=3,
        )
    if (counts := result.origins.filter(chains.COUNTED).sum()).any():
        warnings.warn(
            f"Some steps failed or were capped: {counts.astype(int).to_dict()}. Each left its part of "
            "the state as it was; result.origins has the counts by origin.",
            NumericalWarning,
            stacklevel=3,
        )
