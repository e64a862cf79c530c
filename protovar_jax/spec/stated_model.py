"""The model that a spec states."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from protovar_jax.alerts import unknown
from protovar_jax.gibbs import Outliers, Prior, StochasticVolatility, VolatilityBySeries
from protovar_jax.gibbs.volatility import Volatility
from protovar_jax.model.measures import Measure
from protovar_jax.model.model import VOLATILITIES, Model, named_prior
from protovar_jax.spec import schema


def build_model(
    section: Mapping[str, Any],
    entries: Mapping[str, dict[str, Any]],
    measured: Mapping[str, Measure],
) -> Model:
    """From the section [model], and the entries of [series] with their kinds filled in."""

    def of(kind: str) -> dict[str, dict[str, Any]]:
        return {name: entry for name, entry in entries.items() if entry["kind"] == kind}

    volatility = build_volatility(section.get("volatility", "outliers"), section)
    if "outliers" in section and not volatility.has_outliers:
        raise ValueError(
            f"[model] has options for outliers, but volatility = {section['volatility']!r}."
        )
    return Model(
        lags=section.get("lags", 6),
        binary=list(of("binary")),
        censored={
            name: (each.get("lower"), each.get("upper")) for name, each in of("censored").items()
        },
        volatility=volatility,
        prior=build_prior("[model.prior]", section.get("prior", {}), Prior()),
        count={name: entry.get("scale", "log") for name, entry in of("count").items()},
        ordinal={name: entry.get("levels") for name, entry in of("ordinal").items()},
        exogenous=list(of("exogenous")),
        seasonal=[name for name, each in entries.items() if each.get("seasonal")],
        measured=measured,
        aggregated={
            name: each["aggregated"] for name, each in entries.items() if "aggregated" in each
        },
    )


def build_prior(where: str, stated: str | Mapping[str, Any], base: Prior) -> Prior:
    """From a preset's name, or a table of options that change its preset, or else ``base``."""
    if isinstance(stated, str):
        return named_prior(stated)
    options = schema.checked(where, stated, schema.PRIOR)
    return dataclasses.replace(named_prior(options.pop("preset", base)), **options)


def build_volatility(stated: str | Mapping[str, Any], section: Mapping[str, Any]) -> Volatility:
    """From a name, or a table with a kind and its options. Any outliers are those of [model]."""
    if isinstance(stated, str):
        volatility = Model(volatility=stated).volatility
    else:
        if (kind := str(stated.get("kind"))) not in schema.VOLATILITY:
            raise unknown("kind of volatility with options:", kind, schema.VOLATILITY)
        keys = {"kind": str} | schema.VOLATILITY[kind]
        options = _numbers("volatility", schema.checked("volatility", stated, keys))
        volatility = VOLATILITIES[options.pop("kind")](**options)
    if "outliers" not in section or not volatility.has_outliers:
        return volatility
    options = schema.checked("[model.outliers]", section["outliers"], schema.OUTLIERS)
    outliers = Outliers(**_numbers("[model.outliers]", options))
    if isinstance(volatility, StochasticVolatility | VolatilityBySeries):
        return dataclasses.replace(volatility, outliers=outliers)
    return outliers


def _numbers(where: str, options: dict[str, Any]) -> dict[str, Any]:
    for key, values in options.items():
        if isinstance(values, list) and not all(isinstance(x, int | float) for x in values):
            raise ValueError(f"{key} = {values!r} in {where}: use a list of numbers.")
    return options
