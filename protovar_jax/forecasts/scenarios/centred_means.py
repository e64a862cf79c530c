"""The shifts of the sums that give the centred figures their stated means, on drawn paths."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import brentq

from protovar_jax.alerts import DataWarning
from protovar_jax.forecasts.latent_figures import along
from protovar_jax.forecasts.scenarios.centres import Centred
from protovar_jax.model.links import Links
from protovar_jax.posterior.posterior import Posterior

# Turns through the centres, and doublings of a small shift in search of one that is too large.
_TURNS, _DOUBLINGS = 50, 30
# In a figure's own deviations.
_MET, _MISSED = 1e-10, 1e-6


class Means:
    """The centred figures along latent paths that begin at the row ``first``."""

    def __init__(
        self, posterior: Posterior, links: Links, centred: list[Centred], first: int
    ) -> None:
        own = [posterior.series.index(each.series) for each in centred]
        self.columns = sorted(set(own))
        self._centred, self._slots = centred, [self.columns.index(column) for column in own]
        self._discrete = [links[each.series].discrete for each in centred]
        self._figures = [
            partial(along, x.quantity, links[x.series], x.quantity.past(posterior), first=first)
            for x in centred
        ]

    def figures(
        self, values: Float[np.ndarray, "chain draw rows series"]
    ) -> Float[np.ndarray, "chain draw centres"]:
        pairs = zip(self._figures, self._slots, strict=True)
        return np.dstack([figure(values[..., self.columns[slot]]) for figure, slot in pairs])

    def shifts(
        self,
        values: Float[np.ndarray, "chain draw rows series"],
        slopes: Float[np.ndarray, "chain draw rows columns centres"],
        live: Bool[np.ndarray, "chain draw"],
    ) -> Float[np.ndarray, " centres"]:
        """Those of the sums that give the stated means, found one at a time.

        A figure rises with its own sum, and depends on the others only through its curvature.
        """
        own, shifts = values[..., self.columns], np.zeros(len(self._centred))
        for _ in range(_TURNS):
            before = shifts.copy()
            for i, slot in enumerate(self._slots):
                step = self._shift(i, own[..., slot], slopes[..., slot, i], live)
                own += step * slopes[..., i]
                shifts[i] += step
            if (shifts == before).all():
                break
        return shifts

    def check(
        self,
        values: Float[np.ndarray, "chain draw rows series"],
        live: Bool[np.ndarray, "chain draw"],
    ) -> None:
        for i, figures in enumerate(self.figures(values)[live].T):
            if not self._meets(i, figures, _MISSED):
                name, _, value = self._centred[i]
                warnings.warn(
                    f"The paths put {name} at {figures.mean():.6g}, not {value:g}. The other conditions "
                    "all but decide it. Drop one of them.",
                    DataWarning,
                    stacklevel=4,
                )

    def _meets(self, i: int, figures: Float[np.ndarray, " draws"], slack: float) -> bool:
        """The mean of whole numbers moves in steps."""
        value = self._centred[i].value
        allowed = slack * figures.std() + 1e-13 * abs(value) + self._discrete[i] / len(figures)
        return bool(abs(figures.mean() - value) <= allowed)

    def _shift(
        self,
        i: int,
        path: Float[np.ndarray, "chain draw rows"],
        slope: Float[np.ndarray, "chain draw rows"],
        live: Bool[np.ndarray, "chain draw"],
    ) -> float:
        name, _, value = self._centred[i]

        def figures(shift: float) -> Float[np.ndarray, " draws"]:
            with np.errstate(all="ignore"):
                return self._figures[i](path + shift * slope)[live][:, 0]

        if broken := int((~np.isfinite(now := figures(0))).sum()):
            raise ValueError(
                f"The condition on {name} is on a mean that does not exist: in {broken} draws the level "
                "overflows, or is not positive. Centre it in the form 'data', or at a nearer date."
            )
        if self._meets(i, now, _MET):
            return 0.0
        # Enough to move some cell by a small part of its spread, whatever the sum's own units.
        unit = 0.1 * (path[live].std(axis=0).max() or 1) / np.abs(slope[live]).mean(axis=0).max()
        shift = _root(lambda x: figures(x).mean() - value, math.copysign(unit, value - now.mean()))
        if shift is None:
            raise ValueError(
                f"No shift gives {name} a mean of {value:g}. It is {now.mean():.4g} now. Check the "
                "value's units, and that it lies within the series' bounds."
            )
        return shift


def _root(gap: Callable[[float], float], step: float) -> float | None:
    """Of a rising function, on the side of zero that ``step`` points to."""
    near = 0.0
    for far in step * 2.0 ** np.arange(_DOUBLINGS):
        if not math.isfinite(beyond := gap(far)):
            break
        if beyond * step > 0:
            return float(brentq(gap, near, far, xtol=1e-13 * abs(step)))
        near = far
    return None
