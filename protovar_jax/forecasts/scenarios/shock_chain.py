"""Draw the future's shocks and volatility, given conditions on some sums c of its values.

The future's precision is M'Ω⁻¹M with M block-banded, so substitution in M gives c as its mean plus
G u, for uncorrelated shocks u_t of variance o_t. The chain runs on c and o alone, with everything
else integrated out. Given both, the whole future is Gaussian, and is drawn exactly. Nowcasts that
move add H η to c, for standard normal η.

Under a volatility by series, G is the loading on the innovations D_t L u_t, and every array of the
volatility has a last axis of series.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from protovar_jax.forecasts.scenarios.event_moves import (
    SLICE_STEPS,
    Events,
    Wanted,
    judge,
    slice_steps,
)
from protovar_jax.gibbs.covariance import whitener
from protovar_jax.gibbs.volatility import Parameters, Trend, Volatility, VolatilityBySeries
from protovar_jax.linalg.loops import tight_loop
from protovar_jax.runtime import compiler_options
from protovar_jax.truncated import randomness
from protovar_jax.truncated.harmonic import dense_trajectory

_MAX_BOUNCES = 200_000
_TREND_STEPS = 4
# Sweeps in search of a state within the events: at most, and between fresh starts. The state found
# lies on their edge, and gets some more sweeps to forget that.
_SEARCH, _RESTART, _SETTLE = 200, 40, 12


class Target(NamedTuple):
    """The conditions, but for their limits: each draw brings its own, as its cut points do."""

    weights: Float[Array, "sums steps involved"]
    walls: Float[Array, "conditions sums"]
    volatility: Volatility
    events: Events | None
    steered: Int[Array, " steered"]
    """The sums whose ``Slopes`` are wanted."""


class Chain(NamedTuple):
    """It carries on from one draw of the parameters to the next, whose target is nearly the same."""

    sums: Float[Array, " sums"]
    jumps: Float[Array, " steps"]
    noise: Float[Array, " steps"]
    """The standard normal shocks to the volatility's trend."""


class Draw(NamedTuple):
    """One draw of the parameters, and how many sweeps to run for it."""

    mean: Float[Array, " sums"]
    responses: Float[Array, "steps involved series"]
    binary_responses: Float[Array, "horizon binary series"]
    lower: Float[Array, " conditions"]
    upper: Float[Array, " conditions"]
    parameters: Parameters
    trend: Trend
    prior_scales: Float[Array, "steps #series"]
    sweeps: Int[Array, ""]
    nowcast_sums: Float[Array, "sums nowcasts"]
    """H."""
    nowcast_binary: Float[Array, "horizon binary nowcasts"]
    wanted: Wanted | None
    start: Float[Array, " sums"] | None
    """In place of the sums at which the last draw ended."""
    root: Float[Array, "series shocks"] | None = None
    """L, if the volatility goes by series. The responses are then those to the innovations."""


class Slopes(NamedTuple):
    """How the fields of a ``Result`` that have these names change with some of the sums."""

    shocks: Float[Array, "steered steps series"]
    nowcast_noise: Float[Array, "steered nowcasts"]
    binary_shift: Float[Array, "steered horizon binary"]


class Result(NamedTuple):
    shocks: Float[Array, "steps series"]
    """Over their deviations."""
    jumps: Float[Array, " steps"]
    noise: Float[Array, " steps"]
    binary_shift: Float[Array, "horizon binary"]
    """What knowing c adds to the binary and ordinal series' means."""
    binary_explained: Float[Array, "horizon binary"]
    """What it takes from their variances, net of what the nowcasts add."""
    sums: Float[Array, " sums"]
    free_sums: Float[Array, " sums"]
    """A draw of c without the conditions."""
    refused: Int[Array, ""]
    """Trajectories that were capped, or that rounding left outside the limits."""
    nowcast_noise: Float[Array, " nowcasts"]
    """η."""
    met: Bool[Array, ""]
    """Whether the events are as wanted."""
    happened: Bool[Array, "slices events"]
    """At each of the last steps."""
    happened_freely: Bool[Array, " events"]
    """At ``free_sums``."""
    slopes: Slopes


class _Progress(NamedTuple):
    chain: Chain
    covariance: Float[Array, "sums sums"]
    refused: Int[Array, ""]
    done: Int[Array, ""]
    left: Int[Array, ""]
    happened: Bool[Array, "slices events"]


# A user's own volatility may have options that are no arrays.
@eqx.filter_jit(compiler_options=compiler_options())  # type: ignore[call-overload]
def condition(
    key: PRNGKeyArray, target: Target, chain: Chain, draws: Draw, held: int, thin: bool
) -> tuple[Chain, Result, Float[Array, "sums sums"]]:
    """Run through a batch of draws. Also gives c's covariance without conditions, for one of them."""

    def one_draw(chain: Chain, inputs: tuple[Array, Draw]) -> tuple[Chain, Result]:
        key, draw = inputs
        loading = _loading(target, draw)

        def sweep(progress: _Progress) -> _Progress:
            chain, covariance, refused, done, left, happened = progress
            keys = randomness.split(jax.random.fold_in(key, done + 1), 4)
            root, sums = jnp.linalg.cholesky(covariance), chain.sums
            searching = _violation(target, draw, sums) > 0
            if thin:
                sums = _move_thin(keys[0], target, draw, root, sums, held)
            if held < len(sums):
                sums, failed = _move_soft(keys[1], target, draw, root, sums, held)
                refused += failed
            if target.events:
                afresh = searching & (done % _RESTART == _RESTART - 1)
                own = jax.random.fold_in(keys[1], 1)
                sums, happened = _move_in_events(own, target, draw, root, sums, held, afresh)
            chain = chain._replace(sums=sums)
            if target.volatility.has_jumps:
                move = _redraw_jumps if target.volatility.by_series else _move_jumps
                chain, covariance = move(keys[2], target, draw, loading, covariance, chain)
            if target.volatility.wanders:
                chain, covariance = _move_trend(keys[3], draw, loading, covariance, chain)
            left = jnp.where(searching, (draw.sweeps + _SETTLE) * (done < _SEARCH), left - 1)
            return _Progress(chain, covariance, refused, done + 1, left, happened)

        # A start from the last draw may lie beyond this one's cut points.
        count, sums = len(chain.sums), chain.sums if draw.start is None else draw.start
        chain = chain._replace(sums=jnp.clip(sums, draw.lower[:count], draw.upper[:count]))
        covariance, zero = _covariance(draw, loading, _scales(draw, chain)), jnp.array(0)
        none = jnp.zeros((SLICE_STEPS, len(target.events.least) if target.events else 0), bool)
        start = _Progress(chain, covariance, zero, zero, draw.sweeps, none)
        end = lax.while_loop(lambda progress: progress.left > 0, sweep, start)
        return end.chain, _complete(jax.random.fold_in(key, 0), target, draw, loading, end)

    chain, results = lax.scan(one_draw, chain, (randomness.split(key, len(draws.mean)), draws))
    first = jax.tree.map(lambda array: array[0], draws)
    return (
        chain,
        results,
        _covariance(first, _loading(target, first), draws.prior_scales.mean(axis=0)),
    )


def _scales(draw: Draw, chain: Chain) -> Float[Array, "steps #series"]:
    """o."""
    steps = len(chain.noise)
    jumps, noise, level = (
        x.reshape(steps, -1) for x in (chain.jumps, chain.noise, draw.trend.level)
    )
    age = (jnp.arange(steps)[:, None] - jnp.arange(steps)[None, :])[..., None]
    memory = jnp.where(age >= 0, draw.trend.persistence ** jnp.abs(age).astype(float), 0)
    return jumps * jnp.exp(level + draw.trend.deviation * (memory * noise).sum(axis=1))


def _scaled(draw: Draw, loading: Array, scales: Array) -> Float[Array, "sums shocks"]:
    """A loading of (sums, steps, series), as one on standard normal shocks."""
    scaled = loading * jnp.sqrt(scales)
    scaled = scaled if draw.root is None else scaled @ draw.root
    return scaled.reshape(len(scaled), scaled.shape[1] * scaled.shape[2])


def _stack_in_time(responses: Float[Array, "horizon chosen series"], steps: int) -> Array:
    """The chosen series' rows of M⁻¹, as (horizon * chosen, steps * series)."""
    horizon, chosen, n = responses.shape
    age = jnp.arange(horizon)[:, None] - jnp.arange(steps)[None, :]
    padded = jnp.pad(responses, ((0, 1), (0, 0), (0, 0)))
    return (
        padded[jnp.where(age >= 0, age, horizon)]
        .swapaxes(1, 2)
        .reshape(horizon * chosen, steps * n)
    )


def _loading(target: Target, draw: Draw) -> Float[Array, "sums steps series"]:
    """G."""
    sums, steps, _ = target.weights.shape
    stacked = _stack_in_time(draw.responses, steps)
    return (target.weights.reshape(sums, -1) @ stacked).reshape(sums, steps, -1)


def _covariance(draw: Draw, loading: Array, scales: Array) -> Float[Array, "sums sums"]:
    scaled = _scaled(draw, loading, scales)
    return scaled @ scaled.T + draw.nowcast_sums @ draw.nowcast_sums.T


def _within(target: Target, draw: Draw, sums: Array) -> Array:
    values = target.walls @ sums
    return ((values >= draw.lower) & (values <= draw.upper)).all()


def _violation(target: Target, draw: Draw, sums: Array) -> Float[Array, ""]:
    if target.events is None or draw.wanted is None:
        return jnp.zeros(())
    return judge(target.events, draw.wanted, sums).violation


def _unless_worse(target: Target, draw: Draw, accept: Array, proposal: Array, sums: Array) -> Array:
    accept &= _violation(target, draw, proposal) <= _violation(target, draw, sums)
    return jnp.where(accept, proposal, sums)


def _move_thin(
    key: PRNGKeyArray, target: Target, draw: Draw, root: Array, sums: Array, held: int
) -> Array:
    """The density is all but flat across a thin range, so a uniform proposal is nearly a draw."""
    uniform = jax.random.uniform(key, (held + 1,))
    lower, upper = draw.lower[:held], draw.upper[:held]
    proposal = sums.at[:held].set(lower + uniform[:-1] * (upper - lower))
    whitened = solve_triangular(
        root, jnp.stack([sums, proposal], 1) - draw.mean[:, None], lower=True
    )
    old, new = (whitened**2).sum(axis=0)
    accept = _within(target, draw, proposal) & (2 * jnp.log(uniform[-1]) < old - new)
    return _unless_worse(target, draw, accept, proposal, sums)


def _move_soft(
    key: PRNGKeyArray, target: Target, draw: Draw, root: Array, sums: Array, held: int
) -> tuple[Array, Array]:
    """Harmonic HMC on the soft sums given the held ones, which the Cholesky order puts first."""
    free = len(sums) - held
    whitened = solve_triangular(root, sums - draw.mean, lower=True)
    walls = target.walls[held:]
    centre = walls @ (draw.mean + root @ whitened.at[held:].set(0))
    spread = walls[:, held:] @ root[held:, held:]
    noise = jax.random.normal(key, (free + 1,))
    time = jnp.pi / 2 + 0.3 * jnp.tanh(noise[-1])
    if target.events:
        # A long trajectory seldom ends within a rare event.
        time *= 0.05 ** jax.scipy.special.ndtr(noise[-1])
    end, _, finished = tight_loop(
        partial(dense_trajectory, max_events=_MAX_BOUNCES),
        *(spread @ spread.T, centre, (draw.lower[held:], draw.upper[held:])),
        *(walls @ sums, spread @ noise[:-1], time),
        longest=len(walls),
    )
    proposal = sums.at[held:].set(end[:free])
    accept = finished & _within(target, draw, proposal)
    return _unless_worse(target, draw, accept, proposal, sums), (~accept).astype(int)


def _move_in_events(
    key: PRNGKeyArray,
    target: Target,
    draw: Draw,
    root: Array,
    sums: Array,
    held: int,
    afresh: Array,
) -> tuple[Array, Bool[Array, "slices events"]]:
    """Slice steps on the soft sums given the held ones. ``afresh`` lets the first go anywhere."""
    assert target.events and draw.wanted
    whitened = solve_triangular(root, sums - draw.mean, lower=True)
    centre = (draw.mean + root @ whitened.at[held:].set(0)).at[:held].set(sums[:held])
    return slice_steps(
        key,
        partial(judge, target.events, draw.wanted),
        partial(_within, target, draw),
        *(centre, root[:, held:], sums),
        jnp.where(afresh, jnp.inf, _violation(target, draw, sums)),
    )


def _move_trend(
    key: PRNGKeyArray, draw: Draw, loading: Array, covariance: Array, chain: Chain
) -> tuple[Chain, Array]:
    """Metropolis steps on the trend's shocks given c, by turns that leave their prior as it is."""
    freedom = jnp.ones(())
    if draw.root is not None:
        # A series turns the further, the less it has to do with any sum.
        parts = (loading**2 * (draw.root**2).sum(axis=1)).sum(axis=1)
        freedom = 1 / ((parts / (parts.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0) + 1e-3)

    def fit(covariance: Array) -> Array:
        root = jnp.linalg.cholesky(covariance)
        whitened = solve_triangular(root, chain.sums - draw.mean, lower=True)
        return -jnp.log(jnp.diag(root)).sum() - whitened @ whitened / 2

    def update(current: tuple[Array, ...], key: PRNGKeyArray) -> tuple[tuple[Array, ...], None]:
        normal = jax.random.normal(key, (chain.noise.size + 2,))
        size, level = jax.scipy.special.ndtr(normal[-2:])
        angle = jnp.pi / 2 * jnp.minimum(size**2 * freedom, 1)
        noise = jnp.cos(angle) * current[0] + jnp.sin(angle) * normal[:-2].reshape(
            chain.noise.shape
        )
        covariance = _covariance(draw, loading, _scales(draw, chain._replace(noise=noise)))
        proposed = (noise, covariance, fit(covariance))
        accept = jnp.log(level) < proposed[2] - current[2]
        return tuple(jnp.where(accept, *both) for both in zip(proposed, current, strict=True)), None

    start: tuple[Array, ...] = (chain.noise, covariance, fit(covariance))
    (noise, covariance, _), _ = lax.scan(update, start, randomness.split(key, _TREND_STEPS))
    return chain._replace(noise=noise), covariance


def _move_jumps(
    key: PRNGKeyArray, target: Target, draw: Draw, loading: Array, covariance: Array, chain: Chain
) -> tuple[Chain, Array]:
    """A Metropolis step on each jump given c. It changes c's covariance by a matrix of rank n."""
    proposal_key, level_key = randomness.split(key)
    proposed, odds = target.volatility.propose_jumps(proposal_key, draw.parameters, chain.jumps)
    threshold = jnp.log(jax.random.uniform(level_key, odds.shape)) - odds
    gap = chain.sums - draw.mean

    def update(matrices: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        covariance, precision = matrices
        block, change, threshold = inputs
        weighted = block @ precision
        root = jnp.linalg.cholesky(jnp.eye(len(block)) + change * (weighted @ block.T))
        fit = solve_triangular(root, weighted @ gap, lower=True)
        accept = change * (fit @ fit) / 2 - jnp.log(jnp.diag(root)).sum() > threshold

        def changed() -> tuple[Array, Array]:
            half = solve_triangular(root, weighted, lower=True)
            return covariance + change * (block.T @ block), precision - change * (half.T @ half)

        return lax.cond(accept, changed, lambda: matrices), accept

    inverse_root = whitener(covariance)
    changes = _scales(draw, chain._replace(jumps=proposed - chain.jumps))[:, 0]
    inputs = (loading.transpose(1, 2, 0), changes, threshold)
    (covariance, _), accepted = lax.scan(
        update, (covariance, inverse_root.T @ inverse_root), inputs
    )
    return chain._replace(jumps=jnp.where(accepted, proposed, chain.jumps)), covariance


def _redraw_jumps(
    key: PRNGKeyArray, target: Target, draw: Draw, loading: Array, covariance: Array, chain: Chain
) -> tuple[Chain, Array]:
    """Each series has too many jumps to try in turn. So draw the innovations, and all jumps given those."""
    assert draw.root is not None and isinstance(target.volatility, VolatilityBySeries)
    shock_key, jump_key = randomness.split(key)
    shocks = _conditioned(shock_key, draw, loading, whitener(covariance), chain)[2]
    calm = shocks[: chain.jumps.size].reshape(chain.jumps.shape) @ draw.root.T * chain.jumps**0.5
    jumps = target.volatility.redraw_jumps(
        jump_key, draw.parameters, draw.root @ draw.root.T, calm, chain.jumps
    )
    chain = chain._replace(jumps=jumps)
    return chain, _covariance(draw, loading, _scales(draw, chain))


def _conditioned(
    key: PRNGKeyArray, draw: Draw, loading: Array, inverse_root: Array, chain: Chain
) -> tuple[Float[Array, "sums shocks"], Float[Array, " shocks"], Float[Array, " shocks"]]:
    """c's loading on all standard shocks; free ones; and those moved the least that makes c come out."""
    flat = jnp.hstack([_scaled(draw, loading, _scales(draw, chain)), draw.nowcast_sums])
    shocks = noise = jax.random.normal(key, flat.shape[1:])
    # The second round removes the rounding error of the first.
    for _ in range(2):
        shocks += inverse_root @ (chain.sums - draw.mean - flat @ shocks) @ inverse_root @ flat
    return flat, noise, shocks


def _complete(
    key: PRNGKeyArray, target: Target, draw: Draw, loading: Array, end: _Progress
) -> Result:
    (_, steps, series), chain = loading.shape, end.chain
    nowcasts, shape = draw.nowcast_sums.shape[1], draw.binary_responses.shape[:2]
    inverse_root, gap = whitener(end.covariance), chain.sums - draw.mean
    flat, noise, shocks = _conditioned(key, draw, loading, inverse_root, chain)
    n = (len(shocks) - nowcasts) // steps

    on_nowcasts = draw.nowcast_binary.reshape(shape[0] * shape[1], nowcasts)
    binary = _stack_in_time(draw.binary_responses, steps).reshape(len(on_nowcasts), steps, series)
    binary = jnp.hstack([_scaled(draw, binary, _scales(draw, chain)), on_nowcasts])
    gain = binary @ flat.T @ inverse_root.T
    unconditional = jnp.hstack([_scaled(draw, loading, draw.prior_scales), draw.nowcast_sums])
    free_sums = draw.mean + unconditional @ noise
    whitened = inverse_root.T[target.steered]
    pull = whitened @ inverse_root @ flat
    freely = end.happened[-1]
    if target.events and draw.wanted:
        freely = judge(target.events, draw.wanted, free_sums).happened
    return Result(
        shocks=shocks[: steps * n].reshape(steps, n),
        jumps=chain.jumps,
        noise=chain.noise,
        binary_shift=(gain @ (inverse_root @ gap)).reshape(shape),
        binary_explained=((gain**2).sum(axis=1) - (on_nowcasts**2).sum(axis=1)).reshape(shape),
        sums=chain.sums,
        free_sums=free_sums,
        refused=end.refused,
        nowcast_noise=shocks[steps * n :],
        met=_violation(target, draw, chain.sums) == 0,
        happened=end.happened,
        happened_freely=freely,
        slopes=Slopes(
            pull[:, : steps * n].reshape(len(pull), steps, n),
            pull[:, steps * n :],
            (whitened @ gain.T).reshape(len(pull), *shape),
        ),
    )
