"""Run chains side by side, in short compiled stretches, and keep their draws on the host."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray
from threadpoolctl import threadpool_limits

from protovar_jax.fitting.checkpoints import Checkpoint, Segment
from protovar_jax.fitting.states import Leaves, restore, to_leaves
from protovar_jax.gibbs import Info, Panel, State, Sweep
from protovar_jax.runtime import compiler_options, double_precision, random_key, usable_cores

_KEPT = (
    "latent",
    "coefficients",
    "covariance",
    "global_scale",
    "outlier_scale",
    "outlier_probability",
    "cuts",
)
COUNTED = ("latent_events", "latent_capped", "latent_failed", "sweep_failed")
# Draws in one call: enough to hide its overhead, few enough for the progress bar and Ctrl-C.
STRETCH = 20
_CHECKPOINT_SECONDS = 15

jit: Any = eqx.filter_jit  # Its annotations lack the options that it passes on to JAX.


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

    def drawn(self, sweep: int) -> int:
        """How many draws a chain has kept after so many sweeps."""
        return max(sweep - self.warmup, 0) // self.thin


class Run(NamedTuple):
    draws: dict[str, np.ndarray]
    """The new draws of what ``_kept`` names, each (chain, draw, ...), on the panel's scale."""
    counts: np.ndarray
    """(chain, stage, count): the ``COUNTED`` totals in warm-up, and after it."""
    states: Leaves
    """Where the chains ended, each leaf (chain, ...)."""
    compile_seconds: float
    sampling_seconds: float


def _kept(state: State) -> dict[str, Array]:
    """What a draw holds, under the names of the state's leaves."""
    fields = {name: leaf for name in _KEPT if (leaf := getattr(state, name)) is not None}
    return fields | {f"volatility.{name}": leaf for name, leaf in state.volatility.items()}


def _counts(info: Info) -> Int[Array, " counted"]:
    parts = (info.latent.events, info.latent.capped, info.latent.failed, info.failed)
    return jnp.stack([jnp.asarray(part, int) for part in parts])


# The start runs once, so it is compiled quickly rather than well.
@jit(compiler_options=compiler_options() | {"xla_backend_optimization_level": 1})
def start(sweep: Sweep, key: PRNGKeyArray, panel: Panel) -> State:
    return sweep.init(key, panel)


def advance(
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
        return carry, _kept(carry[0])

    start = (state, jnp.zeros(len(COUNTED), int))
    (state, counts), draws = lax.scan(one_draw, start, (edges[:-1], edges[1:]))
    return state, draws, counts


_advance = jit(advance, compiler_options=compiler_options())


def stretches(schedule: Schedule, sweep: int) -> Iterator[np.ndarray]:
    """The edges of each stretch from that sweep on. None straddles the end of warm-up."""
    steps = np.arange(STRETCH + 1)
    for first in range(sweep, schedule.warmup, STRETCH):
        yield np.minimum(first + steps, schedule.warmup)
    for first in range(schedule.drawn(sweep), schedule.draws, STRETCH):
        yield schedule.warmup + np.minimum(first + steps, schedule.draws) * schedule.thin


def count_workers(devices: list[Any], chains: int) -> int:
    """How many chains run at once: one on each core of a CPU, or on each accelerator."""
    return min(chains, usable_cores() if devices[0].platform == "cpu" else len(devices))


@dataclasses.dataclass
class _Chain:
    """One chain's progress. Only its own thread changes it."""

    number: int
    key: PRNGKeyArray
    panel: Panel
    state: State
    sweep: int
    counts: np.ndarray
    seconds: float = 0.0


def run_chains(
    sweep: Sweep,
    panel: Panel,
    schedule: Schedule,
    devices: list[Any],
    report: Callable[[int], None],
    *,
    starts: Sequence[Leaves] = (),
    first_sweep: int = 0,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Call this within ``double_precision``. ``report`` is told of each batch of finished sweeps.

    The chains take the leaves in ``starts`` in turn, and go on from ``first_sweep``.
    """
    began, warmup = time.perf_counter(), np.asarray(schedule.warmup)
    counts = np.zeros((schedule.chains, 2, len(COUNTED)), np.int64)
    chains = []
    for number in range(schedule.chains):
        keys = jax.random.split(jax.random.fold_in(random_key(schedule.seed), number))
        keys, local = jax.device_put((keys, panel), devices[number % len(devices)])
        # A stretch of no sweeps compiles the program here, once, before the threads all ask for it.
        state = start(sweep, keys[0], local)
        state, shapes, _ = _advance(
            sweep, keys[1], local, state, np.zeros(STRETCH + 1, int), warmup
        )
        state = restore(state, starts[number % len(starts)]) if starts else state
        state = jax.block_until_ready(state)
        chains.append(_Chain(number, keys[1], local, state, first_sweep, counts[number]))

    skipped = schedule.drawn(first_sweep)
    size = (schedule.chains, schedule.draws - skipped)
    draws = {name: np.empty(size + shapes[name].shape[1:]) for name in shapes}

    def between(chain: _Chain, first: int, last: int) -> Leaves:
        """Views of the draws that are kept between two sweeps."""
        kept = slice(schedule.drawn(first) - skipped, schedule.drawn(last) - skipped)
        return {name: draws[name][chain.number, kept] for name in draws}

    def keep(chain: _Chain, first: int, last: int, recorded: Mapping[str, Any]) -> None:
        for name, target in between(chain, first, last).items():
            target[...] = np.asarray(recorded[name])[: len(target)]
        report(last - chain.sweep)
        chain.sweep = last

    for chain in chains:
        for segment in checkpoint.load(chain.number, first_sweep) if checkpoint else ():
            keep(chain, segment.first, segment.last, segment.draws)
            chain.state, chain.seconds = restore(chain.state, segment.state), segment.seconds
            chain.counts[...] = segment.counts
    workers = count_workers(devices, schedule.chains)
    earlier_seconds = sum(chain.seconds for chain in chains) / workers
    compiled, stop = time.perf_counter(), threading.Event()

    def run(chain: _Chain) -> None:
        saved, clock = chain.sweep, time.perf_counter()
        with double_precision():
            for edges in () if stop.is_set() else stretches(schedule, chain.sweep):
                chain.state, recorded, counted = _advance(
                    sweep, chain.key, chain.panel, chain.state, edges, warmup
                )
                chain.counts[int(chain.sweep >= schedule.warmup)] += np.asarray(counted)
                keep(chain, chain.sweep, int(edges[-1]), recorded)
                ending = stop.is_set() or chain.sweep == schedule.sweeps
                if checkpoint and (ending or time.perf_counter() - clock > _CHECKPOINT_SECONDS):
                    chain.seconds += time.perf_counter() - clock
                    new, state = between(chain, saved, chain.sweep), to_leaves(chain.state)
                    segment = Segment(saved, chain.sweep, new, state, chain.counts, chain.seconds)
                    checkpoint.save(chain.number, segment)
                    saved, clock = chain.sweep, time.perf_counter()
                if ending:
                    return

    # The factorisations are small: BLAS threads would only fight the chains for the cores.
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        futures: list[Future[None]] = []
        try:
            futures += (pool.submit(run, chain) for chain in chains)
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            stop.set()
            # A second Ctrl-C must not end the process while a chain is saving its last stretch.
            while not all(future.done() for future in futures):
                with contextlib.suppress(KeyboardInterrupt):
                    wait(futures)
    ends = [to_leaves(chain.state) for chain in chains]
    states = {name: np.stack([end[name] for end in ends]) for name in ends[0]}
    sampling_seconds = earlier_seconds + time.perf_counter() - compiled
    return Run(draws, counts, states, compiled - began, sampling_seconds)
