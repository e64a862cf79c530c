"""What a volatility process must say about the sample, and about the future.

In the future, o_t is an independent jump times the exponential of a trend. The methods that say so
take NumPy's arrays or JAX's.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.generator import Generator
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.state import State
from protovar_jax.linalg.arrays import namespace

Parameters = Mapping[str, Any]
"""Those of ``State.volatility``, and ``outlier_probability``. For the future, draws come first."""
Draws = dict[str, np.ndarray]


class Trend(NamedTuple):
    """A known path, plus an autoregression that starts from zero."""

    level: Float[np.ndarray, "draws horizon"]
    persistence: Float[np.ndarray, " draws"]
    deviation: Float[np.ndarray, " draws"]


class Volatility(eqx.Module):
    """A process for the factor o_t in Σ_t = o_t Σ.

    Subclass it, write ``step``, and pass an instance as ``Model(volatility=...)``. For forecasts,
    write ``draw_jumps`` if the factors are independent, and ``levels`` or ``trend`` if they persist.
    Add ``simulate`` for ``testing.check_invariance``. For a factor for each series, subclass
    ``VolatilityBySeries``.
    """

    kind: ClassVar[str] = "own"
    by_series: ClassVar[bool] = False
    """Whether each series has its own factor. Its parameters then have a last axis of series."""

    def prior_in_force(self, prior: Prior) -> Prior:
        """The prior that a sweep has under this process."""
        return prior

    def dated(self, periods_per_year: float, row_of: Callable[[Any], int]) -> Self:
        """The process with its frequency and its dates settled, as a sweep needs it."""
        return self

    def init(self, scale: Float[Array, " rows"], n_series: int = 1) -> dict[str, Array]:
        """A start for ``State.volatility``, in the type of ``scale``.

        A parameter that goes by period has those as its first axis, as ``scale`` has.
        """
        return {}

    def init_tuning(self, like: Array) -> Any:
        """``state.tuning.volatility``, for ``step``."""
        return None

    def adapt(self, panel: Panel, errors: Float[Array, "series rows"], state: State) -> Any:
        """Better tuning, in warm-up."""
        return state.tuning.volatility

    def before_sweep(
        self, state: State, number: Int[ArrayLike, ""], warmup: Int[ArrayLike, ""]
    ) -> State:
        """Any help that a chain gets before its sweep with that number. It must end with warm-up."""
        return state

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, panel: Panel, distance: Float[Array, " rows"], state: State
    ) -> State:
        """Draw ``outlier_scale``, the factors, and ``volatility``, given each period's ε'Σ⁻¹ε.

        That is zero in any padding periods, which ``panel.by_row`` leaves out of a sum.
        """

    def added_scatter(self, panel: Panel, state: State) -> Float[Array, " series"] | None:
        """What the process's prior adds to the diagonal of the weighted errors' scatter."""
        return None

    def simulate(self, rng: np.random.Generator, panel: Panel, count: int) -> Draws:
        """So many draws from the prior, by name: ``outlier_scale``, and the parameters of ``init``.

        The first axis counts the draws, and the panel has no padding. Any ``outlier_probability``
        goes by that name.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no simulate(rng, panel, count), which the check needs to "
            "draw from the prior. Write one."
        )

    def describe(self, medians: Parameters) -> str:
        """The process in words, with its estimates."""
        return f"the volatility process {type(self).__name__}"

    @property
    def has_outliers(self) -> bool:
        """Whether ``outlier_probability`` is drawn."""
        return False

    @property
    def has_jumps(self) -> bool:
        return type(self).draw_jumps is not Volatility.draw_jumps

    @property
    def has_trend(self) -> bool:
        return self.wanders or type(self).levels is not Volatility.levels

    @property
    def wanders(self) -> bool:
        """Whether the trend has a deviation."""
        return type(self).trend is not Volatility.trend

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
        """From their prior, independently. In a backtest ``rng`` is a ``gibbs.generator.Generator``."""
        like = parameters["outlier_probability"]
        return namespace(like).ones((len(like), horizon), like.dtype)

    def propose_jumps(
        self, key: PRNGKeyArray, parameters: Parameters, jumps: Float[Array, " steps"]
    ) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
        """For a scenario's Metropolis steps: new jumps, and each one's log ratio but for the fit.

        By default they come from their prior.
        """
        rng: Any = Generator(key, jumps.dtype)
        one = {name: value[None] for name, value in parameters.items()}
        return jnp.asarray(self.draw_jumps(rng, one, len(jumps))[0], jumps.dtype), 0 * jumps


class ConstantVolatility(Volatility):
    """Σ_t = Σ."""

    kind: ClassVar[str] = "constant"

    def step(self, key: PRNGKeyArray, panel: Panel, distance: Array, state: State) -> State:
        return with_scale(state, jnp.ones_like(distance), {})

    def simulate(self, rng: np.random.Generator, panel: Panel, count: int) -> Draws:
        return {"outlier_scale": np.ones((count, panel.n_rows))}

    def describe(self, medians: Parameters) -> str:
        return "constant volatility"


def with_scale(state: State, scale: Array, parameters: dict[str, Array]) -> State:
    """The state under a process that has no outliers."""
    never = jnp.zeros_like(state.outlier_probability)
    return replace(state, outlier_scale=scale, outlier_probability=never, volatility=parameters)
