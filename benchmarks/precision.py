"""Whether the sweep can be trusted in float32: its failures, and its errors against float64."""

from typing import Any

import jax
import numpy as np

from benchmarks import problems
from protovar_jax import linalg, runtime
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.gibbs import Panel, State, Sweep
from protovar_jax.gibbs.coefficients import prior_variance
from protovar_jax.gibbs.covariance import invert
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.regression import regression

_SWEEPS, _CHECKS = 1500, 30


def compare() -> dict[str, Any]:
    """Run a float32 chain, and redo its main conditionals at some of its states in float64."""
    rows = []
    for size in problems.SETS:
        problem = problems.paper(size)
        with jax.enable_x64(False):
            panel = build_panel(*problem)
            states, latent_failures, sweep_failures = _chain(panel)
            single = _conditionals(panel, states)
        with runtime.double_precision():
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), states)
            double = _conditionals(build_panel(*problem), wide)
        errors = [
            np.abs(np.asarray(single[i]) - np.asarray(double[i])) / np.asarray(double[i + 1])
            for i in (0, 2)
        ]
        rows.append(
            {
                "set": size,
                "sweeps": _SWEEPS,
                "failed latent moves": int(latent_failures),
                "failed sweeps": int(sweep_failures),
                "largest error of a latent mean, in deviations": np.max(errors[0]),
                "largest error of a coefficient mean, in deviations": np.max(errors[1]),
            }
        )
        print(rows[-1], flush=True)
    return {"rows": rows}


@jax.jit(compiler_options=runtime.compiler_options())
def _chain(panel: Panel) -> tuple[State, jax.Array, jax.Array]:
    sweep, keys = Sweep(), jax.random.split(runtime.random_key(0), _SWEEPS + 1)

    def step(state: State, key: jax.Array) -> tuple[State, Any]:
        state, info = sweep.step(key, panel, state)
        return sweep.adapt(panel, state, info), (info.latent.failed, info.failed)

    def stretch(state: State, keys: jax.Array) -> tuple[State, Any]:
        state, failures = jax.lax.scan(step, state, keys)
        return state, (state, *failures)

    _, (states, *failures) = jax.lax.scan(
        stretch, sweep.init(keys[0], panel), keys[1:].reshape(_CHECKS, -1)
    )
    return states, *(count.sum() for count in failures)


@jax.jit(compiler_options=runtime.compiler_options())
def _conditionals(panel: Panel, states: State) -> tuple[jax.Array, ...]:
    """Conditional means and deviations of the latent cells, and of each equation's coefficients."""

    def one(state: State) -> tuple[jax.Array, ...]:
        target = latent_conditional(panel, Sweep().prior, state)
        factor = linalg.cholesky(linalg.BlockTridiagonal.from_bands(target.precision))
        data = regression(panel, panel.complete(state.latent), state)
        variance = prior_variance(Sweep().prior, state)
        gradient = (
            data.precision @ data.unexplained(state.coefficients) - state.coefficients / variance
        )

        def equation(inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            own, variance, gradient = inputs
            covariance = invert(own * data.gram + jax.numpy.diag(1 / variance))
            return covariance @ gradient, jax.numpy.diag(covariance) ** 0.5

        coefficients = jax.lax.map(equation, (jax.numpy.diag(data.precision), variance, gradient))
        return (
            linalg.solve(factor, target.information),
            linalg.inverse_diagonal(factor) ** 0.5,
            *coefficients,
        )

    return jax.lax.map(one, states)
