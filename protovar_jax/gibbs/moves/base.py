"""What a move must say: how it steps, where in the sweep it goes, and what it learns in warm-up."""

import abc
import re
from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.regression import Regression, from_deviations, in_deviations
from protovar_jax.gibbs.state import State

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Sweep

Place = Literal["latent", "coefficients", "scales", "end"]


class Move(eqx.Module):
    """A step that leaves the posterior invariant. It holds options only: tuning travels in the state.

    Subclass it, write ``step``, and pass an instance in ``Moves(extra=[...])``. The sweep, ``fit``
    and ``backtest`` then call it. ``testing.check_invariance`` tells whether it is right.

    The panel that a move gets has any tied cells in place and any seasonal pattern taken out, and
    may end in padding periods. Weight each error by ``state.weights``, which is zero there.

    Attributes:
        place: ``"end"``, after the volatility; or ``"latent"``, after the latent cells.
        reads_relevance: whether it reads ``state.tuning.relevance``, which warm-up then learns.
    """

    place: ClassVar[Place] = "end"
    reads_relevance: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """That of its entry in ``state.tuning``: by default its class's, in snake case."""
        return re.sub("(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    def applies(self, sweep: "Sweep", panel: Panel) -> bool:
        """Whether the move has anything to do. It may read only options and shapes."""
        return True

    def init(self, sweep: "Sweep", panel: Panel, state: State) -> PyTree:
        """The tuning to start from."""
        return None

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State, tuning: PyTree
    ) -> State:
        """One transition."""

    def adapt(self, sweep: "Sweep", panel: Panel, state: State, tuning: PyTree) -> PyTree:
        """Better tuning, given the state after a sweep. It is called in warm-up only."""
        return tuning


class RegressionMove(Move):
    """A move on the coefficients and their scales alone, which shares the sweep's likelihood.

    That spares it a Gram matrix of its own. Write ``step_given`` in place of ``step``.

    Attributes:
        place: ``"coefficients"``, before their joint draw; or ``"scales"``, after τ and λ.
    """

    place: ClassVar[Place] = "coefficients"

    @abc.abstractmethod
    def step_given(
        self,
        key: PRNGKeyArray,
        sweep: "Sweep",
        panel: Panel,
        data: Regression,
        state: State,
        tuning: PyTree,
    ) -> State:
        """One transition. Both ``data`` and ``state`` are in deviations from the prior mean."""

    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State, tuning: PyTree
    ) -> State:
        data, state = in_deviations(sweep, panel, state)
        return from_deviations(sweep, self.step_given(key, sweep, panel, data, state, tuning))
