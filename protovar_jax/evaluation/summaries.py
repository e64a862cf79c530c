"""All of an origin's predictive draws in a few numbers, within the compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jax import lax
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Bool, Float

from protovar_jax.evaluation.outlooks import Layout, Scoring
from protovar_jax.evaluation.predictions import KNOTS, QUANTILES
from protovar_jax.evaluation.predictive import CERTAIN, Predicted
from protovar_jax.evaluation.scores import brier_with_error, sorted_crps
from protovar_jax.posterior.estimators import FEWEST_DRAWS

# The error of the CRPS measures each draw against so many quantiles, in place of all other draws.
_MARKS = 8


class Summary(NamedTuple):
    """After the series come the censored ones again, as they would be without their bounds."""

    statistics: Float[Array, "horizons columns statistic"]
    errors: Float[Array, "horizons columns 2"]
    """The Monte Carlo errors of the mean and of the CRPS."""
    distribution: Float[Array, "horizons columns distribution"]
    unit: Float[Array, "horizons columns"]
    """In which a precision is stated: the predictive deviation, and one for a probability."""
    levels: Float[Array, "horizons levels"] | None
    diagnostics: Float[Array, "2 2"]
    """For the predictions and for the state, the largest R-hat and the least ESS."""
    finite: Bool[Array, ""]


def summarise(layout: Layout, scoring: Scoring, draws: Predicted) -> Summary:
    """The leaves of ``draws`` have one more axis in front."""
    n, past, binary = scoring.targets.shape[1], layout.past, list(layout.binary)
    columns = np.r_[:n, layout.censored].astype(int)
    targets = scoring.targets[:, columns]
    parts = []
    for values, span in ((draws.past[:, None], np.s_[:past]), (draws.future, np.s_[past:])):
        bounded = jnp.clip(values, scoring.floor[span], scoring.ceiling[span])
        values = jnp.concatenate([bounded, values[..., columns[n:]]], axis=-1)
        parts.append(_reduced(jnp.moveaxis(values, (0, 1), (2, 3)), targets[span]))
    quantiles, shape, crps, unit, first, means, influences = map(
        jnp.concatenate, zip(*parts, strict=True)
    )

    chances = jnp.moveaxis(draws.chances, 0, -1)
    means = means.at[:, binary].set(chances[:, : len(binary)])
    mean = means.mean(axis=-1)
    error, crps_error = _error(jnp.stack([means, influences]))
    is_binary = np.isin(columns, binary)
    brier, brier_error = brier_with_error(mean, error, targets)
    crps = jnp.where(is_binary, brier, crps)
    crps_error = jnp.where(is_binary, brier_error, crps_error)

    first = first[:, :n].reshape(-1, first.shape[-1])
    return Summary(
        statistics=jnp.concatenate([mean[..., None], quantiles, crps[..., None]], axis=-1),
        errors=jnp.stack([error, crps_error], axis=-1),
        distribution=jnp.dstack([_log_scores(layout, scoring, draws), shape]),
        unit=jnp.where(is_binary, 1, unit),
        levels=chances[:, len(binary) :].mean(axis=-1) if layout.ordinal else None,
        diagnostics=jnp.stack([_worst(first[scoring.watched]), _worst(draws.watched.T)]),
        finite=(jnp.isfinite(mean + unit)[:, :n] | ~scoring.wanted).all(),
    )


def _log_scores(
    layout: Layout, scoring: Scoring, draws: Predicted
) -> Float[Array, "horizons columns"]:
    """The log density of each outcome, or its log probability if it is discrete or at a bound."""
    n, censored = scoring.targets.shape[1], list(layout.censored)
    columns = np.r_[:n, censored].astype(int)
    unbounded = jnp.stack([scoring.targets[:, columns[n:]]] * 2)
    centre, deviation = draws.centre[:, None, :, columns], draws.deviation[..., columns]
    lower, upper = jnp.concatenate([scoring.latent_targets, unbounded], axis=-1)
    logs = -(((lower - centre) / deviation) ** 2) / 2 - jnp.log(deviation * (2 * np.pi) ** 0.5)

    if lumpy := [*censored, *(column for column, _ in layout.counts)]:
        low, high = (((x - centre) / deviation)[..., lumpy] for x in (lower, upper))
        # The tail that is nearer keeps its accuracy.
        far, near = log_ndtr(
            jnp.where(low > -high, jnp.stack([-high, -low]), jnp.stack([low, high]))
        )
        mass = near + jnp.log(-jnp.expm1(far - near))
        logs = logs.at[..., lumpy].set(jnp.where((lower < upper)[:, lumpy], mass, logs[..., lumpy]))
    logs = logsumexp(logs, axis=(0, 1)) - np.log(logs.shape[0] * logs.shape[1])
    # A cell that was not integrated out has draws, and no density.
    logs = jnp.where(deviation[0, 0] > CERTAIN**0.5, logs, jnp.nan)

    chances, first = draws.chances.mean(axis=0), len(layout.binary)
    for slot, column in enumerate(layout.binary):
        one = chances[:, slot]
        logs = logs.at[:, column].set(jnp.log(jnp.where(lower[:, column] == 1, one, 1 - one)))
    for column, levels in layout.ordinal:
        own, first = chances[:, first : first + len(levels)], first + len(levels)
        logs = logs.at[:, column].set(
            jnp.log((own * (lower[:, column, None] == np.array(levels))).sum(1))
        )
    return jnp.where(jnp.isnan(scoring.targets[:, columns]), jnp.nan, logs)


def _reduced(
    values: Float[Array, "horizons columns draws paths"], targets: Float[Array, "horizons columns"]
) -> tuple[Array, ...]:
    """Four figures of all paths; and by draw, its first path, its mean and its part in the CRPS."""
    ordered = _sorted(values.reshape(*targets.shape, -1))
    marks = _quantiles(ordered, (np.arange(_MARKS) + 0.5) / _MARKS)
    apart = sum(jnp.abs(values - marks[..., k, None, None]) for k in range(_MARKS)) / _MARKS
    influences = (jnp.abs(values - targets[..., None, None]) - apart).mean(axis=-1)
    quantiles = _quantiles(ordered, np.array(list(QUANTILES.values())))
    ranks = jnp.stack([ordered < targets[..., None], ordered <= targets[..., None]], -1).mean(
        -2, float
    )
    ranks = jnp.where(jnp.isnan(targets)[..., None], jnp.nan, ranks)
    shape = jnp.concatenate([ranks, _quantiles(ordered, KNOTS)], axis=-1)
    whole = (quantiles, shape, sorted_crps(ordered, targets), ordered.std(axis=-1))
    return *whole, values[..., 0], values.mean(axis=-1), influences


def _sorted(values: Float[Array, "*cases draws"]) -> Float[Array, "*cases draws"]:
    """XLA sorts integers five times as fast. With a negative float's bits turned, they sort alike."""

    def turned(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)

    bits = lax.sort(turned(lax.bitcast_convert_type(values, jnp.int64)), is_stable=False)
    return lax.bitcast_convert_type(turned(bits), jnp.float64)


def _quantiles(ordered: Float[Array, "*cases draws"], shares: np.ndarray) -> Array:
    place = shares * (ordered.shape[-1] - 1)
    below, above = (ordered[..., side(place).astype(int)] for side in (np.floor, np.ceil))
    return below + place % 1 * (above - below)


def _halves(values: Float[Array, "*cases draws"]) -> Float[Array, "2 half cases"]:
    count = values.shape[-1]
    return values.reshape(-1, count).T[count % 2 :].reshape(2, count // 2, -1)


def _varies(values: Float[Array, "*cases draws"]) -> Bool[Array, "*cases"]:
    return jnp.ptp(values, axis=-1) > 1e-12 * jnp.abs(values).max(axis=-1) + 1e-100


def _error(values: Float[Array, "*cases draws"]) -> Float[Array, "*cases"]:
    """Of the mean. It is NaN if the chain is too short, and halves that disagree are worth one draw."""
    if values.shape[-1] < FEWEST_DRAWS:
        return jnp.full(values.shape[:-1], jnp.nan)
    deviation = values.std(axis=-1)
    standard = (values - values.mean(axis=-1, keepdims=True)) / deviation[..., None]
    ess = effective_sample_size(_halves(standard)).reshape(deviation.shape)
    return deviation * jnp.where(_varies(values), jnp.fmax(ess, 1) ** -0.5, 0)


def _worst(values: Float[Array, "quantities draws"]) -> Float[Array, " 2"]:
    if values.shape[-1] < FEWEST_DRAWS:
        return jnp.full(2, jnp.nan)
    # A sigmoid about the median does the work of ranks: no single wild draw decides the figures.
    centred = values - jnp.median(values, axis=-1, keepdims=True)
    halves = _halves(jnp.tanh(centred / (3 * jnp.abs(centred).mean(axis=-1, keepdims=True))))
    rhat, ess = potential_scale_reduction(halves), effective_sample_size(halves)
    rhat, ess = jnp.where(_varies(values), jnp.stack([rhat, ess]).reshape(2, -1), jnp.nan)
    return jnp.stack([jnp.nanmax(rhat), jnp.nanmin(ess)])
