"""The compiled programs of a batch. Every array has a first axis of lanes, one for each origin."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from protovar_jax import runtime
from protovar_jax.evaluation import predictive, tallies
from protovar_jax.evaluation.outlooks import Layout, Outlook, Scoring
from protovar_jax.evaluation.predictive import Predicted
from protovar_jax.evaluation.tallies import Tally
from protovar_jax.fitting import stretches
from protovar_jax.gibbs import Panel, State, Sweep
from protovar_jax.linalg.loops import map_independent

# The draws of one call, and how many of them an accelerator predicts from side by side.
STRETCH, PREDICTED_AT_ONCE = 40, 20

Seeds = Int[Array, "lanes 2"]
"""The exercise's seed, and the origin's row."""


def _keys(seeds: Int[Array, " 2"]) -> PRNGKeyArray:
    return jax.random.split(jax.random.fold_in(runtime.random_key(seeds[0]), seeds[1]), 3)


def _by_lane(function: Callable[..., Any], *arguments: Any) -> Any:
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    # A CPU's batched products are slow even in a batch of one.
    alone = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], alone)


@stretches.jit(compiler_options=stretches.START_OPTIONS)
def start(sweep: Sweep, seeds: Seeds, panels: Panel) -> State:
    """Cold starts. No leaf is weakly typed, so a warm start needs no program of its own."""
    states = _by_lane(lambda seeds, panel: sweep.init(_keys(seeds)[0], panel), seeds, panels)
    if not sweep.moves.binary_equation:
        # Only that move reads this tuning, which would be nine tenths of a large state.
        states = replace(states, tuning=replace(states.tuning, binary=None))
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), states)


@stretches.jit(compiler_options=runtime.compiler_options())
def advance(
    sweep: Sweep,
    layout: Layout,
    seeds: Seeds,
    panels: Panel,
    outlooks: Outlook,
    states: State,
    edges: Int[Array, " stretch+1"],
    warmup: Int[Array, ""],
) -> tuple[State, Predicted, Int[Array, "lanes counted"]]:
    """As ``stretches.advance``, with predictions in place of draws. In warm-up those are zeros."""

    def lane(seeds: Array, panel: Panel, outlook: Outlook, state: State) -> Any:
        _, sweep_key, path_key = _keys(seeds)
        state, kept, counts = stretches.advance(
            sweep, sweep_key, panel, state, edges, warmup, lambda each: replace(each, tuning=None)
        )

        def predict(number: Array, state: State) -> Predicted:
            key = jax.random.fold_in(path_key, number)
            return predictive.predict(key, sweep, layout, panel, outlook, state)

        predicted = functools.partial(
            map_independent, predict, edges[1:], kept, at_once=PREDICTED_AT_ONCE
        )
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(predicted))
        return state, lax.cond(edges[0] < warmup, lambda: zeros, predicted), counts

    return _by_lane(lane, seeds, panels, outlooks, states)


@stretches.jit(compiler_options=stretches.START_OPTIONS)
def empty_tally(
    layout: Layout, scorings: Scoring, draws: Predicted, count: Int[Array, ""]
) -> Tally:
    """On the scale of the first ``count`` of those draws."""
    return _by_lane(functools.partial(tallies.empty, layout, count=count), scorings, draws)


@stretches.jit(compiler_options=runtime.compiler_options())
def tally(
    layout: Layout,
    scorings: Scoring,
    so_far: Tally,
    draws: Predicted,
    groups: Int[Array, " stretch"],
) -> Tally:
    """With those of the draws whose group is not negative."""
    return _by_lane(functools.partial(tallies.add, layout, groups=groups), scorings, so_far, draws)
