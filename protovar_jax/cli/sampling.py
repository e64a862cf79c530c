"""What the commands that run chains share: the checkpoint, and a fit's tables and report."""

from collections.abc import Callable
from pathlib import Path

import typer

import protovar_jax as pv
from protovar_jax.cli.futures import Ahead
from protovar_jax.cli.session import warned_of, write_report, write_tables

SUMMARIES = ("latent.csv", "forecast.csv", "parameters.csv", "convergence.csv", "report.html")
FIT_FILES = ("posterior.nc", *SUMMARIES)
SCHEDULE = ("draws", "warmup", "thin", "chains", "seed", "until", "max_minutes")


def sample_and_write(
    out: Path,
    sample: Callable[..., "pv.Posterior"],
    overwrite: bool,
    ahead: Ahead,
    note: str,
    earlier: Path | None = None,
    write: Callable[[Path, "pv.Posterior", Ahead, str], None] | None = None,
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
    (write or summarise)(out, posterior, ahead, note)
    if in_place:
        posterior.save(path, overwrite=True)
    checkpoints.remove(folder)


def summarise(out: Path, posterior: "pv.Posterior", ahead: Ahead, note: str) -> None:
    result = pv.forecast(posterior, ahead.periods, **ahead.future, seed=posterior.settings["seed"])
    write_summaries(out, posterior, result)
    write_report(out, posterior, result, note=note)
    print_summary(posterior, result)
    if "round" in posterior.settings:
        typer.echo(
            "This report has no scenarios. For those: protovar round SPEC --fit FIT --out ..."
        )


def write_summaries(out: Path, posterior: "pv.Posterior", result: "pv.Forecast") -> None:
    from protovar_jax.model.expressing import with_captions

    tables = (
        with_captions(posterior.latent_summary(), posterior.model),
        result.summary(),
        posterior.summary(),
        posterior.convergence.table.reset_index(),
    )
    write_tables(out, dict(zip(SUMMARIES, tables, strict=False)))


def print_summary(posterior: "pv.Posterior", result: "pv.Forecast") -> None:
    from protovar_jax.report.headlines import nowcast_line

    if line := nowcast_line(result):
        typer.echo(line)
    typer.echo(repr(posterior).splitlines()[0])
    if posterior.convergence.converged:
        typer.echo(posterior.convergence.message)
