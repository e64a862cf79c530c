"""What an H100 would be asked to do, from programs compiled for it; and how its forms mix on a CPU."""

import contextlib
from typing import Any

import jax
import numpy as np

import protovar_jax as pv
from benchmarks import cuda, measure, problems
from protovar_jax import runtime
from protovar_jax.evaluation import batches, origin_inputs, outlooks, planning, programs
from protovar_jax.evaluation.origin_inputs import Job, Origin
from protovar_jax.evaluation.origins import build_design
from protovar_jax.fitting import variants
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.fitting.stretches import STRETCH, Schedule
from protovar_jax.linalg.loops import accelerator_forms
from protovar_jax.model.table_checks import checked_table

_LANES = 528


def _wide(tree: Any, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape), leaf.dtype), tree)


@runtime.double_precision()
def sweep_counts(model: pv.Model, data: Any, lanes: int, moves: Any = True) -> cuda.Counts:
    table = checked_table(model, data)
    sweep = variants.build_sweep(model, table, "harmonic", "conjugate", moves)
    inputs = (runtime.random_key(0), build_panel(model, table))
    shapes = _wide((*inputs, jax.eval_shape(sweep.init, *inputs)), lanes)
    return cuda.count(cuda.compiled(jax.vmap(sweep.step), *shapes))


@runtime.double_precision()
def backtest_counts(
    model: pv.Model, data: Any, lanes: int, draws: int, calendar: Any = None
) -> tuple[dict[str, cuda.Counts], float]:
    """Those of a batch's three programs, and the gigabytes that the backtest would set aside."""
    design = build_design(model, data, data.index[-1], 24, 10, calendar, None, None, None)
    moves, row = pv.Moves(binary_equation=False, blocks=False), design.rows[0]
    sweep = variants.build_sweep(design.model, design.data, "harmonic", "conjugate", moves)
    layout = outlooks.layout_of(design.model, list(design.outcomes), design.horizons, draws)
    schedule, lengths = Schedule(draws, 0, 1, 1, 0), (design.periods,)
    job = Job(design.model, sweep, schedule, 0, lengths, design.horizons, None, layout)
    origin = Origin(row, design.known(row), design.exogenous(row), design.targets(row), None)
    lane = origin_inputs.lane_for(job, origin, "gpu")
    one = jax.tree.map(lambda leaf: leaf[0], batches.inputs_of(job, [lane]))
    seeds, panels, views, scorings = _wide(one, lanes)

    start = cuda.compiled(lambda *x: programs.start.__wrapped__(sweep, *x), seeds, panels)
    span = (np.zeros(STRETCH + 1, int), np.asarray(0))
    advance = cuda.compiled(
        lambda *x: programs.advance.__wrapped__(sweep, layout, *x),
        *(seeds, panels, views, start.out_info, *span),
    )
    kept = [advance.out_info[1]] * -(-draws // STRETCH)
    summary = cuda.compiled(
        lambda *x: programs.summarise.__wrapped__(layout, *x, draws), scorings, kept
    )
    counts = {"start": start, f"{STRETCH} draws": advance, f"summary of {draws:,} draws": summary}
    planned = planning.batch_bytes(job, lane.shape[0], lanes) / 1e9
    return {name: cuda.count(program) for name, program in counts.items()}, planned


def launches() -> dict[str, Any]:
    model, data = problems.paper("large")
    stochastic = pv.Model(model.lags, model.binary, model.censored, "stochastic-outliers")
    counts = {
        "default sweep": sweep_counts(model, data, _LANES),
        "sweep without binary_equation": sweep_counts(
            model, data, _LANES, pv.Moves(binary_equation=False)
        ),
        "sweep with stochastic volatility": sweep_counts(stochastic, data, _LANES),
    }
    batch, planned = backtest_counts(model, data, _LANES, 3000, pv.datasets.us_calendar())
    counts |= {f"backtest: {name}": each for name, each in batch.items()}
    columns = ("program", "launches", "waits for the host", "launches a further turn", "GB")
    rows = [dict(zip(columns, (name, *each), strict=True)) for name, each in counts.items()]
    return {"figures": {"lanes": _LANES, "GB that a backtest plans for": planned}, "rows": rows}


def mixing() -> dict[str, Any]:
    cases = [(size, form) for size in ("large", "core") for form in ("accelerator", "CPU")]
    return {"rows": measure.side_by_side("accelerator.mixing_row", cases)}


def mixing_row(size: str, form: str) -> dict[str, Any]:
    """Effective draws in 1,000 sweeps, as the median of four chains that are scored one by one."""
    model, data = problems.paper(size)
    with accelerator_forms() if form == "accelerator" else contextlib.nullcontext():
        posterior = pv.fit(model, data, draws=1000, warmup=500, thin=1, chains=4, progress=False)
    groups = {
        "recession latent": posterior.latent("NBERREC"),
        "shadow rate": posterior.latent("FEDFUNDS"),
        "coefficients": posterior.coefficients,
        "covariance": posterior.covariance,
        "recession forecasts": pv.forecast(posterior).probability("NBERREC"),
    }
    failed = int(posterior.counts[["latent_failed", "sweep_failed"]].to_array().sum())
    return {"set": size, "forms": form, "failed steps": failed} | {
        name: float(np.median([problems.low_ess(chain[None]) for chain in draws.to_numpy()]))
        for name, draws in groups.items()
    }
