"""The horizon and the future of exogenous series and bounds, which a fit keeps for later commands."""

from typing import Any, NamedTuple

import protovar_jax as pv
from protovar_jax.cli.inputs import stated_future

_USUAL_HORIZON = 24
_USUAL_DRAWS = 3000


class Ahead(NamedTuple):
    horizon: int | None
    """None where none was stated."""
    future: dict[str, Any]
    """The arguments ``exogenous`` and ``bounds`` of ``forecast``."""

    def overridden(
        self, horizon: int | None, values: list[str] | None, model: "pv.Model"
    ) -> "Ahead":
        """By the options --horizon and --future."""
        return Ahead(horizon or self.horizon, stated_future(values, model, self.future))

    def keep_with(self, posterior: "pv.Posterior") -> None:
        if self.horizon or self.future:
            posterior.settings["forecast"] = {"horizon": self.horizon, **_plain(self.future)}

    def check(self, source: "pv.Spec | pv.Posterior", draws: int | None) -> None:
        """Find out before the sampling whether the forecast will have all that it needs."""
        from protovar_jax.alerts import whole_number
        from protovar_jax.forecasts import futures
        from protovar_jax.model import links
        from protovar_jax.runtime import require_memory

        model, index = source.model, source.data.index
        horizon = whole_number("horizon", self.periods, 1)
        # Too many draws are for the fit to refuse, with its own remedy.
        needed = 12.0 * min(draws or _USUAL_DRAWS, _USUAL_DRAWS) * horizon * source.data.shape[1]
        require_memory(needed, f"A forecast to horizon={horizon}", "Shorten it.")
        futures.future_exogenous(model, index, horizon, self.future.get("exogenous"))
        futures.future_links(links.build(model, source.data), index, self.future.get("bounds"))

    @property
    def periods(self) -> int:
        return _USUAL_HORIZON if self.horizon is None else self.horizon


def kept_with(posterior: "pv.Posterior") -> Ahead:
    future = dict(posterior.settings.get("forecast", {}))
    return Ahead(future.pop("horizon", None), future)


def _plain(value: Any) -> Any:
    """As JSON holds it, with a file's columns as values by date."""
    if hasattr(value, "items"):
        return {str(key): _plain(each) for key, each in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
