"""The commands and their options."""

from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import shocks
from protovar_jax.cli.session import assignments, running, split_names, write_tables

app = typer.Typer(
    help="Large Bayesian VARs with binary, censored and missing series.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Names = list[str] | None
Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are there.")]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT", help="A posterior.nc, or its folder.")]
Draws = Annotated[int, typer.Option(min=1, help="Draws kept from each chain.")]
Warmup = Annotated[int, typer.Option(min=0, help="Sweeps before the first draw.")]
Thin = Annotated[int, typer.Option(min=1, help="Sweeps for each kept draw.")]
Chains = Annotated[int, typer.Option(min=1, help="Chains, run side by side.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed repeats a run.")]
Horizon = Annotated[int, typer.Option(min=1, help="Periods ahead.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar.")]

_FIT_FILES = (
    "posterior.nc",
    "latent.csv",
    "forecast.csv",
    "parameters.csv",
    "convergence.csv",
    "report.html",
)


@app.command()
def demo(
    out: Out = Path("demo"),
    draws: Draws = 1500,
    warmup: Warmup = 500,
    thin: Thin = 4,
    chains: Chains = 2,
    seed: Seed = 0,
    progress: Progress = True,
    overwrite: Overwrite = False,
) -> None:
    """Fit recessions, the funds rate with its lower bound, and five other US series. Needs no network."""
    with running(out, _FIT_FILES, overwrite):
        model = pv.Model(lags=6, binary=["NBERREC"], censored={"FEDFUNDS": 0.25})
        data = pv.datasets.us_macro("core")
        posterior = pv.fit(
            model,
            data,
            draws=draws,
            warmup=warmup,
            thin=thin,
            chains=chains,
            seed=seed,
            progress=progress,
        )
        note = (
            "Data: FRED-MD (McCracken and Ng, 2016), vintage 2026-08, and the NBER's recession dates "
            "(NBERREC). Rates are in percent, and the other series in monthly percent growth."
        )
        _write_fit(out, posterior, 24, seed, note)


@app.command()
def fit(
    data: Annotated[list[Path], typer.Argument(help="CSV files with dates in the first column.")],
    out: Out,
    binary: Annotated[
        Names, typer.Option(metavar="NAME", help="A series of 0 and 1. Repeatable.")
    ] = None,
    censored: Annotated[
        Names,
        typer.Option(
            metavar="NAME=BOUND", help="A lower bound, or LOWER:UPPER, or :UPPER. Repeatable."
        ),
    ] = None,
    series: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Use only these columns.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="The first date of the sample.")] = None,
    end: Annotated[str | None, typer.Option(help="The last date of the sample.")] = None,
    lags: Annotated[int, typer.Option(min=1, help="The lag order.")] = 6,
    volatility: Annotated[str, typer.Option(help="outliers or constant.")] = "outliers",
    horizon: Horizon = 24,
    draws: Draws = 3000,
    warmup: Warmup = 3000,
    thin: Thin = 3,
    chains: Chains = 2,
    seed: Seed = 0,
    latent_sampler: Annotated[
        str, typer.Option(help="harmonic, zigzag, gibbs or nuts.")
    ] = "harmonic",
    covariance_step: Annotated[str, typer.Option(help="conjugate or px-mh.")] = "conjugate",
    device: Annotated[str | None, typer.Option(help="cpu, gpu, gpu:1, ...")] = None,
    progress: Progress = True,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to your own files, forecast, and write a report."""
    with running(out, _FIT_FILES, overwrite):
        bounds = assignments("--censored", censored, _bounds, "FEDFUNDS=0.25, UTIL=:100 or X=0:1")
        model = pv.Model(lags, split_names(binary), bounds, volatility)
        posterior = pv.fit(
            model,
            _select(pv.read_table(*data), split_names(series), start, end),
            draws=draws,
            warmup=warmup,
            thin=thin,
            chains=chains,
            seed=seed,
            progress=progress,
            latent_sampler=latent_sampler,
            covariance_step=covariance_step,
            device=device,
        )
        _write_fit(out, posterior, horizon, seed, f"Data: {', '.join(path.name for path in data)}.")


@app.command()
def forecast(
    saved: SavedFit,
    out: Out,
    horizon: Annotated[
        int | None,
        typer.Option(min=1, help="Periods ahead. By default 24, or to the scenario's end."),
    ] = None,
    scenario: Annotated[Path | None, typer.Option(help="Conditions, as CSV or TOML.")] = None,
    stress_column: Annotated[
        Names,
        typer.Option(
            metavar="HEADING=NAME",
            help="Read --scenario as a Federal Reserve stress-test table, and use this column. Repeatable.",
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Forecast from a saved fit, with or without a scenario."""
    files = (
        "forecast.csv",
        *("unconditional.csv", "conditions.csv") * bool(scenario),
        "report.html",
    )
    with running(out, files, overwrite):
        columns = assignments("--stress-column", stress_column, str, "'Unemployment rate=UNRATE'")
        if scenario is None:
            if columns:
                raise ValueError("--stress-column needs the table itself: add --scenario FILE.")
            result = pv.forecast(_load(saved), horizon, seed=seed)
            write_tables(out, {"forecast.csv": result.summary()})
            pv.write_report(out / "report.html", result.posterior, result, overwrite=True)
            return
        conditions = (
            pv.Scenario.from_stress_test(scenario, columns)
            if columns
            else pv.Scenario.read(scenario)
        )
        posterior = _load(saved)
        result = pv.forecast(posterior, horizon, scenario=conditions, seed=seed)
        if result.distance is None:
            raise ValueError(
                f"{scenario} restricts nothing. Add a condition, or leave out --scenario."
            )
        free = pv.forecast(posterior, len(result.time), seed=seed)
        tables = (result.summary(), free.summary(), result.distance.table.reset_index())
        write_tables(out, dict(zip(files, tables, strict=False)))
        note = f"Scenario: {scenario.name}."
        pv.write_report(
            out / "report.html", posterior, free, scenario=result, note=note, overwrite=True
        )
        typer.echo(result.distance)


@app.command()
def irf(
    saved: SavedFit,
    out: Out,
    shock: Annotated[str | None, typer.Option(help="The series that is shocked.")] = None,
    order: Annotated[
        Names, typer.Option(metavar="A,B,...", help="A recursive order; '...' stands for the rest.")
    ] = None,
    instrument: Annotated[
        Path | None, typer.Option(help="A CSV file with dates and one instrument.")
    ] = None,
    impact: Annotated[
        Names, typer.Option(metavar="NAME=VALUE", help="Your own impact. Repeatable.")
    ] = None,
    restrict: Annotated[
        Names,
        typer.Option(
            metavar="NAME=SIGN", help="+, - or 0 on impact; +:5 holds it to horizon 5. Repeatable."
        ),
    ] = None,
    horizon: Horizon = 48,
    size: Annotated[
        float, typer.Option(help="The multiple of the shock; negative for its opposite.")
    ] = 1.0,
    cumulate: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Differenced series to sum up.")
    ] = None,
    history: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Series whose history to decompose.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Responses to a structural shock, from a saved fit."""
    files = (
        "responses.csv",
        "variance.csv",
        "generalized.csv",
        *("history.csv",) * bool(history),
        "report.html",
    )
    with running(out, files, overwrite):
        chosen = shocks.from_options(shock, split_names(order), instrument, impact, restrict)
        posterior = _load(saved)
        summed = split_names(cumulate)
        responses = pv.impulse_responses(
            posterior, chosen, horizon, size=size, cumulate=summed, seed=seed
        )
        tables = shocks.decomposition_tables(posterior, chosen, horizon, split_names(history), seed)
        generalized = pv.generalized_responses(posterior, chosen, horizon, size=size, seed=seed)
        write_tables(
            out,
            tables
            | {"responses.csv": responses.summary(), "generalized.csv": generalized.summary()},
        )
        pv.write_report(
            out / "report.html",
            posterior,
            responses=responses,
            generalized=generalized,
            overwrite=True,
        )


def _bounds(text: str) -> tuple[float | None, float | None]:
    lower, _, upper = text.partition(":")
    return float(lower) if lower else None, float(upper) if upper else None


def _select(table: Any, names: list[str], start: str | None, end: str | None) -> Any:
    from protovar_jax.analysis.timeline import Timeline
    from protovar_jax.estimation.alerts import series_position

    timeline = Timeline(table.index)
    first = timeline.rows(start)[0] if start else None
    stop = timeline.rows(end).stop if end else None
    columns = [series_position(name, list(table)) for name in names]
    return table.iloc[first:stop, columns or slice(None)]


def _load(saved: Path) -> "pv.Posterior":
    return pv.load(saved / "posterior.nc" if saved.is_dir() else saved)


def _write_fit(out: Path, posterior: "pv.Posterior", horizon: int, seed: int, note: str) -> None:
    posterior.save(out / "posterior.nc", overwrite=True)
    result = pv.forecast(posterior, horizon, seed=seed)
    tables = {
        "latent.csv": posterior.latent_summary(),
        "forecast.csv": result.summary(),
        "parameters.csv": posterior.summary(),
        "convergence.csv": posterior.convergence.table.reset_index(),
    }
    write_tables(out, tables)
    pv.write_report(out / "report.html", posterior, result, note=note, overwrite=True)
    typer.echo(repr(posterior).splitlines()[0])
    if posterior.convergence.converged:
        typer.echo(posterior.convergence.message)
