"""The commands that run chains, and write a fit's tables and report."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.futures import Ahead, kept_with
from protovar_jax.cli.inputs import stated_spec
from protovar_jax.cli.options import given
from protovar_jax.cli.session import load_fit, running, warned_of, write_report, write_tables

_SUMMARIES = ("latent.csv", "forecast.csv", "parameters.csv", "convergence.csv", "report.html")
_FIT_FILES = ("posterior.nc", *_SUMMARIES)
_SCHEDULE = ("draws", "warmup", "thin", "chains", "seed", "until", "max_minutes")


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
    with running(out, _FIT_FILES, overwrite):
        from protovar_jax.spec.stated_moves import with_moves

        stated = stated_spec(context)
        samplers = ("latent_sampler", "covariance_step", "moves")
        chosen = with_moves(given(context, (*_SCHEDULE, *samplers, "device")))
        chosen |= {"progress": progress, "start": warm_start and load_fit(warm_start)}
        sample = functools.partial(pv.fit, stated.model, stated.data, **stated.options | chosen)
        note = f"Data: {', '.join(path.name for path in stated.files)}."
        ahead = Ahead(stated.horizon, stated.future).overridden(horizon, future, stated.model)
        ahead.check(stated, sample.keywords.get("draws"))
        _sample(out, sample, overwrite, ahead, note, warm_start)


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
    with running(out, _FIT_FILES, overwrite):
        posterior = load_fit(saved)
        ahead = kept_with(posterior).overridden(horizon, future, posterior.model)
        ahead.check(posterior, posterior.shape[1] + draws)
        chosen = given(context, ("until", "max_minutes", "device"))
        sample = functools.partial(pv.extend, posterior, draws, progress=progress, **chosen)
        _sample(out, sample, overwrite, ahead, "", saved)


def report(
    saved: options.SavedFit,
    out: options.Out,
    horizon: options.KeptHorizon = None,
    future: options.Future = None,
    note: Annotated[str, typer.Option(help="A line under the title.")] = "",
    overwrite: options.Overwrite = False,
) -> None:
    """Write the report and the tables of a saved fit."""
    with running(out, _SUMMARIES, overwrite):
        from protovar_jax.posterior.posterior import convergence_trouble

        posterior = load_fit(saved)
        ahead = kept_with(posterior).overridden(horizon, future, posterior.model)
        _summarise(out, posterior, ahead, note)
        if trouble := convergence_trouble(posterior):
            typer.echo(f"Warning: {trouble}", err=True)


def _sample(
    out: Path,
    sample: Callable[..., "pv.Posterior"],
    overwrite: bool,
    ahead: Ahead,
    note: str,
    earlier: Path | None = None,
    summarise: Callable[[Path, "pv.Posterior", Ahead, str], None] | None = None,
) -> None:
    """Sample with a checkpoint, which is kept until all the results are written.

    If they replace the ``earlier`` fit from which the chains start, that goes last, so that after a
    kill the same command still starts from it.
    """
    from protovar_jax.fitting import checkpoints, manifests
    from protovar_jax.posterior.posterior import keep_warnings

    folder, about_the_inputs = out / "checkpoint", warned_of()
    try:
        posterior = sample(checkpoint=folder)
    except manifests.OtherRunError as error:
        if not overwrite:
            raise ValueError(f"{error} To discard it, pass --overwrite.") from None
        checkpoints.remove(folder)
        posterior = sample(checkpoint=folder)
    keep_warnings(posterior, about_the_inputs)
    ahead.keep_with(posterior)
    path = out / "posterior.nc"
    in_place = earlier is not None and earlier.resolve() in (out.resolve(), path.resolve())
    if not in_place:
        posterior.save(path, overwrite=True)
    (summarise or _summarise)(out, posterior, ahead, note)
    if in_place:
        posterior.save(path, overwrite=True)
    checkpoints.remove(folder)


def _summarise(out: Path, posterior: "pv.Posterior", ahead: Ahead, note: str) -> None:
    result = pv.forecast(posterior, ahead.periods, **ahead.future, seed=posterior.settings["seed"])
    _write_summaries(out, posterior, result)
    write_report(out, posterior, result, note=note)
    _print_summary(posterior, result)
    if "round" in posterior.settings:
        typer.echo(
            "This report has no scenarios. For those: protovar round SPEC --fit FIT --out ..."
        )


def _write_summaries(out: Path, posterior: "pv.Posterior", result: "pv.Forecast") -> None:
    from protovar_jax.model.expressing import with_captions

    tables = (
        with_captions(posterior.latent_summary(), posterior.model),
        result.summary(),
        posterior.summary(),
        posterior.convergence.table.reset_index(),
    )
    write_tables(out, dict(zip(_SUMMARIES, tables, strict=False)))


def _print_summary(posterior: "pv.Posterior", result: "pv.Forecast") -> None:
    from protovar_jax.report.headlines import nowcast_line

    if line := nowcast_line(result):
        typer.echo(line)
    typer.echo(repr(posterior).splitlines()[0])
    if posterior.convergence.converged:
        typer.echo(posterior.convergence.message)
