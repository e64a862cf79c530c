import os
import warnings
from pathlib import Path

import jax
import pytest

# No test touches the user's cache.
os.environ["PROTOVAR_COMPILE_CACHE"] = "off"
# Two devices let the tests place chains.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
if not os.environ.get("PROTOVAR_TEST_OPTIMISED"):
    # The tests spend longer compiling than running. Unoptimised code halves that time, and so does
    # JAX 0.10's older code generator.
    flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    if jax.__version_info__[:2] == (0, 10):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def fitted():
    """One real fit. Tests that fit this table's shape again reuse its compiled program."""
    import protovar_jax as pv
    from tests.support import MODEL, simulated_table

    with warnings.catch_warnings(action="ignore", category=pv.ConvergenceWarning):
        return pv.fit(MODEL, simulated_table()[0], draws=300, warmup=200, thin=1, progress=False)


@pytest.fixture(scope="session")
def publishers():
    """The folder of the publishers' files, which cannot be part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PROTOVAR_DATA", default))
    if not (folder / "fredmd_2024-02.csv").exists():
        pytest.skip("needs the publishers' files: set PROTOVAR_DATA to their folder")
    return folder
