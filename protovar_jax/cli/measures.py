"""The option --measured, on top of a spec or a saved fit."""

import dataclasses
from pathlib import Path

import protovar_jax as pv
from protovar_jax.cli.options import assignments
from protovar_jax.cli.session import load_fit


def declared_fit(saved: Path, values: list[str] | None) -> "pv.Posterior":
    posterior = load_fit(saved)
    posterior.model = declared(posterior.model, list(posterior.data), values)
    return posterior


def with_measures(spec: "pv.Spec", values: list[str] | None) -> "pv.Spec":
    return dataclasses.replace(spec, model=declared(spec.model, list(spec.data), values))


def declared(model: "pv.Model", names: list[str], values: list[str] | None) -> "pv.Model":
    """The model with these transforms, for series that it takes as they stand.

    ``level:flow`` also declares a flow, and ``flow`` only that.
    """
    from protovar_jax.alerts import series_position

    measured = dict(model.measured)
    for name, text in assignments("--measured", values, str, "CPI=growth").items():
        series_position(name, names)
        old = measured.get(name, pv.Measure())
        flow = text.rpartition(":")[2] == "flow"
        transform = (text.rpartition(":")[0] or old.transform) if flow else text
        measured[name] = dataclasses.replace(old, transform=transform, flow=old.flow or flow)
        if old.transform not in (None, "level", measured[name].transform):
            raise ValueError(
                f"--measured {name}={text}: it is already declared as {old.transform!r}. Leave "
                "the option out."
            )
    return dataclasses.replace(model, measured=measured)
