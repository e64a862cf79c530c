"""The commands that analyse a saved fit."""

import math
from pathlib import Path
from typing import Annotated

import typer

import protovar_jax as pv
from protovar_jax.cli import options, shocks
from protovar_jax.cli.inputs import stated_future
from protovar_jax.cli.options import Names, assignments, given, split_names
from protovar_jax.cli.session import load_fit, running, write_tables

_GENERALIZED_DRAWS = 1000


def forecast(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    horizon: Annotated[
        int | None,
        typer.Option(min=1, help="Periods ahead. By default 24, or as a longer scenario needs."),
    ] = None,
    scenario: Annotated[Path | None, typer.Option(help="Conditions, as a table or TOML.")] = None,
    stress_column: Annotated[
        Names,
        typer.Option(
            metavar="HEADING=NAME",
            help="Read --scenario as a Federal Reserve stress-test table, and use this column. Repeatable.",
        ),
    ] = None,
    future: options.Future = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    date_column: options.DateColumn = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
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
            posterior = load_fit(saved)
            result = pv.forecast(
                posterior, horizon, **stated_future(future, posterior.model), seed=seed
            )
            write_tables(out, {"forecast.csv": result.summary()})
            pv.write_report(out / "report.html", result.posterior, result, overwrite=True)
            return
        reading = given(context, options.READING)
        conditions = (
            pv.Scenario.from_stress_test(scenario, columns, **reading)
            if columns
            else pv.Scenario.read(scenario, **reading)
        )
        posterior = load_fit(saved)
        ahead = stated_future(future, posterior.model)
        result = pv.forecast(posterior, horizon, scenario=conditions, **ahead, seed=seed)
        if result.distance is None:
            raise ValueError(
                f"{scenario} restricts nothing. Add a condition, or leave out --scenario."
            )
        free = pv.forecast(posterior, len(result.time), **ahead, seed=seed)
        tables = (result.summary(), free.summary(), result.distance.table.reset_index())
        write_tables(out, dict(zip(files, tables, strict=False)))
        note = f"Scenario: {scenario.name}."
        pv.write_report(
            out / "report.html", posterior, free, scenario=result, note=note, overwrite=True
        )
        typer.echo(result.distance)


def irf(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    shock: Annotated[str | None, typer.Option(help="The series that is shocked.")] = None,
    order: Annotated[
        Names, typer.Option(metavar="A,B,...", help="A recursive order; '...' stands for the rest.")
    ] = None,
    instrument: Annotated[
        Path | None, typer.Option(help="A file with dates and one instrument.")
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
    horizon: options.Horizon = 48,
    size: Annotated[
        float, typer.Option(help="The multiple of the shock; negative for its opposite.")
    ] = 1.0,
    cumulate: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Differenced series to sum up.")
    ] = None,
    history: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Series whose history to decompose.")
    ] = None,
    thin: Annotated[
        options.Count,
        typer.Option(
            min=1,
            help="Generalized responses use every so-manyth draw.",
            show_default=f"as leaves {_GENERALIZED_DRAWS:,} or more",
        ),
    ] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    date_column: options.DateColumn = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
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
        proxy = instrument and shocks.read_instrument(instrument, given(context, options.READING))
        chosen = shocks.from_options(shock, split_names(order), proxy, impact, restrict)
        posterior = load_fit(saved)
        summed = split_names(cumulate)
        responses = pv.impulse_responses(
            posterior, chosen, horizon, size=size, cumulate=summed, seed=seed
        )
        tables = shocks.decomposition_tables(posterior, chosen, horizon, split_names(history), seed)
        thin = thin or max(1, math.prod(posterior.shape) // _GENERALIZED_DRAWS)
        if thin > 1:
            typer.echo(f"Generalized responses use one draw in {thin}. For all, pass --thin 1.")
        generalized = pv.generalized_responses(
            posterior, chosen, horizon, size=size, seed=seed, thin=thin
        )
        write_tables(out, tables | {"responses.csv": responses.summary()})
        pv.write_report(
            out / "report.html",
            posterior,
            responses=responses,
            generalized=generalized,
            overwrite=True,
        )
        # The report's plots have passed over all dates, so the averages are at hand.
        write_tables(out, {"generalized.csv": generalized.summary()})
