"""Draws from the joint distribution of parameters and data, in NumPy alone, and an invariance test.

If (θ, y) is such a draw and a kernel leaves p(θ | y) invariant, then (θ', y) after any number of
its steps has the same distribution. Replicates are independent, so each statistic gives an exact
paired z-test that needs no mixing (Geweke, 2004; Gandy and Scott, 2020).
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from protovar_jax.gibbs import Outliers, Panel, Prior, State, padding
from protovar_jax.runtime import compiler_options, random_key
from protovar_jax.truncated.transport import Sites

N, LAGS, PERIODS = 5, 2, 14
ROWS = PERIODS - LAGS
BINARY = (0, 2)
PRIOR = Prior(intercept_variance=0.3, initial_variance=0.7, global_scale=0.1)
VOLATILITY = Outliers(probability_prior=(2, 8))
SCALE = np.array([1, 0.5, 1, 1.6, 0.7])
EXOGENOUS = np.c_[np.arange(PERIODS) % 3 == 0, np.sin(np.arange(PERIODS))]
TIES = {3: np.zeros((PERIODS, 3)), 4: np.zeros((PERIODS, 3))}
TIES[3][[7, 8, 10]] = TIES[4][6] = 1, -2, 1
TIES[3][13] = TIES[4][[1, 2]] = 1, -1, 0
TIES[3][12] = 0, 1, 0


class Case(NamedTuple):
    binary: tuple = BINARY
    rich: bool = False
    """Series 0 and 2 are ordinal, series 4 is a count, and there are exogenous regressors."""
    padding: int = 0
    tied: bool = False
    """Only sums are known of the cells that ``TIES`` moves."""


PAPER = Case()


def simulate_volatility(rng, process, count):
    """The factors, the outlier probability and the further parameters."""
    shape, parameters = (count, ROWS), {}
    scale, probability = np.ones(shape), np.zeros(count)
    if outliers := process if process.kind == "outliers" else getattr(process, "outliers", None):
        probability = rng.beta(*outliers.probability_prior, count)
        scale = np.where(rng.random(shape) < probability[:, None], rng.integers(2, 11, shape), 1.0)
    if process.kind == "student-t":
        nu = parameters["degrees_of_freedom"] = 2 + rng.exponential(10, count)
        scale = nu[:, None] / rng.chisquare(nu[:, None], shape)
    if process.kind == "break":
        size = parameters["break_scale"] = 1 / rng.random((count, 3))
        decay = parameters["break_decay"] = rng.beta(3.04, 1.51, count)
        first = process.start - LAGS
        later = 1 + (size[:, 2:] - 1) * decay[:, None] ** np.arange(1, ROWS - first - 2)
        scale[:, first:] = np.c_[size, later] ** 2
    if process.kind == "stochastic":
        phi = parameters["volatility_persistence"] = rng.beta(*process.persistence_prior, count)
        sigma = np.abs(rng.normal(0, process.deviation_scale, count))
        correlation = phi[:, None, None] ** np.abs(np.subtract.outer(range(ROWS), range(ROWS)))
        free = (np.linalg.cholesky(correlation) @ rng.normal(size=(*shape, 1)))[..., 0]
        gain = correlation.sum(axis=2) / correlation.sum(axis=(1, 2))[:, None]
        path = (free - gain * free.sum(axis=1)[:, None]) * (sigma / np.sqrt(1 - phi**2))[:, None]
        parameters |= {"log_volatility": path, "volatility_deviation": sigma}
        scale = scale * np.exp(path)
    return scale, probability, parameters


def unshrunk(case):
    return np.c_[EXOGENOUS[:, : 2 * case.rich], np.ones(PERIODS)]


def prior_mean(prior, case):
    walks = np.isin(range(N), prior.random_walk)
    return np.eye(N, N * LAGS + unshrunk(case).shape[1]) * walks[:, None]


def simulate(count, case, prior, process):
    rng, terms = np.random.default_rng(0), unshrunk(case)
    wishart = np.diag(SCALE**2) if prior.covariance_scale == "data" else np.eye(N)
    expanded = stats.invwishart(N + 2, wishart).rvs(count, random_state=rng)
    unit = np.where(np.isin(range(N), case.binary), np.einsum("rii->ri", expanded) ** -0.5, 1)
    covariance = expanded * unit[:, :, None] * unit[:, None, :]
    tau = prior.global_scale * np.abs(rng.standard_cauchy(count))
    local = np.abs(rng.standard_cauchy((count, N, N * LAGS)))
    for i, lag, j in np.ndindex(N, LAGS, N) if prior.shrinkage == "minnesota" else ():
        ratio = 1 if i == j else prior.cross_variable * SCALE[i] / SCALE[j]
        local[:, i, lag * N + j] = ratio / (lag + 1) ** prior.lag_decay
    loose = prior.intercept_variance**0.5
    deviation = np.dstack([tau[:, None, None] * local, np.full((count, N, terms.shape[1]), loose)])
    coefficients = prior_mean(prior, case) + deviation * rng.normal(size=deviation.shape)
    scale, probability, parameters = simulate_volatility(rng, process, count)

    y = rng.normal(size=(count, PERIODS, N)) * prior.initial_variance**0.5
    root = np.linalg.cholesky(covariance)
    for t in range(LAGS, PERIODS):
        x = np.c_[y[:, t - LAGS : t][:, ::-1].reshape(count, -1), np.tile(terms[t], (count, 1))]
        error = np.einsum("rij,rj->ri", root, rng.normal(size=(count, N)))
        y[:, t] = np.einsum("rik,rk->ri", coefficients, x) + error * scale[:, t - LAGS, None] ** 0.5
    # Series 0 has three levels, and series 2 has four.
    gaps = np.abs(rng.normal(0, loose, (count, 3)))
    cuts = np.c_[gaps[:, 0], gaps[:, 1:].cumsum(axis=1)] if case.rich else None
    return State(
        y, coefficients, covariance, local, tau, scale, probability, None, cuts, parameters
    )


def record(y, cuts, case):
    """Which cells are latent must be the same in every replicate, so that all share one program."""
    lower, upper = y.copy(), y.copy()

    def half_line(where, bound):
        lower[where] = np.where(y[where] > bound, bound, -np.inf)
        upper[where] = np.where(y[where] > bound, np.inf, bound)

    for series in case.binary:
        half_line(np.s_[:, :, series], 0)
    half_line(np.s_[:, [1, 5, 6, 7, 8, 12], 1], 0.25)
    lower[:, 9, 4] = np.floor(y[:, 9, 4])
    upper[:, 9, 4] = lower[:, 9, 4] + 1
    if case.rich:
        for series, own in ((0, cuts[:, :1]), (2, cuts[:, 1:])):
            level = (y[..., series] > 0) + (y[..., series, None] > own[:, None]).sum(axis=-1)
            lower[..., series] = np.where(level > 0, level - 1, -np.inf)
            upper[..., series] = np.where(level <= own.shape[1], level, np.inf)
        with np.errstate(all="ignore"):
            count = np.floor(np.exp(2 * y[..., 4]))
            lower[..., 4], upper[..., 4] = np.log(count) / 2, np.log(count + 1) / 2
    for period, series in [(0, 3), (1, 3), (4, 3), (6, 2), (10, 1), (12, 0), (13, 0), (13, 4)]:
        lower[:, period, series], upper[:, period, series] = -np.inf, np.inf
    return lower, upper


@cache
def replicates(count, case, prior, process):
    """A panel, the arrays of it that differ between replicates, and the true states."""
    state = simulate(4 * count, case, prior, process)
    lower, upper = record(state.latent, state.cuts, case)
    # Selecting on the data alone leaves p(θ | y) as it is, and keeps out wildly explosive series.
    data = lower.copy()
    if case.tied:
        data[:, 6:, 3] = data[:, :8, 4] = 0
    tame = np.abs(np.where(lower == upper, data, 0)).max(axis=(1, 2)) < 30
    tame = np.flatnonzero(tame & (data[..., 4].max(axis=1) < (5 if case.rich else 30)))[:count]
    assert len(tame) == count
    state, lower, upper = jax.tree.map(lambda array: array[tame], (state, lower, upper))
    y, latent = state.latent, lower[0] < upper[0]
    arrays = (np.where(latent, 0, y).swapaxes(1, 2), lower[:, latent], upper[:, latent])

    options = {"levels": {0: 3, 2: 4}, "exogenous": EXOGENOUS} if case.rich else {}
    if case.tied:
        options["ties"] = TIES
        state = replace(state, offset=np.zeros((count, (PERIODS + case.padding) * len(TIES))))
    intervals = (lower[0], upper[0], LAGS, () if case.rich else case.binary)
    panel = Panel.from_intervals(*intervals, **options)
    if case.padding:
        (cells, band), more = panel.pair_index.shape, case.padding
        shape = padding.Shape(PERIODS + more, cells + 3 * more, band + 1, panel.latent_series)
        panel = jax.tree.map(jax.numpy.asarray, padding.padded_panel(*intervals, shape, **options))
    panel = replace(panel, innovation_scale=jax.numpy.asarray(SCALE), bounded=case.rich)
    return panel, arrays, replace(state, latent=y[:, latent])


def resized(state, cells, rows):
    """A state cut to these sizes, or padded to them."""

    def fitted(array, size, fill):
        extra = max(size - array.shape[-1], 0)
        return np.pad(array[:, :size], ((0, 0), (0, extra)), constant_values=fill)

    paths = {name: fitted(x, rows, 0) for name, x in state.volatility.items() if "log" in name}
    return replace(
        state,
        latent=fitted(state.latent, cells, 0.3),
        outlier_scale=fitted(state.outlier_scale, rows, np.inf),
        volatility=state.volatility | paths,
    )


def statistics(panel, observed, state, prior, case):
    """Bounded functions of the state and the data, by name, each (replicate, ...)."""
    y = observed.copy()
    cells = state.latent.shape[1]
    y[:, panel.cell_series[:cells], panel.cell_period[:cells]] = state.latent
    if case.tied:
        y[:, list(TIES)] += state.offset.reshape(len(y), -1, len(TIES))[:, :PERIODS].mT
    lagged = [y[:, :, LAGS - lag : PERIODS - lag] for lag in range(1, LAGS + 1)]
    terms = np.tile(unshrunk(case)[LAGS:].T, (len(y), 1, 1))
    errors = y[:, :, LAGS:] - state.coefficients @ np.hstack([*lagged, terms])
    white = np.linalg.solve(np.linalg.cholesky(state.covariance), errors)
    white /= state.outlier_scale[:, None, :] ** 0.5
    scale = state.global_scale[:, None, None] * state.local_scale
    log_local = np.tanh(np.log(state.local_scale) / 3)
    precision = np.linalg.inv(state.covariance)
    values = {
        "latent": state.latent / 2,
        "coefficient": 3 * state.coefficients,
        "covariance": state.covariance,
        "precision": precision / 5,
        "standardised coefficient": (state.coefficients - prior_mean(prior, case))[..., : N * LAGS]
        / scale,
        "innovation": white,
        "log factor": np.log(state.outlier_scale),
    }
    if case.tied:
        values["tied"] = y[:, list(TIES)] / 2
    if state.cuts is not None:
        values["cut"] = np.log(state.cuts)
        values["gap"] = np.log(np.diff(state.cuts[:, 1:]))
    for name, value in state.volatility.items():
        value = value.reshape(len(y), -1)
        values[name] = np.diff(value) if "log" in name else np.log(value) / 2
    if "log_volatility" in state.volatility:
        values["volatility shock"] = (
            values["log_volatility"] / state.volatility["volatility_deviation"][:, None]
        )
    result = {name: np.tanh(value) for name, value in values.items()}
    result |= {f"{name}, squared": np.tanh(value) ** 2 for name, value in values.items()}
    result |= {f"{name}, mean": value.mean(axis=-1) for name, value in result.items()}
    return result | {
        "local scale": log_local,
        "local scale by equation": log_local.mean(axis=2),
        "local scale by regressor": log_local.mean(axis=1),
        "local scale, spread": (log_local**2).mean(axis=(1, 2)),
        "prior deviation": np.tanh(scale).mean(axis=2),
        "global scale": np.tanh(np.log(state.global_scale / PRIOR.global_scale) / 2),
        "global scale, spread": np.tanh(np.abs(np.log(state.global_scale / PRIOR.global_scale))),
        "outlier scale": np.log(state.outlier_scale).mean(axis=1),
        "outlier probability": state.outlier_probability,
        "outliers and probability": (state.outlier_scale > 1).mean(axis=1)
        * state.outlier_probability,
    }


def borrowed_tuning(sweep, panel, states):
    """Tuning may not depend on the state that it moves, so all replicates borrow one set."""
    lender = jax.tree.map(lambda array: array[0], states)
    lender = replace(lender, global_scale=np.array(0.1), covariance=0.9 * np.eye(N) + 0.1)
    tuning = jax.jit(sweep.reset_tuning)(panel, lender).tuning
    if tuning.binary is None:
        return tuning
    # Arbitrary sites, since a fresh chain has none.
    guide = tuning.binary.guide
    sites = np.random.default_rng(0).random((2, *guide.sites.precision.shape))
    guide = guide._replace(sites=Sites(sites[0], sites[1] - 0.5))
    return replace(tuning, binary=tuning.binary._replace(guide=guide))


def learned_tuning(sweep, key, panel):
    """That of a short warm-up from a fresh start. It depends on the data alone."""

    def warm(number, state):
        return sweep.adapt(panel, *sweep.step(jax.random.fold_in(key, number), panel, state))

    return jax.lax.fori_loop(1, 26, warm, sweep.init(key, panel)).tuning


def largest_z(sweep, kernel, moved, count=4000, steps=8, case=PAPER, learned=False):
    """The largest |z| after ``steps`` of ``kernel(key, panel, state)``, and its statistic's name.

    ``moved`` names the fields that the kernel must change, lest standing still pass the test.
    """
    panel, arrays, before = replicates(count, case, sweep.prior, sweep.volatility)
    start = resized(before, panel.n_cells, ROWS + case.padding)
    tuning = borrowed_tuning(sweep, panel, start)

    def run(inputs):
        key, (observed, lower, upper), state = inputs
        own = replace(
            panel,
            observed=panel.observed.at[:, :PERIODS].set(observed),
            lower=panel.lower.at[: len(lower)].set(lower),
            upper=panel.upper.at[: len(upper)].set(upper),
        )
        own_tuning = (
            learned_tuning(sweep, jax.random.fold_in(key, steps), own) if learned else tuning
        )
        state = jax.lax.fori_loop(
            0,
            steps,
            lambda step, state: kernel(jax.random.fold_in(key, step), own, state),
            replace(state, tuning=own_tuning),
        )
        lower, upper = own.bounds(state.cuts)
        return replace(state, tuning=None), (
            (state.latent >= lower) & (state.latent <= upper)
        ).all()

    options = compiler_options() | {"xla_backend_optimization_level": 2}
    keys = jax.random.split(random_key(1), count)
    after, inside = jax.jit(lambda x: jax.lax.map(run, x), compiler_options=options)(
        (keys, arrays, start)
    )
    after = resized(jax.tree.map(np.asarray, after), before.latent.shape[1], ROWS)
    for field in moved:
        old, new = (jax.tree.leaves(getattr(state, field)) for state in (before, after))
        changed = [
            (a != b).reshape(count, -1).any(axis=1).mean() for a, b in zip(old, new, strict=True)
        ]
        assert min(changed) > 0.7, f"{field} barely moved"
    assert inside.all()
    np.testing.assert_allclose(after.covariance[:, case.binary, case.binary], 1, atol=1e-12)

    first, second = (
        statistics(panel, arrays[0], state, sweep.prior, case) for state in (before, after)
    )
    scores = {}
    for name in first:
        difference = second[name] - first[name]
        assert np.isfinite(difference).all(), name
        scores[name] = np.abs(difference.mean(0) / (difference.std(0) + 1e-7) * count**0.5).max()
    return max((float(score), name) for name, score in scores.items())
