"""The option --centre, on top of any scenario file."""

from typing import Annotated

import typer

import protovar_jax as pv
from protovar_jax.cli.options import Names

Centres = Annotated[
    Names,
    typer.Option(
        metavar="NAME@DATE=[FORM:]MEAN",
        help="Move a mean and keep the spread, as in CPI@2027-12=year_on_year:3. Repeatable.",
    ),
]


def with_centres(scenario: "pv.Scenario | None", values: list[str] | None) -> "pv.Scenario | None":
    for text in values or []:
        name, _, rest = text.rpartition("@")
        date, _, value = rest.partition("=")
        form, _, number = value.rpartition(":")
        try:
            mean = float(number if name and date else "")
        except ValueError:
            raise ValueError(
                f"--centre {text}: write it as UNRATE@2027-06=5 or CPI@2027-12=year_on_year:3."
            ) from None
        scenario = (scenario or pv.Scenario()).centre(name, {date: mean}, form or None)
    return scenario
