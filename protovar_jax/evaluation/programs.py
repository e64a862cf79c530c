"""What a backtest adds to a runner's programs: predictions in place of draws, and their tally."""

import functools
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from protovar_jax.evaluation import predictive, tallies
from protovar_jax.evaluation.outlooks import Layout, Outlook, Scoring
from protovar_jax.evaluation.predictive import Predicted
from protovar_jax.evaluation.tallies import Tally
from protovar_jax.gibbs import Panel, State, Sweep
from protovar_jax.linalg.loops import map_independent
from protovar_jax.running.runner import Recorder, by_chain

# The draws of one call, and how many of them an accelerator predicts from side by side.
STRETCH, PREDICTED_AT_ONCE = 40, 20


class Predictor(Recorder):
    """One origin's. In warm-up its predictions are zeros."""

    layout: Layout = eqx.field(static=True)
    outlook: Outlook

    def keep(self, state: State) -> State:
        return replace(state, tuning=None)

    def finish(
        self,
        key: PRNGKeyArray,
        sweep: Sweep,
        panel: Panel,
        kept: State,
        edges: Int[Array, " stretch+1"],
        warmup: Int[Array, ""],
    ) -> Predicted:
        def predict(number: Array, state: State) -> Predicted:
            own = jax.random.fold_in(key, number)
            return predictive.predict(own, sweep, self.layout, panel, self.outlook, state)

        predicted = functools.partial(
            map_independent, predict, edges[1:], kept, at_once=PREDICTED_AT_ONCE
        )
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(predicted))
        return lax.cond(edges[0] < warmup, lambda: zeros, predicted)


def empty_tally(
    layout: Layout, scorings: Scoring, draws: Predicted, count: Int[Array, ""]
) -> Tally:
    """On the scale of the first ``count`` of those draws."""
    return by_chain(functools.partial(tallies.empty, layout, count=count), scorings, draws)


def tally(
    layout: Layout,
    scorings: Scoring,
    so_far: Tally,
    draws: Predicted,
    groups: Int[Array, " stretch"],
) -> Tally:
    """With those of the draws whose group is not negative."""
    return by_chain(functools.partial(tallies.add, layout, groups=groups), scorings, so_far, draws)
