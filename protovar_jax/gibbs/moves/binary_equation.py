"""Moves on the parameters that shape a binary or ordinal series' path, which take the path along.

Given the path these parameters can barely move, and the other way round. Here the path follows them
(``carried_path``), so they move almost as if it were integrated out: first along a short
Hamiltonian trajectory, then by switches between the horseshoe's spike and slab. Some of those
are among the ``stand_ins`` of the series' own equation.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from protovar_jax.gibbs import long_run
from protovar_jax.gibbs.covariance import invert, prior_degrees
from protovar_jax.gibbs.gamma import draw_gamma
from protovar_jax.gibbs.moves import binary_tuning, switching
from protovar_jax.gibbs.moves.base import Move, Place
from protovar_jax.gibbs.moves.binary_tuning import BinaryTuning, prior_scales
from protovar_jax.gibbs.moves.carried_path import CarriedPath
from protovar_jax.gibbs.moves.switching import Point
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import for_learning
from protovar_jax.gibbs.state import State
from protovar_jax.linalg.loops import turns
from protovar_jax.truncated import randomness

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Sweep

# On a CPU, and on an accelerator, where each costs some 300 launches. Under a volatility by series
# each is dear on a CPU too.
_LEAPFROGS, _JUMPS = (5, 3), (4, 1)
# The share of the jumps that are among stand-ins. It is larger where rival regressors are the slowest
# part of the posterior: under a volatility by series, and under the Minnesota horseshoe. That prior's
# weights let many of them in, so on a CPU it has three times the jumps.
_SWAPS, _MANY_SWAPS = 0.25, 0.75
# So many parameters go along a trajectory, are switched in a jump, and follow those.
_TRAVELLERS, _SWITCHED, _FOLLOWERS = 112, 9, 80
# A switch offers a coefficient this many of the data's deviations.
_SLAB = 4.0
# The longest angle of a leapfrog step. Each trajectory draws its own, so there is nothing to tune.
_ANGLE = 0.75

ByMember = Float[Array, " members"]


class BinaryEquation(Move):
    """The moves of each binary or ordinal series in turn."""

    place: ClassVar[Place] = "latent"
    reads_relevance: ClassVar[bool] = True

    def applies(self, sweep: "Sweep", panel: Panel) -> bool:
        return bool(panel.binary)

    def init(self, sweep: "Sweep", panel: Panel, state: State) -> BinaryTuning:
        data, _, _ = for_learning(sweep, panel, state)
        return binary_tuning.init_tuning(panel, state, data, state.tuning.relevance)

    def adapt(
        self, sweep: "Sweep", panel: Panel, state: State, tuning: BinaryTuning
    ) -> BinaryTuning:
        added = sweep.volatility.added_scatter(panel, state)
        data, prior, state = for_learning(sweep, panel, state)
        return binary_tuning.adapt(panel, prior, state, data, tuning, added)

    def step(
        self, key: PRNGKeyArray, sweep: "Sweep", panel: Panel, state: State, tuning: BinaryTuning
    ) -> State:
        added, count = sweep.volatility.added_scatter(panel, state), len(panel.binary)

        def move(state: State, inputs: tuple[Array, Array, BinaryTuning]) -> tuple[State, None]:
            return _move(panel, sweep.prior, state, added, *inputs), None

        inputs = (randomness.split(key, count), jnp.arange(count), tuning)
        return long_run.with_intercept(lax.scan(move, long_run.without_intercept(state), inputs)[0])


def _move(
    panel: Panel,
    prior: Prior,
    state: State,
    floors: Array | None,
    key: PRNGKeyArray,
    slot: Int[Array, ""],
    tuning: BinaryTuning,
) -> State:
    (n, size), dtype = state.coefficients.shape, state.latent.dtype
    gamma_key, trajectory_key, jump_key = randomness.split(key, 3)
    chi_square = 2 * draw_gamma(gamma_key, jnp.full(len(panel.binary), prior_degrees(n) / 2, dtype))
    inverse_d = chi_square / jnp.diag(invert(state.covariance))[np.array(panel.binary)]
    carried = CarriedPath(panel, prior, state, slot, tuning.guide, inverse_d, floors)

    members = tuning.guide.members.all
    variance, units = prior_scales(panel, prior, state, tuning)
    start, end = _trajectory(trajectory_key, carried, variance, tuning.metric)
    moved = state
    if prior.scales.half_cauchy:
        shrunk, weighted = members % size < panel.n_lagged, state.own_scale is not None
        swaps = _MANY_SWAPS if weighted or carried.own_weights is not None else _SWAPS
        jumps = (_JUMPS[0] * (1 + 2 * weighted), _JUMPS[1])
        keys = randomness.split(jump_key, 2 * max(jumps))

        def jump(turn: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            subset = _choose_subset(keys[2 * turn], panel, tuning, swaps)
            return _jump(keys[2 * turn + 1], carried, tuning.metric, *subset, shrunk, units, *carry)

        end, variance = lax.fori_loop(0, _count(jumps, carried), jump, (end, variance))
        local = jnp.sqrt(variance[: len(members)]) / state.global_scale
        local = state.local_scale.at[jnp.divmod(members, size)].set(local, mode="drop")
        moved = replace(state, local_scale=local)
    moved = carried.placed(moved, end)
    accept = carried.is_faithful(start, end)
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, state)


def _count(choices: tuple[int, int], carried: CarriedPath) -> Array | int:
    return turns(*choices) if carried.own_weights is None else choices[1]


def _trajectory(
    key: PRNGKeyArray,
    carried: CarriedPath,
    variance: Float[Array, " block"],
    metric: Float[Array, "block block"],
) -> tuple[Point, Point]:
    """The start, and the point after one step of Hamiltonian Monte Carlo.

    Steps of tan(a / 2) and sin(a), for a / 2 and a, keep the energy of a normal with that metric.
    """
    noise_key, uniform_key = randomness.split(key)
    signal = (variance * jnp.diag(metric)).astype(jnp.float32)
    chosen = lax.top_k(signal, min(_TRAVELLERS, len(signal)))[1]
    metric, variance = metric[chosen][:, chosen], variance[chosen]
    root = lax.linalg.cholesky(metric + jnp.diag(1 / variance), symmetrize_input=False)
    share, level = randomness.open_uniform(uniform_key, (2,), variance.dtype)
    angle = _ANGLE * jnp.sqrt(share)
    noise = jax.random.normal(noise_key, variance.shape, variance.dtype)
    leapfrogs = _count(_LEAPFROGS, carried)
    Carry = tuple[Point, Point, Array, Array]

    # The first turn evaluates the start, so that the density is compiled only once.
    def leapfrog(turn: Array, carry: Carry) -> Carry:
        start, _, position, velocity = carry
        point = carried.evaluate(carried.position.at[chosen].set(position))
        force = solve_triangular(root, point.gradient[chosen] - position / variance, lower=True)
        kick = jnp.tan(angle / 2) * force
        velocity += jnp.where((turn > 0) & (turn < leapfrogs), 2 * kick, kick)
        start = jax.tree.map(lambda now, old: jnp.where(turn == 0, now, old), point, start)
        drift = solve_triangular(root, velocity, lower=True, trans="T")
        return start, point, position + jnp.sin(angle) * drift, velocity

    def energy(point: Point, velocity: Array) -> Array:
        squares = velocity @ velocity + (point.position[chosen] ** 2 / variance).sum()
        return squares / 2 - point.log_likelihood

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(carried.evaluate, carried.position))
    start, end, _, velocity = lax.fori_loop(
        0, leapfrogs + 1, leapfrog, (blank, blank, carried.position[chosen], noise)
    )
    accept = jnp.log(level) < energy(start, noise) - energy(end, velocity)
    return start, jax.tree.map(lambda new, old: jnp.where(accept, new, old), end, start)


def _jump(
    key: PRNGKeyArray,
    carried: CarriedPath,
    metric: Float[Array, "block block"],
    places: Int[Array, " subset"],
    squares: Float[Array, " subset"],
    shrunk: Bool[Array, " members"],
    units: Float[Array, " members"],
    old: Point,
    variance: Float[Array, " block"],
) -> tuple[Point, Float[Array, " block"]]:
    """Propose a switch as if the likelihood were normal, and test it against the true one."""
    draw_key, test_key = randomness.split(key)
    chosen = switching.with_followers(places, variance * jnp.diag(metric), _FOLLOWERS)
    subset = switching.subset_of(metric[chosen][:, chosen], variance[chosen], len(places))
    curvature = subset.curvature
    slab = _SLAB**2 / jnp.diag(curvature) + squares
    offered = switching.offer(variance[places], units[places], slab, shrunk[places])

    def approximate(point: Point) -> tuple[Array, Array]:
        information = subset.information(point.position[chosen], point.gradient[chosen])
        return information, switching.log_weights(curvature, information, offered)

    def excess(point: Point, information: Array, weights: Array) -> Array:
        """The log of the posterior over the proposal. The subset's prior is in both."""
        values = point.position[places]
        true = point.log_likelihood - subset.rest_precision @ point.position[chosen] ** 2 / 2
        return true - values @ (information - curvature @ values / 2) + jax.nn.logsumexp(weights)

    information, weights = approximate(old)
    values, drawn = switching.draw(draw_key, curvature, information, offered, weights)
    new = carried.evaluate(old.position.at[chosen].set(subset.moved(old.position[chosen], values)))
    log_ratio = excess(new, information, weights) - excess(old, *approximate(new))
    accept = jnp.log(randomness.open_uniform(test_key, (), variance.dtype)) < log_ratio
    proposed = (new, variance.at[places].set(drawn))
    return jax.tree.map(lambda x, y: jnp.where(accept, x, y), proposed, (old, variance))


def _choose_subset(
    key: PRNGKeyArray, panel: Panel, tuning: BinaryTuning, swaps: float
) -> tuple[Int[Array, " subset"], Float[Array, " subset"]]:
    """A seed and the members most tied to it, or with the probability ``swaps`` some stand-ins.

    The second result is what each adds to the variance that it is offered.
    """
    count, members = len(tuning.odds), tuning.guide.members
    uniform = randomness.open_uniform(key, (count + 4,), tuning.odds.dtype)
    (level, kind, whole, reach), noise = uniform[:4], uniform[4:]
    equation, column = jnp.divmod(members.all, len(tuning.stand_ins.appeal))
    own = (equation == equation[len(members.on_path)]) & (column < panel.n_lagged)
    rank = jnp.where(
        kind < swaps,
        own * _rank_stand_ins(panel, tuning, column, level, whole, noise),
        _rank_by_ties(tuning, equation, level, noise),
    )
    places = lax.top_k(rank.astype(jnp.float32), min(_SWITCHED, count))[1]
    appeal, squares = (each[column] for each in tuning.stand_ins)
    added = jnp.where(own & (kind < swaps), 2 * reach * squares / (appeal + 1e-12), 0)
    return places, added[places]


def _rank_by_ties(
    tuning: BinaryTuning, equation: Int[Array, " members"], level: Array, noise: ByMember
) -> ByMember:
    count = len(tuning.odds)
    seed, diagonal = switching.choose(tuning.odds, level), jnp.diag(tuning.metric)[:count]
    shared = tuning.metric[seed, :count] ** 2 / (diagonal[seed] * diagonal)
    ties = jnp.where(equation == equation[seed], shared + 0.2, shared + 0.01)
    return (ties * tuning.worth * (0.5 + noise)).at[seed].set(jnp.inf)


def _rank_stand_ins(
    panel: Panel,
    tuning: BinaryTuning,
    column: Int[Array, " members"],
    level: Array,
    whole: Array,
    noise: ByMember,
) -> ByMember:
    """They are drawn without replacement, and mostly with all lags of one of the best."""
    appeal, n = tuning.stand_ins.appeal, panel.n_series
    best = appeal[: panel.n_lagged].reshape(-1, n).max(axis=0)
    kin = (column % n == switching.choose(best**4 + 1e-6, level)) & (whole < 0.85)
    return (appeal[column] ** 3 + tuning.worth**4 / 10 + 5 * kin) / -jnp.log(noise)
