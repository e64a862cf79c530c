"""What a shrinkage prior must say about the scales τ and λ."""

import abc
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from protovar_jax.gibbs.metropolis import ACCEPTANCE
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.shrinkage import scales
from protovar_jax.gibbs.state import State
from protovar_jax.truncated import randomness

if TYPE_CHECKING:
    from protovar_jax.gibbs.prior import Prior
    from protovar_jax.gibbs.regression import Regression
    from protovar_jax.gibbs.sweep import Sweep


class Shrinkage(eqx.Module):
    """A prior under which each lag coefficient is normal with the deviation τλ.

    Subclass it, write ``draw``, and pass an instance as ``Prior(shrinkage=...)``. Add ``simulate``
    for ``testing.check_invariance``. τ is half-Cauchy with the scale ``Prior.global_scale``, and is
    drawn for you; override ``step`` and ``simulate`` to give it another prior.

    Attributes:
        half_cauchy: whether each λ is half-Cauchy with the scale that ``weights`` gives. Only then
            can the moves switch coefficients on and off; the other moves serve any prior.
        takes_zeros: whether it holds at zero the coefficients to which ``Prior.lag_weights`` gives
            a negligible weight. Otherwise ``Prior`` refuses ``zero`` and ``foreign``.
    """

    half_cauchy: ClassVar[bool] = False
    takes_zeros: ClassVar[bool] = False

    def init(self, like: Float[Array, "series lagged"]) -> dict[str, Array]:
        """A start for any further parameters, in the type of ``like``: ``State.shrinkage``."""
        return {}

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
        """Update ``local_scale`` and any further parameters, given τ and the coefficients.

        Here ``state.lag_coefficients`` are deviations from their prior mean.
        """

    def simulate(
        self, rng: np.random.Generator, prior: "Prior", shape: tuple[int, int, int]
    ) -> dict[str, np.ndarray]:
        """Draws from the prior, by name: ``local_scale`` in that shape, and any further parameters.

        The first axis counts the draws. ``local_scale`` is then multiplied by any ``weights``, and
        ``global_scale`` is half-Cauchy unless it is among the results.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no simulate(rng, prior, shape), which the check needs to "
            "draw from the prior. Write one."
        )

    def describe(self, medians: Mapping[str, Any]) -> str:
        """The prior in words, given the medians of ``global_scale`` and any further parameters."""
        return f"the shrinkage prior {type(self).__name__}"

    def weights(
        self, prior: "Prior", panel: Panel, own_scale: Float[Array, ""] | None
    ) -> Float[Array, "series lagged"] | None:
        """A factor in each λ. None stands for ones."""
        return None

    def started(self, state: State) -> State:
        """A cold start, with the scales from which this prior's chains should begin."""
        return state

    def completed(self, prior: "Prior", panel: Panel, state: State) -> State:
        """A start, perhaps from another prior, with this one's parameters. Its own states stay."""
        fresh = {name: jnp.asarray(x) for name, x in self.init(state.local_scale).items()}
        return replace(state, shrinkage={n: state.shrinkage.get(n, x) for n, x in fresh.items()})

    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, data: "Regression", state: State
    ) -> tuple[State, Float[Array, ""]]:
        """Update all scales. The second result is an acceptance rate, for ``adapt``."""
        keys, prior = randomness.split(key, 4), sweep.prior
        local_key, global_key = randomness.split(keys[0])
        state = scales.draw_global(global_key, prior, self.draw(local_key, sweep, panel, state))
        acceptance = jnp.full_like(state.global_scale, ACCEPTANCE)
        if sweep.moves.global_scale:
            state, acceptance = scales.rescale_with_coefficients(keys[1], data, prior, state)
        if sweep.moves.global_scale and self.half_cauchy:
            state = scales.rescale_against_locals(keys[2], prior, panel, state)
        return self.draw_last(keys[3], sweep, panel, state), acceptance

    def draw_last(self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State) -> State:
        """Like ``draw``, but after τ has moved."""
        return state

    def init_tuning(self, state: State) -> PyTree:
        """``state.tuning.shrinkage``, for ``step``."""
        return scales.init_tuning(state.global_scale, state.local_scale.size)

    def adapt(self, state: State, tuning: PyTree, acceptance: Float[Array, ""]) -> PyTree:
        """Better tuning, in warm-up."""
        return scales.adapt(tuning, state.global_scale, acceptance)
