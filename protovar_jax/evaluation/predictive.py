"""One state's predictions, within the compiled program."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from protovar_jax.evaluation.outlooks import Layout, Outlook
from protovar_jax.gibbs import Panel, State, Sweep, forecast, recursion
from protovar_jax.gibbs.covariance import invert
from protovar_jax.gibbs.forecasting import last_periods, without_exogenous
from protovar_jax.gibbs.latent import error_gradient, lag_polynomial, weighted_bands
from protovar_jax.linalg.bands import band_entries
from protovar_jax.model.kinds.binary import Binary
from protovar_jax.model.kinds.counts import COUNTS
from protovar_jax.model.kinds.ordinal import Ordinal
from protovar_jax.truncated import randomness

# A cell that is not integrated out is as drawn, which this deviation says without dividing by zero.
CERTAIN = 1e-150


class Predicted(NamedTuple):
    """Values as they would be recorded, but for any bounds. A binary series has its probability."""

    past: Float[Array, "past series"]
    future: Float[Array, "paths horizon series"]
    chances: Float[Array, "horizons events"]
    """Of each binary series' one, and then of each ordinal level."""
    watched: Float[Array, " watched"]
    """Some latent cells, τ, the intercepts and any seasonal patterns."""
    centre: Float[Array, "horizons series"]
    deviation: Float[Array, "pairs horizons series"]
    """With ``centre``, the normal distribution of each value before its link."""


class _Normal(NamedTuple):
    """Given the state and the future's volatility; and with the last missing cells integrated out."""

    mean: Float[Array, "horizons series"]
    unforeseen: Float[Array, "pairs horizons series"]
    """On the panel's scale, which is a binary series' own."""
    centre: Float[Array, "horizons series"]
    deviation: Float[Array, "pairs horizons series"]


def predict(
    key: PRNGKeyArray, sweep: Sweep, layout: Layout, panel: Panel, outlook: Outlook, state: State
) -> Predicted:
    """Paths come in antithetic pairs, which leaves the mean of a continuous series no noise of theirs."""
    futures = jax.vmap(
        lambda key: forecast(key, sweep, panel, state, layout.horizon, outlook.exogenous)
    )(randomness.split(key, layout.pairs))
    paths = jnp.concatenate([futures.latent, 2 * futures.mean - futures.latent])
    recent = last_periods(panel, state, layout.past + len(outlook.weights) - 1)
    joined = jnp.concatenate([jnp.tile(recent[None], (len(paths), 1, 1)), paths], axis=1)
    values = _recorded(layout, panel, outlook, state, joined)

    mean = jnp.concatenate([recent, futures.mean[0]])
    given = (sweep, layout, panel, outlook, state, mean, futures.outlier_scale)
    normal = _normal(*given, None if outlook.directions is None else outlook.directions[0])
    drawn, chances = _probabilities(layout, panel, state, normal)
    centre, deviation = normal.centre, normal.deviation
    if outlook.directions is not None:
        # A sum of past tied cells has a density only once those too are integrated out.
        tied, behind = _normal(*given, outlook.directions[1]), np.s_[..., : layout.past, :]
        centre = centre.at[behind].set(tied.centre[behind])
        deviation = deviation.at[behind].set(tied.deviation[behind])
    values = values.at[..., list(layout.binary)].set(jnp.concatenate([drawn, drawn]))
    cells = state.latent[outlook.watched] if panel.n_cells else jnp.zeros(len(outlook.watched))
    watched = jnp.concatenate([cells, state.global_scale[None], state.coefficients[:, -1]])
    if state.pattern is not None:
        watched = jnp.concatenate([watched, state.pattern.ravel()])
    past, future = values[0, : layout.past], values[:, layout.past :]
    return Predicted(past, future, chances, watched, centre, deviation)


def _recorded(
    layout: Layout,
    panel: Panel,
    outlook: Outlook,
    state: State,
    latent: Float[Array, "paths periods series"],
) -> Float[Array, "paths horizons series"]:
    values = jax.vmap(_summed, (None, 0))(outlook, latent * outlook.scale + outlook.location)
    links: dict[int, Any] = {column: COUNTS[scale]("") for column, scale in layout.counts}
    for column, link in (links | _ordinal_links(layout, panel, state)).items():
        values = values.at[..., column].set(link.observe(values[..., column], None))
    return values


def _ordinal_links(layout: Layout, panel: Panel, state: State) -> dict[int, Any]:
    """By column, with the state's cut points."""
    free = jnp.zeros(0) if state.cuts is None else state.cuts
    return {
        column: replace(
            Ordinal.build("", levels),
            cuts=jnp.pad(free[np.flatnonzero(np.array(panel.cut_series) == column)], (1, 0)),  # type: ignore[arg-type]
        )
        for column, levels in layout.ordinal
    }


def _summed(outlook: Outlook, latent: Float[Array, "periods series *rest"]) -> Array:
    """What is recorded of an aggregated series. The first ``reach`` - 1 periods have no sum."""
    count, rest = len(latent) + 1 - len(outlook.weights), (1,) * (latent.ndim - 2)
    terms = (w.reshape(-1, *rest) * latent[k : k + count] for k, w in enumerate(outlook.weights))
    return jnp.asarray(sum(terms))


def _normal(
    sweep: Sweep,
    layout: Layout,
    panel: Panel,
    outlook: Outlook,
    state: State,
    mean: Float[Array, "periods series"],
    scales: Float[Array, "pairs horizon *series"],
    directions: Float[Array, "free free"] | None,
) -> _Normal:
    """``mean`` has the sample's last periods, and then the future's mean."""
    n, past, reach = panel.n_series, len(mean) - layout.horizon, len(outlook.weights) - 1
    rows = recursion.loadings(without_exogenous(state), list(range(n)), layout.horizon + 1)
    responses = _summed(outlook, jnp.pad(rows[:-1, :, :n], ((reach, 0), (0, 0), (0, 0))))
    root = jnp.linalg.cholesky(state.covariance)
    unforeseen = jax.vmap(recursion.variance_ahead, (None, None, 0))(
        responses, root, jnp.atleast_3d(scales)
    )
    unforeseen = jnp.pad(unforeseen, ((0, 0), (layout.past, 0), (0, 0)), constant_values=CERTAIN**2)
    centre, deviation = mean, jnp.sqrt(unforeseen)
    if panel.n_cells or directions is not None:
        # How each period's mean depends on each missing cell.
        period, series = outlook.free
        age = jnp.where(period < 0, -1, panel.real_periods - 1 - period)
        then = (age == jnp.arange(past)[::-1, None, None]) & (series == jnp.arange(n)[:, None])
        later = jnp.where((age >= 0) & (age < panel.lags), rows[1:, :, age * n + series], 0)
        slopes = jnp.concatenate([then.astype(later.dtype), later])
        shift, covariance = _missing_cells(sweep, panel, outlook, state, directions)
        centre, slopes = mean + slopes @ shift, _summed(outlook, slopes)
        # In three dimensions, XLA would take this product again for each pair of paths.
        flat = slopes.reshape(-1, len(shift))
        missed = (flat @ covariance * flat).sum(axis=-1).reshape(slopes.shape[:2])
        deviation = jnp.sqrt(unforeseen + missed)
    means = (_summed(outlook, each * outlook.scale + outlook.location) for each in (mean, centre))
    return _Normal(next(means), jnp.sqrt(unforeseen), next(means), deviation * outlook.scale)


def _probabilities(
    layout: Layout, panel: Panel, state: State, normal: _Normal
) -> tuple[Float[Array, "pairs horizons binary"], Float[Array, "horizons events"]]:
    """Those of ``Posterior.probability`` and ``Forecast.probability``, and a steadier estimate."""
    binary, past = np.array(layout.binary, int), layout.past
    centre, mean = (
        jnp.broadcast_to(x, normal.deviation.shape) for x in (normal.centre, normal.mean)
    )
    chance: Any = Binary("").probability
    events = [chance(centre[..., binary], normal.deviation[..., binary])]
    for column, link in _ordinal_links(layout, panel, state).items():
        events.append(link.probability(centre[..., column], normal.deviation[..., column]))
    ahead = chance(mean[:, past:, binary], normal.unforeseen[:, past:, binary])
    drawn = jnp.concatenate([events[0][:, :past], ahead], axis=1)
    return drawn, jnp.concatenate(events, axis=-1).mean(axis=0)


def _missing_cells(
    sweep: Sweep,
    panel: Panel,
    outlook: Outlook,
    state: State,
    directions: Float[Array, "free free"] | None,
) -> tuple[Float[Array, " free"], Float[Array, "free free"]]:
    """Given all else, their mean less their drawn values, and their covariance."""
    panel, (period, series) = panel.adjusted(state.pattern).shifted(state.offset), outlook.free
    real, count = period >= 0, len(period)
    initial = jnp.where(period < panel.lags, 1 / sweep.prior.initial_variance, 0)
    bands, places = weighted_bands(state, period, series, count).T, jnp.arange(count)
    precision = band_entries(bands, places[:, None], places[None, :]) + jnp.diag(initial)
    precision = jnp.where(real[:, None] & real, precision, jnp.eye(count))
    if directions is None:
        covariance = invert(precision)
    else:
        idle = jnp.diag(~directions.any(axis=0))
        covariance = (
            directions @ invert(directions.T @ precision @ directions + idle) @ directions.T
        )

    values = panel.complete(state.latent)
    errors = panel.residuals(values, state.coefficients)
    pulls = jnp.pad(error_gradient(state, errors).T, ((panel.lags, panel.lags), (0, 0)))
    loadings = lag_polynomial(state.coefficients, panel.lags).T[series]
    ahead = period[:, None] + jnp.arange(panel.lags + 1)
    gradient = (loadings * pulls[ahead]).sum(axis=(1, 2)) + initial * values[series, period]
    return -covariance @ jnp.where(real, gradient, 0), covariance
