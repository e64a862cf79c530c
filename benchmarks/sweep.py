"""The cost of a sweep: against the yardstick, step by step, and as the problem grows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import protovar_jax as pv
from benchmarks import measure, problems
from protovar_jax import runtime
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.gibbs import Move, Panel, State, Sweep, steps
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves.binary_equation import BinaryEquation
from protovar_jax.gibbs.moves.binary_scale import BinaryScale
from protovar_jax.gibbs.moves.blocks import Blocks
from protovar_jax.gibbs.moves.pairs import Pairs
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
    return kernel.warm_up(key, panel, kernel.init(key, panel), 300)


def sweep_alone() -> dict[str, Any]:
    return {"figures": against_yardstick(*problems.paper("large"), sweeps=100, rounds=20)}


def steps_of(kernel: Sweep) -> dict[str, Callable[..., Any]]:
    """Each takes a key, the panel, the state, and the regression and errors of that state."""
    prior = kernel.prior

    def moved(move: Move, key: jax.Array, panel: Panel, state: State, *_: Any) -> State:
        return move.step(key, kernel, panel, state, state.tuning[move.name])

    def coefficients(key: jax.Array, panel: Panel, state: State, data: Any, _: Any) -> State:
        *keys, key = jax.random.split(key, 3)
        for own, move in zip(keys, (Blocks(), Pairs()), strict=True):
            state = move.step_given(own, kernel, panel, data, state, None)
        return steps.draw_coefficients(key, kernel, panel, data, state)

    return {
        "latent: precision": lambda k, p, s, d, e: latent_conditional(p, prior, s),
        "latent: precision and harmonic HMC": lambda k, p, s, *_: steps.draw_latent(
            k, kernel, p, s
        ),
        "binary_equation move": partial(moved, BinaryEquation()),
        "binary_scale move": partial(moved, BinaryScale()),
        "Gram matrix": lambda k, p, s, d, e: regression(p, p.complete(s.latent), s, None, True),
        "coefficients with pair and block switches": coefficients,
        "horseshoe with global_scale moves": lambda k, p, s, d, e: prior.scales.step(
            k, kernel, p, d, s
        ),
        "residuals": lambda k, p, s, d, e: p.residuals(p.complete(s.latent), s.coefficients),
        "covariance": lambda k, p, s, d, e: steps.draw_covariance(k, kernel, p, e, s),
        "outliers": lambda k, p, s, d, e: steps.draw_volatility(k, kernel, p, e, s),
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
