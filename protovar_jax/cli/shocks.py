"""The options that state structural shocks, as shocks."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import typer

import protovar_jax as pv
from protovar_jax.cli import options
from protovar_jax.cli.options import assignments, given, split_names

_SCHEMES = ("order", "long_run", "max_share", "instrument", "restrict", "impact", "spec")
_REFINEMENTS = ("larger", "narrative", "weighted")


class Chosen(NamedTuple):
    shocks: dict[str, Any]
    together: "pv.Jointly | None"
    """What they belong to."""
    sizes: dict[str, Any]


def chosen(context: typer.Context) -> Chosen:
    """The shocks that ``protovar irf`` is to analyse."""
    from protovar_jax.spec.stated_shocks import read_shocks

    stated, name = given(context, (*_SCHEMES, *_REFINEMENTS)), context.params["shock"]
    file = Path(stated["instrument"]) if "instrument" in stated else None
    proxy = read_instrument(file, context.params["instrument_column"], options.reading(context))
    if len(stated.keys() & _SCHEMES) != 1:
        raise ValueError(
            "Identify the shock with one of --order, --instrument, --restrict and --impact, or of "
            "--long-run, --max-share and --spec."
        )
    if stated.keys() & _REFINEMENTS and "restrict" not in stated:
        raise ValueError(
            "--larger, --narrative and --weighted go with --restrict. A spec has its own."
        )
    if "spec" in stated:
        together, sizes = read_shocks(Path(stated["spec"]))
        result = Chosen({name: together[name]} if name else dict(together), together, sizes)
    elif "max_share" in stated:
        series, last = _with_horizon(stated["max_share"], pv.MaxShare.horizon)
        main = pv.MaxShare(series, last, series in split_names(context.params["cumulate"]))
        result = Chosen({main.label: main}, None, {})
    else:
        order = split_names(stated.get("order") or stated.get("long_run"))
        shock = from_options(name, order, proxy, stated.get("impact"), stated.get("restrict"))
        result = _refined(pv.LongRun(shock.order, name) if "long_run" in stated else shock, stated)
    size = context.params["size"]
    return (
        result if size is None else result._replace(sizes=dict.fromkeys(result.shocks, _size(size)))
    )


def from_options(
    shock: str | None,
    order: list[str],
    instrument: Any,
    impact: list[str] | None,
    restrict: list[str] | None,
) -> Any:
    from protovar_jax.structural.horizons import horizons_of

    if impact:
        return pv.Impact(assignments("--impact", impact, float, "EBP=0.25"), shock or "impact")
    if restrict:
        example = "EBP=+, INDPRO=-:5, PAYEMS=0 or GDP=0:long-run"
        by_sign: dict[str, dict[str, Any]] = {sign: {} for sign in "+-0"}
        for value in restrict:
            [(name, (sign, span))] = assignments(
                "--restrict", [value], _restriction, example
            ).items()
            own = by_sign[sign]
            horizons_of(name, span)  # It refuses a span that is too long to list.
            own[name] = [*own[name], *span] if name in own else span
        positive, negative, zero = by_sign.values()
        return pv.SignRestrictions(positive, negative, zero, shock or "sign-restricted")
    if shock is None:
        raise ValueError("Name the series that is shocked, with --shock.")
    if instrument is None:
        return pv.Recursive([... if name == "..." else name for name in order], shock)
    return pv.Instrument(instrument, shock)


def read_instrument(path: Path | None, column: str | None, reading: dict[str, Any]) -> Any:
    from protovar_jax.spec import stated_shocks

    if path is None:
        if column is not None:
            raise ValueError("--instrument-column needs the file itself: add --instrument FILE.")
        return None
    return stated_shocks.read_instrument(path, column, reading, "--instrument-column {!r}")


def _refined(shock: Any, stated: dict[str, Any]) -> Chosen:
    if "larger" in stated:
        shock = dataclasses.replace(shock, larger=[_larger(each) for each in stated["larger"]])
    if "narrative" not in stated and not stated.get("weighted"):
        return Chosen({shock.label: shock}, None, {})
    told = [_narrative(shock.label, each) for each in stated.get("narrative", ())]
    together = pv.Jointly({shock.label: shock}, narrative=told, weighted=stated.get("weighted"))
    return Chosen(dict(together), together, {})


def _restriction(text: str) -> tuple[str, Any]:
    sign, _, last = text.partition(":")
    span = [last] if last == "long-run" else range(int(last or 0) + 1)
    if sign not in ("+", "-", "0") or not span:
        raise ValueError
    return sign, span


def _with_horizon(text: str, usual: Any) -> tuple[str, int]:
    """TEXT[:HORIZON]."""
    before, _, last = text.rpartition(":")
    return (before, int(last)) if before and last.isdecimal() else (text, usual)


def _larger(value: str) -> "pv.Larger":
    pair, last = _with_horizon(value, 0)
    if len(sides := split_names([pair])) != 2:
        raise ValueError(f"--larger {value}: write it as INVESTMENT,GDP or INVESTMENT,GDP:5.")
    return pv.Larger(sides[0], sides[1], range(last + 1))


def _narrative(shock: str, value: str) -> "pv.Narrative":
    date, _, what = value.partition("=")
    contribution, _, series = what.partition(":")
    if what in ("+", "-"):
        return pv.Narrative(shock, date, what)
    if not series:
        raise ValueError(
            f"--narrative {value}: write it as 1979-10=+ or 1979-10=overwhelming:FEDFUNDS."
        )
    return pv.Narrative(shock, date, series=series, contribution=contribution)


def _size(text: str) -> float | dict[str, float]:
    try:
        return float(text)
    except ValueError:
        return assignments("--size", [text], float, "-2 or FEDFUNDS=0.25")


def from_spec(spec: Path | None, needed_by: str, needed: bool) -> "pv.Jointly | dict[str, Any]":
    """The shocks that other options name."""
    from protovar_jax.spec.stated_shocks import read_shocks

    if needed != (spec is not None):
        raise ValueError(
            f"--spec states the shocks, and {needed_by} names them. Give both, or neither."
        )
    return read_shocks(spec)[0] if spec else {}
