"""The options of ``protovar irf`` as a shock, and its decompositions as tables."""

from pathlib import Path
from typing import Any

import protovar_jax as pv
from protovar_jax.cli.options import assignments


def from_options(
    shock: str | None,
    order: list[str],
    instrument: Any,
    impact: list[str] | None,
    restrict: list[str] | None,
) -> Any:
    if sum(map(bool, (order, instrument is not None, impact, restrict))) != 1:
        raise ValueError(
            "Identify the shock with one of --order, --instrument, --restrict and --impact."
        )
    if impact:
        return pv.Impact(assignments("--impact", impact, float, "EBP=0.25"), shock or "impact")
    if restrict:
        signs = assignments("--restrict", restrict, _restriction, "EBP=+, INDPRO=-:5 or PAYEMS=0")
        by_sign = (
            {name: span for name, (sign, span) in signs.items() if sign == each} for each in "+-0"
        )
        positive, negative, zero = by_sign
        return pv.SignRestrictions(positive, negative, zero, shock or "sign-restricted")
    if shock is None:
        raise ValueError("Name the series that is shocked, with --shock.")
    if instrument is None:
        return pv.Recursive([... if name == "..." else name for name in order], shock)
    return pv.Instrument(instrument, shock)


def read_instrument(path: Path | None, column: str | None, reading: dict[str, Any]) -> Any:
    from protovar_jax.alerts import series_position

    if path is None:
        if column is not None:
            raise ValueError("--instrument-column needs the file itself: add --instrument FILE.")
        return None
    table = pv.read_table(path, **reading)
    if column is not None:
        return table.iloc[:, series_position(column, list(table))]
    if table.shape[1] != 1:
        raise ValueError(
            f"{path} has {table.shape[1]} series. Name one instrument, as in "
            f"--instrument-column {table.columns[0]!r}."
        )
    return table.iloc[:, 0]


def _restriction(text: str) -> tuple[str, range]:
    sign, _, last = text.partition(":")
    if sign not in ("+", "-", "0") or int(last or 0) < 0:
        raise ValueError
    return sign, range(int(last or 0) + 1)


def decomposition_tables(
    posterior: "pv.Posterior", shock: Any, horizon: int, history: list[str], seed: int
) -> dict[str, Any]:
    import pandas as pd

    from protovar_jax.model.expressing import with_captions
    from protovar_jax.posterior.summaries import summarise

    shares = pv.variance_decomposition(posterior, shock, horizon, seed=seed)
    tables = {
        "variance.csv": summarise(
            shares.rename(variable="series").transpose(..., "horizon")
        ).reset_index()
    }
    if history:
        parts = {
            name: summarise(pv.historical_decomposition(posterior, shock, name, seed=seed))
            for name in history
        }
        table = pd.concat(parts, names=["series"]).reset_index().assign(quantity="latent")
        tables["history.csv"] = with_captions(table, posterior.model).drop(columns="quantity")
    return tables
