"""Run chains side by side, in short compiled stretches, and keep their draws on the host."""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray
from threadpoolctl import threadpool_limits

from protovar_jax.estimation.runtime import (
    compiler_options,
    double_precision,
    random_key,
    usable_cores,
)
from protovar_jax.gibbs import Info, Panel, State, Sweep

KEPT = (
    "latent",
    "coefficients",
    "covariance",
    "global_scale",
    "outlier_scale",
    "outlier_probability",
)
COUNTED = ("latent_events", "latent_capped", "latent_failed", "sweep_failed")
# Draws in one call: enough to hide its overhead, few enough for the progress bar and Ctrl-C.
_STRETCH = 20

_jit: Any = eqx.filter_jit  # Its annotations lack the options that it passes on to JAX.


class Schedule(NamedTuple):
    draws: int
    warmup: int
    thin: int
    chains: int
    seed: int

    @property
    def sweeps(self) -> int:
        """Of one chain."""
        return self.warmup + self.draws * self.thin


class Run(NamedTuple):
    draws: dict[str, np.ndarray]
    """The fields in ``KEPT``, each (chain, draw, ...), on the scale of the panel."""
    counts: np.ndarray
    """(chain, stage, count): the ``COUNTED`` totals in warm-up, and after it."""
    compile_seconds: float
    sampling_seconds: float


def _counts(info: Info) -> Int[Array, " counted"]:
    parts = (info.latent.events, info.latent.capped, info.latent.failed, info.failed)
    return jnp.stack([jnp.asarray(part, int) for part in parts])


# The start runs once, so it is compiled quickly rather than well.
@_jit(compiler_options=compiler_options() | {"xla_backend_optimization_level": 1})
def _start(sweep: Sweep, key: PRNGKeyArray, panel: Panel) -> State:
    return sweep.init(key, panel)


@_jit(compiler_options=compiler_options())
def _advance(
    sweep: Sweep,
    key: PRNGKeyArray,
    panel: Panel,
    state: State,
    edges: Int[Array, " stretch+1"],
    warmup: Int[Array, ""],
) -> tuple[State, dict[str, Array], Int[Array, " counted"]]:
    """Run the sweeps from each edge to the next, and record the state at each.

    Lengths are data, so one program serves any warm-up, thinning and number of draws. A sweep's
    key comes from its number, so how a run is cut into stretches changes nothing.
    """

    def one_sweep(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, info = sweep.step(jax.random.fold_in(key, number), panel, carry[0])
        tuning = lax.cond(
            number < warmup, lambda: sweep.adapt(panel, state, info).tuning, lambda: state.tuning
        )
        return dataclasses.replace(state, tuning=tuning), carry[1] + _counts(info)

    def one_draw(carry: tuple[State, Array], span: tuple[Array, Array]) -> tuple[Any, Any]:
        carry = lax.fori_loop(*span, one_sweep, carry)
        return carry, {name: getattr(carry[0], name) for name in KEPT}

    start = (state, jnp.zeros(len(COUNTED), int))
    (state, counts), draws = lax.scan(one_draw, start, (edges[:-1], edges[1:]))
    return state, draws, counts


def _stretches(schedule: Schedule) -> Iterator[tuple[np.ndarray, slice | None]]:
    """The edges of each stretch, and the draws that it fills, if it is past warm-up."""
    steps = np.arange(_STRETCH + 1)
    for first in range(0, schedule.warmup, _STRETCH):
        yield np.minimum(first + steps, schedule.warmup), None
    for first in range(0, schedule.draws, _STRETCH):
        drawn = np.minimum(first + steps, schedule.draws)
        yield schedule.warmup + drawn * schedule.thin, slice(first, drawn[-1])


def count_workers(devices: list[Any], chains: int) -> int:
    """How many chains run at once: one on each core of a CPU, or on each accelerator."""
    return min(chains, usable_cores() if devices[0].platform == "cpu" else len(devices))


def run_chains(
    sweep: Sweep,
    panel: Panel,
    schedule: Schedule,
    devices: list[Any],
    report: Callable[[int], None],
) -> Run:
    """Call this within ``double_precision``. ``report`` is told of each batch of finished sweeps."""
    began = time.perf_counter()
    warmup = np.asarray(schedule.warmup)
    starts = []
    for chain in range(schedule.chains):
        keys = jax.random.split(jax.random.fold_in(random_key(schedule.seed), chain))
        keys, local = jax.device_put((keys, panel), devices[chain % len(devices)])
        # A stretch of no sweeps compiles the program here, once, before the threads all ask for it.
        state = _start(sweep, keys[0], local)
        state, shapes, _ = _advance(
            sweep, keys[1], local, state, np.zeros(_STRETCH + 1, int), warmup
        )
        starts.append((keys[1], local, jax.block_until_ready(state)))
    compiled = time.perf_counter()

    size = (schedule.chains, schedule.draws)
    draws = {name: np.empty(size + shapes[name].shape[1:]) for name in KEPT}
    counts = np.zeros((schedule.chains, 2, len(COUNTED)), np.int64)
    stop = threading.Event()

    def run(chain: int) -> None:
        key, local, state = starts[chain]
        with double_precision():
            for edges, filled in _stretches(schedule):
                if stop.is_set():
                    return
                state, recorded, counted = _advance(sweep, key, local, state, edges, warmup)
                counts[chain, int(filled is not None)] += np.asarray(counted)
                for name in KEPT if filled else ():
                    target = draws[name][chain, filled]
                    target[...] = np.asarray(recorded[name])[: len(target)]
                report(int(edges[-1] - edges[0]))

    # The factorisations are small: BLAS threads would only fight the chains for the cores.
    with threadpool_limits(1), ThreadPoolExecutor(count_workers(devices, schedule.chains)) as pool:
        try:
            futures = [pool.submit(run, chain) for chain in range(schedule.chains)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            stop.set()
    return Run(draws, counts, compiled - began, time.perf_counter() - compiled)
