"""A quantity's mean, where some of the series' latent values are normal and the rest are known."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from protovar_jax.forecasts.quantities import Quantity
from protovar_jax.model.kinds.base import Link

# Simulations for each draw: of the releases that are ranges, and of a figure that is not linear. The
# second divides the first, and each comes in pairs of opposite sign.
PARTICLES, _PATHS = 256, 32

Means = Float[np.ndarray, "draws #particles targets"]
Covariances = Float[np.ndarray, "draws targets targets"]


def noise_for(
    seed: int, shape: tuple[int, int], rows: Sequence[int]
) -> Float[np.ndarray, "chain draw pairs targets"]:
    """Each row has random numbers of its own, so that the old nowcast does not depend on the news."""
    noise = np.empty((*shape, _PATHS // 2, len(rows)))
    for i, row in enumerate(rows):
        noise[..., i] = np.random.default_rng([seed, 1, row]).normal(size=noise.shape[:-1])
    return noise


class Figure:
    """One quantity in a batch of draws.

    Args:
        past: as ``Quantity.past`` gives it.
        rows: those of the targets, which are the normal values.
    """

    def __init__(
        self,
        quantity: Quantity,
        link: Link,
        past: Float[np.ndarray, "draws periods"],
        rows: Sequence[int],
        noise: Float[np.ndarray, "draws pairs targets"],
    ) -> None:
        wanted = [quantity.reading.row_of(period) for period in quantity.periods]
        self._quantity, self._link, self._rows = quantity, link, np.array(rows, int)
        self._places = [wanted.index(row) for row in rows]
        self._known = np.pad(past, ((0, 0), (0, len(wanted) - past.shape[1])))
        self._noise = np.hstack([noise, -noise])

    def given(
        self, covariance: Covariances
    ) -> Callable[[Means], Float[np.ndarray, "draws particles"]]:
        """From the targets' means to values that average to the figure's mean under this covariance.

        They are that mean itself if the figure is linear in the recorded values. Otherwise they are
        simulated, always with the same random numbers.
        """
        if self._quantity.linear:
            variance = covariance.diagonal(axis1=1, axis2=2)[:, None]
            deviation = np.sqrt(np.maximum(variance, 1e-200))
            return lambda means: self._of(self._link.expected(means, deviation, self._rows))
        spread = self._noise @ _root(covariance)

        def simulated(means: Means) -> Float[np.ndarray, "draws particles"]:
            latent = means + np.tile(spread, (1, max(means.shape[1] // _PATHS, 1), 1))
            return self._of(self._link.observe(latent, self._rows))

        return simulated

    def draw(
        self,
        rng: np.random.Generator,
        mean: Float[np.ndarray, "draws targets"],
        covariance: Covariances,
    ) -> Float[np.ndarray, " draws"]:
        latent = mean[:, None] + rng.normal(size=mean.shape)[:, None] @ _root(covariance)
        return self._of(self._link.observe(latent, self._rows))[:, 0]

    def _of(self, recorded: Means) -> Float[np.ndarray, "draws particles"]:
        paths = np.repeat(self._known[:, None], recorded.shape[1], axis=1)
        paths[..., self._places] = recorded
        return self._quantity.values(paths)[..., 0]


def _root(covariance: Covariances) -> Covariances:
    """The symmetric one, which exists for a singular matrix too and changes smoothly with it.

    A target that is now recorded has no variance left but rounding error, of either sign.
    """
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
