"""A quantity's figures along latent paths that a forecast does not hold, such as shifted ones."""

import numpy as np
from jaxtyping import Float

from protovar_jax.forecasts.quantities import Quantity
from protovar_jax.model.kinds.base import Link


def along(
    quantity: Quantity,
    link: Link,
    past: Float[np.ndarray, "*paths known"],
    latent: Float[np.ndarray, "*paths rows"],
    first: int,
    *,
    recorded_too: bool = False,
) -> Float[np.ndarray, "*paths spans"]:
    """The figures, with the series' unrecorded values taken from paths that begin at row ``first``.

    Args:
        past: as ``Quantity.past`` gives it. It serves the periods that the paths do not cover.
        recorded_too: the paths also replace the recorded values that they cover.
    """
    reading, periods = quantity.reading, np.array(quantity.periods)
    own, rows = reading.aggregation, np.array([reading.row_of(each) for each in quantity.periods])
    taken = (rows + 1 - (len(own.weights) if own else 1) >= first) & (
        rows < first + latent.shape[-1]
    )
    if not recorded_too:
        taken &= reading.series.recorded.reset_index(drop=True).reindex(periods).isna().to_numpy()
    values = np.full((*latent.shape[:-1], len(periods)), np.nan)
    values[..., : past.shape[-1]] = past
    summed = own.rolling(latent) if own else latent
    values[..., taken] = link.observe(summed[..., rows[taken] - first], rows[taken])
    return quantity.values(values)
