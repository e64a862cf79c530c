"""The parts that ask whether the device gives the right answers."""

import contextlib
import shutil
from typing import Any
from unittest import mock

import jax
import numpy as np

import protovar_jax as pv
from benchmarks.gpu_check import reference
from benchmarks.gpu_check.setting import Rows, Setting
from protovar_jax import runtime, truncated
from protovar_jax.evaluation import batches, stores
from protovar_jax.fitting import chains
from protovar_jax.gibbs import Sweep
from protovar_jax.posterior.posterior import numerical_trouble
from protovar_jax.running import programs
from tests.gibbs import joint as simulations

_SHORT = {"warmup": 20, "draws": 40}


def small_fit(setting: Setting, device: Any = None, **options: Any) -> pv.Posterior:
    """Always of as many chains, so that one program serves."""
    return reference.fit(chains=setting.pick(32, 3), device=device or setting.device, **options)


def fit(setting: Setting) -> Rows:
    posterior = small_fit(setting)
    yield {"check": "fit"} | reference.compare("fit", reference.fit_figures(posterior))
    yield _check("no step failed", not numerical_trouble(posterior))

    first = small_fit(setting, **_SHORT)
    programs._loaded.clear()
    with mock.patch.object(programs, "_compile", wraps=programs._compile) as compiler:
        second = small_fit(setting, **_SHORT)
    yield _check("the compile cache is read back", not compiler.called)
    same = np.allclose(first.coefficients[:, 0], second.coefficients[:, 0], atol=1e-3)
    yield _check("the cached program gives the same first draws", same)
    yield {
        "seconds to compile": posterior.settings["compile_seconds"],
        "seconds from the cache": second.settings["compile_seconds"],
        "a seed repeats every bit": bool((first.coefficients == second.coefficients).all()),
    }


def origins(setting: Setting) -> Rows:
    result = reference.backtest(device=setting.device)
    yield {"check": "origins"} | reference.compare("backtest", reference.backtest_figures(result))
    failed = result.origins[["latent_failed", "sweep_failed"]].sum(axis=None)
    yield _check("no origin or step failed", result.failures.empty and not failed)


def joint(setting: Setting) -> Rows:
    """The default sweep, with all its moves, on replicates side by side."""
    sweep = Sweep(simulations.PRIOR, simulations.VOLATILITY, truncated.Harmonic(window=12))
    moved = ("latent", "coefficients", "covariance", "local_scale", "global_scale")
    count, steps = setting.pick((10_000, 10), (400, 4))
    device = setting.device
    with runtime.double_precision(), runtime.forms_for(device), jax.default_device(device):
        z, name = simulations.largest_z(
            sweep, lambda *given: sweep.step(*given)[0], moved, count, steps, side_by_side=True
        )
    yield {
        "replicates": count,
        "sweeps": steps,
        "largest z": z,
        "at": name,
        "passed": z < reference.LIMIT,
    }


def crossing(setting: Setting) -> Rows:
    """Each run is cut short on one device and ended on the other."""
    ways = {
        "to the CPU": (setting.device, setting.host),
        "from the CPU": (setting.host, setting.device),
    }
    for way, (first, second) in ways.items():
        folder = setting.work / "crossing"
        shutil.rmtree(folder, ignore_errors=True)
        with mock.patch.object(chains, "_CHECKPOINT_SECONDS", 0):
            whole = small_fit(setting, first, checkpoint=folder / "fit", **_SHORT)
        for path in (folder / "fit").glob(f"chain*_{sum(_SHORT.values()):09}.npz"):
            path.unlink()
        resumed = small_fit(setting, second, checkpoint=folder / "fit", **_SHORT)
        # The two have different forms of some moves, so their draws part at once.
        same = (whole.coefficients == resumed.coefficients).all(["lag", "equation", "variable"])
        kept = same[:, :20].all() and not same[:, 20:].any() and not numerical_trouble(resumed)
        yield _check(f"a fit {way} keeps its draws and goes on", kept)

        _stopped_among_the_draws(device=first, out=folder / "backtest")
        stored = len(list((folder / "backtest").glob("progress*")))
        result = reference.backtest(device=second, out=folder / "backtest")
        yield _check(f"a backtest {way} had stored its progress", stored > 0)
        figures = reference.backtest_figures(result)
        yield {"check": f"a backtest {way}"} | reference.compare("backtest", figures)


def _stopped_among_the_draws(**options: Any) -> None:
    write = stores.Folder.write_progress

    def stopping(store: stores.Folder, row: int, progress: Any) -> None:
        if progress.record["sweeps"] > reference.BACKTEST["warmup"] + 100:
            raise SystemExit
        write(store, row, progress)

    with (
        mock.patch.object(batches, "_LEG_SECONDS", 0),
        mock.patch.object(stores.Folder, "write_progress", stopping),
        contextlib.suppress(SystemExit),
    ):
        reference.backtest(**options)


def _check(what: str, passed: Any) -> dict[str, Any]:
    return {"check": what, "passed": bool(passed)}
