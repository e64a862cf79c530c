"""The commands that get and inspect data, and the options that state a model."""

from pathlib import Path
from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.options import assignments, given, split_names
from protovar_jax.cli.session import plain_errors


def check(
    context: typer.Context,
    data: options.Data = None,
    spec: options.SpecFile = None,
    binary: options.Binary = None,
    censored: options.Censored = None,
    series: options.Series = None,
    transforms: options.Transforms = None,
    start: options.Start = None,
    end: options.End = None,
    lags: options.Lags = None,
    volatility: options.Volatility = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    date_column: options.DateColumn = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
) -> None:
    """Show what was read and how each series will be treated, without fitting."""
    from protovar_jax.estimation.table import checked_table

    with plain_errors():
        stated = stated_spec(context)
        typer.echo(repr(stated))
        checked_table(stated.model, stated.data)
        for name, column in stated.data.items():
            if name not in stated.model.binary and column.dropna().isin([0, 1]).all():
                typer.echo(f"{name} holds only 0 and 1, but is not declared binary.")
        typer.echo("The data and the model can be fitted.")


def download(
    out: Annotated[Path | None, typer.Option(help="The folder. By default, your cache.")] = None,
    vintage: Annotated[options.Text, typer.Option(help="Of FRED-MD, such as 2024-02.")] = None,
    refresh: Annotated[bool, typer.Option("--refresh", help="Ask again for cached files.")] = False,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for an answer.")] = 30,
    retries: Annotated[int, typer.Option(min=0, help="Further attempts after a failure.")] = 3,
    url: Annotated[
        options.Names,
        typer.Option(metavar="NAME=ADDRESS", help="Another address for fredmd, usrec or ebp."),
    ] = None,
) -> None:
    """Get FRED-MD, the recession indicator and the excess bond premium from their publishers."""
    with plain_errors():
        urls = dict(each.partition("=")[::2] for each in url or [])
        paths = pv.datasets.download(
            out, vintage=vintage, refresh=refresh, timeout=timeout, retries=retries, urls=urls
        )
        typer.echo("\n".join(map(str, paths.values())))


def stated_spec(context: typer.Context) -> "pv.Spec":
    """The spec that a command's options amount to. They override those of a spec file."""
    from protovar_jax.data.spec import build_spec
    from protovar_jax.data.spec_file import read_document
    from protovar_jax.files.cells import naming

    stated = given(context, ("spec", "data", "binary", "censored", "series"))
    files = [str(path) for path in stated.get("data", ())]
    if len(files) == 1 and files[0].endswith(".toml") and "spec" not in stated:
        stated["spec"] = stated.pop("data")[0]
    data = given(context, ("start", "end", "transforms", *options.READING))
    model = given(context, ("lags", "volatility"))
    if "spec" in stated:
        if len(stated) > 1:
            raise ValueError("A spec states the files, series and kinds. Put the others in it.")
        path = Path(stated["spec"])
        with naming(path):
            document = read_document(path)
            document["data"] |= data
            document["model"] |= model
            return build_spec(document, path.parent)
    if not files:
        raise ValueError("Name the data files, or give --spec model.toml.")

    names = split_names(stated.get("series"))
    kinds = _kinds(split_names(stated.get("binary")), stated.get("censored"))
    for name in kinds.keys() - names if names else ():
        raise ValueError(f"Series {name!r} is not among --series. Add it there.")
    document = {
        "data": data | {"files": files, "all_series": not names},
        "series": {name: {} for name in names} | kinds,
        "model": model,
        "fit": {},
        "forecast": {},
    }
    return build_spec(document, Path())


def _kinds(binary: list[str], censored: list[str] | None) -> dict[str, dict[str, Any]]:
    bounds = assignments("--censored", censored, _bounds, "FEDFUNDS=0.25, UTIL=:100 or X=0:1")
    model = pv.Model(binary=binary, censored=bounds)
    kinds: dict[str, dict[str, Any]] = {name: {"kind": "binary"} for name in model.binary}
    return kinds | {name: {"lower": a, "upper": b} for name, (a, b) in model.censored.items()}


def _bounds(text: str) -> tuple[float | None, float | None]:
    lower, _, upper = text.partition(":")
    return float(lower) if lower else None, float(upper) if upper else None
