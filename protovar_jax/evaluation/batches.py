"""A batch of origins under ``vmap``. This is all that a worker runs, and it touches no file."""

import functools
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from protovar_jax import runtime
from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.predictions import Finished
from protovar_jax.fitting import chains, states
from protovar_jax.fitting.labelling import label_counts, label_draws
from protovar_jax.gibbs import Panel, State, Sweep, padding
from protovar_jax.model import links
from protovar_jax.model.model import Model, probit_series
from protovar_jax.posterior.posterior import Posterior

_HOLD = "tuning.binary.hold"
_compiling, _compiled = threading.Lock(), set[Any]()


class Job(NamedTuple):
    """What all origins of an exercise share."""

    model: Model
    sweep: Sweep
    schedule: chains.Schedule
    rewarm: int
    """The warm-up after a warm start."""
    periods: int
    horizons: range
    batch_size: int


class Origin(NamedTuple):
    row: int
    table: pd.DataFrame
    exogenous: np.ndarray
    """Their future, as the origin sees it."""
    targets: np.ndarray
    """The outcomes. Only the CRPS reads them, after the draws are made."""
    earlier: tuple[pd.DataFrame, states.Leaves] | None
    """An earlier origin's table and last state, for a warm start."""


def run_batch(job: Job, origins: Sequence[Origin], device: Any = None) -> list[Finished]:
    """Origins that share a shape and a warm-up go in lockstep. Normally all of them do."""
    groups: dict[tuple[padding.Shape, bool], list[Origin]] = {}
    for origin in origins:
        groups.setdefault((shape_of(job, origin.table), bool(origin.earlier)), []).append(origin)
    finished: dict[int, Finished] = {}
    with runtime.double_precision():
        for (shape, _), group in groups.items():
            finished |= _run_group(job, shape, group, runtime.find_devices(device)[0])
    return [finished[origin.row] for origin in origins]


def run_batch_alone(job: Job, origins: Sequence[Origin], device: Any = None) -> list[Finished]:
    """The same in a worker's process, where nobody has limited the threads of BLAS."""
    with threadpool_limits(1):
        return run_batch(job, origins, device)


def shape_of(job: Job, table: pd.DataFrame) -> padding.Shape:
    model, latent = job.model, np.less(*links.intervals(job.model, table))
    discrete, censored = (
        [table.columns.get_loc(name) for name in names]
        for names in ((*probit_series(model), *model.count), model.censored)
    )
    shape = padding.shape_for(latent, job.periods, model.lags, discrete, censored)
    return shape._replace(bounded=bool(model.count or model.ordinal))


@chains.jit(compiler_options=runtime.compiler_options())
def _advance(sweep: Sweep, keys: Any, panels: Panel, lanes: State, edges: Any, warmup: Any) -> Any:
    advance = functools.partial(chains.advance, sweep, edges=edges, warmup=warmup)
    if len(keys) > 1:
        return jax.vmap(advance)(keys, panels, lanes)
    # A CPU's batched products are slow even in a batch of one.
    return jax.tree.map(
        lambda leaf: leaf[None], advance(*jax.tree.map(lambda leaf: leaf[0], (keys, panels, lanes)))
    )


def _run_group(
    job: Job, shape: padding.Shape, group: list[Origin], device: Any
) -> dict[int, Finished]:
    warm = bool(group[0].earlier)
    schedule = job.schedule._replace(warmup=job.rewarm) if warm else job.schedule
    warmup, empty = np.asarray(schedule.warmup), np.zeros(chains.STRETCH + 1, int)
    with _compiling:
        starts = [_start(job, shape, origin, device) for origin in group]
        starts += starts[-1:] * (job.batch_size - len(group))
        keys, panels, lanes = jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)
        if (
            program := (jax.tree.structure((job.sweep, panels)), shape, len(keys), device)
        ) not in _compiled:
            jax.block_until_ready(_advance(job.sweep, keys, panels, lanes, empty, warmup))
            _compiled.add(program)

    began, kept = time.perf_counter(), []
    counts = np.zeros((len(keys), 2, len(chains.COUNTED)), np.int64)
    for edges in chains.stretches(schedule, 0):
        lanes, recorded, counted = _advance(job.sweep, keys, panels, lanes, edges, warmup)
        sampling = edges[0] >= schedule.warmup
        counts[:, int(sampling)] += np.asarray(counted)
        kept += [jax.device_get(recorded)] if sampling else []
    seconds, ends = (time.perf_counter() - began) / len(group), states.to_leaves(lanes)

    finished = {}
    for lane, origin in enumerate(group):
        draws = {
            name: np.concatenate([part[name][lane] for part in kept])[None, : schedule.draws]
            for name in kept[0]
        }
        end = {name: leaf[lane] for name, leaf in ends.items()}
        record = {"warm": warm, "sweeps": schedule.sweeps, "seconds": seconds}
        record |= dict(zip(chains.COUNTED[1:], counts[lane].sum(axis=0)[1:].tolist(), strict=True))
        finished[origin.row] = _finish(job, origin, draws, counts[lane, None], end, record)
    return finished


def _start(job: Job, shape: padding.Shape, origin: Origin, device: Any) -> tuple[Any, Panel, State]:
    model, table = job.model, origin.table
    first = origin.row + 1 - len(table)
    panel = padding.padded_panel(**links.panel_arguments(model, table), shape=shape, first=first)
    keys = jax.random.split(jax.random.fold_in(runtime.random_key(job.schedule.seed), origin.row))
    keys, panel = jax.device_put((keys, panel), device)
    state = chains.start(job.sweep, keys[0], panel)
    if origin.earlier:
        earlier, end = origin.earlier
        fresh, leaves = states.to_leaves(state), states.carried(end, model, earlier, model, table)
        for name in leaves.keys() & {"latent", *states.BY_ROW}:
            leaves[name] = np.append(leaves[name], fresh[name][len(leaves[name]) :])
        tuning = states.usable_tuning(fresh, end)
        if _HOLD in tuning:
            # A rolling window moves every period to the left.
            tuning[_HOLD] = np.roll(tuning[_HOLD], -earlier.index.get_loc(table.index[0]), axis=1)
            tuning[_HOLD][:, : model.lags] = fresh[_HOLD][:, : model.lags]
        # Leaves that are not committed to the device would have the sweep compiled again.
        state = jax.device_put(states.restore(state, leaves | tuning), device)
    return keys[1], panel, state


def _finish(
    job: Job,
    origin: Origin,
    draws: states.Leaves,
    counts: np.ndarray,
    end: states.Leaves,
    record: dict[str, Any],
) -> Finished:
    model, table = job.model, origin.table
    real = states.real_sizes(model, table)
    for arrays in (draws, end):
        arrays |= {name: arrays[name][..., :size] for name, size in real.items() if name in arrays}
    posterior = Posterior(model, table, label_draws(model, table, draws), label_counts(counts), {})
    try:
        if record["sweep_failed"] == record["sweeps"]:
            raise FloatingPointError("every sweep failed. Look for wild values in the data.")
        seed = [job.schedule.seed, origin.row]
        finished = predictions.predict(
            posterior, job.horizons, origin.exogenous, origin.targets, seed
        )
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        return predictions.failed(
            job.horizons, len(posterior.series), f"Numerical failure: {error}"
        )
    return finished._replace(record=record | finished.record, state=end)
