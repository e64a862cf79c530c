"""The sweep that a model and ``fit``'s options ask for, and its description in a saved fit."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from protovar_jax import truncated
from protovar_jax.alerts import unknown
from protovar_jax.gibbs import Moves, NearConjugate, ParameterExpandedMetropolis, Sweep
from protovar_jax.gibbs.covariance import CovarianceStep
from protovar_jax.model.model import Model
from protovar_jax.model.volatility import dated_volatility

_PARTS: dict[str, tuple[type, dict[str, type]]] = {
    "latent_sampler": (
        truncated.TruncatedSampler,
        {
            "harmonic": truncated.Harmonic,
            "zigzag": truncated.Zigzag,
            "gibbs": truncated.Gibbs,
            "nuts": truncated.Nuts,
        },
    ),
    "covariance_step": (
        CovarianceStep,
        {"conjugate": NearConjugate, "px-mh": ParameterExpandedMetropolis},
    ),
}


def build_sweep(
    model: Model,
    table: pd.DataFrame,
    latent_sampler: object,
    covariance_step: object,
    moves: bool | Moves,
    platform: str,
) -> Sweep:
    if isinstance(moves, bool):
        moves = Moves(moves, moves, moves, pairs=moves and platform == "cpu")
    if not isinstance(moves, Moves):
        raise ValueError(f"moves={moves!r}: use True, False or a Moves object.")
    walks = tuple(table.columns.get_loc(str(name)) for name in model.prior.random_walk)
    return Sweep(
        prior=dataclasses.replace(model.prior, random_walk=walks),
        volatility=dated_volatility(model, table.index),
        latent_sampler=_choose("latent_sampler", latent_sampler),
        covariance_step=_choose("covariance_step", covariance_step),
        moves=moves,
    )


def describe(sweep: Sweep) -> dict[str, Any]:
    """The variants as JSON values."""
    described: dict[str, Any] = {
        "moves": [name for name, on in dataclasses.asdict(sweep.moves).items() if on]
    }
    for part in _PARTS:
        chosen = getattr(sweep, part)
        options = {field.name: getattr(chosen, field.name) for field in dataclasses.fields(chosen)}
        described |= {part: type(chosen).__name__, f"{part}_options": options}
    return json.loads(json.dumps(described, default=_plain))


def rebuild(
    model: Model, table: pd.DataFrame, settings: Mapping[str, Any], own: Mapping[str, Any]
) -> Sweep:
    """The sweep that ``settings`` describe. A file holds no code, so ``own`` has a user's samplers."""
    parts = {}
    for part, (_, named) in _PARTS.items():
        classes = {kind.__name__: kind for kind in named.values()}
        if own[part] is None and settings[part] not in classes:
            raise ValueError(f"This fit used your own {settings[part]}. Pass it again as {part}.")
        parts[part] = own[part] or classes[settings[part]](**settings[f"{part}_options"])
    moves = {field.name: field.name in settings["moves"] for field in dataclasses.fields(Moves)}
    sweep = build_sweep(model, table, **parts, moves=Moves(**moves), platform="")
    for key, value in describe(sweep).items():
        if value != settings[key]:
            raise ValueError(
                f"This fit used {key}={settings[key]!r}, not {value!r}. Keep that, or start a new "
                "fit from it with fit(..., start=posterior)."
            )
    return sweep


def _plain(value: Any) -> Any:
    if hasattr(value, "shape"):
        return np.asarray(value).tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)


def _choose(option: str, choice: object) -> Any:
    base, named = _PARTS[option]
    if isinstance(choice, base):
        return choice
    if not isinstance(choice, str):
        raise ValueError(
            f"{option}={choice!r}: use one of {', '.join(named)}, or an instance of a subclass of "
            f"{base.__name__}."
        )
    if choice not in named:
        raise unknown(option, choice, named)
    return named[choice]()
