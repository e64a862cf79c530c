"""How many origins run at once, and what an exercise will cost."""

import bisect
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from protovar_jax import runtime
from protovar_jax.evaluation.origin_inputs import Job, Origin, tasks_for
from protovar_jax.evaluation.origins import Design
from protovar_jax.evaluation.predictions import NUMBERS
from protovar_jax.evaluation.programs import PREDICTED_AT_ONCE, STRETCH
from protovar_jax.evaluation.tallies import BINS, GROUPS
from protovar_jax.gibbs.moves.binary_tuning import PROBES_AT_ONCE
from protovar_jax.gibbs.padding import Shape

_COMPILE_SECONDS = 25
# The cost is judged at so many of the origins.
_SAMPLED = 6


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


def batch_bytes(job: Job, shape: Shape, width: int) -> float:
    """What a batch needs on its device. The benchmark ``launches`` sets it beside XLA's figure."""
    n, layout = job.layout.series, job.layout
    size = n * job.model.lags + 1
    sweep = 12 * size * (size + shape.periods) + 1500 * shape.cells
    if job.sweep.moves.binary_equation and layout.probit:
        sweep += PROBES_AT_ONCE * 3 * size * shape.periods
    cells = (layout.past + layout.horizon) * n
    stretch = STRETCH * (2 * n * size + shape.cells + shape.periods + 8 * cells * layout.pairs)
    stretch += PREDICTED_AT_ONCE * (2 * n * size + shape.cells * shape.band + 8000)
    tally = cells * (BINS + 3 * GROUPS)
    return 8.0 * width * (sweep + stretch + 3 * tally)


def origins_that_fit(job: Job, shape: Shape, device: Any) -> int:
    """One on a CPU, where a batch is slower than its parts. Otherwise they may fill most of the memory."""
    if not runtime.is_accelerator(device):
        return 1
    limit = (device.memory_stats() or {}).get("bytes_limit", 4e9)
    widths = range(1, 2**16)
    return max(1, bisect.bisect(widths, 0.9 * limit, key=partial(batch_bytes, job, shape)))


def estimate(design: Design, job: Job, run_length: int, workers: int, done: int) -> Plan:
    """Without any further rounds that a stated precision may need."""
    origins, n = len(design.rows), design.outcomes.shape[1]
    cold, left = math.ceil(origins / run_length), 1 - done / origins
    sweeps = left * (
        origins * job.schedule.sweeps - (origins - cold) * (job.schedule.warmup - job.rewarm)
    )
    rows = design.rows[:: -math.ceil(origins / _SAMPLED)]
    shapes = [shape for row in rows if (shape := _shape(design, job, row))]
    shapes = shapes or [Shape(job.lengths[-1], 0, 1, ())]
    sweep = 1e-6 * np.mean([_microseconds(job, shape) for shape in shapes])
    summary = 0.05 + job.schedule.draws * (1e-4 + 1e-5 * n * job.layout.pairs)
    seconds = (sweep * sweeps + summary * (origins - done)) / min(workers, cold)
    seconds += _COMPILE_SECONDS * len(set(shapes)) * (done < origins)
    width = job.batch_size or 1
    held = workers * batch_bytes(job, shapes[0], width) + runtime.PROGRAM_BYTES
    held += 8.0 * origins * len(design.horizons) * n * len(NUMBERS)
    return Plan(origins - done, round(sweeps), workers, width, float(seconds), held / 1e9)


def _shape(design: Design, job: Job, row: int) -> Shape | None:
    """None for an origin that will fail, and say why."""
    origin = Origin(row, design.known(row), design.exogenous(row), design.targets(row), None)
    try:
        with np.errstate(all="ignore"):
            return tasks_for(job, [origin], False)[0].shape[0]
    except (ValueError, np.linalg.LinAlgError):
        return None


def _microseconds(job: Job, shape: Shape) -> float:
    """Of a sweep: the Gram matrix, the coefficients, the latent cells and the moves."""
    n, moves = job.layout.series, job.sweep.moves
    size = n * job.model.lags + 1
    sweep = 200 + 8e-5 * shape.periods * size**2 + 0.6 * n * size
    sweep += shape.cells * (0.4 + 0.08 * shape.band) + moves.pairs * 110 * n
    carried = 3000 + shape.periods * (7 + 0.18 * n)
    return float(sweep + moves.binary_equation * len(job.layout.probit) * carried)
