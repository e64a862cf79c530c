"""What a volatility process must say about the sample, and about the future.

In the future, o_t is an independent jump times the exponential of a trend. The methods that say so
take NumPy's arrays or JAX's.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.state import State
from protovar_jax.linalg.arrays import namespace

Parameters = Mapping[str, Any]
"""Those of ``State.volatility``, and ``outlier_probability``. For the future, draws come first."""


class Trend(NamedTuple):
    """A known path, plus an autoregression that starts from zero."""

    level: Float[np.ndarray, "draws horizon"]
    persistence: Float[np.ndarray, " draws"]
    deviation: Float[np.ndarray, " draws"]


class Volatility(eqx.Module):
    """A process for the factor on Σ."""

    kind: ClassVar[str]
    has_trend: ClassVar[bool] = False
    wanders: ClassVar[bool] = False
    """Whether the trend has a deviation."""
    by_series: ClassVar[bool] = False
    """Whether each series has its own factor. Its parameters then have a last axis of series."""

    def dated(self, periods_per_year: float, row_of: Callable[[Any], int]) -> Self:
        """The process with its frequency and its dates settled, as a sweep needs it."""
        return self

    def init(self, scale: Float[Array, " rows"], n_series: int = 1) -> dict[str, Array]:
        """A start for ``State.volatility``, in the type of ``scale``."""
        return {}

    def init_tuning(self, like: Array) -> Any:
        return None

    def adapt(self, panel: Panel, errors: Float[Array, "series rows"], state: State) -> Any:
        """Better tuning, in warm-up."""
        return None

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, panel: Panel, distance: Float[Array, " rows"], state: State
    ) -> State:
        """Draw the factors and their parameters, given each period's ε'Σ⁻¹ε: zero where it pads."""

    @abc.abstractmethod
    def describe(self, medians: Parameters) -> str:
        """The process in words, with its estimates."""

    @property
    def has_outliers(self) -> bool:
        return False

    @property
    def has_jumps(self) -> bool:
        return self.has_outliers

    @property
    def mostly_one(self) -> bool:
        """Whether the factor is one in all periods but for any outliers."""
        return not self.has_trend and self.has_jumps == self.has_outliers

    def levels(
        self, parameters: Parameters, periods: int, horizon: int, back: Int[np.ndarray, " dates"]
    ) -> Float[np.ndarray, "draws dates horizon"]:
        """The trend's known path, from each of the dates ``back`` periods before a sample's end."""
        like = parameters["outlier_probability"]
        return namespace(like).zeros((len(like), len(back), horizon), like.dtype)

    def trend(self, parameters: Parameters, periods: Any, horizon: int, padding: Any = 0) -> Trend:
        """After a sample of so many periods, of which the last ``padding`` are not real."""
        zero = 0 * parameters["outlier_probability"]
        back = namespace(zero).reshape(padding, 1)
        return Trend(self.levels(parameters, periods, horizon, back)[:, 0], zero, zero)

    def draw_jumps(
        self, rng: np.random.Generator, parameters: Parameters, horizon: int
    ) -> Float[np.ndarray, "draws horizon"]:
        """From their prior."""
        like = parameters["outlier_probability"]
        return namespace(like).ones((len(like), horizon), like.dtype)

    def propose_jumps(
        self, key: PRNGKeyArray, parameters: Parameters, jumps: Float[Array, " steps"]
    ) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
        """For a scenario's Metropolis steps: new jumps, and each one's log ratio but for the fit."""
        return jumps, jnp.zeros_like(jumps)


class ConstantVolatility(Volatility):
    """Σ_t = Σ."""

    kind: ClassVar[str] = "constant"

    def step(self, key: PRNGKeyArray, panel: Panel, distance: Array, state: State) -> State:
        return with_scale(state, jnp.ones_like(distance), {})

    def describe(self, medians: Parameters) -> str:
        return "constant volatility"


def with_scale(state: State, scale: Array, parameters: dict[str, Array]) -> State:
    """The state under a process that has no outliers."""
    never = jnp.zeros_like(state.outlier_probability)
    return replace(state, outlier_scale=scale, outlier_probability=never, volatility=parameters)


def floats(values: Sequence[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(float(value) for value in values)
