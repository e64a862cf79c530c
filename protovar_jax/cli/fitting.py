"""The commands that run chains, and write a fit's tables and report."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.inputs import stated_future, stated_spec
from protovar_jax.cli.options import given
from protovar_jax.cli.session import load_fit, running, write_tables

_SUMMARIES = ("latent.csv", "forecast.csv", "parameters.csv", "convergence.csv", "report.html")
_FIT_FILES = ("posterior.nc", *_SUMMARIES)
_SCHEDULE = ("draws", "warmup", "thin", "chains", "seed", "until", "max_minutes")
_DEMO_NOTE = (
    "Data: FRED-MD (McCracken and Ng, 2016), vintage 2026-08; the BEA's real GDP to 2026Q1; and the "
    "NBER's recession dates (NBERREC)."
)


def demo(
    context: typer.Context,
    out: options.Out = Path("demo"),
    draws: options.Draws = None,
    warmup: options.Warmup = 1000,
    thin: options.Thin = 4,
    chains: options.Chains = 2,
    seed: options.FitSeed = 0,
    until: options.Until = None,
    max_minutes: options.MaxMinutes = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Nowcast US GDP and recessions, with the funds rate's lower bound and five more series, offline.

    The prior is Minnesota. Unless you give --draws, it makes 2,000 and goes on until it has
    converged, for up to 10 minutes.
    """
    with running(out, _FIT_FILES, overwrite):
        data = pv.datasets.us_macro("core", gdp=True)
        rates = ("FEDFUNDS", "TS10G1")
        model = pv.Model(
            lags=6,
            binary=["NBERREC"],
            censored={"FEDFUNDS": 0.25},
            aggregated={"GDP": "growth"},
            prior=pv.Prior(shrinkage="minnesota", covariance_scale="data", random_walk=rates),
            measured=pv.datasets.us_measures(data),
        )
        usual = {"draws": 2000, "until": "converged", "max_minutes": 10} if draws is None else {}
        schedule: dict[str, Any] = usual | given(context, _SCHEDULE)
        sample = functools.partial(pv.fit, model, data, progress=progress, **schedule)
        _summarise(out, _saved(out, sample, overwrite), 24, {}, _DEMO_NOTE)


def fit(
    context: typer.Context,
    out: options.Out,
    data: options.Data = None,
    spec: options.SpecFile = None,
    binary: options.Binary = None,
    censored: options.Censored = None,
    count: options.Counts = None,
    ordinal: options.Ordinal = None,
    exogenous: options.Exogenous = None,
    aggregated: options.Aggregated = None,
    series: options.Series = None,
    transforms: options.Transforms = None,
    start: options.Start = None,
    end: options.End = None,
    lags: options.Lags = None,
    volatility: options.Volatility = None,
    shrinkage: options.Shrinkage = None,
    prior: options.PriorPreset = None,
    stable: options.Stable = False,
    foreign: options.Foreign = None,
    zero: options.Zero = None,
    long_run_mean: options.LongRunMean = None,
    sum_of_coefficients: options.SumOfCoefficients = None,
    measured: options.Measured = None,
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
    device: options.Device = None,
    warm_start: options.WarmStart = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    date_column: options.DateColumn = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
    frequency: options.Frequency = None,
    aggregate: options.Aggregate = None,
    hold: options.Hold = None,
    events: options.Events = None,
    episode_ends: options.EpisodeEnds = None,
    complete_until: options.CompleteUntil = None,
    select: options.Select = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a model to your own files, forecast, and write a report.

    By default it runs 2 chains, each of 3,000 warm-up sweeps and 3,000 draws thinned by 3. If it is
    interrupted, the same command goes on from where it was.
    """
    with running(out, _FIT_FILES, overwrite):
        stated = stated_spec(context)
        chosen = given(context, (*_SCHEDULE, "latent_sampler", "covariance_step", "device"))
        chosen |= {"progress": progress, "start": warm_start and load_fit(warm_start)}
        sample = functools.partial(pv.fit, stated.model, stated.data, **stated.options | chosen)
        note = f"Data: {', '.join(path.name for path in stated.files)}."
        horizon = horizon or stated.horizon or 24
        ahead = _checked(stated_future(future, stated.model, stated.future), stated, horizon)
        _summarise(out, _saved(out, sample, overwrite), horizon, ahead, note)


def extend(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    draws: Annotated[int, typer.Option(min=1, help="Further draws for each chain.")],
    until: options.Until = None,
    max_minutes: options.MaxMinutes = None,
    horizon: options.Horizon = 24,
    future: options.Future = None,
    device: options.Device = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Add draws to a saved fit, as if it had run on."""
    with running(out, _FIT_FILES, overwrite):
        posterior = load_fit(saved)
        ahead = _checked(stated_future(future, posterior.model), posterior, horizon)
        chosen = given(context, ("until", "max_minutes", "device"))
        sample = functools.partial(pv.extend, posterior, draws, progress=progress, **chosen)
        _summarise(out, _saved(out, sample, overwrite), horizon, ahead, "")


def report(
    saved: options.SavedFit,
    out: options.Out,
    horizon: options.Horizon = 24,
    future: options.Future = None,
    note: Annotated[str, typer.Option(help="A line under the title.")] = "",
    overwrite: options.Overwrite = False,
) -> None:
    """Write the report and the tables of a saved fit."""
    with running(out, _SUMMARIES, overwrite):
        posterior = load_fit(saved)
        _summarise(out, posterior, horizon, stated_future(future, posterior.model), note)
        if not posterior.convergence.converged:
            typer.echo(f"Warning: {posterior.convergence.message}", err=True)


def _checked(
    ahead: dict[str, Any], source: "pv.Spec | pv.Posterior", horizon: int
) -> dict[str, Any]:
    """Find out before the sampling whether the forecast will have all that it needs."""
    from protovar_jax.forecasts import futures
    from protovar_jax.model import links

    model, index = source.model, source.data.index
    futures.future_exogenous(model, index, horizon, ahead.get("exogenous"))
    futures.future_links(links.build(model, source.data), index, ahead.get("bounds"))
    return ahead


def _saved(out: Path, sample: Callable[..., "pv.Posterior"], overwrite: bool) -> "pv.Posterior":
    """Sample with a checkpoint, which is kept until the fit is safely stored."""
    from protovar_jax.fitting import checkpoints, manifests

    folder = out / "checkpoint"
    try:
        try:
            posterior = sample(checkpoint=folder)
        except manifests.OtherRunError as error:
            if not overwrite:
                raise ValueError(f"{error} To discard it, pass --overwrite.") from None
            checkpoints.remove(folder)
            posterior = sample(checkpoint=folder)
        posterior.save(out / "posterior.nc", overwrite=True)
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command goes on from here.", err=True)
        raise typer.Exit(130) from None
    checkpoints.remove(folder)
    return posterior


def _summarise(
    out: Path, posterior: "pv.Posterior", horizon: int, ahead: dict[str, Any], note: str
) -> None:
    from protovar_jax.model.expressing import with_captions
    from protovar_jax.report.headlines import nowcast_line

    result = pv.forecast(posterior, horizon, **ahead, seed=posterior.settings["seed"])
    tables = (
        with_captions(posterior.latent_summary(), posterior.model),
        result.summary(),
        posterior.summary(),
        posterior.convergence.table.reset_index(),
    )
    write_tables(out, dict(zip(_SUMMARIES, tables, strict=False)))
    pv.write_report(out / "report.html", posterior, result, note=note, overwrite=True)
    if line := nowcast_line(result):
        typer.echo(line)
    typer.echo(repr(posterior).splitlines()[0])
    if posterior.convergence.converged:
        typer.echo(posterior.convergence.message)
