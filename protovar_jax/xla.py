"""Workarounds for JAX and XLA. Each says which versions need it, so that it can go when they do.

A barrier that only keeps XLA from fusing two products stays beside those products.
"""

import os
import uuid
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_VERSION = jax.__version_info__[:2]
# From this length XLA hands a reduction to a library, which one kernel cannot call.
_LONGEST_REDUCTION = 4096


def options(cores: int) -> dict[str, Any]:
    """Those that XLA_FLAGS does not set. Each device's compiler ignores those of the others."""
    # All versions. A sweep has a thousand small kernels. Racing variants of each would take longer
    # than it could save, and the winners, and so the rounding, would differ between runs.
    chosen: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    if _VERSION == (0, 10):
        # The older code generator makes as fast a sweep in two thirds of the time.
        chosen["xla_cpu_use_fusion_emitters"] = False
        chosen["xla_cpu_parallel_codegen_split_count"] = cores
    if _VERSION == (0, 11):
        # These too compile kernels on trial, or plan for several cards.
        chosen["xla_gpu_experimental_enable_fusion_autotuner"] = False
        chosen["xla_gpu_enable_analytical_sol_latency_estimator"] = False
    return {name: x for name, x in chosen.items() if name not in os.environ.get("XLA_FLAGS", "")}


def as_one_kernel(function: Callable[..., Any], longest: int) -> Callable[..., Any]:
    """JAX 0.10 needs a hint to make one CPU kernel of a small loop. Later versions do it unasked.

    ``longest`` is the length of the function's longest reduction.
    """

    def hinted(*arguments: Any) -> Any:
        # XLA aborts on a kernel with an argument that it never reads, so each is handed back.
        # It would copy a constant one into the kernel, and then not read the argument either.
        arguments = jax.lax.optimization_barrier(arguments)
        call = jax.jit(lambda *arguments: (function(*arguments), arguments))
        return set_xla_metadata(call(*arguments), xla_cpu_small_call="true", inlineable="false")[0]

    return hinted if _VERSION == (0, 10) and longest < _LONGEST_REDUCTION else function


def set_up_lapack(device: Any) -> None:
    """All versions set up LAPACK when they first lower a call to it.

    A program that is loaded from a file would crash the process without that.
    """
    placed = jax.sharding.SingleDeviceSharding(device)
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "f", sharding=placed))


def unseen_name(name: str) -> str:
    """In all versions, a program from JAX's own cache loses its kernels when it is stored again.

    A name of its own keeps it from being found there.
    """
    return f"{name}_{uuid.uuid4().hex}"
