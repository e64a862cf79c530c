"""The commands fit, extend and report."""

import functools
from typing import Annotated

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.futures import Ahead, kept_with
from protovar_jax.cli.inputs import stated_spec
from protovar_jax.cli.options import given
from protovar_jax.cli.sampling import FIT_FILES, SCHEDULE, SUMMARIES, sample_and_write, summarise
from protovar_jax.cli.session import load_fit, running


@options.taking(options.MODEL, options.READING, options.SHAPING)
def fit(
    context: typer.Context,
    out: options.Out,
    data: options.Data = None,
    spec: options.SpecFile = None,
    horizon: Annotated[
        options.Count, typer.Option(min=1, help="Periods ahead.", show_default="24")
    ] = None,
    future: options.Future = None,
    draws: options.Draws = None,
    warmup: options.Warmup = None,
    thin: options.Thin = None,
    chains: options.Chains = None,
    seed: options.FitSeed = None,
    until: options.Until = None,
    max_minutes: options.MaxMinutes = None,
    latent_sampler: options.LatentSampler = None,
    covariance_step: options.CovarianceStep = None,
    moves: options.Moves = None,
    device: options.Device = None,
    warm_start: options.WarmStart = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a model to your own files, forecast, and write a report.

    By default it runs 2 chains, each of 3,000 warm-up sweeps and 3,000 draws thinned by 3. If it is
    interrupted, the same command goes on from where it was.
    """
    with running(out, FIT_FILES, overwrite):
        from protovar_jax.spec.stated_moves import with_moves

        stated = stated_spec(context)
        samplers = ("latent_sampler", "covariance_step", "moves")
        chosen = with_moves(given(context, (*SCHEDULE, *samplers, "device")))
        chosen |= {"progress": progress, "start": warm_start and load_fit(warm_start)}
        sample = functools.partial(pv.fit, stated.model, stated.data, **stated.options | chosen)
        note = f"Data: {', '.join(path.name for path in stated.files)}."
        ahead = Ahead(stated.horizon, stated.future).overridden(horizon, future, stated.model)
        ahead.check(stated, sample.keywords.get("draws"))
        sample_and_write(out, sample, overwrite, ahead, note, warm_start)


def extend(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    draws: Annotated[int, typer.Option(min=1, help="Further draws for each chain.")],
    until: options.Until = None,
    max_minutes: options.MaxMinutes = None,
    horizon: options.KeptHorizon = None,
    future: options.Future = None,
    device: options.Device = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Add draws to a saved fit, as if it had run on."""
    with running(out, FIT_FILES, overwrite):
        posterior = load_fit(saved)
        ahead = kept_with(posterior).overridden(horizon, future, posterior.model)
        ahead.check(posterior, posterior.shape[1] + draws)
        chosen = given(context, ("until", "max_minutes", "device"))
        sample = functools.partial(pv.extend, posterior, draws, progress=progress, **chosen)
        sample_and_write(out, sample, overwrite, ahead, "", saved)


def report(
    saved: options.SavedFit,
    out: options.Out,
    horizon: options.KeptHorizon = None,
    future: options.Future = None,
    note: Annotated[str, typer.Option(help="A line under the title.")] = "",
    overwrite: options.Overwrite = False,
) -> None:
    """Write the report and the tables of a saved fit."""
    with running(out, SUMMARIES, overwrite):
        from protovar_jax.posterior.posterior import convergence_trouble

        posterior = load_fit(saved)
        ahead = kept_with(posterior).overridden(horizon, future, posterior.model)
        summarise(out, posterior, ahead, note)
        if trouble := convergence_trouble(posterior):
            typer.echo(f"Warning: {trouble}", err=True)
