"""The smallest change of the shocks that moves one sum of latent values, and no other.

Given a draw's parameters and volatility, the sums are c = mean + G u for standard normal u: the
future's shocks, and the noise of any nowcasts. Adding G'(GG')⁻¹e to u adds e to c, and moves every
cell by its regression on the sums.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from protovar_jax.forecasts.scenarios import reach
from protovar_jax.forecasts.scenarios.nowcast_window import Window
from protovar_jax.posterior import recursion
from protovar_jax.posterior.posterior import Batch, Posterior, batches

# A sum that the others leave less than this share of its deviation is decided by them.
_DECIDED = 1e-7
_VALUES_AT_ONCE = 2_000_000


class Directions(NamedTuple):
    """What one more unit of each chosen sum does. All is zero in a draw that is not ``able``."""

    paths: Float[np.ndarray, "draws rows series chosen"]
    """Over the ``history`` and the horizon."""
    errors: Float[np.ndarray, "draws steps series chosen"]
    able: Bool[np.ndarray, "draws sums"]
    """Whether each sum can move apart from those before it."""


class AddFactors:
    """For the sums ``weights`` @ ``cells``.

    Args:
        scales: the future's factors on Σ, as they were drawn.
        impacts: those of the only shocks that may change, if any were chosen.

    Attributes:
        steps: how many future periods the sums reach.
        history: how many of the sample's last rows the paths begin with.
    """

    def __init__(
        self,
        posterior: Posterior,
        cells: Sequence[tuple[str, int]],
        weights: Float[np.ndarray, "sums cells"],
        window: Window | None,
        scales: Float[np.ndarray, "chain draw horizon #series"],
        impacts: Float[np.ndarray, "chain draw series shocks"] | None,
    ) -> None:
        self._posterior, self._window = posterior, window
        self._scales, self._impacts = scales, impacts
        rows = np.array([row - len(posterior.data) for _, row in cells])
        columns = [posterior.series.index(name) for name, _ in cells]
        self._involved, slots = np.unique(columns, return_inverse=True)
        self.steps, ahead = max(int(rows.max()), 0) + 1, rows >= 0
        moved = window.directions.shape[1] if window else 0
        self.history = max(posterior.model.lags, -int(rows.min()), moved)
        self._weights = np.zeros((len(weights), self.steps, len(self._involved)))
        self._weights[:, rows[ahead], slots[ahead]] = weights[:, ahead]
        self._on_window = weights @ window.moves(list(cells)) if window else weights[:, :0]

    def walk(self, chosen: Int[np.ndarray, " chosen"]) -> Iterator[tuple[Batch, Directions]]:
        """Through all draws. ``chosen`` are the numbers of the sums that are to move."""
        rows, n = self.history + self._scales.shape[2], len(self._posterior.series)
        size = rows * n * (len(self._weights) + self._on_window.shape[1])
        last = slice(-self.history, None)
        for batch in batches(self._posterior, last, min(-(-_VALUES_AT_ONCE // size), 250)):
            yield batch, self._directions(batch, chosen)

    def _directions(self, batch: Batch, chosen: Int[np.ndarray, " chosen"]) -> Directions:
        (draws, n, _), steps, window = batch.covariance.shape, self.steps, self._window
        deviation = np.sqrt(self._scales[batch.where][:, :steps])
        responses = recursion.loadings(batch.coefficients, list(self._involved), steps)[..., :n]
        on_errors = reach.loadings(self._weights, responses) * deviation[:, None]
        root = np.linalg.cholesky(batch.covariance)
        sizes = np.linalg.norm(on_errors @ root[:, None], axis=(2, 3))
        if self._impacts is not None:
            root = np.nan_to_num(self._impacts[batch.where])
        loading = (on_errors @ root[:, None]).reshape(draws, len(self._weights), -1)
        future, past = loading.shape[2], np.zeros((draws, self.history, n, len(chosen)))
        if window:
            normal = window.normal(batch)
            effects = window.responses(batch, normal, steps)[:, :, self._involved]
            on_noise = np.einsum("shm,dhmk->dsk", self._weights, effects)
            loading = np.dstack([loading, on_noise + self._on_window @ normal.root])
            sizes = np.linalg.norm(loading, axis=2)

        shocks, able = _least(loading, sizes, chosen)
        if window:
            moves = np.einsum("krn,dkc->drnc", window.directions, normal.root @ shocks[:, future:])
            past[:, -moves.shape[1] :] = moves
        errors = root[:, None] @ shocks[:, :future].reshape(draws, steps, -1, len(chosen))
        errors *= deviation[..., None]
        inputs = np.pad(errors, ((0, 0), (0, self._scales.shape[2] - steps), (0, 0), (0, 0)))
        history = past[:, -self._posterior.model.lags :]
        paths = np.hstack([past, recursion.propagate(batch.coefficients, inputs, history)])
        return Directions(paths, errors, able)


def _least(
    loading: Float[np.ndarray, "draws sums shocks"],
    sizes: Float[np.ndarray, "draws sums"],
    chosen: Int[np.ndarray, " chosen"],
) -> tuple[Float[np.ndarray, "draws shocks chosen"], Bool[np.ndarray, "draws sums"]]:
    """The chosen columns of G'(GG')⁻¹, by a QR factor, which also shows the sums that are decided."""
    _, sums, shocks = loading.shape
    turn, upper = np.linalg.qr(np.pad(loading, ((0, 0), (0, 0), (0, max(sums - shocks, 0)))).mT)
    able = np.abs(np.diagonal(upper, axis1=1, axis2=2)) > _DECIDED * sizes
    usable = able.all(axis=1)[:, None, None]
    least = turn @ np.linalg.solve(
        np.where(usable, upper, np.eye(sums)).mT, np.eye(sums)[None, :, chosen]
    )
    return np.where(usable, least[:, :shocks], 0), able
