"""Run chains side by side, in short compiled stretches, and keep their draws on the host."""

import contextlib
import dataclasses
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray
from threadpoolctl import threadpool_limits

from protovar_jax.alerts import DataWarning
from protovar_jax.fitting.checkpoints import Checkpoint, Segment
from protovar_jax.fitting.states import Leaves, for_storing, started, taken_up
from protovar_jax.gibbs import Info, Panel, State, Sweep
from protovar_jax.runtime import compiler_options, usable_cores

_KEPT = (
    "latent",
    "coefficients",
    "covariance",
    "global_scale",
    "outlier_scale",
    "outlier_probability",
    "cuts",
    "offset",
)
COUNTED = ("latent_events", "latent_capped", "latent_failed", "sweep_failed")
# Draws in one call: enough to hide its overhead, few enough for the progress bar and Ctrl-C.
STRETCH = 20
# The start runs once, so it is compiled quickly rather than well.
START_OPTIONS = compiler_options() | {"xla_backend_optimization_level": 1}
_CHECKPOINT_SECONDS = 15
_SWEEPS_AT_ONCE = 200
_RETUNING_SWEEPS = 300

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


class Steps(Protocol):
    """``start`` and ``advance``, compiled for one device, on states as named arrays."""

    def start(self, chain: int) -> dict[str, Any]: ...

    def advance(
        self, chain: int, state: Mapping[str, Any], edges: np.ndarray, warmup: int
    ) -> Any: ...


def _kept(state: State) -> dict[str, Array]:
    """What a draw holds, under the names of the state's leaves."""
    fields = {name: leaf for name in _KEPT if (leaf := getattr(state, name)) is not None}
    return fields | {f"volatility.{name}": leaf for name, leaf in state.volatility.items()}


def _counts(info: Info) -> Int[Array, " counted"]:
    parts = (info.latent.events, info.latent.capped, info.latent.failed, info.failed)
    return jnp.stack([jnp.asarray(part, int) for part in parts])


@jit(compiler_options=START_OPTIONS)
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


def stretches(schedule: Schedule, sweep: int, draws: int = STRETCH) -> Iterator[np.ndarray]:
    """The edges of each stretch from that sweep on. None straddles the end of warm-up."""
    steps = np.arange(STRETCH + 1)
    for first in range(sweep, schedule.warmup, STRETCH):
        yield np.minimum(first + steps, schedule.warmup)
    for first in range(schedule.drawn(sweep), schedule.draws, draws):
        last = min(first + draws, schedule.draws)
        yield schedule.warmup + np.minimum(first + steps, last) * schedule.thin


def count_workers(devices: list[Any], chains: int) -> int:
    """How many chains run at once: one on each core of a CPU, or on each accelerator."""
    return min(chains, usable_cores() if devices[0].platform == "cpu" else len(devices))


@dataclasses.dataclass
class _Chain:
    """One chain's progress. Only its own thread changes it."""

    number: int
    steps: Steps
    state: dict[str, Any]
    sweep: int
    counts: np.ndarray
    untuned: bool = False
    seconds: float = 0.0

    def advance(self, edges: np.ndarray, warmup: int) -> Mapping[str, Any]:
        self.state, recorded, counted = self.steps.advance(self.number, self.state, edges, warmup)
        self.counts[int(edges[0] >= warmup)] += np.asarray(counted)
        return recorded


class Chains:
    """Chains that can be run on and on.

    Args:
        steps: those of each device, which the chains take in turn.
        sizes: the lengths of the leaves without their padding.
        starts: states that the chains take in turn. With ``sweep`` above zero, they are those of
            this very run after so many sweeps.

    Attributes:
        counts: (chain, stage, count): the ``COUNTED`` totals in warm-up, and after it.
        seconds: of sampling, also before a checkpoint.
    """

    def __init__(
        self,
        steps: Sequence[Steps],
        schedule: Schedule,
        workers: int,
        sizes: Mapping[str, int],
        checkpoint: Checkpoint | None,
        starts: Sequence[Leaves],
        sweep: int,
    ) -> None:
        self.counts = np.zeros((schedule.chains, 2, len(COUNTED)), np.int64)
        self.seconds, self._speed = 0.0, 0.0
        self._workers, self._sizes, self._checkpoint = workers, sizes, checkpoint
        self._chains = []
        for number, counts in enumerate(self.counts):
            own = steps[number % len(steps)]
            chain = _Chain(number, own, own.start(number), sweep, counts)
            if sweep:
                chain.state, chain.untuned = taken_up(chain.state, starts[number])
            elif starts:
                chain.state = started(chain.state, starts[number % len(starts)])
            self._chains.append(chain)
        # A stretch of no sweeps shows what a draw holds.
        recorded = own.advance(number, chain.state, np.zeros(STRETCH + 1, int), 0)[1]
        self._shapes = {
            name: (sizes[name],) if name in sizes else leaf.shape[1:]
            for name, leaf in recorded.items()
        }

    def states(self) -> Leaves:
        """Where the chains stand, each leaf (chain, ...)."""
        ends = [for_storing(chain.state, self._sizes) for chain in self._chains]
        return {name: np.stack([end[name] for end in ends]) for name in ends[0]}

    def run(self, schedule: Schedule, report: Callable[[int], None], deadline: float) -> Leaves:
        """The new draws of what ``_kept`` names, each (chain, draw, ...), on the panel's scale.

        They run to the schedule's end, or as far as all chains get by the ``time.monotonic``
        deadline. ``report`` is told of each batch of finished sweeps.
        """
        new = _NewDraws(schedule, self._chains[0].sweep, self._shapes, report)
        for chain in self._chains:
            self._resume(chain, new)
        if any(chain.untuned for chain in self._chains):
            warnings.warn(
                "These chains were stored by a release whose sampler was tuned differently. They "
                f"keep their draws, and tune themselves again in {_RETUNING_SWEEPS} sweeps that are "
                "not kept. The posterior is the same.",
                DataWarning,
                stacklevel=1,
            )
        reached = max(schedule.drawn(chain.sweep) for chain in self._chains)
        while True:
            # Chains may wait for a core, so they go in legs that each take half the time left.
            left = deadline - time.monotonic()
            if left > 0:
                more = left / 2 * self._speed / schedule.thin if left < math.inf else math.inf
                reached = math.ceil(min(reached + max(more, 1), schedule.draws))
            self._run_leg(schedule._replace(draws=reached), new)
            if left <= 0 or reached == schedule.draws:
                return new.through(reached)

    def _resume(self, chain: _Chain, new: "_NewDraws") -> None:
        if self._checkpoint is None:
            return
        for segment in self._checkpoint.load(chain.number, chain.sweep, new.schedule.sweeps):
            new.keep(chain, segment.first, segment.last, segment.draws)
            chain.state, chain.untuned = taken_up(chain.steps.start(chain.number), segment.state)
            self.seconds += (segment.seconds - chain.seconds) / self._workers
            chain.counts[...], chain.seconds = segment.counts, segment.seconds

    def _run_leg(self, schedule: Schedule, new: "_NewDraws") -> None:
        began, stop = time.perf_counter(), threading.Event()
        sweeps = max(schedule.sweeps - chain.sweep for chain in self._chains)
        # The factorisations are small: BLAS threads would only fight the chains for the cores.
        with threadpool_limits(1), ThreadPoolExecutor(self._workers) as pool:
            futures: list[Future[None]] = []
            try:
                for chain in self._chains:
                    futures.append(pool.submit(self._run_chain, chain, schedule, new, stop))
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            finally:
                stop.set()
                # A second Ctrl-C must not end the process while a chain is saving its last stretch.
                while not all(future.done() for future in futures):
                    with contextlib.suppress(KeyboardInterrupt):
                        wait(futures)
        taken = time.perf_counter() - began
        self.seconds += taken
        if sweeps and taken:
            self._speed = sweeps / taken

    def _run_chain(
        self, chain: _Chain, schedule: Schedule, new: "_NewDraws", stop: threading.Event
    ) -> None:
        saved, clock = chain.sweep, time.perf_counter()
        # Sweeps with numbers below zero tune, and have random numbers that no others have.
        for first in range(-_RETUNING_SWEEPS * chain.untuned, 0, STRETCH):
            if stop.is_set():
                return
            chain.advance(first + np.arange(STRETCH + 1), 0)
        chain.untuned = False
        draws = min(STRETCH, max(_SWEEPS_AT_ONCE // schedule.thin, 1))
        for edges in () if stop.is_set() else stretches(schedule, chain.sweep, draws):
            new.keep(chain, chain.sweep, int(edges[-1]), chain.advance(edges, schedule.warmup))
            ending = stop.is_set() or chain.sweep == schedule.sweeps
            if ending or time.perf_counter() - clock > _CHECKPOINT_SECONDS:
                chain.seconds += time.perf_counter() - clock
                saved, clock = self._save(chain, saved, new), time.perf_counter()
            if ending:
                return

    def _save(self, chain: _Chain, saved: int, new: "_NewDraws") -> int:
        """Add the sweeps since ``saved`` to the checkpoint, and say how far it then reaches."""
        if self._checkpoint is None:
            return saved
        draws, state = new.between(chain, saved, chain.sweep), for_storing(chain.state, self._sizes)
        segment = Segment(saved, chain.sweep, draws, state, chain.counts, chain.seconds)
        try:
            self._checkpoint.save(chain.number, segment)
        except OSError as error:
            warnings.warn(
                f"The checkpoint in {self._checkpoint.folder} cannot be written "
                f"({os.strerror(error.errno) if error.errno else type(error).__name__}). The fit goes "
                "on in memory. Make room before it is saved.",
                DataWarning,
                stacklevel=1,
            )
            return saved
        return chain.sweep


class _NewDraws:
    """Room for all chains' draws, from one sweep to the end of a schedule."""

    def __init__(
        self,
        schedule: Schedule,
        sweep: int,
        shapes: Mapping[str, tuple[int, ...]],
        report: Callable[[int], None],
    ) -> None:
        self.schedule, self._skipped, self._report = schedule, schedule.drawn(sweep), report
        size = (schedule.chains, schedule.draws - self._skipped)
        self._draws = {name: np.empty(size + shape) for name, shape in shapes.items()}

    def between(self, chain: _Chain, first: int, last: int) -> Leaves:
        """Views of the draws that are kept between two sweeps."""
        kept = slice(*(self.schedule.drawn(sweep) - self._skipped for sweep in (first, last)))
        return {name: draws[chain.number, kept] for name, draws in self._draws.items()}

    def keep(self, chain: _Chain, first: int, last: int, recorded: Mapping[str, Any]) -> None:
        """Take those draws without their padding, and count the chain on."""
        for name, target in self.between(chain, first, last).items():
            target[...] = np.asarray(recorded[name])[tuple(map(slice, target.shape))]
        self._report(last - chain.sweep)
        chain.sweep = last

    def through(self, draw: int) -> Leaves:
        return {name: draws[:, : draw - self._skipped] for name, draws in self._draws.items()}
