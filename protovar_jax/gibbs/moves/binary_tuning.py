"""What warm-up learns for the moves that carry a binary path. Any fixed values leave them exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from protovar_jax.gibbs.coefficients import prior_variance
from protovar_jax.gibbs.covariance import prior_degrees
from protovar_jax.gibbs.moves import stand_ins, switching
from protovar_jax.gibbs.moves.carried_path import CarriedPath, Guide, Members
from protovar_jax.gibbs.moves.relevance import Relevance, correlation, rate
from protovar_jax.gibbs.moves.stand_ins import StandIns
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import Shared
from protovar_jax.gibbs.state import State
from protovar_jax.linalg.loops import map_independent
from protovar_jax.truncated import transport

# The block's coefficients: on the path's lags, in the series' own equation, and in the others.
_MEMBERS = (72, 160, 44)
# The curvature is measured after so many sweeps at first, and ever more rarely up to the second.
_FIRST_GAP, _LONGEST_GAP = 10, 200
# On an accelerator. More would take fewer launches, and more memory.
PROBES_AT_ONCE = 32


class BinaryTuning(NamedTuple):
    """For one series. The sweep stacks one for each."""

    guide: Guide
    curvature: Float[Array, "block block"]
    """Of minus the carried log likelihood: a running mean of measurements."""
    counts: Float[Array, " block"]
    """The measurements of each parameter, for members come and go."""
    metric: Float[Array, "block block"]
    """The curvature, made positive definite."""
    odds: Float[Array, " members"]
    """Of being the seed of a switch."""
    worth: Float[Array, " members"]
    """Of a place beside the seed."""
    stand_ins: StandIns
    updates: Float[Array, ""]
    due: Float[Array, ""]
    """The update at which the curvature is next measured."""


def init_tuning(panel: Panel, state: State, data: Shared, relevance: Relevance) -> BinaryTuning:
    """No expectation-propagation sites, and the Hessian given the path: valid, but with small steps."""

    def start(series: Array) -> BinaryTuning:
        members = _choose_members(panel, series, relevance)
        still = _still_curvature(panel, state, data, members, series)
        cells, zero = jnp.zeros(panel.n_periods, still.dtype), jnp.zeros((), still.dtype)
        guide = Guide(members, transport.Sites(cells, cells), state.covariance)
        switches = _plan_switches(panel, relevance, members, still, jnp.diag(still))
        none = StandIns(*jnp.zeros((2, len(data.gram)), still.dtype))
        return BinaryTuning(
            guide, still, 0 * still[0], still, *switches, none, zero, zero + _FIRST_GAP
        )

    return lax.map(start, jnp.asarray(panel.binary))


def adapt(
    panel: Panel,
    prior: Prior,
    state: State,
    data: Shared,
    stacked: BinaryTuning,
    floors: Array | None = None,
) -> BinaryTuning:
    """Improve the sites after every sweep, and now and then the members and their curvature."""
    inverse_d = prior_degrees(panel.n_series) / jnp.diag(data.precision)[np.array(panel.binary)]

    def improve(inputs: tuple[Array, BinaryTuning]) -> BinaryTuning:
        slot, old = inputs
        _, sites, typical = old.guide
        typical += rate(old.updates) * (state.covariance - typical)
        series = jnp.asarray(panel.binary)[slot]
        members = _choose_members(panel, series, state.tuning.relevance)
        carried = CarriedPath(
            panel, prior, state, slot, Guide(members, sites, typical), inverse_d, floors
        )
        weight, fresh = rate(old.updates / 4) / 2, transport.propagate(carried.target, sites)
        sites = jax.tree.map(lambda kept, new: kept + weight * (new - kept), sites, fresh)
        tuning = old._replace(
            guide=Guide(old.guide.members, sites, typical), updates=old.updates + 1
        )

        # A loop of one turn or none, since under vmap a cond would take its dear branch every time.
        # The probes depend on the turn, lest the compiler lift them out of the loop.
        def measure(turn: Array, tuning: BinaryTuning) -> BinaryTuning:
            stiffness = jnp.diag(_still_curvature(panel, state, data, members, series))
            step = jnp.finfo(stiffness.dtype).eps ** 0.2 * (turn + 1).astype(stiffness.dtype)
            gradient, measured = _measure(carried, step * lax.rsqrt(stiffness))
            new = _with_measurement(tuning, members, measured, stiffness)
            odds, worth = _plan_switches(
                panel, state.tuning.relevance, members, new.metric, stiffness
            )
            information = gradient + new.metric @ carried.position
            found = _find_stand_ins(panel, prior, state, new, information)
            new = new._replace(odds=odds, worth=worth, stand_ins=found)
            usable = jnp.isfinite(new.metric).all()
            new = jax.tree.map(lambda x, y: jnp.where(usable, x, y), new, tuning)
            gap = jnp.minimum(_FIRST_GAP + old.updates / 3, _LONGEST_GAP)
            return new._replace(due=old.updates + gap)

        turns = (old.updates >= old.due).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), turns, measure, tuning)

    return lax.map(improve, (jnp.arange(len(panel.binary)), stacked))


def _choose_members(panel: Panel, series: Int[Array, ""], relevance: Relevance) -> Members:
    """The coefficients that are on, or may be switched on, in the equations that see the path."""
    (n, size), lags = relevance.inclusion.shape, panel.lags
    columns = jnp.arange(lags) * n + series
    own_row = (jnp.arange(n) == series)[:, None]
    on_path = jnp.zeros(size, bool).at[columns].set(True)[None, :]
    promise = relevance.promise + relevance.slowness**0.5
    # How much each equation says about the path.
    tie = relevance.strength[:, columns].sum(axis=1, keepdims=True)
    tie = jnp.where(own_row, 1, tie / (tie + 20))
    groups = (
        (on_path, (promise + 0.1) * tie**0.5, n * lags),
        (~on_path & own_row, promise + jnp.minimum(relevance.score**2 / 2, 0.5), size - lags),
        (~on_path & ~own_row, promise**2 * tie, (n - 1) * (size - lags)),
    )
    chosen = []
    for (within, rank, count), most in zip(groups, _MEMBERS, strict=True):
        rank = jnp.where(within, jnp.nan_to_num(rank), -1).astype(jnp.float32)
        chosen.append(lax.top_k(rank.reshape(-1), min(count, most))[1])
    return Members(*chosen)


def _plan_switches(
    panel: Panel,
    relevance: Relevance,
    members: Members,
    metric: Float[Array, "block block"],
    stiffness: Float[Array, " block"],
) -> tuple[Float[Array, " members"], Float[Array, " members"]]:
    """Seeds switched slowly, or may be on and would be blocked by the path if it were held still."""
    count = len(members.all)
    _, column = at = jnp.divmod(members.all, relevance.inclusion.shape[1])
    shrunk = jnp.where(column < panel.n_lagged, 1, 1e-6).astype(metric.dtype)
    promise, slowness = relevance.promise[at], relevance.slowness[at]
    # Given the path, little can be learned about what its own equation might take up.
    promise = jnp.where(jnp.isin(members.all, members.own), jnp.maximum(promise, 0.2), promise)
    blocked = jnp.maximum(1 - (jnp.diag(metric) / stiffness)[:count], 0.05)
    kinds = (slowness**2 * shrunk + 1e-12, promise**2 * blocked * shrunk + 1e-12)
    shared = correlation(metric)[:count, :count] ** 2
    worth = jnp.maximum(promise, (shared**2 * promise[None, :]).max(axis=1) / 2) + 10 * slowness
    return kinds[0] / kinds[0].sum() + kinds[1] / kinds[1].sum(), worth * shrunk


def prior_scales(
    panel: Panel, prior: Prior, state: State, tuning: BinaryTuning
) -> tuple[Float[Array, " block"], Float[Array, " members"]]:
    """The block's prior variances, and ``switching.units`` of its coefficients.

    The prior of Σ is part of the carried density, so here those parameters have a flat one.
    """
    members, weights = tuning.guide.members.all, prior.local_units(panel, state)
    variance = prior_variance(prior, state).reshape(-1)[members]
    return (
        jnp.pad(variance, (0, len(tuning.metric) - len(members)), constant_values=1e20),
        switching.units(state, weights).reshape(-1)[members],
    )


def _find_stand_ins(
    panel: Panel,
    prior: Prior,
    state: State,
    tuning: BinaryTuning,
    information: Float[Array, " block"],
) -> StandIns:
    if not prior.scales.half_cauchy:
        return tuning.stand_ins
    (on_path, own, _), size = tuning.guide.members, state.coefficients.shape[1]
    places, columns = len(on_path) + jnp.arange(len(own)), own % size
    variance, units = prior_scales(panel, prior, state, tuning)
    found = stand_ins.weigh(
        tuning.metric, information, variance, places, units[places], columns < panel.n_lagged
    )
    weight = 2 / (tuning.counts.max() + 1)
    return jax.tree.map(
        lambda old, new: ((1 - weight) * old).at[columns].add(weight * new), tuning.stand_ins, found
    )


def _still_curvature(
    panel: Panel, state: State, data: Shared, members: Members, series: Int[Array, ""]
) -> Float[Array, "block block"]:
    """Roughly that of a regression on the completed panel, plus the identity."""
    row, column = jnp.divmod(members.all, len(data.gram))
    others = jnp.arange(panel.n_series - 1) + (jnp.arange(panel.n_series - 1) >= series)
    curvature = jax.scipy.linalg.block_diag(
        data.precision[row][:, row] * data.gram[column][:, column],
        state.covariance[others][:, others] * data.precision[series, series] * panel.real_periods,
        2 * panel.real_periods * jnp.eye(panel.n_series - len(panel.binary), dtype=data.gram.dtype),
    )
    return curvature + jnp.eye(len(curvature), dtype=curvature.dtype)


def _measure(
    carried: CarriedPath, steps: Float[Array, " block"]
) -> tuple[Float[Array, " block"], Float[Array, "block block"]]:
    """The gradient, and minus the Hessian by its differences, since it has rules of its own."""
    probes = carried.position[None, :] + jnp.pad(jnp.diag(steps), ((1, 0), (0, 0)))
    gradients = map_independent(
        lambda probe: carried.evaluate(probe).gradient, probes, at_once=PROBES_AT_ONCE
    )
    slopes = (gradients[:1] - gradients[1:]) / steps[:, None]
    return gradients[0], (slopes + slopes.T) / 2


def _with_measurement(
    old: BinaryTuning,
    members: Members,
    measured: Float[Array, "block block"],
    stiffness: Float[Array, " block"],
) -> BinaryTuning:
    """Members that stay keep what was learned about them."""
    others = -1 - jnp.arange(len(measured) - len(members.all), dtype=members.all.dtype)
    now, before = (jnp.concatenate([each.all, others]) for each in (members, old.guide.members))
    same = now[:, None] == before[None, :]
    place, known = same.argmax(axis=1), same.any(axis=1)
    counts = jnp.where(known, old.counts[place], 0)
    previous = old.curvature[place][:, place]
    shared = jnp.minimum(counts[:, None], counts[None, :])
    curvature = previous + 2 / (shared + 2) * (measured - previous)

    units = jnp.sqrt(jnp.outer(stiffness, stiffness))
    values, vectors = jnp.linalg.eigh(curvature / units)
    return old._replace(
        guide=old.guide._replace(members=members),
        curvature=curvature,
        counts=counts + 1,
        metric=(vectors * jnp.maximum(jnp.abs(values), 1e-4)[None, :]) @ vectors.T * units,
    )
