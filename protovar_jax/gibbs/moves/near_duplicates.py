"""Under a volatility by series, two correlated equations trade a regressor for a near duplicate.

The two differ most in a few periods. Which error is an outlier there depends on which of them is on,
and the other way round. So a block is switched without those periods, and is then tested on them
with the two series' outliers summed out.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from protovar_jax.gibbs.moves import relevance, switching
from protovar_jax.gibbs.moves.base import Place, RegressionMove
from protovar_jax.gibbs.moves.blocks import switch_subsets
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import Regression, Shared, Weighted, for_learning
from protovar_jax.gibbs.state import State
from protovar_jax.gibbs.volatility import VolatilityBySeries
from protovar_jax.gibbs.volatility.by_series import outlier_log_priors
from protovar_jax.truncated import randomness

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Sweep

# The regressors that are switched in each equation, and the periods that are held out.
_REGRESSORS, _PERIODS = 3, 6
# A trade that costs about this much log likelihood is worth trying, and too dear for other moves.
_BARRIER = 30


class Candidates(NamedTuple):
    """Running means. Any fixed values would leave the move exact."""

    odds: Float[Array, "series lagged"]
    """That a trade starts from this coefficient."""
    ties: Float[Array, "lagged lagged"]
    """The squared correlations of different regressors."""


class NearDuplicates(RegressionMove):
    """It also changes outliers, which outdates the shared likelihood, so it comes last."""

    place: ClassVar[Place] = "scales"
    reads_relevance: ClassVar[bool] = True

    def applies(self, sweep: "Sweep", panel: Panel) -> bool:
        by_series = sweep.volatility.by_series and sweep.volatility.has_outliers
        return by_series and sweep.prior.scales.half_cauchy and panel.n_series > 1

    def init(self, sweep: "Sweep", panel: Panel, state: State) -> Candidates:
        return _candidates(*for_learning(sweep, panel, state))

    def adapt(self, sweep: "Sweep", panel: Panel, state: State, tuning: Candidates) -> Candidates:
        weight, now = relevance.rate(state.tuning.relevance.updates), self.init(sweep, panel, state)
        return jax.tree.map(lambda old, new: old + weight * (new - old), tuning, now)

    def step_given(
        self,
        key: PRNGKeyArray,
        sweep: "Sweep",
        panel: Panel,
        data: Regression,
        state: State,
        tuning: Candidates,
    ) -> State:
        assert isinstance(data, Weighted) and isinstance(sweep.volatility, VolatilityBySeries)
        return _trade(key, panel, data, sweep.prior, sweep.volatility, state, tuning)


def _candidates(data: Shared, prior: Prior, state: State) -> Candidates:
    """What this one state says: a coefficient is on, as in a correlated equation, and its duplicate off."""
    lagged, now = state.local_scale.shape[1], relevance.init_tuning(data, prior, state)
    on, strength = now.inclusion[:, :lagged], now.strength[:, :lagged]
    ties = _ties(relevance.centred(data.gram)[:lagged, :lagged])
    idle = (ties[None] * (1 - on)[:, None, :]).max(axis=2)
    shared = (_ties(state.covariance)[:, :, None] * on[None]).max(axis=1)
    cost = strength * (1 - idle) / (2 * _BARRIER)
    return Candidates((on * shared * idle * (cost / (1 + cost**2)) ** 2) ** 2, ties)


def _trade(
    key: PRNGKeyArray,
    panel: Panel,
    data: Weighted,
    prior: Prior,
    volatility: VolatilityBySeries,
    state: State,
    tuning: Candidates,
) -> State:
    choice_key, switch_key, level_key = randomness.split(key, 3)
    pair, columns = _choose_block(choice_key, state, tuning)
    calm = panel.by_row(jnp.exp(-state.volatility["log_volatility"].T[pair] / 2), 0)
    held = _periods_apart(data.regressors[columns[:2], : calm.shape[1]], calm.sum(axis=0))

    subset = (pair[:, None] * len(data.regressors) + columns[None, :]).reshape(1, -1)
    without = data._replace(weights=data.weights.at[:, held].set(0))
    proposed = switch_subsets(
        switch_key, without, prior, state, subset, prior.local_units(panel, state)
    )

    factors, log_priors = outlier_log_priors(volatility, panel, state, held, pair)
    within = data._replace(
        values=data.values[:, held],
        regressors=data.regressors[:, held],
        weights=data.weights[:, held],
    )
    scales = calm[:, held, None] * lax.rsqrt(factors)[None, None, :]
    floors = jnp.diag(data.precision) * volatility.floors(panel)
    log_priors -= floors[pair, None, None] * scales**2 / 2
    old, new = (
        _log_weights(within, each.coefficients, pair, scales, log_priors)
        for each in (state, proposed)
    )
    levels = randomness.open_uniform(level_key, (len(held) + 1,), calm.dtype)
    accept = jnp.log(levels[-1]) < (logsumexp(new, axis=1) - logsumexp(old, axis=1)).sum()

    drawn = jax.vmap(switching.choose)(jax.nn.softmax(jnp.where(accept, new, old)), levels[:-1])
    drawn = factors[jnp.stack(jnp.divmod(drawn, len(factors)), axis=1)]
    outliers = state.volatility["outlier_factor"].at[held[:, None], pair[None, :]].set(drawn)
    return replace(
        state,
        coefficients=jnp.where(accept, proposed.coefficients, state.coefficients),
        local_scale=jnp.where(accept, proposed.local_scale, state.local_scale),
        volatility=state.volatility | {"outlier_factor": outliers},
    )


def _ties(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    return jnp.fill_diagonal(relevance.correlation(covariance) ** 2, 0, inplace=False)


def _choose_block(
    key: PRNGKeyArray, state: State, tuning: Candidates
) -> tuple[Int[Array, " 2"], Int[Array, " few"]]:
    """Two equations, and a regressor followed by those most like it."""
    (n, lagged), (odds, ties) = state.local_scale.shape, tuning
    uniform = randomness.open_uniform(key, (1 + n + lagged,), odds.dtype)
    row, column = jnp.divmod(switching.choose(odds.reshape(-1) + 1e-12, uniform[0]), lagged)
    across = _ties(state.covariance)[row] * (0.1 + state.tuning.relevance.inclusion[:, column])
    across = (across * (1 + uniform[1 : 1 + n])).at[row].set(jnp.inf)
    within = (ties[column] * (4 + uniform[1 + n :])).at[column].set(jnp.inf)
    return (
        lax.top_k(across.astype(jnp.float32), 2)[1],
        lax.top_k(within.astype(jnp.float32), min(_REGRESSORS, lagged))[1],
    )


def _periods_apart(
    regressors: Float[Array, "2 rows"], weights: Float[Array, " rows"]
) -> Int[Array, " held"]:
    """Where the second explains the first least well. The weights are zero where it pads."""
    first, second = jnp.where(weights[None, :] > 0, regressors, 0)
    apart = weights * jnp.abs(first - first @ second / (second @ second + 1e-12) * second)
    return lax.top_k(apart.astype(jnp.float32), min(_PERIODS, len(apart) // 3 + 1))[1]


def _log_weights(
    data: Weighted,
    coefficients: Float[Array, "series regressors"],
    pair: Int[Array, " 2"],
    scales: Float[Array, "2 held factors"],
    log_priors: Float[Array, "2 held factors"],
) -> Float[Array, "held factors*factors"]:
    """Each period's log density under each two factors. ``scales`` take an error to Σ's scale."""
    errors = data.values - coefficients @ data.regressors
    rest = (data.weights * errors).at[pair].set(0)
    pull, own = data.precision @ rest, data.precision[pair][:, pair]
    standard = errors[pair, :, None] * scales
    alone = log_priors - standard * (
        jnp.diag(own)[:, None, None] * standard / 2 + pull[pair, :, None]
    )
    first, second = standard[0, :, :, None], standard[1, :, None, :]
    table = alone[0, :, :, None] + alone[1, :, None, :] - own[0, 1] * first * second
    return table.reshape(len(table), -1) - (rest * pull).sum(axis=0)[:, None] / 2
