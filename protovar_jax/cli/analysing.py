"""The command that forecasts from a saved fit."""

from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options, shocks
from protovar_jax.cli.centres import Centres, with_centres
from protovar_jax.cli.futures import kept_with
from protovar_jax.cli.measures import declared_fit
from protovar_jax.cli.options import Names, assignments, given, split_names
from protovar_jax.cli.session import running, warn_of_unused, write_report, write_tables


@options.taking(options.READING)
def forecast(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    horizon: Annotated[
        int | None,
        typer.Option(
            min=1, help="Periods ahead. By default 24, or the fit's or a scenario's if longer."
        ),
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
        typer.Option(help="skip or shift dates that have passed; or update the nowcasts too."),
    ] = None,
    stated_in: Annotated[
        Names,
        typer.Option(
            metavar="[NAME=]UNITS",
            help="level or data: how the scenario gives a transformed series. Repeatable.",
        ),
    ] = None,
    centre: Centres = None,
    spec: options.Shocks = None,
    driven_by: Annotated[
        Names,
        typer.Option(metavar="A,B,...", help="Only these shocks of --spec meet the scenario."),
    ] = None,
    event: Annotated[
        Names,
        typer.Option(
            metavar="NAME@DATE[=VALUE]",
            help="Give its chance and timing. VALUE is a number, LOWER:UPPER, a level, 'off bound', "
            "total:LOWER:UPPER, or FORM:LOWER:UPPER as in year_on_year:3:. Repeatable.",
        ),
    ] = None,
    per: Annotated[
        options.Text, typer.Option(help="Q or Y: also write a table of quarters or years.")
    ] = None,
    quantiles: Annotated[
        Names,
        typer.Option(metavar="A,B,...", help="Those in the tables, such as 0.1,0.9. Repeatable."),
    ] = None,
    workbook: Annotated[bool, typer.Option("--workbook", help="Also write forecast.xlsx.")] = False,
    measured: options.Measured = None,
    future: options.Future = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Forecast from a saved fit, with or without a scenario."""
    files = (
        "forecast.csv",
        *("unconditional.csv", "conditions.csv") * bool(scenario or centre),
        *("forecast_by_period.csv",) * bool(per),
        *("events.csv",) * bool(event),
        *("shocks.csv",) * bool(driven_by),
        *("forecast.xlsx",) * workbook,
        "report.html",
    )
    with running(out, files, overwrite):
        columns = assignments("--stress-column", stress_column, str, "'Unemployment rate=UNRATE'")
        if scenario is None and (columns or past or stated_in):
            raise ValueError(
                "--stress-column, --past and --stated-in need the table itself: add --scenario FILE."
            )
        if scenario is None or scenario.suffix.lower() == ".toml":
            warn_of_unused(context, options.READING, "without a table as --scenario")
        reading = given(context, options.READING)
        conditions = (
            _scenario(scenario, columns, reading, past, stated_in or []) if scenario else None
        )
        conditions = with_centres(conditions, centre)
        stated = shocks.from_spec(spec, "--driven-by", bool(driven_by))
        drivers = [stated[name] for name in split_names(driven_by)] or None
        events = [_event(text) for text in event or []]
        summarised: dict[str, Any] = {"quantiles": _shares(quantiles)} if quantiles else {}
        posterior = declared_fit(saved, measured)
        kept = kept_with(posterior)
        ahead = kept.overridden(horizon, future, posterior.model).future
        if posterior.model.exogenous and not future:
            # The fit's own future of those series may reach no further than its horizon.
            horizon = horizon or kept.horizon

        def draw(periods: int | None, **conditions: Any) -> "pv.Forecast":
            return pv.forecast(posterior, periods, **conditions, **ahead, seed=seed)

        result = draw(horizon, scenario=conditions, driven_by=drivers)
        if horizon is None and len(result.time) < kept.periods:
            result = draw(kept.periods, scenario=conditions, driven_by=drivers)
        tables = {"forecast.csv": result.summary(**summarised)}
        tables |= {"forecast_by_period.csv": result.summary(per, **summarised)} if per else {}
        tables |= _outcomes(result, events)
        shown: dict[str, Any] = {"per": per, "events": events}
        if conditions is None:
            write_tables(out, tables)
            if workbook:
                pv.write_workbook(out / "forecast.xlsx", result, **shown, overwrite=True)
            write_report(out, posterior, result, **shown)
            return
        if result.distance is None:
            raise ValueError(
                f"{scenario} restricts nothing. Add a condition, or leave out --scenario."
            )
        free = draw(len(result.time))
        tables["unconditional.csv"] = free.summary(**summarised)
        tables["conditions.csv"] = _conditions(result.distance)
        write_tables(out, tables)
        treated = {
            "skip": ", without the dates that have passed",
            "shift": ", shifted to start now",
        }
        named = ", ".join([scenario.name, *(centre or [])] if scenario else centre or [])
        note = f"Scenario: {named}{treated.get(str(past), '')}."
        if workbook:
            both = {"unconditional": free, "scenario": result}
            pv.write_workbook(out / "forecast.xlsx", both, **shown, note=note, overwrite=True)
        write_report(out, posterior, free, scenario=result, **shown, note=note)
        typer.echo("\n".join(str(each) for each in (result.distance, result.plausibility) if each))


def _shares(values: list[str]) -> tuple[float, ...]:
    from protovar_jax.posterior.summaries import checked_shares

    try:
        shares = [float(text) for text in split_names(values)]
    except ValueError:
        raise ValueError(f"--quantiles {','.join(values)}: write it as 0.1,0.9.") from None
    return checked_shares("--quantiles", shares)


def _event(text: str) -> "pv.Event":
    from protovar_jax.model.measures import FORMS

    def parsed(part: str) -> Any:
        try:
            return float(part) if part else None
        except ValueError:
            return part

    name, _, rest = text.rpartition("@")
    date, _, value = rest.partition("=")
    word = value.partition(":")[0].replace("annualized", "annualised") if ":" in value else ""
    value = value.partition(":")[2] if word in (*FORMS, "total") else value
    parts = [parsed(part) for part in value.split(":")]
    if not (name and date) or len(parts) > 2:
        raise ValueError(
            f"--event {text}: write it as NBERREC@2027, UNRATE@2027-06=5: or CPI@2027=year_on_year:3:."
        )
    stated = tuple(parts) if len(parts) == 2 else parts[0]
    if word == "total":
        return pv.Event(name, date, total=stated)
    return pv.Event(name, date, stated, form=word if word in FORMS else None)


def _outcomes(result: "pv.Forecast", events: list["pv.Event"]) -> dict[str, Any]:
    """The tables of events and of the driving shocks, where there are any."""
    import pandas as pd

    from protovar_jax.posterior.summaries import summarise

    tables, timings = {}, {}
    for event in events:
        typer.echo(f"The chance of {event} is {(chance := result.chance(event)):.1%}.")
        timings[str(event)] = result.timing(event).assign(chance=chance)
    if timings:
        tables["events.csv"] = pd.concat(timings, names=["event"]).reset_index()
    if judged := result.plausibility:
        parts = {each.name: summarise(each) for each in (judged.intervention, judged.shocks)}
        tables["shocks.csv"] = pd.concat(parts, names=["quantity"]).reset_index()
    return tables


def _conditions(distance: Any) -> Any:
    import pandas as pd

    parts = [
        each for each in (distance.table, distance.events.add_suffix("_probability")) if len(each)
    ]
    return pd.concat(parts).rename_axis("condition").reset_index()


def _scenario(
    path: Path, columns: dict[str, str], reading: dict[str, Any], past: str | None, units: list[str]
) -> "pv.Scenario":
    scenario = (
        pv.Scenario.from_stress_test(path, columns, **reading)
        if columns
        else pv.Scenario.read(path, **reading)
    )
    named = [each if "=" in each else f"*={each}" for each in dict.fromkeys(units)]
    for name, unit in assignments("--stated-in", named, str, "level or CPI=level").items():
        scenario = scenario.stated_in(unit if name == "*" else {name: unit})
    return scenario.with_past(past) if past else scenario
