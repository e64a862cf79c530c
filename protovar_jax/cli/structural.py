"""The commands on structural shocks: responses, and counterfactual histories."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options, shocks
from protovar_jax.cli.measures import declared_fit
from protovar_jax.cli.options import Names, assignments, split_names
from protovar_jax.cli.session import running, warn_of_unused, write_report, write_tables

_GENERALIZED_DRAWS = 1000


@options.taking(options.READING, options.SHAPING)
def irf(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    spec: options.Shocks = None,
    shock: Annotated[
        options.Text, typer.Option(help="The series that is shocked, or one shock of --spec.")
    ] = None,
    order: Annotated[
        Names, typer.Option(metavar="A,B,...", help="A recursive order; '...' stands for the rest.")
    ] = None,
    long_run: Annotated[
        Names, typer.Option(metavar="A,B,...", help="An order for the cumulated long-run effects.")
    ] = None,
    max_share: Annotated[
        options.Text,
        typer.Option(
            metavar="NAME[:HORIZON]",
            help="The shock with most of this series' variance, or with --cumulate its level's.",
        ),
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
            metavar="NAME=SIGN",
            help="+, - or 0 on impact; +:5 holds it to horizon 5, and 0:long-run is for the sum. Repeatable.",
        ),
    ] = None,
    larger: Annotated[
        Names,
        typer.Option(metavar="A,B[:HORIZON]", help="A's response is larger than B's. Repeatable."),
    ] = None,
    narrative: Annotated[
        Names,
        typer.Option(
            metavar="DATE=WHAT",
            help="The shock's sign, or largest:NAME, overwhelming:NAME or smallest:NAME. Repeatable.",
        ),
    ] = None,
    weighted: Annotated[
        bool | None,
        typer.Option(
            help="Let the restrictions reweight the draws.", show_default="only with --narrative"
        ),
    ] = None,
    horizon: options.Horizon = 48,
    size: Annotated[
        options.Text,
        typer.Option(
            metavar="[NAME=]NUMBER",
            help="The multiple of the shock, negative for its opposite; or its impact on a series.",
            show_default="1",
        ),
    ] = None,
    cumulate: Annotated[
        Names,
        typer.Option(
            metavar="A,B,...",
            help="Differenced series to sum up, in responses and variance shares.",
        ),
    ] = None,
    history: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Series whose history to decompose.")
    ] = None,
    split_exogenous: Annotated[
        bool, typer.Option("--split-exogenous", help="Give each exogenous series its own history.")
    ] = False,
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
) -> None:
    """Responses to structural shocks, from a saved fit."""
    files = (
        "responses.csv",
        "variance.csv",
        "generalized.csv",
        "shocks.csv",
        *("history.csv",) * bool(history),
        *("weights.csv",) * bool(spec or narrative or weighted),
        "report.html",
    )
    with running(out, files, overwrite):
        chosen, together, sizes = shocks.chosen(context)
        for unused, flags, reason in (
            (not instrument, (*options.READING, *options.SHAPING), "without --instrument"),
            (not history, ("split_exogenous",), "without --history"),
            (max_share, ("shock",), "with --max-share, which names its own series"),
        ):
            warn_of_unused(context, flags if unused else (), reason)
        posterior, note, tables = declared_fit(saved, measured), "", {}
        if together:
            found = together.identify(posterior, seed)
            typer.echo(note := repr(found))
            tables["weights.csv"] = found.weights.to_dataframe().reset_index()
        stated: dict[str, Any] = {"horizon": horizon, "seed": seed}
        responses = [
            pv.impulse_responses(
                posterior, each, size=sizes.get(name, 1.0), cumulate=split_names(cumulate), **stated
            )
            for name, each in chosen.items()
        ]
        thin = thin or max(1, math.prod(posterior.shape) // _GENERALIZED_DRAWS)
        if thin > 1:
            typer.echo(f"Generalized responses use one draw in {thin}. For all, pass --thin 1.")
        generalized = [
            pv.generalized_responses(posterior, each.shock, size=each.size, thin=thin, **stated)
            for each in responses
        ]
        series = pv.shock_series(posterior, chosen, seed=seed)
        parts = [
            pv.historical_decomposition(
                posterior, chosen, name, seed=seed, split_exogenous=split_exogenous
            )
            for name in dict.fromkeys(split_names(history))
        ]
        by_shock = {
            "responses.csv": [each.summary() for each in responses],
            "variance.csv": [
                _shares(posterior, each.shock, stated | {"cumulate": each.cumulated})
                for each in responses
            ],
        }
        write_report(
            out,
            posterior,
            responses=responses,
            generalized=generalized,
            shocks=series,
            history=parts,
            note=note,
        )
        # The report's plots have passed over all dates, so the averages are at hand.
        by_shock["generalized.csv"] = [each.summary() for each in generalized]
        names = list(chosen) if spec else None
        tables |= {file: _stacked(each, names) for file, each in by_shock.items()}
        write_tables(out, tables | _histories(posterior, series, parts))


def _shares(posterior: "pv.Posterior", shock: Any, stated: dict[str, Any]) -> Any:
    from protovar_jax.model.expressing import table_caption
    from protovar_jax.posterior.summaries import summarise

    shares = pv.variance_decomposition(posterior, shock, **stated)
    table = summarise(shares.rename(variable="series").transpose(..., "horizon")).reset_index()
    labels = {name: table_caption(posterior.model, name)[0] for name in posterior.series}
    return table.assign(label=table["series"].map(labels)) if posterior.model.measured else table


def _stacked(tables: list[Any], shocks: list[str] | None) -> Any:
    import pandas as pd

    return pd.concat(tables, keys=shocks, names=["shock"]).reset_index(0) if shocks else tables[0]


def _histories(posterior: "pv.Posterior", series: Any, parts: list[Any]) -> dict[str, Any]:
    import pandas as pd

    from protovar_jax.model.expressing import with_captions
    from protovar_jax.posterior.summaries import summarise

    tables = {"shocks.csv": summarise(series.transpose(..., "time")).reset_index()}
    if parts:
        table = pd.concat({each.name: summarise(each) for each in parts}, names=["series"])
        table = with_captions(table.reset_index().assign(quantity="latent"), posterior.model)
        tables["history.csv"] = table.drop(columns="quantity")
    return tables


def counterfactual(
    saved: options.SavedFit,
    out: options.Out,
    dates: Annotated[str, typer.Option(help="The span that is changed, such as 2008:2012.")],
    spec: options.Shocks = None,
    without: Annotated[
        Names, typer.Option(metavar="A,B,...", help="Shocks of --spec that are zero.")
    ] = None,
    unbounded: Annotated[
        Names,
        typer.Option(metavar="A,B,...", help="Series that are recorded without their bounds."),
    ] = None,
    binding: Annotated[
        Names,
        typer.Option(
            metavar="NAME=SHOCK", help="A shock keeps this shadow value within its bounds."
        ),
    ] = None,
    measured: options.Measured = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Replay the sample without a shock or a bound, from a saved fit."""
    with running(out, ("counterfactual.csv", "report.html"), overwrite):
        stated = shocks.from_spec(spec, "--without or --binding", bool(without or binding))
        held = assignments("--binding", binding, str, "FEDFUNDS=policy")
        posterior = declared_fit(saved, measured)
        result = pv.counterfactual(
            posterior,
            dates,
            without=[stated[name] for name in split_names(without)] or None,
            unbounded=split_names(unbounded),
            binding={name: stated[shock] for name, shock in held.items()} or None,
            seed=seed,
        )
        write_tables(out, {"counterfactual.csv": result.summary()})
        write_report(out, posterior, counterfactual=result)
        typer.echo(result)
