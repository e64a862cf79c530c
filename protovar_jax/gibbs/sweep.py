"""One sweep of the sampler, as a pure function and as a BlackJAX algorithm."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from protovar_jax.gibbs import long_run, shrinkage, stability, ties
from protovar_jax.gibbs.coefficients import draw_coefficients, prior_variance
from protovar_jax.gibbs.covariance import CovarianceStep, NearConjugate, whitener
from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves import binary_equation, binary_tuning, relevance, twins
from protovar_jax.gibbs.moves.binary_scale import rescale_binary
from protovar_jax.gibbs.moves.blocks import switch_in_blocks
from protovar_jax.gibbs.moves.cut_points import move_cuts
from protovar_jax.gibbs.moves.pairs import move_pairs
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.prior import Prior
from protovar_jax.gibbs.regression import Regression, Weighted, regression
from protovar_jax.gibbs.start import constrained_mode, meeting_dummies, rough_state, within_prior
from protovar_jax.gibbs.state import State, Tuning
from protovar_jax.gibbs.volatility import Outliers, Volatility, VolatilityBySeries
from protovar_jax.truncated import Harmonic, TruncatedInfo, TruncatedSampler, randomness
from protovar_jax.truncated.narrow import step_around_narrow

# With pair moves on, an equation's joint draw covers only this many leading coefficients.
_JOINT_COEFFICIENTS = 32


class Moves(eqx.Module):
    """Exact moves that speed up mixing. None of them changes the posterior.

    Args:
        global_scale: rescale τ with the small coefficients, and against λ.
        binary_scale: rescale each binary or ordinal latent path with the coefficients that involve it.
        binary_equation: move the coefficients that shape each such path, and take the path along.
        pairs: switch collinear coefficients on and off together with their local scales, two at a
            time within an equation.
        blocks: with ``pairs``, also switch them ten at a time across equations. Under a volatility
            by series, one more block takes two series' outliers along.
    """

    global_scale: bool = eqx.field(static=True, default=True)
    binary_scale: bool = eqx.field(static=True, default=True)
    binary_equation: bool = eqx.field(static=True, default=True)
    pairs: bool = eqx.field(static=True, default=True)
    blocks: bool = eqx.field(static=True, default=True)


class Info(NamedTuple):
    """What one sweep did."""

    latent: TruncatedInfo
    covariance_acceptance: Float[Array, ""]
    global_scale_acceptance: Float[Array, ""]
    failed: Bool[Array, ""]
    """The sweep gave a number that is not finite, or found no stable VAR where one is required. The
    state was left as it was."""


def in_force(prior: Prior, volatility: Volatility) -> Prior:
    """The prior that a sweep has. Under a volatility by series, that of Σ is scaled to the data.

    The identity is too large for a persistent series. Its log volatility sums to zero, and would make
    up for that by soaring where the series is censored or missing.
    """
    return replace(prior, covariance_scale="data") if volatility.by_series else prior


class Sweep(eqx.Module):
    """The model and its sampler. It holds options only: the panel and the state travel beside it."""

    prior: Prior = eqx.field(default_factory=Prior)
    volatility: Volatility = eqx.field(default_factory=Outliers)
    latent_sampler: TruncatedSampler = eqx.field(default_factory=Harmonic)
    covariance_step: CovarianceStep = eqx.field(default_factory=NearConjugate)
    moves: Moves = eqx.field(default_factory=Moves)

    def __post_init__(self) -> None:
        self.prior = in_force(self.prior, self.volatility)

    def init(self, key: PRNGKeyArray, panel: Panel) -> State:
        """A random start: rough parameters, and the constrained mode of the latent cells."""
        offset = None
        if panel.tied_series is not None:
            offset = ties.rough_offset(jax.random.fold_in(key, 1), panel)
        state = replace(rough_state(key, panel.shifted(offset)), offset=offset)
        if not self.prior.free_locals:
            state = replace(state, global_scale=20 * state.global_scale)
        state = replace(state, volatility=self.volatility.init(state.outlier_scale, panel.n_series))
        state = within_prior(panel.shifted(offset), self.prior, state)
        state = meeting_dummies(panel.shifted(offset), self.prior, state)
        if panel.n_cells:
            target = latent_conditional(panel.shifted(offset), self.prior, state)
            state = replace(state, latent=constrained_mode(target, state.latent))
        return self.reset_tuning(panel, state)

    def reset_tuning(self, panel: Panel, state: State) -> State:
        """Give a state of one's own the tuning that a fresh chain would start with."""
        if state.offset is None and panel.tied_directions is not None:
            state = replace(state, offset=jnp.zeros_like(panel.tied_directions[0]).ravel())
        panel, latent = panel.shifted(state.offset), None
        state = within_prior(panel, self.prior, state)
        if panel.n_cells:
            target = latent_conditional(panel, self.prior, state)
            latent = self.latent_sampler.init(target, state.latent)
        centred = long_run.without_intercept(state)
        data = self._likelihood(panel, state).pooled(centred.coefficients)
        learned = relevance.init_tuning(data, self.prior, centred)
        tuning = Tuning(
            latent=latent,
            covariance=self.covariance_step.init(state.covariance, len(state.outlier_scale)),
            shrinkage=shrinkage.init_tuning(state.global_scale, state.local_scale.size),
            binary=binary_tuning.init_tuning(panel, state, data, learned),
            relevance=learned,
            volatility=self.volatility.init_tuning(state.global_scale),
        )
        if self.volatility.by_series:
            tuning = replace(tuning, twins=twins.init_tuning(data, self.prior, centred))
        return replace(state, tuning=tuning)

    def step(self, key: PRNGKeyArray, panel: Panel, state: State) -> tuple[State, Info]:
        """One sweep. It is a fixed Markov kernel: only ``adapt`` changes the tuning."""
        if self.prior.stable:
            return stability.until_stable(key, lambda k, now: self._sweep(k, panel, now), state)
        return self._sweep(key, panel, state)

    def _sweep(self, key: PRNGKeyArray, panel: Panel, state: State) -> tuple[State, Info]:
        keys, previous = randomness.split(key, 6 + (panel.tied_series is not None)), state
        state = within_prior(panel, self.prior, state)
        if panel.tied_series is not None:
            state = replace(state, offset=ties.draw_offset(keys[6], panel, self.prior, state))
            panel = panel.shifted(state.offset)
        state, latent_info = self._latent(keys[0], panel, state)
        state = self._binary_moves(keys[1], panel, state)
        values = panel.complete(state.latent)
        state, global_acceptance = self._regression(keys[2:4], panel, state)
        if self.prior.long_run:
            state = long_run.draw_long_run(
                jax.random.fold_in(key, 1), panel, self.prior, values, state
            )
        errors = panel.residuals(values, state.coefficients)
        state, covariance_acceptance = self._covariance(keys[4], panel, errors, state)
        state, distance = self._volatility(keys[5], panel, errors, state)

        parts: tuple[Array, ...]
        parts = (state.latent, state.coefficients, state.local_scale, state.global_scale, distance)
        parts += tuple(state.volatility.values())
        failed = ~jnp.isfinite(sum(part.sum() for part in parts))
        state = jax.tree.map(lambda old, new: jnp.where(failed, old, new), previous, state)
        return state, Info(latent_info, covariance_acceptance, global_acceptance, failed)

    def adapt(self, panel: Panel, state: State, info: Info) -> State:
        """Improve the tuning after a sweep. Call it in warm-up only."""
        panel, tuning, latent = panel.shifted(state.offset), state.tuning, None
        if panel.n_cells:
            target = latent_conditional(panel, self.prior, state)
            latent = self.latent_sampler.adapt(target, state.latent, tuning.latent, info.latent)
        centred, binary = long_run.without_intercept(state), tuning.binary
        data = self._likelihood(panel, state).pooled(centred.coefficients)
        if self.moves.binary_equation:
            binary = binary_tuning.adapt(
                panel, self.prior, centred, data, self._floors(panel, state)
            )
        errors = panel.residuals(panel.complete(state.latent), state.coefficients)
        tuning = Tuning(
            latent=latent,
            covariance=self.covariance_step.adapt(tuning.covariance, info.covariance_acceptance),
            shrinkage=shrinkage.adapt(
                tuning.shrinkage, state.global_scale, info.global_scale_acceptance
            ),
            binary=binary,
            relevance=relevance.adapt(tuning.relevance, data, self.prior, centred),
            volatility=self.volatility.adapt(panel, errors, state),
            twins=tuning.twins,
        )
        if self._trades(panel):
            tuning = replace(tuning, twins=twins.adapt(tuning.twins, data, self.prior, centred))
        return replace(state, tuning=tuning)

    def as_algorithm(self, panel: Panel) -> blackjax.SamplingAlgorithm:
        """The sweep for BlackJAX's runners. ``init`` takes a ``State``, or ``None`` and a key."""

        def init(position: State | None = None, rng_key: PRNGKeyArray | None = None) -> State:
            if position is not None:
                return position
            return self.init(jax.random.key(0) if rng_key is None else rng_key, panel)

        def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
            return self.step(rng_key, panel, state)

        return blackjax.SamplingAlgorithm(init, step)

    def _trades(self, panel: Panel) -> bool:
        """Whether correlated equations trade twin regressors together with their outliers."""
        switches = self.moves.pairs and self.moves.blocks and self.prior.free_locals
        by_series = self.volatility.by_series and self.volatility.has_outliers
        return switches and by_series and panel.n_series > 1

    def _floors(self, panel: Panel, state: State) -> Float[Array, " series"] | None:
        """What the prior of a volatility by series adds to the diagonal of the errors' scatter."""
        if not isinstance(self.volatility, VolatilityBySeries):
            return None
        return self.volatility.floors(panel) * (state.weights**2).sum(axis=1)

    def _likelihood(self, panel: Panel, state: State) -> Regression:
        values = long_run.deviations(panel.complete(state.latent), state)
        dummies = self.prior.dummies(panel)
        return regression(panel, values, state, dummies, self.volatility.mostly_one)

    def _latent(self, key: PRNGKeyArray, panel: Panel, state: State) -> tuple[State, TruncatedInfo]:
        latent, info = state.latent, TruncatedInfo()
        if panel.n_cells:
            target = latent_conditional(panel, self.prior, state)
            step = self.latent_sampler.step
            step = partial(step_around_narrow, step) if panel.bounded else step
            latent, info = step(key, target, latent, state.tuning.latent)
        return replace(state, latent=latent), jax.tree.map(jnp.asarray, info)

    def _binary_moves(self, key: PRNGKeyArray, panel: Panel, state: State) -> State:
        equation_key, scale_key, cut_key = randomness.split(key, 3)
        if panel.binary and self.moves.binary_equation:
            state = long_run.without_intercept(state)
            state = binary_equation.move_binary_equations(
                equation_key, panel, self.prior, state, self._floors(panel, state)
            )
            state = long_run.with_intercept(state)
        if panel.binary and self.moves.binary_scale:
            state = rescale_binary(scale_key, panel, self.prior, state)
        if panel.cut_series:
            state = move_cuts(cut_key, panel, self.prior, state)
        return state

    def _regression(self, keys: PRNGKeyArray, panel: Panel, state: State) -> tuple[State, Array]:
        """The coefficients and their scales. Both steps see only deviations from the prior mean."""
        data, state = self._likelihood(panel, state), long_run.without_intercept(state)
        mean = self.prior.mean(state.coefficients)
        if self.prior.random_walk:
            data, state = data.about(mean), replace(state, coefficients=state.coefficients - mean)
        weights = self._lag_weights(panel, state)
        state = self._coefficients(keys[0], data, state, weights)
        state, acceptance = self._shrinkage(keys[1], data, state, weights)
        if self._trades(panel):
            state = self._twins(jax.random.fold_in(keys[0], 1), panel, data, state)
        if self.prior.random_walk:
            state = replace(state, coefficients=state.coefficients + mean)
        return long_run.with_intercept(state), acceptance

    def _lag_weights(self, panel: Panel, state: State) -> shrinkage.Weights:
        weights = self.prior.lag_weights(panel, state.own_scale)
        return 1.0 if weights is None else weights

    def _twins(self, key: PRNGKeyArray, panel: Panel, data: Regression, state: State) -> State:
        assert isinstance(data, Weighted) and isinstance(self.volatility, VolatilityBySeries)
        weights = self._lag_weights(panel, state)
        return twins.trade_twins(key, panel, data, self.prior, self.volatility, state, weights)

    def _coefficients(
        self, key: PRNGKeyArray, data: Regression, state: State, weights: shrinkage.Weights = 1.0
    ) -> State:
        pair_key, joint_key, block_key = randomness.split(key, 3)
        block = None
        if self.moves.pairs and self.prior.free_locals and state.local_scale.shape[1] > 1:
            if self.moves.blocks:
                state = switch_in_blocks(block_key, data, self.prior, state, weights)
            coefficients, local_scale = move_pairs(
                pair_key, data, state.coefficients, state.local_scale, state.global_scale, weights
            )
            state = replace(state, coefficients=coefficients, local_scale=local_scale)
            block = _JOINT_COEFFICIENTS + coefficients.shape[1] - local_scale.shape[1] - 1
        variance = prior_variance(self.prior, state)
        coefficients = draw_coefficients(joint_key, data, state.coefficients, variance, block)
        return replace(state, coefficients=coefficients)

    def _shrinkage(
        self, key: PRNGKeyArray, data: Regression, state: State, weights: shrinkage.Weights = 1.0
    ) -> tuple[State, Array]:
        if self.prior.tightness is not None:
            fixed = partial(jnp.full_like, state.global_scale)
            state = replace(state, global_scale=fixed(self.prior.tightness))
            return state, fixed(shrinkage.ACCEPTANCE)
        keys = randomness.split(key, 3 + (state.own_scale is not None))
        state = shrinkage.draw_scales(keys[0], self.prior, state, weights)
        acceptance = jnp.full_like(state.global_scale, shrinkage.ACCEPTANCE)
        if self.moves.global_scale:
            state, acceptance = shrinkage.rescale_with_coefficients(
                keys[1], data, self.prior, state
            )
        if self.moves.global_scale and self.prior.free_locals:
            state = shrinkage.rescale_against_locals(keys[2], self.prior, state, weights)
        if state.own_scale is not None:
            state = shrinkage.draw_own_scale(keys[3], self.prior, state, jnp.asarray(weights))
        return state, acceptance

    def _covariance(
        self, key: PRNGKeyArray, panel: Panel, errors: Array, state: State
    ) -> tuple[State, Array]:
        dummies = self.prior.dummy_errors(panel, state.coefficients)
        errors = jnp.hstack([errors * state.weights, dummies])
        scatter, rows = errors @ errors.T, panel.real_periods - panel.lags + dummies.shape[1]
        if (floors := self._floors(panel, state)) is not None:
            scatter += jnp.diag(floors)
        units = self.prior.covariance_units(panel)
        units = jnp.outer(units, units)
        covariance, acceptance = self.covariance_step.step(
            key,
            state.covariance / units,
            scatter / units,
            rows,
            panel.binary,
            state.tuning.covariance,
        )
        return replace(state, covariance=covariance * units), acceptance

    def _volatility(
        self, key: PRNGKeyArray, panel: Panel, errors: Array, state: State
    ) -> tuple[State, Array]:
        distance = ((whitener(state.covariance) @ errors) ** 2).sum(axis=0)
        given = errors if self.volatility.by_series else distance
        state = self.volatility.step(key, panel, panel.by_row(given, 0), state)
        # An infinite factor on Σ is what gives a padding period no weight anywhere.
        return replace(state, outlier_scale=panel.by_row(state.outlier_scale, jnp.inf)), distance
