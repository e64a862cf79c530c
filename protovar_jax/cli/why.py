"""The command that says why a figure is what it is."""

from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options, shocks
from protovar_jax.cli.centres import Centres, with_centres
from protovar_jax.cli.futures import Ahead, kept_with
from protovar_jax.cli.measures import declared_fit
from protovar_jax.cli.options import Names, Text, given, split_names
from protovar_jax.cli.rounds import kept_baseline
from protovar_jax.cli.session import running, write_report, write_tables
from protovar_jax.cli.updating import forms_by_name

# Each option, and those of which it needs one.
_NEEDS = {
    "since": ("target",),
    "target": ("since",),
    "old_scenario": ("since",),
    "driven_by": ("scenario", "centre", "old_scenario"),
    "per": ("decompose",),
    "start": ("decompose",),
    **dict.fromkeys(("scenario", "centre", "form", "horizon"), ("since", "decompose")),
}


def why(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    since: Annotated[
        Path | None, typer.Option(metavar="FIT", help="The fit of the round before.")
    ] = None,
    target: Annotated[
        Names,
        typer.Option(metavar="NAME=DATE", help="A figure whose revision to split. Repeatable."),
    ] = None,
    decompose: Annotated[
        Names,
        typer.Option(metavar="A,B,...", help="Split these forecasts into the shocks of --spec."),
    ] = None,
    drivers: Annotated[
        Names,
        typer.Option(
            metavar="NAME[=DATE]",
            help="Split a binary series' probability among the series. Repeatable.",
            show_default="all, unless something else is asked for",
        ),
    ] = None,
    form: Annotated[
        Names,
        typer.Option(
            metavar="[NAME=]FORM",
            help="level, change, annualised, year_on_year or data. Repeatable.",
            show_default="as each series is shown",
        ),
    ] = None,
    scenario: Annotated[
        Path | None,
        typer.Option(
            help="This round's conditions, as a table or TOML.", show_default="a round's baseline"
        ),
    ] = None,
    centre: Centres = None,
    old_scenario: Annotated[Path | None, typer.Option(help="Those of the round before.")] = None,
    spec: options.Shocks = None,
    driven_by: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Only these shocks meet both scenarios.")
    ] = None,
    per: Annotated[Text, typer.Option(help="Q or Y: decompose quarters or years.")] = None,
    start: Annotated[
        Text,
        typer.Option(help="The first date whose shocks count.", show_default="three years back"),
    ] = None,
    usual: Annotated[
        Text,
        typer.Option(help="The dates of the drivers' averages.", show_default="the whole sample"),
    ] = None,
    horizon: options.KeptHorizon = None,
    future: options.Future = None,
    measured: options.Measured = None,
    seed: Annotated[
        options.Count,
        typer.Option(min=0, help="The same seed repeats a run.", show_default="each fit's own"),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say why a forecast changed, which shocks make it, and which series drive a probability."""
    driving = bool(drivers or usual or not (since or decompose))
    asked = {"revision.csv": since, "decomposition.csv": decompose, "drivers.csv": driving}
    with running(
        out, (*(file for file, wanted in asked.items() if wanted), "report.html"), overwrite
    ):
        _check_options(context)
        stated = shocks.from_spec(spec, "--decompose or --driven-by", bool(decompose or driven_by))
        driving_shocks = [stated[name] for name in split_names(driven_by)] or None
        targets, series = _dated(target or []), list(dict.fromkeys(split_names(decompose)))
        posterior = declared_fit(saved, measured)
        forms = forms_by_name(form or [], [*(x for x, _ in targets), *series], posterior.model)
        ahead = kept_with(posterior).overridden(horizon, future, posterior.model)
        common: dict[str, Any] = {"driven_by": driving_shocks, "seed": seed}
        revisions, parts, splits = [], [], []
        if since or decompose:
            conditions = with_centres(_conditions(posterior, scenario, "--scenario"), centre)
            new = _forecast(posterior, ahead, targets, conditions, **common)
            parts = [
                pv.forecast_decomposition(new, stated, x, form=forms.get(x), per=per, start=start)
                for x in series
            ]
        if since:
            earlier = declared_fit(since, measured)
            conditions = _conditions(earlier, old_scenario, "--old-scenario")
            old = _forecast(earlier, kept_with(earlier), targets, conditions, **common)
            revisions = [pv.revision(old, new, x, date, form=forms.get(x)) for x, date in targets]
        if driving:
            if not (wanted := _dated(drivers or list(posterior.model.binary))):
                raise ValueError(
                    "The fit has no binary series, so no probability to split. Ask for --since or "
                    "--decompose."
                )
            outside = ahead.future.get("exogenous")
            splits = [
                pv.drivers(posterior, name, date, usual=usual, exogenous=outside, seed=seed or 0)
                for name, date in wanted
            ]

        tables = {"revision.csv": _steps(revisions)} if revisions else {}
        tables |= {"decomposition.csv": _contributions(parts)} if parts else {}
        tables |= {"drivers.csv": _steps(splits)} if splits else {}
        write_tables(out, tables)
        write_report(out, posterior, why=[*revisions, *parts, *splits])
        for each in (*revisions, *splits):
            typer.echo(f"{each}\n")


def _check_options(context: typer.Context) -> None:
    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    for name in given(context, tuple(_NEEDS)):
        if not given(context, _NEEDS[name]):
            needed = " or ".join(map(flag, _NEEDS[name]))
            raise ValueError(f"{flag(name)} needs {needed}. Add it, or leave out {flag(name)}.")


def _dated(values: list[str]) -> list[tuple[str, str | None]]:
    return [(name, date or None) for name, _, date in (x.partition("=") for x in values)]


def _conditions(posterior: "pv.Posterior", file: Path | None, flag: str) -> "pv.Scenario | None":
    if file:
        return pv.Scenario.read(file)
    return kept_baseline(posterior, f"State it again with {flag} and --driven-by.").scenario


def _forecast(
    posterior: "pv.Posterior",
    ahead: Ahead,
    targets: list[tuple[str, str | None]],
    scenario: "pv.Scenario | None",
    driven_by: Any,
    seed: int | None,
) -> "pv.Forecast":
    """To the stated horizon or the usual one, and further if a target needs that."""
    from protovar_jax.dates.timeline import Timeline

    def draw(horizon: int | None) -> "pv.Forecast":
        driving = driven_by if scenario else None
        own = posterior.settings.get("seed", 0) if seed is None else seed
        return pv.forecast(
            posterior, horizon, scenario=scenario, driven_by=driving, seed=own, **ahead.future
        )

    timeline = Timeline(posterior.data.index)
    ends = [timeline.rows(date).stop - timeline.sample for _, date in targets if date]
    result, needed = draw(ahead.horizon), max([1, *ends])
    return result if len(result.time) >= needed else draw(needed)


def _steps(results: list["pv.Breakdown"]) -> Any:
    import pandas as pd

    tables = [
        x.table.reset_index().assign(
            series=x.name, time=x.date, before=x.before, after=x.after, label=x.label, unit=x.unit
        )
        for x in results
    ]
    return pd.concat(tables).set_index(["series", "time"]).reset_index()


def _contributions(parts: list[Any]) -> Any:
    import pandas as pd

    from protovar_jax.posterior.summaries import summarise

    tables = {
        x.name: summarise(x).reset_index().assign(label=x.attrs["long_name"], unit=x.attrs["units"])
        for x in parts
    }
    return pd.concat(tables, names=["series"]).reset_index("series")
