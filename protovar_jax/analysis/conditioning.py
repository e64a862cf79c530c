"""Draw the future's shocks and outlier scales, given conditions on some sums c of its values.

The future's precision is M'Ω⁻¹M with M block-banded, so substitution in M gives c as its mean plus
G u, for uncorrelated shocks u_t of variance o_t. The chain runs on c and o alone, with everything
else integrated out. Given both, the whole future is Gaussian, and is drawn exactly.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.estimation.runtime import compiler_options
from protovar_jax.gibbs.covariance import whitener
from protovar_jax.linalg.loops import tight_loop
from protovar_jax.truncated import randomness
from protovar_jax.truncated.harmonic import dense_trajectory

_MAX_BOUNCES = 200_000
# How often an outlier period is offered a return to normal, and not another size.
_RETURN_RATE = 0.6


class Target(NamedTuple):
    """The conditions, the same for every draw of the parameters."""

    weights: Float[Array, "sums steps involved"]
    walls: Float[Array, "conditions sums"]
    lower: Float[Array, " conditions"]
    upper: Float[Array, " conditions"]
    outlier_factors: Float[Array, " grid"]


class Chain(NamedTuple):
    """It carries on from one draw of the parameters to the next, whose target is nearly the same."""

    sums: Float[Array, " sums"]
    scales: Float[Array, " steps"]


class Draw(NamedTuple):
    """One draw of the parameters, and how many sweeps to run for it."""

    mean: Float[Array, " sums"]
    responses: Float[Array, "steps involved series"]
    binary_responses: Float[Array, "horizon binary series"]
    outlier_probability: Float[Array, ""]
    prior_scales: Float[Array, " steps"]
    sweeps: Int[Array, ""]


class Result(NamedTuple):
    shocks: Float[Array, "steps series"]
    scales: Float[Array, " steps"]
    binary_shift: Float[Array, "horizon binary"]
    """What knowing c adds to the binary series' means."""
    binary_explained: Float[Array, "horizon binary"]
    """What it takes from their variances."""
    sums: Float[Array, " sums"]
    free_sums: Float[Array, " sums"]
    """A draw of c without the conditions."""
    refused: Int[Array, ""]
    """Trajectories that were capped, or that rounding left outside the limits."""


@partial(jax.jit, static_argnames=("held", "thin"), compiler_options=compiler_options())
def condition(
    key: PRNGKeyArray, target: Target, chain: Chain, draws: Draw, held: int, thin: bool
) -> tuple[Chain, Result, Float[Array, "sums sums"]]:
    """Run through a batch of draws. Also gives c's covariance without conditions, for one of them."""

    def one_draw(chain: Chain, inputs: tuple[Array, Draw]) -> tuple[Chain, Result]:
        key, draw = inputs
        loading = _loading(target, draw)

        def sweep(number: Array, carry: tuple[Chain, Array, Array]) -> tuple[Chain, Array, Array]:
            (sums, scales), covariance, refused = carry
            keys = randomness.split(jax.random.fold_in(key, number + 1), 3)
            root = jnp.linalg.cholesky(covariance)
            if thin:
                sums = _move_thin(keys[0], target, draw.mean, root, sums, held)
            if held < len(sums):
                sums, failed = _move_soft(keys[1], target, draw.mean, root, sums, held)
                refused += failed
            if len(target.outlier_factors):
                scales, covariance = _move_scales(
                    keys[2], target, draw, loading, covariance, Chain(sums, scales)
                )
            return Chain(sums, scales), covariance, refused

        start = (chain, _covariance(loading, chain.scales), jnp.array(0))
        chain, covariance, refused = lax.fori_loop(0, draw.sweeps, sweep, start)
        return chain, _complete(
            jax.random.fold_in(key, 0), draw, loading, covariance, chain, refused
        )

    chain, results = lax.scan(one_draw, chain, (randomness.split(key, len(draws.mean)), draws))
    first = jax.tree.map(lambda array: array[0], draws)
    excess = (target.outlier_factors - 1).sum() / max(len(target.outlier_factors), 1)
    expected = jnp.full_like(chain.scales, 1 + first.outlier_probability * excess)
    return chain, results, _covariance(_loading(target, first), expected)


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


def _covariance(loading: Array, scales: Array) -> Float[Array, "sums sums"]:
    scaled = (loading * jnp.sqrt(scales)[None, :, None]).reshape(len(loading), -1)
    return scaled @ scaled.T


def _within(target: Target, sums: Array) -> Array:
    values = target.walls @ sums
    return ((values >= target.lower) & (values <= target.upper)).all()


def _move_thin(
    key: PRNGKeyArray, target: Target, mean: Array, root: Array, sums: Array, held: int
) -> Array:
    """The density is all but flat across a thin range, so a uniform proposal is nearly a draw."""
    uniform = jax.random.uniform(key, (held + 1,))
    lower, upper = target.lower[:held], target.upper[:held]
    proposal = sums.at[:held].set(lower + uniform[:-1] * (upper - lower))
    whitened = solve_triangular(root, jnp.stack([sums - mean, proposal - mean], 1), lower=True)
    old, new = (whitened**2).sum(axis=0)
    accept = _within(target, proposal) & (2 * jnp.log(uniform[-1]) < old - new)
    return jnp.where(accept, proposal, sums)


def _move_soft(
    key: PRNGKeyArray, target: Target, mean: Array, root: Array, sums: Array, held: int
) -> tuple[Array, Array]:
    """Harmonic HMC on the soft sums given the held ones, which the Cholesky order puts first."""
    free = len(sums) - held
    whitened = solve_triangular(root, sums - mean, lower=True)
    walls = target.walls[held:]
    centre = walls @ (mean + root @ whitened.at[held:].set(0))
    spread = walls[:, held:] @ root[held:, held:]
    noise = jax.random.normal(key, (free + 1,))
    end, _, finished = tight_loop(
        partial(dense_trajectory, max_events=_MAX_BOUNCES),
        *(spread @ spread.T, centre, (target.lower[held:], target.upper[held:])),
        *(walls @ sums, spread @ noise[:-1], jnp.pi / 2 + 0.3 * jnp.tanh(noise[-1])),
        longest=len(walls),
    )
    proposal = sums.at[held:].set(end[:free])
    accept = finished & _within(target, proposal)
    return jnp.where(accept, proposal, sums), (~accept).astype(int)


def _move_scales(
    key: PRNGKeyArray, target: Target, draw: Draw, loading: Array, covariance: Array, chain: Chain
) -> tuple[Array, Array]:
    """A Metropolis step on each o_t given c. It changes c's covariance by a matrix of rank n."""
    gap, factors = chain.sums - draw.mean, target.outlier_factors
    back, size, level = jax.random.uniform(key, (3, len(chain.scales)))
    normal = chain.scales == 1
    returns = ~normal & (back < _RETURN_RATE)
    proposed = jnp.where(returns, 1, factors[(size * len(factors)).astype(int)])
    odds = jnp.log(_RETURN_RATE * draw.outlier_probability / (1 - draw.outlier_probability))
    threshold = jnp.log(level) - jnp.where(normal, odds, jnp.where(returns, -odds, 0))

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
    inputs = (loading.transpose(1, 2, 0), proposed - chain.scales, threshold)
    (covariance, _), accepted = lax.scan(
        update, (covariance, inverse_root.T @ inverse_root), inputs
    )
    return jnp.where(accepted, proposed, chain.scales), covariance


def _complete(
    key: PRNGKeyArray, draw: Draw, loading: Array, covariance: Array, chain: Chain, refused: Array
) -> Result:
    """Draw free shocks, and move them the least that makes c come out."""
    sums, steps, n = loading.shape
    noise = jax.random.normal(key, (steps, n))
    flat, scales = loading.reshape(sums, -1), jnp.repeat(chain.scales, n)
    inverse_root, gap = whitener(covariance), chain.sums - draw.mean
    shocks = noise.reshape(-1) * jnp.sqrt(scales)
    # The second round removes the rounding error of the first.
    for _ in range(2):
        shocks += scales * (inverse_root @ (gap - flat @ shocks) @ inverse_root @ flat)

    shape = draw.binary_responses.shape[:2]
    gain = (
        (_stack_in_time(draw.binary_responses, steps) * scales[None, :]) @ flat.T @ inverse_root.T
    )
    return Result(
        shocks=shocks.reshape(steps, n),
        scales=chain.scales,
        binary_shift=(gain @ (inverse_root @ gap)).reshape(shape),
        binary_explained=(gain**2).sum(axis=1).reshape(shape),
        sums=chain.sums,
        free_sums=draw.mean + flat @ (noise * jnp.sqrt(draw.prior_scales)[:, None]).reshape(-1),
        refused=refused,
    )
