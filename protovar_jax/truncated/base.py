"""The target and the protocol that all truncated-normal samplers share."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from protovar_jax.linalg.bands import band_multiply


class TruncatedNormal(eqx.Module):
    """The density proportional to exp(h'x - x'Kx / 2) on ``lower <= x <= upper``.

    ``precision`` is K in SciPy's lower band form, ``precision[j, a] = K[a + j, a]``, and
    ``information`` is h, which is K times the untruncated mean. Bounds may be infinite.
    """

    precision: Float[Array, "band cells"]
    information: Float[Array, " cells"]
    lower: Float[Array, " cells"]
    upper: Float[Array, " cells"]

    @classmethod
    def from_mean(
        cls, precision: ArrayLike, mean: ArrayLike, lower: ArrayLike, upper: ArrayLike
    ) -> Self:
        """Build the target from the mean of the untruncated normal."""
        bands = jnp.asarray(precision)
        mean, lower, upper = (
            jnp.broadcast_to(jnp.asarray(vector, bands.dtype), bands.shape[1:])
            for vector in (mean, lower, upper)
        )
        return cls(bands, band_multiply(bands, mean), lower, upper)

    def gradient(self, position: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """The gradient of minus the log density, K x - h."""
        return band_multiply(self.precision, position) - self.information

    def contains(self, position: Float[Array, " cells"]) -> Bool[Array, ""]:
        """Whether the position is finite and within its bounds."""
        return jnp.all(jnp.isfinite(position) & (position >= self.lower) & (position <= self.upper))


class TruncatedInfo(NamedTuple):
    """What one step did: its events, loops stopped at their cap, and numerical failures.

    ``acceptance`` is the Metropolis acceptance rate of a sampler that has one.
    """

    events: Int[ArrayLike, ""] = 0
    capped: Int[ArrayLike, ""] = 0
    failed: Int[ArrayLike, ""] = 0
    acceptance: Float[ArrayLike, ""] = 1.0


class TruncatedSampler(eqx.Module):
    """A Markov kernel for a ``TruncatedNormal``. It holds options; tuning travels beside it.

    Subclass it and write ``step``. Add ``init`` and ``adapt`` if there is anything to tune.
    """

    def init(self, target: TruncatedNormal, position: Float[Array, " cells"]) -> PyTree:
        """The tuning to start from."""
        return None

    @abc.abstractmethod
    def step(
        self,
        key: PRNGKeyArray,
        target: TruncatedNormal,
        position: Float[Array, " cells"],
        tuning: PyTree,
    ) -> tuple[Float[Array, " cells"], TruncatedInfo]:
        """One transition that leaves ``target`` invariant, from a position within its bounds."""

    def adapt(
        self,
        target: TruncatedNormal,
        position: Float[Array, " cells"],
        tuning: PyTree,
        info: TruncatedInfo,
    ) -> PyTree:
        """Better tuning, given the step just taken. It is called in warm-up only."""
        return tuning
