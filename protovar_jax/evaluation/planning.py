"""How many origins run at once, and what an exercise will cost."""

import math
from typing import Any, NamedTuple

import numpy as np

from protovar_jax import runtime
from protovar_jax.evaluation.batches import Job, shape_of
from protovar_jax.evaluation.origins import Design
from protovar_jax.evaluation.predictions import STATISTICS
from protovar_jax.model import links
from protovar_jax.model.model import probit_series

_COMPILE_SECONDS = 50


class Plan(NamedTuple):
    """What a dry run gives. The time is for 2 GHz CPU cores, and good to a factor of about two."""

    origins: int
    """Those still to run."""
    sweeps: int
    workers: int
    batch_size: int
    seconds: float
    gigabytes: float

    def __repr__(self) -> str:
        return (
            f"{self.origins} origins, {self.sweeps:,} sweeps: about {duration(self.seconds)} on "
            f"{self.workers} CPU core{'s' * (self.workers != 1)}, in {self.gigabytes:.1f} GB"
        )


def duration(seconds: float) -> str:
    if seconds > 5400:
        return f"{seconds / 3600:,.1f} hours"
    return f"{math.ceil(seconds / 60)} minutes" if seconds > 60 else "a minute"


def _lane_bytes(design: Design, draws: int) -> tuple[float, float]:
    """Of one origin, on its device and on the host."""
    latent = np.less(*links.intervals(design.model, design.known(design.rows[-1])))
    running, per_draw = runtime.chain_bytes(latent, design.model.lags)
    predicted = 8.0 * 5 * len(design.horizons) * latent.shape[1]
    return 2 * running, draws * (2.5 * per_draw + predicted)


def choose_batch_size(design: Design, draws: int, runs: int, devices: list[Any]) -> int:
    """One origin for each core of a CPU; on an accelerator, as many runs as fit in half its memory."""
    if devices[0].platform == "cpu":
        return 1
    on_device, on_host = _lane_bytes(design, draws)
    limit = (devices[0].memory_stats() or {}).get("bytes_limit", 4e9)
    fitting = min(limit / on_device, runtime.available_memory() / len(devices) / on_host) / 2
    return max(1, min(int(fitting), math.ceil(runs / len(devices))))


def estimate(design: Design, job: Job, run_length: int, workers: int, done: int) -> Plan:
    origins, n = len(design.rows), design.outcomes.shape[1]
    cold, left = math.ceil(origins / run_length), 1 - done / origins
    sweeps = left * (
        origins * job.schedule.sweeps - (origins - cold) * (job.schedule.warmup - job.rewarm)
    )
    shape, size = shape_of(job, design.known(design.rows[-1])), n * job.model.lags + 1
    # Microseconds of the Gram matrix, the coefficients, the latent cells and the moves.
    sweep = (
        400
        + 1.6e-4 * shape.periods * size**2
        + 1.3 * n * size
        + shape.cells * (0.6 + 0.08 * shape.band)
    )
    sweep += job.sweep.moves.pairs * 110 * n
    carried = 3000 + shape.periods * (13 + 0.18 * n)
    sweep += job.sweep.moves.binary_equation * len(probit_series(job.model)) * carried
    summary = 0.2 + 4e-7 * job.schedule.draws * n * size
    seconds = (1e-6 * sweep * sweeps + summary * (origins - done)) / min(workers, cold)
    held = workers * job.batch_size * sum(_lane_bytes(design, job.schedule.draws))
    held += runtime.PROGRAM_BYTES + 16.0 * origins * len(design.horizons) * n * len(STATISTICS)
    seconds += _COMPILE_SECONDS * (done < origins)
    return Plan(origins - done, round(sweeps), workers, job.batch_size, seconds, held / 1e9)
