"""The sweep inside other people's JAX code, and on its way to a GPU."""

import re
from dataclasses import replace

import blackjax
import jax
import numpy as np
import pytest

from protovar_jax import truncated
from protovar_jax.fitting.fitting import build_panel
from protovar_jax.gibbs import Moves, ParameterExpandedMetropolis, Sweep
from protovar_jax.runtime import compiler_options, random_key
from tests.mixed.smoother import mixed_table
from tests.support import MODEL, simulated_table

pytestmark = pytest.mark.usefixtures("x64")
PLAIN = Moves(False, False, False, False)


@pytest.fixture
def panel():
    return build_panel(MODEL, simulated_table()[0])


@pytest.mark.parametrize(
    "moves", [PLAIN, pytest.param(Moves(), marks=pytest.mark.slow)], ids=["plain", "with moves"]
)
def test_blackjax_runner_under_vmap_equals_separate_chains(panel, moves):
    algorithm = Sweep(latent_sampler=truncated.Harmonic(window=64), moves=moves).as_algorithm(panel)
    assert isinstance(algorithm, blackjax.SamplingAlgorithm)

    def chain(key):
        state, (_, info) = blackjax.util.run_inference_algorithm(
            key, algorithm, 3, algorithm.init(None, key)
        )
        return state.coefficients, info.failed

    keys = jax.random.split(random_key(0), 2)
    together, failed = jax.jit(jax.vmap(chain), compiler_options=compiler_options())(keys)
    alone = jax.jit(chain, compiler_options=compiler_options())
    assert not failed.any()
    assert (together[0] != together[1]).all()
    np.testing.assert_allclose(together, [alone(key)[0] for key in keys], atol=1e-7)


@pytest.mark.parametrize(
    "sweep",
    [
        Sweep(latent_sampler=truncated.Harmonic(window=64)),
        Sweep(
            latent_sampler=truncated.Zigzag(),
            covariance_step=ParameterExpandedMetropolis(),
            moves=PLAIN,
        ),
        Sweep(latent_sampler=truncated.Gibbs(), moves=PLAIN),
        Sweep(latent_sampler=truncated.Nuts(), moves=PLAIN),
    ],
    ids=["harmonic", "zigzag", "gibbs", "nuts"],
)
def test_the_sweep_exports_for_cuda_and_cannot_deadlock_a_cpu(sweep):
    panel = build_panel(replace(MODEL, aggregated={"GROWTH": "growth"}), mixed_table()[0])
    key = jax.random.key(0)
    leaves, structure = jax.tree.flatten((panel, jax.eval_shape(sweep.init, key, panel)))

    def step(key, *leaves):
        panel, state = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(sweep.adapt(panel, *sweep.step(key, panel, state)))

    step = jax.jit(step)
    # See map_independent: batched factorisations in chains side by side can wait for each other.
    assert set(re.findall(r'num_batch_dims = "(\d)"', step.lower(key, *leaves).as_text())) == {"0"}

    program = jax.export.export(step, platforms=["cuda"])(key, *leaves).mlir_module()
    assert "stablehlo.while" in program
    for foreign in (
        "callback",
        "infeed",
        "outfeed",
        "stablehlo.send",
        "lapack",
        "xla_cpu_small_call",
    ):
        assert foreign not in program
