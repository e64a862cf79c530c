"""``fit``: a table in, a posterior out. ``extend``: more draws of the same chains."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rich.console
import rich.progress
import xarray as xr

from protovar_jax import __version__, runtime, truncated
from protovar_jax.alerts import ConvergenceWarning, NumericalWarning, whole_number
from protovar_jax.fitting import states, variants
from protovar_jax.fitting.chains import Schedule, count_workers, run_chains
from protovar_jax.fitting.checkpoints import Checkpoint
from protovar_jax.fitting.labelling import label_counts, label_draws
from protovar_jax.fitting.manifests import digest
from protovar_jax.gibbs import Moves, Panel, Sweep
from protovar_jax.gibbs.covariance import CovarianceStep
from protovar_jax.model import links
from protovar_jax.model.model import Model
from protovar_jax.model.table_checks import checked_table, with_levels
from protovar_jax.posterior.posterior import Posterior, last_states, numerical_trouble

_RECORDED = ("jax", "blackjax", "numpy")


def fit(
    model: Model,
    data: pd.DataFrame,
    *,
    draws: int = 3000,
    warmup: int = 3000,
    thin: int = 3,
    chains: int = 2,
    seed: int = 0,
    progress: bool = True,
    latent_sampler: str | truncated.TruncatedSampler = "harmonic",
    covariance_step: str | CovarianceStep = "conjugate",
    moves: bool | Moves = True,
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    start: Posterior | None = None,
) -> Posterior:
    """Sample the posterior of ``model``, in float64 whatever the caller's JAX settings.

    Args:
        model: the kinds of the series, the lags, the volatility and the prior.
        data: one column for each series and one row for each period, NaN where missing.
        draws: draws kept from each chain.
        warmup: sweeps run first, in which the samplers tune themselves.
        thin: sweeps for each kept draw.
        chains: independent chains. They run side by side on the cores or devices at hand.
        seed: the same seed repeats a run on the same machine and versions.
        progress: show a progress bar on standard error.
        latent_sampler: ``"harmonic"``, ``"zigzag"``, ``"gibbs"``, ``"nuts"``, or a
            ``truncated.TruncatedSampler``.
        covariance_step: ``"conjugate"``, or the paper's ``"px-mh"``.
        moves: the mixing moves: all that suit the device, none, or a ``Moves`` object.
        device: ``"cpu"``, ``"gpu"``, ``"gpu:1"``, or JAX devices. By default, JAX's own.
        checkpoint: a folder in which to keep the progress. The same call goes on from there, and
            ends as an unbroken run would.
        start: an earlier fit of the same series, such as last month's. The chains start where its
            chains ended, so a much shorter ``warmup`` does.

    Warns:
        ConvergenceWarning: the chains have not converged; see ``Posterior.convergence``.
        NumericalWarning: steps failed or were capped; see ``Posterior.counts``.
        DataWarning: some series obey an exact identity, or a level never occurs.
    """
    schedule = Schedule(
        draws=whole_number("draws", draws, 1),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin, 1),
        chains=whole_number("chains", chains, 1),
        seed=whole_number("seed", seed, 0),
    )
    model = with_levels(model, data)
    table = checked_table(model, data)
    devices = runtime.find_devices(device)
    sweep = variants.build_sweep(
        model, table, latent_sampler, covariance_step, moves, devices[0].platform
    )
    starts = []
    if start is not None:
        ends = last_states(start)
        starts = [states.carried(end, start.model, start.data, model, table) for end in ends]
    posterior = _sample(model, table, sweep, schedule, devices, progress, checkpoint, starts)
    _warn(posterior)
    return posterior


def extend(
    posterior: Posterior,
    draws: int,
    *,
    progress: bool = True,
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    latent_sampler: truncated.TruncatedSampler | None = None,
    covariance_step: CovarianceStep | None = None,
) -> Posterior:
    """A new posterior with ``draws`` more draws in each chain, as if the fit had run on.

    ``progress``, ``device`` and ``checkpoint`` are as for ``fit``. A sampler of your own must be
    passed again, since a fit stores no code.
    """
    starts, settings = last_states(posterior), posterior.settings
    done = Schedule(*(settings[name] for name in Schedule._fields))
    schedule = done._replace(draws=done.draws + whole_number("draws", draws, 1))
    model, table = posterior.model, posterior.data
    own = {"latent_sampler": latent_sampler, "covariance_step": covariance_step}
    sweep, devices = (
        variants.rebuild(model, table, settings, own),
        runtime.find_devices(device),
    )
    more = _sample(
        model, table, sweep, schedule, devices, progress, checkpoint, starts, done.sweeps
    )

    joined = xr.concat([posterior._draws, more._draws], "draw", "minimal", "minimal", "override")
    joined = joined.assign_coords(draw=np.arange(schedule.draws))
    seconds = round(settings["sampling_seconds"] + more.settings["sampling_seconds"], 2)
    settings = more.settings | {"sampling_seconds": seconds, "warm_start": settings["warm_start"]}
    longer = Posterior(model, table, joined, posterior.counts + more.counts, settings, more._states)
    _warn(longer)
    return longer


def build_panel(model: Model, table: pd.DataFrame) -> Panel:
    """The standardised intervals of a checked table."""
    return Panel.from_intervals(**links.panel_arguments(model, table))


def _sample(
    model: Model,
    table: pd.DataFrame,
    sweep: Sweep,
    schedule: Schedule,
    devices: list[Any],
    progress: bool,
    folder: str | os.PathLike[str] | None,
    starts: Sequence[states.Leaves],
    first_sweep: int = 0,
) -> Posterior:
    """The draws from ``first_sweep`` on."""
    latent, workers = (
        np.less(*links.intervals(model, table)),
        count_workers(devices, schedule.chains),
    )
    runtime.check_fit_memory(latent, model.lags, schedule.draws, schedule.chains, workers)
    settings = schedule._asdict() | variants.describe(sweep)
    checkpoint = None
    if folder is not None:
        inputs = {
            "model": model.to_dict(),
            "series": list(table),
            "dates": [str(table.index[0]), str(table.index[-1])],
            "data": digest(table.to_numpy()),
            "start": digest(*(leaves["coefficients"] for leaves in starts)),
        }
        checkpoint = Checkpoint(Path(folder), settings | inputs)

    sweeps = schedule.chains * (schedule.sweeps - first_sweep)
    with runtime.double_precision(), progress_bar(progress, sweeps, "Sampling") as report:
        run = run_chains(
            sweep,
            build_panel(model, table),
            schedule,
            devices,
            report,
            starts=starts,
            first_sweep=first_sweep,
            checkpoint=checkpoint,
        )
    settings |= {
        "warm_start": bool(starts),
        "device": devices[0].platform,
        "compile_seconds": round(run.compile_seconds, 2),
        "sampling_seconds": round(run.sampling_seconds, 2),
        "versions": {"protovar-jax": __version__} | {name: version(name) for name in _RECORDED},
    }
    labelled = label_draws(model, table, run.draws)
    return Posterior(model, table, labelled, label_counts(run.counts), settings, run.states)


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, what: str) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda done: None
        return
    columns = (*rich.progress.Progress.get_default_columns(), rich.progress.TimeElapsedColumn())
    with rich.progress.Progress(*columns, console=rich.console.Console(stderr=True)) as bar:
        task = bar.add_task("Compiling", total=total)
        yield lambda done: bar.update(task, advance=done, description=what)


def _warn(posterior: Posterior) -> None:
    if trouble := numerical_trouble(posterior):
        warnings.warn(trouble, NumericalWarning, stacklevel=3)
    if not posterior.convergence.converged:
        warnings.warn(posterior.convergence.message, ConvergenceWarning, stacklevel=3)
