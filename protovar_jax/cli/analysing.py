"""The commands that analyse a saved fit."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options, shocks
from protovar_jax.cli.inputs import stated_future
from protovar_jax.cli.measures import declared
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
    past: Annotated[
        options.Text,
        typer.Option(help="skip or shift, for a scenario whose first dates have passed."),
    ] = None,
    stated_in: Annotated[
        Names,
        typer.Option(
            metavar="[NAME=]UNITS",
            help="level or data: how the scenario gives a transformed series. Repeatable.",
        ),
    ] = None,
    per: Annotated[
        options.Text, typer.Option(help="Q or Y: also write a table of quarters or years.")
    ] = None,
    measured: options.Measured = None,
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
        *("forecast_by_period.csv",) * bool(per),
        "report.html",
    )
    with running(out, files, overwrite):
        columns = assignments("--stress-column", stress_column, str, "'Unemployment rate=UNRATE'")
        if scenario is None and (columns or past or stated_in):
            raise ValueError(
                "--stress-column, --past and --stated-in need the table itself: add --scenario FILE."
            )
        reading = given(context, options.READING)
        conditions = (
            _scenario(scenario, columns, reading, past, stated_in or []) if scenario else None
        )
        posterior = _declared_fit(saved, measured)
        ahead = stated_future(future, posterior.model)
        result = pv.forecast(posterior, horizon, scenario=conditions, **ahead, seed=seed)
        tables = {"forecast.csv": result.summary()}
        tables |= {"forecast_by_period.csv": result.summary(per)} if per else {}
        if scenario is None:
            write_tables(out, tables)
            pv.write_report(out / "report.html", posterior, result, overwrite=True)
            return
        if result.distance is None:
            raise ValueError(
                f"{scenario} restricts nothing. Add a condition, or leave out --scenario."
            )
        free = pv.forecast(posterior, len(result.time), **ahead, seed=seed)
        tables["unconditional.csv"] = free.summary()
        tables["conditions.csv"] = result.distance.table.reset_index()
        write_tables(out, tables)
        treated = {
            "skip": ", without the dates that have passed",
            "shift": ", shifted to start now",
        }
        note = f"Scenario: {scenario.name}{treated.get(str(past), '')}."
        pv.write_report(
            out / "report.html", posterior, free, scenario=result, note=note, overwrite=True
        )
        typer.echo(result.distance)


def _scenario(
    path: Path, columns: dict[str, str], reading: dict[str, Any], past: str | None, units: list[str]
) -> "pv.Scenario":
    scenario = (
        pv.Scenario.from_stress_test(path, columns, **reading)
        if columns
        else pv.Scenario.read(path, **reading)
    )
    for each in units:
        name, _, unit = each.rpartition("=")
        scenario = scenario.stated_in({name: unit} if name else unit)
    return scenario.with_past(past) if past else scenario


def _declared_fit(saved: Path, measured: list[str] | None) -> "pv.Posterior":
    posterior = load_fit(saved)
    posterior.model = declared(posterior.model, list(posterior.data), measured)
    return posterior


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
    instrument_column: Annotated[
        options.Text, typer.Option(help="The instrument, if its file has several series.")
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
    measured: options.Measured = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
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
        proxy = shocks.read_instrument(instrument, instrument_column, options.reading(context))
        chosen = shocks.from_options(shock, split_names(order), proxy, impact, restrict)
        posterior = _declared_fit(saved, measured)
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
