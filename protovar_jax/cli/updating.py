"""The command that updates a saved fit's nowcasts with newer data."""

from typing import Annotated

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.inputs import stated_spec
from protovar_jax.cli.session import load_fit, running, write_tables


@options.taking(options.READING, options.SHAPING)
def news(
    context: typer.Context,
    saved: options.SavedFit,
    out: options.Out,
    data: options.Data = None,
    spec: options.SpecFile = None,
    target: Annotated[
        options.Names,
        typer.Option(
            metavar="NAME[=DATE]",
            help="A series to nowcast, in a month, quarter or year. Repeatable.",
            show_default="the aggregated and the binary series",
        ),
    ] = None,
    form: Annotated[
        options.Names,
        typer.Option(
            metavar="[NAME=]FORM",
            help="level, change, annualised, year_on_year or data. Repeatable.",
            show_default="as each series is shown",
        ),
    ] = None,
    transforms: options.Transforms = None,
    end: options.End = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Update a saved fit's nowcasts with newer files, and show which release moved them.

    Give the files or the spec, and the options that read them, as for the fit.
    """
    with running(out, ("news.csv", "news.png"), overwrite):
        import pandas as pd

        from protovar_jax.model.expressing import usual_targets
        from protovar_jax.report.updates import write_news_picture

        posterior = load_fit(saved)
        newer = stated_spec(context, posterior).data
        wanted = target or usual_targets(posterior.model)
        if not wanted:
            raise ValueError("The fit has no aggregated or binary series. Name one with --target.")
        targets = [each.partition("=")[::2] for each in wanted]
        forms = forms_by_name(form or [], [name for name, _ in targets], posterior.model)
        results = [
            pv.news(posterior, newer, name, date or None, form=forms.get(name), seed=seed)
            for name, date in targets
        ]
        tables = {
            f"{each.name} {each.date}": each.table.assign(
                before=each.before, after=each.after, form=each.form
            )
            for each in results
        }
        table = pd.concat(tables, names=["target"]).reset_index("target")
        write_tables(out, {"news.csv": table})
        write_news_picture(out / "news.png", results)
        typer.echo("\n\n".join(map(repr, results)))


def forms_by_name(stated: list[str], names: list[str], model: "pv.Model") -> dict[str, str]:
    """A form without a name serves the other targets, but for the binary and ordinal ones."""
    from protovar_jax.alerts import unknown
    from protovar_jax.model.measures import form_name
    from protovar_jax.model.model import probit_series

    forms: dict[str, str] = {}
    for name, _, form in (each.rpartition("=") for each in stated):
        if name and name not in names:
            raise unknown("target in --form:", name, names)
        if forms.setdefault(name, form_name(form)) != form_name(form):
            raise ValueError(f"--form gives {name or 'the targets'} two forms. Keep one.")
    others = [name for name in names if "" in forms and name not in probit_series(model)]
    return {name: forms[""] for name in others} | forms
