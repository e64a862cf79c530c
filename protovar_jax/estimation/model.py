"""What a user says about the series."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

from protovar_jax.estimation.alerts import unknown, whole_number
from protovar_jax.gibbs import ConstantVolatility, Outliers, Prior

Bounds = float | tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True, init=False)
class Model:
    """A VAR in which some series are binary or censored. Columns not named here are continuous.

    Args:
        lags: the lag order P.
        binary: series that hold 0 and 1. A 1 means that the latent value is positive.
        censored: for each censored series a lower bound, or ``(lower, upper)`` with ``None`` for an
            open side. A value at or beyond a bound only says that the latent value is.
        volatility: ``"outliers"``, ``"constant"``, or an ``Outliers`` object with options.
        prior: a ``Prior`` with other constants than the defaults.
    """

    lags: int
    binary: tuple[str, ...]
    censored: dict[str, tuple[float | None, float | None]]
    volatility: Outliers | ConstantVolatility
    prior: Prior

    def __init__(
        self,
        lags: int = 6,
        binary: str | Sequence[str] = (),
        censored: Mapping[str, Bounds] | None = None,
        volatility: str | Outliers | ConstantVolatility = "outliers",
        prior: Prior | None = None,
    ) -> None:
        if censored is not None and not isinstance(censored, Mapping):
            raise ValueError(
                f"censored={censored!r}: give each series its bound, as in {{'FEDFUNDS': 0.25}}."
            )
        if prior is not None and not isinstance(prior, Prior):
            raise ValueError(f"prior={prior!r}: pass a Prior object, or leave it out.")
        fields: dict[str, Any] = {
            "lags": whole_number("lags", lags, 1),
            "binary": (binary,) if isinstance(binary, str) else tuple(map(str, binary)),
            "censored": {str(name): _bounds(name, pair) for name, pair in (censored or {}).items()},
            "volatility": _volatility(volatility),
            "prior": prior or Prior(),
        }
        declared = [*fields["binary"], *fields["censored"]]
        for name in declared:
            if declared.count(name) > 1:
                raise ValueError(
                    f"Series {name!r} is declared twice. Name it once, as binary or as censored."
                )
        vars(self).update(fields)

    def bounds(self, name: str) -> tuple[float, float]:
        """The censoring bounds of a series, infinite where there is none."""
        lower, upper = self.censored.get(name, (None, None))
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def to_dict(self) -> dict[str, Any]:
        """The model as plain values, which ``from_dict`` reads."""
        fields = dataclasses.asdict(self)
        kind = "outliers" if isinstance(self.volatility, Outliers) else "constant"
        return fields | {"volatility": {"kind": kind, **fields["volatility"]}}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        options = dict(fields["volatility"])
        volatility = _VOLATILITIES[options.pop("kind")](**options)
        return cls(**{**fields, "volatility": volatility, "prior": Prior(**fields["prior"])})


_VOLATILITIES: dict[str, Any] = {"outliers": Outliers, "constant": ConstantVolatility}


def _volatility(choice: object) -> Outliers | ConstantVolatility:
    if isinstance(choice, Outliers | ConstantVolatility):
        return choice
    if str(choice) not in _VOLATILITIES:
        raise unknown("volatility", str(choice), _VOLATILITIES)
    return _VOLATILITIES[str(choice)]()


def _bounds(name: str, given: Any) -> tuple[float | None, float | None]:
    try:
        first, second = given if isinstance(given, tuple | list) else (given, None)
        lower = -math.inf if first is None else float(first)
        upper = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper or (math.isinf(lower) and math.isinf(upper)):
        raise ValueError(
            f"Censored series {name!r} has the bounds {given!r}. Give a lower bound, or "
            "(lower, upper) with lower below upper and None for one open side."
        )
    return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper
