"""The parts that ask how fast the device is."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import protovar_jax as pv
from benchmarks import measure
from benchmarks.gpu_check import arithmetic, rightness
from benchmarks.gpu_check.setting import Rows, Setting, large_set
from benchmarks.sweep import steps_of
from protovar_jax import runtime
from protovar_jax.evaluation.backtesting import DEFAULT_MOVES
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.gibbs import Moves, Panel, State, Sweep
from protovar_jax.gibbs.regression import regression
from protovar_jax.truncated import Harmonic

_ORIGINS = 528
_PAPER = {"warmup": 3000, "draws": 3000, "thin": 3}
_BUFFERED = "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE,CONDITIONAL"
# The last may compile for minutes.
OPTIONS = {
    "loops within command buffers": {"xla_gpu_enable_command_buffer": _BUFFERED},
    "command buffers of any size": {"xla_gpu_graph_min_graph_size": 1},
    "deterministic kernels only": {"xla_gpu_exclude_nondeterministic_ops": True},
    "autotuning, with Triton": {"xla_gpu_autotune_level": 4, "xla_gpu_enable_triton_gemm": True},
}


def exercise(setting: Setting) -> Rows:
    """All origins on the device; and on the cores an even sample of them, scaled up to all."""
    model, data = large_set()
    origins = data.index[-_ORIGINS - 1 : -1][:: setting.pick(1, -(-_ORIGINS // 4))]
    lengths = setting.pick(
        {"warmup": 300, "draws": 400, "thin": 1}, {"warmup": 20, "draws": 40, "thin": 1}
    )
    lengths = _PAPER if setting.paper_length else lengths
    options = lengths | {
        "calendar": pv.datasets.us_calendar(),
        "warm_start": False,
        "progress": False,
    }
    cores = runtime.usable_cores()
    sample = origins[np.unique(np.linspace(0, len(origins) - 1, 2 * cores).astype(int))]
    for name, device, chosen in (
        ("device", setting.device, origins),
        ("cores", setting.host, sample),
    ):
        began = time.perf_counter()
        result = pv.backtest(model, data, chosen, device=device, out=setting.work / name, **options)
        each, records = time.perf_counter() - began, result.origins
        failed = int(records[["latent_failed", "sweep_failed"]].sum(axis=None)) + len(
            result.failures
        )
        at_once = 1 if name == "device" else min(cores, len(chosen))
        sampling = float(records["seconds"].sum() / at_once)
        sweep = sampling / float(records["sweeps"].sum())
        errors = result.prediction("NBERREC", "mean_error").to_numpy()
        yield {
            "on": name,
            "origins": len(chosen),
            "sweeps each": int(records["sweeps"].max()),
            "seconds in all": each,
            "of them sampling": sampling,
            "ms an origin's sweep": 1e3 * sweep,
            "projected minutes for 528 × 12,000": _ORIGINS * 12_000 * sweep / 60,
            "RMS error of recession probabilities": float(np.sqrt(np.nanmean(errors**2))),
            "failed": failed,
            "passed": not failed,
        }
        if name == "device" and not setting.quick:
            auc, error = result.auc("NBERREC"), result.monte_carlo_error("NBERREC", "auc")
            yield from ({"horizon": h, "AUC": auc[h], "its error": error[h]} for h in (0, 3, 12))


def chains(setting: Setting) -> Rows:
    lengths = {"warmup": 60, "draws": 40, "thin": 1}
    if setting.quick:
        posterior = rightness.small_fit(setting, **lengths)
    else:
        posterior = pv.fit(
            *large_set(), chains=128, device=setting.device, progress=False, **lengths
        )
    longer = pv.extend(posterior, 100, device=setting.device, progress=False)
    seconds = [each.settings["sampling_seconds"] for each in (posterior, longer)]
    yield {
        "series": posterior.data.shape[1],
        "chains": posterior.settings["chains"],
        "seconds to compile": posterior.settings["compile_seconds"],
        "ms a sweep, with warm-up": 1e3 * seconds[0] / 100,
        "ms a sweep after it": 1e3 * (seconds[1] - seconds[0]) / 100,
    }


class _Case(NamedTuple):
    what: str
    width: int
    step: Callable[..., Any]
    """Of a key, the panel, the state, and the regression and errors of that state."""
    options: dict[str, Any]


def sweep(setting: Setting) -> Rows:
    """All cases are compiled side by side. Then each is timed, from one state for each chain."""
    kernel = Sweep(moves=setting.pick(DEFAULT_MOVES, Moves(False, False, False, False)))
    *narrow, widest = setting.pick((1, 32, 128, _ORIGINS), (1, 2))

    def whole(key: jax.Array, panel: Panel, state: State, *_: Any) -> State:
        return kernel.step(key, panel, state)[0]

    steps = steps_of(kernel) | {
        f"latent, in windows of {window}": steps_of(Sweep(latent_sampler=Harmonic(window)))[
            "latent: precision and harmonic HMC"
        ]
        for window in setting.pick((160, 80), (80,))
    }
    if setting.quick:
        del steps["binary_equation move"]
    cases = [_Case("a backtest's sweep", width, whole, {}) for width in (widest, *narrow)]
    cases += [_Case(name, widest, step, {}) for name, step in steps.items()]
    tried = setting.pick(whole, steps["covariance"])
    cases += [_Case(f"with {name}", widest, tried, options) for name, options in OPTIONS.items()]

    device = setting.device
    with runtime.double_precision(), runtime.forms_for(device), jax.default_device(device):
        limit = arithmetic.float64_limit(setting.pick(8192, 512))
        yield {"float64 limit, in GFLOP a second": limit / 1e9}
        panel, key = build_panel(*large_set()), runtime.random_key(0)
        state = jax.jit(kernel.init, compiler_options=runtime.compiler_options())(key, panel)
        derive = jax.jit(jax.vmap(_derived), compiler_options=runtime.compiler_options())
        inputs = derive(
            *jax.tree.map(lambda x: jnp.broadcast_to(x, (widest, *x.shape)), (panel, state))
        )
        keys = jax.random.split(key, (setting.pick(100, 3), widest))
        for late in (cases[:-1], cases[-1:]):
            for case, program, seconds, flops in _compiled(late, (keys[0], *inputs)):
                if isinstance(program, Exception):
                    yield {"what": case.what, "could not be compiled": str(program)[:300]}
                    continue
                if case is cases[0]:
                    # The chains part, and leave their start, where trajectories bounce the most.
                    for own in keys:
                        inputs = (inputs[0], program(own, *inputs), *inputs[2:])
                    inputs = derive(*inputs[:2])
                ms, repeats = _timed(
                    program, *jax.tree.map(lambda x, n=case.width: x[:n], (keys[0], *inputs))
                )
                yield {
                    "what": case.what,
                    "chains": case.width,
                    "ms": ms,
                    "ms a chain": ms / case.width,
                    "ms at the float64 limit": 1e3 * flops / limit,
                    "seconds to compile": seconds,
                    "repeats every bit": repeats,
                }


def _derived(panel: Panel, state: State) -> tuple[Any, ...]:
    values = panel.complete(state.latent)
    return (
        panel,
        state,
        regression(panel, values, state),
        panel.residuals(values, state.coefficients),
    )


def _compiled(cases: list[_Case], inputs: Any) -> list[tuple[_Case, Any, float, float]]:
    """With each one's program or error, its seconds of compiling, and its operations."""

    def compile_(case: _Case, lowered: Any, flops: float) -> tuple[_Case, Any, float, float]:
        began = time.perf_counter()
        try:
            program = lowered.compile(runtime.compiler_options() | case.options)
        except jax.errors.JaxRuntimeError as error:
            # Options come and go between releases of XLA.
            if not case.options:
                raise
            program = error
        return case, program, time.perf_counter() - began, flops

    traced, futures = {}, []
    with ThreadPoolExecutor(runtime.usable_cores()) as pool:
        for case in cases:
            if (case.step, case.width) not in traced:
                own = jax.tree.map(lambda x, n=case.width: x[:n], inputs)
                traced[case.step, case.width] = jax.jit(jax.vmap(case.step)).trace(*own)
            trace = traced[case.step, case.width]
            futures.append(
                pool.submit(compile_, case, trace.lower(), arithmetic.operations(trace.jaxpr))
            )
    return [future.result() for future in futures]


def _timed(program: Any, *inputs: Any) -> tuple[float, bool]:
    """The median milliseconds of a call, and whether two calls agree in every bit."""
    first, second = (jax.tree.leaves(program(*inputs)) for _ in range(2))
    repeats = all(np.array_equal(*pair, equal_nan=True) for pair in zip(first, second, strict=True))
    runs = [measure.seconds(lambda: jax.block_until_ready(program(*inputs))) for _ in range(7)]
    return 1e3 * float(np.median(runs)), repeats
