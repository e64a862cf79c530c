"""Run chains side by side, and keep their draws on the host."""

import contextlib
import dataclasses
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from protovar_jax import runtime
from protovar_jax.alerts import DataWarning
from protovar_jax.fitting.checkpoints import Checkpoint, Segment
from protovar_jax.fitting.states import Leaves, for_storing, started, taken_up
from protovar_jax.running.runner import Batch, Runner, members
from protovar_jax.running.stretches import COUNTED, RETUNING_SWEEPS, Schedule, stretches

_CHECKPOINT_SECONDS = 15


def count_workers(devices: list[Any], chains: int) -> int:
    """How many threads run chains: one for each core of a CPU, or for each accelerator."""
    return min(
        chains, len(devices) if runtime.is_accelerator(devices[0]) else runtime.usable_cores()
    )


def count_side_by_side(devices: list[Any], chains: int) -> int:
    """How many chains go under one ``vmap``: an accelerator's whole share, and on a CPU one."""
    return math.ceil(chains / len(devices)) if runtime.is_accelerator(devices[0]) else 1


@dataclasses.dataclass
class _Chain:
    """One chain's progress. Only its own thread changes it."""

    number: int
    runner: Runner
    state: Leaves
    sweep: int
    counts: np.ndarray
    untuned: bool = False
    seconds: float = 0.0


def _batch(chains: list[_Chain]) -> Batch:
    return chains[0].runner.batch([x.number for x in chains], [x.state for x in chains])


class Chains:
    """Chains that can be run on and on.

    Args:
        runners: those of each device, which the chains take in turn.
        sizes: the lengths of the leaves without their padding.
        starts: states that the chains take in turn. With ``sweep`` above zero, they are those of
            this very run after so many sweeps.
        superchains: if given, only so many random starts are made, and taken in turn.
        watch: is shown a chain's counts and its number of sweeps after each stretch, and may raise.

    Attributes:
        counts: (chain, stage, count): the ``COUNTED`` totals in warm-up, and after it.
        seconds: of sampling, also before a checkpoint.
    """

    def __init__(
        self,
        runners: Sequence[Runner],
        schedule: Schedule,
        workers: int,
        sizes: Mapping[str, int],
        checkpoint: Checkpoint | None,
        starts: Sequence[Leaves],
        sweep: int,
        superchains: int | None = None,
        watch: Callable[[np.ndarray, int], None] | None = None,
    ) -> None:
        self._watch, self._first = watch, sweep
        self.counts = np.zeros((schedule.chains, 2, len(COUNTED)), np.int64)
        self.seconds, self._speed = 0.0, 0.0
        self._workers, self._sizes, self._checkpoint = workers, sizes, checkpoint
        self._chains = []
        for place, runner in enumerate(runners):
            numbers = range(place, schedule.chains, len(runners))
            fresh = runner.starts([number % (superchains or schedule.chains) for number in numbers])
            for number, state in zip(numbers, fresh, strict=True):
                chain = _Chain(number, runner, state, sweep, self.counts[number])
                if sweep:
                    chain.state, chain.untuned = taken_up(state, starts[number])
                elif starts:
                    chain.state = started(state, starts[number % len(starts)])
                self._chains.append(chain)
        self._chains.sort(key=lambda chain: chain.number)
        self._gangs = [[chain] for chain in self._chains]
        if runner.width > 1:
            self._gangs = [self._chains[first :: len(runners)] for first in range(len(runners))]
        self._one_draw = {
            name: np.empty(
                (sizes[name], *leaf.shape[3:]) if name in sizes else leaf.shape[2:], leaf.dtype
            )
            for name, leaf in runner.program.results[1].items()
        }

    def states(self) -> Leaves:
        """Where the chains stand, each leaf (chain, ...)."""
        ends = [for_storing(chain.state, self._sizes) for chain in self._chains]
        return {name: np.stack([end[name] for end in ends]) for name in ends[0]}

    def run(self, schedule: Schedule, report: Callable[[int], None], deadline: float) -> Leaves:
        """The new draws by the names of the state's leaves, each (chain, draw, ...), on the panel's scale.

        They run to the schedule's end, or as far as all chains get by the ``time.monotonic``
        deadline. ``report`` is told of each batch of finished sweeps.
        """
        new = _NewDraws(schedule, self._chains[0].sweep, self._one_draw, report)
        for chain in self._chains:
            self._resume(chain, new)
        if any(chain.untuned for chain in self._chains):
            warnings.warn(
                "These chains were stored by a release whose sampler was tuned differently. They "
                f"keep their draws, and tune themselves again in {RETUNING_SWEEPS} sweeps that are "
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
        fresh = None
        for segment in self._checkpoint.load(chain.number, chain.sweep, new.schedule.sweeps):
            fresh = fresh or chain.runner.starts([chain.number])[0]
            new.keep(chain, segment.first, segment.last, segment.draws)
            chain.state, chain.untuned = taken_up(fresh, segment.state)
            self.seconds += (segment.seconds - chain.seconds) / self._workers
            chain.counts[...], chain.seconds = segment.counts, segment.seconds

    def _run_leg(self, schedule: Schedule, new: "_NewDraws") -> None:
        began, stop = time.perf_counter(), threading.Event()
        sweeps = max(schedule.sweeps - chain.sweep for chain in self._chains)
        # The factorisations are small: BLAS threads would only fight the chains for the cores.
        with threadpool_limits(1), ThreadPoolExecutor(self._workers) as pool:
            futures: list[Future[None]] = []
            try:
                for gang in self._gangs:
                    futures.append(pool.submit(self._run_gang, gang, schedule, new, stop))
                waiting = set(futures)
                while waiting:
                    waiting.remove(future := runtime.first_done(waiting))
                    future.result()
            finally:
                stop.set()
                # A second Ctrl-C must not end the process while a chain is saving its last stretch.
                while not all(future.done() for future in futures):
                    with contextlib.suppress(KeyboardInterrupt):
                        wait(futures, 0.2)
        taken = time.perf_counter() - began
        self.seconds += taken
        if sweeps and taken:
            self._speed = sweeps / taken

    def _run_gang(
        self, gang: list[_Chain], schedule: Schedule, new: "_NewDraws", stop: threading.Event
    ) -> None:
        if untuned := [chain for chain in gang if chain.untuned]:
            batch = _batch(untuned)
            batch.retune(stop.is_set)
            if stop.is_set():
                return
            for chain, state in zip(untuned, batch.states(), strict=False):
                chain.state, chain.untuned = state, False
        # After a checkpoint the chains may stand at different sweeps. The last catch up first.
        for goal in sorted({schedule.sweeps, *(chain.sweep for chain in gang)})[1:]:
            behind = [chain for chain in gang if chain.sweep < goal]
            if not stop.is_set():
                self._run_to(goal, behind, schedule, new, stop)

    def _run_to(
        self,
        goal: int,
        chains: list[_Chain],
        schedule: Schedule,
        new: "_NewDraws",
        stop: threading.Event,
    ) -> None:
        saved, clock = [chain.sweep for chain in chains], time.perf_counter()
        batch = _batch(chains)
        for edges in stretches(schedule, saved[0]):
            edges = np.minimum(edges, goal)
            first, last = chains[0].sweep, int(edges[-1])
            draws, counts = batch.advance(edges, schedule.warmup)
            if batch.runner.width > 1:
                # Only the draws that are kept cross to the host.
                kept = schedule.drawn(last) - schedule.drawn(first)
                with runtime.double_precision():
                    draws = {name: leaf[:, :kept] for name, leaf in draws.items()}
            for chain, drawn, counted in zip(chains, members(draws), counts, strict=False):
                chain.counts[int(first >= schedule.warmup)] += counted
                new.keep(chain, first, last, drawn)
            if self._watch:
                self._watch(chains[0].counts, chains[0].sweep - self._first)
            ending, taken = stop.is_set() or edges[-1] == goal, time.perf_counter() - clock
            if ending or (self._checkpoint and taken > _CHECKPOINT_SECONDS):
                for i, (chain, state) in enumerate(zip(chains, batch.states(), strict=False)):
                    chain.state, chain.seconds = state, chain.seconds + taken / len(chains)
                    saved[i] = self._save(chain, saved[i], new)
                clock = time.perf_counter()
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
        like: Leaves,
        report: Callable[[int], None],
    ) -> None:
        self.schedule, self._skipped, self._report = schedule, schedule.drawn(sweep), report
        size = (schedule.chains, schedule.draws - self._skipped)
        self._draws = {name: np.empty(size + one.shape, one.dtype) for name, one in like.items()}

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
