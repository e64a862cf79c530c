"""``fit``: a table in, a posterior out."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import rich.console
import rich.progress

from protovar_jax import __version__, truncated
from protovar_jax.estimation import links, runtime
from protovar_jax.estimation.alerts import (
    ConvergenceWarning,
    NumericalWarning,
    unknown,
    whole_number,
)
from protovar_jax.estimation.chains import Schedule, count_workers, run_chains
from protovar_jax.estimation.dates import periods_per_year
from protovar_jax.estimation.labelling import label_counts, label_draws
from protovar_jax.estimation.model import Model
from protovar_jax.estimation.posterior import Posterior, numerical_trouble
from protovar_jax.estimation.table import checked_table
from protovar_jax.gibbs import (
    Moves,
    NearConjugate,
    Outliers,
    Panel,
    ParameterExpandedMetropolis,
    Sweep,
)
from protovar_jax.gibbs.covariance import CovarianceStep

LATENT_SAMPLERS = {
    "harmonic": truncated.Harmonic,
    "zigzag": truncated.Zigzag,
    "gibbs": truncated.Gibbs,
    "nuts": truncated.Nuts,
}
COVARIANCE_STEPS = {"conjugate": NearConjugate, "px-mh": ParameterExpandedMetropolis}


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
) -> Posterior:
    """Sample the posterior of ``model``, in float64 whatever the caller's JAX settings.

    Args:
        model: which series are binary or censored, the lags and the volatility.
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

    Warns:
        ConvergenceWarning: the chains have not converged; see ``Posterior.convergence``.
        NumericalWarning: steps failed or were capped; see ``Posterior.counts``.
        DataWarning: some series obey an exact identity.
    """
    schedule = Schedule(
        draws=whole_number("draws", draws, 1),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin, 1),
        chains=whole_number("chains", chains, 1),
        seed=whole_number("seed", seed, 0),
    )
    table = checked_table(model, data)
    devices = runtime.find_devices(device)
    sweep = Sweep(
        prior=model.prior,
        volatility=volatility_for(model, table.index),
        latent_sampler=_choose(
            "latent_sampler", latent_sampler, LATENT_SAMPLERS, truncated.TruncatedSampler
        ),
        covariance_step=_choose(
            "covariance_step", covariance_step, COVARIANCE_STEPS, CovarianceStep
        ),
        moves=_moves(moves, devices[0].platform),
    )
    latent = np.less(*links.intervals(model, table))
    runtime.check_fit_memory(latent, model.lags, draws, chains, count_workers(devices, chains))

    with runtime.double_precision(), _progress(progress, chains * schedule.sweeps) as report:
        run = run_chains(sweep, build_panel(model, table), schedule, devices, report)
    settings = schedule._asdict() | {
        "latent_sampler": type(sweep.latent_sampler).__name__,
        "covariance_step": type(sweep.covariance_step).__name__,
        "moves": [name for name, on in dataclasses.asdict(sweep.moves).items() if on],
        "device": devices[0].platform,
        "compile_seconds": round(run.compile_seconds, 2),
        "sampling_seconds": round(run.sampling_seconds, 2),
        "versions": {"protovar-jax": __version__, "jax": version("jax")},
    }
    labelled = label_draws(model, table, run.draws)
    posterior = Posterior(model, table, labelled, label_counts(run.counts), settings)
    _warn(posterior)
    return posterior


def build_panel(model: Model, table: pd.DataFrame) -> Panel:
    """The standardised intervals of a checked table."""
    location, scale = links.standardisation(model, table)
    lower, upper = ((bound - location) / scale for bound in links.intervals(model, table))
    binary = [table.columns.get_loc(name) for name in model.binary]
    return Panel.from_intervals(lower, upper, model.lags, binary)


def volatility_for(model: Model, index: pd.Index) -> Any:
    """The model's volatility, with the default outlier prior scaled to the data's frequency."""
    if not isinstance(model.volatility, Outliers):
        return model.volatility
    beta = model.volatility.beta_parameters(periods_per_year(index))
    return dataclasses.replace(model.volatility, probability_prior=beta)


def _choose(option: str, choice: object, named: Mapping[str, type], base: type) -> Any:
    if isinstance(choice, base):
        return choice
    if not isinstance(choice, str):
        raise ValueError(
            f"{option}={choice!r}: use one of {', '.join(named)}, or an instance of a subclass of "
            f"{base.__name__}."
        )
    if choice not in named:
        raise unknown(option, choice, named)
    return named[choice]()


def _moves(choice: bool | Moves, platform: str) -> Moves:
    if isinstance(choice, Moves):
        return choice
    if not isinstance(choice, bool):
        raise ValueError(f"moves={choice!r}: use True, False or a Moves object.")
    return Moves(choice, choice, choice, pairs=choice and platform == "cpu")


@contextlib.contextmanager
def _progress(shown: bool, sweeps: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda done: None
        return
    columns = (*rich.progress.Progress.get_default_columns(), rich.progress.TimeElapsedColumn())
    with rich.progress.Progress(*columns, console=rich.console.Console(stderr=True)) as bar:
        task = bar.add_task("Compiling", total=sweeps)
        yield lambda done: bar.update(task, advance=done, description="Sampling")


def _warn(posterior: Posterior) -> None:
    if trouble := numerical_trouble(posterior):
        warnings.warn(trouble, NumericalWarning, stacklevel=3)
    if not posterior.convergence.converged:
        warnings.warn(posterior.convergence.message, ConvergenceWarning, stacklevel=3)
