"""The cost of a sweep: against the yardstick, step by step, and as the problem grows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import measure, problems
from protovar_jax import runtime
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.gibbs import Panel, State, Sweep
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves import binary_equation, binary_scale
from protovar_jax.gibbs.regression import regression

SHAPES = ("large", "10 times the periods", "a third missing", "50 series", "100 series")
_REPEATS = 20


def against_yardstick(
    model: pv.Model, data: pd.DataFrame, sweeps: int, rounds: int
) -> dict[str, float]:
    """Time ``fit`` itself, in turns with the yardstick, since a shared machine's speed drifts."""
    times, yardsticks = [], [measure.yardstick_seconds()]
    for _ in range(rounds):
        settings = pv.fit(
            model, data, draws=1, warmup=sweeps - 1, thin=1, chains=1, progress=False
        ).settings
        times.append((settings["sampling_seconds"] / sweeps, settings["compile_seconds"]))
        yardsticks.append(measure.yardstick_seconds())
    each = np.array([time for time, _ in times])
    ratios = 2 * each / np.add(yardsticks[1:], yardsticks[:-1])
    return {
        "first compile s": times[0][1],
        "ms per sweep": 1e3 * np.median(each),
        "yardstick ms": 1e3 * np.median(yardsticks),
        "yardsticks per sweep": np.median(ratios),
        "the same, fastest sweeps over fastest yardstick": each.min() / min(yardsticks),
    }


def sweep() -> dict[str, Any]:
    model, data = problems.paper("large")
    figures = against_yardstick(model, data, sweeps=100, rounds=20)
    with runtime.double_precision():
        panel, kernel = build_panel(model, data), Sweep()
        state = jax.jit(_warmed, compiler_options=runtime.compiler_options())(panel)
        rows = [
            {"step": name, "ms": 1e3 * _time(step, panel, state)}
            for name, step in steps_of(kernel).items()
        ]
    return {"figures": figures, "rows": rows}


def _warmed(panel: Panel) -> State:
    kernel, key = Sweep(), runtime.random_key(0)

    def warm(number: int, state: State) -> State:
        return kernel.adapt(panel, *kernel.step(jax.random.fold_in(key, number), panel, state))

    return jax.lax.fori_loop(1, 301, warm, kernel.init(key, panel))


def sweep_alone() -> dict[str, Any]:
    return {"figures": against_yardstick(*problems.paper("large"), sweeps=100, rounds=20)}


def steps_of(kernel: Sweep) -> dict[str, Callable[..., Any]]:
    """Each takes a key, the panel, the state, and the regression and errors of that state."""
    prior = kernel.prior
    return {
        "latent: precision": lambda k, p, s, d, e: latent_conditional(p, prior, s),
        "latent: precision and harmonic HMC": lambda k, p, s, d, e: kernel._latent(k, p, s),
        "binary_equation move": lambda k, p, s, d, e: binary_equation.move_binary_equations(
            k, p, prior, s
        ),
        "binary_scale move": lambda k, p, s, d, e: binary_scale.rescale_binary(k, p, prior, s),
        "Gram matrix": lambda k, p, s, d, e: regression(p, p.complete(s.latent), s, None, True),
        "coefficients with pair and block switches": lambda k, p, s, d, e: kernel._coefficients(
            k, d, s
        ),
        "horseshoe with global_scale moves": lambda k, p, s, d, e: kernel._shrinkage(k, d, s),
        "residuals": lambda k, p, s, d, e: p.residuals(p.complete(s.latent), s.coefficients),
        "covariance": lambda k, p, s, d, e: kernel._covariance(k, p, e, s),
        "outliers": lambda k, p, s, d, e: kernel._volatility(k, p, e, s),
    }


def _time(step: Callable[..., Any], panel: Panel, state: State) -> float:
    values = panel.complete(state.latent)
    inputs = (
        panel,
        state,
        regression(panel, values, state),
        panel.residuals(values, state.coefficients),
    )

    def repeated(inputs: Any) -> Any:
        def once(_: Any, key: jax.Array) -> tuple[Any, None]:
            return step(key, *problems.unhoisted(key, inputs)), None

        keys = jax.random.split(runtime.random_key(0), _REPEATS)
        start = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(step, keys[0], *inputs))
        return jax.lax.scan(once, start, keys)[0]

    compiled = jax.jit(repeated, compiler_options=runtime.compiler_options())
    runs = [measure.seconds(lambda: jax.block_until_ready(compiled(inputs))) for _ in range(10)]
    return float(np.median(runs[1:])) / _REPEATS


def scaling() -> dict[str, Any]:
    rows = [measure.in_fresh_process("sweep.shape", 1, kind) for kind in SHAPES]
    return {
        "rows": [{key: value for key, value in row.items() if key != "machine"} for row in rows]
    }


def shape(kind: str) -> dict[str, Any]:
    model, data = problems.stretched(kind)
    timing = against_yardstick(model, data, sweeps=160 if kind == "large" else 40, rounds=3)
    with runtime.double_precision():
        panel, key = build_panel(model, data), runtime.random_key(0)
        state = jax.eval_shape(Sweep().init, key, panel)
        program = (
            jax.jit(Sweep().step)
            .lower(key, panel, state)
            .compile(runtime.compiler_options() | {"xla_backend_optimization_level": 0})
        )
    memory = program.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    size = {
        "problem": kind,
        "latent cells": panel.n_cells,
        "bandwidth": panel.pair_index.shape[1] - 1,
    }
    timing.popitem()
    return size | timing | {"sweep's buffers MB": held / 1e6, "peak GB": measure.peak_gigabytes()}
