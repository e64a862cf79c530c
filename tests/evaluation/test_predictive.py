"""What the device makes of a state and of its draws, against the host's forecasts and NumPy."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import protovar_jax as pv
from protovar_jax import runtime
from protovar_jax.evaluation import origin_inputs, outlooks, predictive, summaries, tallies
from protovar_jax.evaluation.origin_inputs import Job, Origin
from protovar_jax.evaluation.predictions import KNOTS
from protovar_jax.evaluation.scores import sorted_crps
from protovar_jax.fitting import states, variants
from protovar_jax.fitting.labelling import label_counts, label_draws
from protovar_jax.gibbs import State
from protovar_jax.model import links
from protovar_jax.model.table_checks import checked_table
from protovar_jax.running.stretches import Schedule
from tests import every_kind
from tests.mixed.smoother import WEIGHTS, Smoother, recorded
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    assert_same_means,
    flat,
    simulated_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning")
HORIZONS, DRAWS = range(-4, 4), 3000
FUTURE = np.array([[1, 0.5], [0, -1], [0, 2]])


def problem(volatility):
    model = every_kind.model(volatility, aggregated={"GROWTH": "growth"})
    table = every_kind.simulated(61)[0]
    table.loc[table.index.month % 3 > 0, "GROWTH"] = table.iloc[-1, -2] = np.nan
    return model, checked_table(model, table)


def leaves_for(model, table):
    """On the standardised scale, with latent cells just inside their bounds."""
    lower, upper = links.standardised_intervals(model, table, every_kind.CUTS[1:])
    margin = np.minimum(0.3, (upper - lower) / 2)
    return {
        "latent": np.clip(0.4, lower + margin, upper - margin)[lower < upper],
        "coefficients": np.c_[every_kind.LAG, every_kind.EFFECT, every_kind.INTERCEPT / 4],
        "covariance": every_kind.COVARIANCE,
        "global_scale": np.array(1.0),
        "outlier_scale": np.ones(len(table) - 1),
        "outlier_probability": np.array(0.2),
        "cuts": every_kind.CUTS[1:],
        "offset": np.zeros(states.real_sizes(model, table)["offset"]),
    }


def on_the_host(model, table, draws):
    arrays = leaves_for(model, table)
    arrays = {name: np.tile(x, (1, draws, *[1] * x.ndim)) for name, x in arrays.items() if x.size}
    counts = label_counts(np.zeros((1, 2, 4), int))
    return pv.Posterior(model, table, label_draws(model, table, arrays), counts, {})


def on_the_device(model, table, draws):
    layout = outlooks.layout_of(model, every_kind.SERIES, HORIZONS, DRAWS)
    sweep = variants.build_sweep(model, table, "harmonic", "conjugate", False)
    job = Job(model, sweep, Schedule(DRAWS, 0, 1, 1, 0), 0, (70,), HORIZONS, 1, layout)
    task = origin_inputs.tasks_for(job, [Origin(60, table, FUTURE, np.zeros((8, 5)), None)], False)[
        0
    ]
    leaves = leaves_for(model, table)
    sizes = {
        "latent": task.panel.n_cells,
        "outlier_scale": 69,
        "offset": 70 * bool(model.aggregated),
    }
    for name, size in sizes.items():
        fill = np.inf if name == "outlier_scale" else 0
        leaves[name] = np.pad(leaves[name], (0, size - len(leaves[name])), constant_values=fill)

    def predict(panel, outlook, state):
        return jax.lax.map(
            lambda key: predictive.predict(key, sweep, layout, panel, outlook, state),
            jax.random.split(jax.random.key(0), draws),
        )

    with runtime.double_precision():
        state = State(local_scale=np.ones((5, 5)), **{k: x for k, x in leaves.items() if x.size})
        return task, jax.device_get(jax.jit(predict)(task.panel, task.outlook, state))


predict = eqx.filter_jit(predictive.predict)
begin, add = jax.jit(tallies.empty), jax.jit(tallies.add)


def summarised(layout, scoring, predicted, at_once=48):
    """Through a tally, in stretches of which the last is partly filled with rubbish."""
    draws, tally = len(predicted.past), None
    with runtime.double_precision():
        for first in range(0, draws, at_once):
            numbers = first + np.arange(at_once)
            part = jax.tree.map(lambda x, at=numbers: x.take(at, 0, mode="clip"), predicted)
            part.future[numbers >= draws] += 5
            tally = tally or begin(layout, scoring, part, at_once)
            groups = np.where(numbers < draws, tallies.group_of(numbers, draws), -1)
            tally = add(layout, scoring, tally, part, groups)
    return summaries.summarise(layout, scoring, jax.device_get(tally), draws)


def test_every_kind_of_series_is_predicted_as_a_forecast_would():
    model, table = problem("outliers")
    posterior, (task, predicted) = (
        on_the_host(model, table, DRAWS),
        on_the_device(model, table, DRAWS),
    )
    forecast = pv.forecast(
        posterior, 3, exogenous=dict(zip(model.exogenous, FUTURE.T, strict=True))
    )
    future = np.clip(predicted.future, task.scoring.floor[5:], task.scoring.ceiling[5:])
    for column, name in enumerate(every_kind.SERIES):
        past, ahead = (
            flat((each.probability if name == "REC" else each.draws)(name))
            for each in (posterior, forecast)
        )
        wanted = task.scoring.wanted[:5, column]
        np.testing.assert_allclose(predicted.past[0, wanted, column], past[0, -5:][wanted])
        for path in (0, 1):
            ours, theirs = np.arcsinh(future[:, path, :, column]), np.arcsinh(ahead)
            assert_same_means(np.c_[ours, ours**2], np.c_[theirs, theirs**2])


def test_probabilities_are_the_closed_form_with_all_missing_cells_integrated_out():
    model = every_kind.model("constant")
    table = checked_table(model, every_kind.simulated(61)[0])
    _, predicted = on_the_device(model, table, 1)
    # The future as missing rows. They change the standardising, so the parameters are copied.
    ahead = pd.DataFrame(FUTURE, table.index[-3:] + 3, list(model.exogenous))
    posterior = on_the_host(model, table, 1)
    longer = on_the_host(model, pd.concat([table, ahead]), 1)
    for name in ("coefficients", "intercept", "exogenous_coefficients"):
        longer._draws[name].data = posterior._draws[name].data
    expected = np.c_[longer.probability("REC")[0, 0, -5:], longer.probability("RATING")[0, 0, -5:]]
    np.testing.assert_allclose(predicted.chances[0, -5:], expected)


@pytest.mark.parametrize("periods", [14, 59])
@pytest.mark.parametrize("how", ["growth", "mean"])
def test_nowcasts_of_a_quarterly_series_have_the_kalman_smoother_s_density(how, periods):
    """In the longer table, the months before the backcasts' stay as they are drawn."""
    latent, weights, horizons = simulated_table(59)[1][:periods], WEIGHTS[how, 3], range(-8, 3)
    table = latent.assign(GROWTH=recorded(latent["GROWTH"], weights, 3))
    table.iloc[-5:, 0] = table.iloc[-1, 3] = np.nan
    model = pv.Model(2, volatility="constant", aggregated={"GROWTH": how})
    layout = outlooks.layout_of(model, list(table), horizons, DRAWS)
    sweep = variants.build_sweep(model, table, "harmonic", "conjugate", False)
    job = Job(model, sweep, Schedule(DRAWS, 0, 1, 1, 0), 0, (70,), horizons, 1, layout)
    origin = Origin(periods - 1, table, np.empty((2, 0)), np.zeros((11, 4)), None)
    task = origin_inputs.tasks_for(job, [origin], False)[0]
    scales = np.where(np.arange(2, 70) < periods, 1, np.inf)
    fields = (np.c_[*TRUE_LAGS, TRUE_INTERCEPT], TRUE_COVARIANCE, np.ones((4, 8)), np.ones(()))
    state = State(np.ones(task.panel.n_cells), *fields, scales, np.zeros(()), offset=np.zeros(70))
    with runtime.double_precision():
        predicted = predict(jax.random.key(0), sweep, layout, task.panel, task.outlook, state)

    location, scale = links.standardisation(model, table)
    standard = (table - location * [weights.sum(), 1, 1, 1]) / scale
    start = (0, sweep.prior.initial_variance)
    smoother = Smoother(periods + 2, TRUE_LAGS, TRUE_INTERCEPT, TRUE_COVARIANCE, start=start)
    drawn = max(periods - layout.past - len(weights), 0)
    for row in range(drawn):
        smoother.observe(smoother.loading(row, 0), task.panel.observed[0, row])
    standard.iloc[:drawn, 0] = np.nan
    smoother.observe_table(standard.to_numpy(), {0: weights})
    for horizon in (-2, 0):
        mean, variance = smoother.moments(smoother.loading(periods - 1 + horizon, 0, weights))
        np.testing.assert_allclose(
            [predicted.centre[8 + horizon, 0], predicted.deviation[0, 8 + horizon, 0]],
            [location[0] * weights.sum() + scale[0] * mean, scale[0] * variance**0.5],
            atol=1e-9,
        )


def test_the_log_score_of_every_kind_is_that_of_its_draws():
    """A count, a level and a rate at its bound have probabilities, and a quarterly sum a density."""
    model, table = problem("outliers")
    # Nothing is missing at this end, so the scores integrate out no cell that the paths hold.
    table = table[:57]
    task, predicted = on_the_device(model, table, 4 * DRAWS)
    ahead = np.clip(predicted.future, task.scoring.floor[5:], task.scoring.ceiling[5:])
    targets = np.tile(
        [np.median(ahead[:, :, 2, 0]), 1, 0.5, 2, np.median(ahead[:, :, 2, 4]) // 1], (8, 1)
    )
    layout = outlooks.layout_of(model, every_kind.SERIES, HORIZONS, DRAWS)
    scoring = outlooks.scoring_of(model, table, HORIZONS, targets)
    summary = summarised(layout, scoring, predicted, at_once=1000)
    scores = summary.distribution[-1, :, 0]
    last = ahead[:, :, 2].reshape(-1, 5)
    expected, width = (last == targets[0]).mean(axis=0), 0.2 * last[:, 0].std()
    expected[:2] = (
        (np.abs(last[:, 0] - targets[0, 0]) < width).mean() / (2 * width),
        last[:, 1].mean(),
    )
    np.testing.assert_allclose(np.exp(scores[:5]), expected, rtol=0.04, atol=0.002)
    # Levels and counts are quantiles exactly, and not nearly.
    exact = np.quantile(last, [0.05, 0.16, 0.5, 0.84, 0.95], axis=0).T
    np.testing.assert_allclose(summary.statistics[-1, :5, 1:6], exact, atol=0.01)
    np.testing.assert_array_equal(summary.statistics[-1, 3:5, 1:6], exact[3:])


def test_the_summary_and_its_errors_against_many_independent_chains():
    """A continuous, a binary and a censored series, each a slow autoregression over the draws."""
    rng, chains, draws = np.random.default_rng(0), 150, 400
    slow = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(chains, draws + 50, 1, 2, 3)), axis=1)
    noise = rng.normal(size=(chains, draws, 1, 2, 3))
    values = np.concatenate([slow[:, 50:] + noise, slow[:, 50:] - noise], axis=2)
    values[..., 1] = chances = 1 / (1 + np.exp(-slow[:, 50:, ..., 1]))
    layout = outlooks.Layout(3, 1, 1, 1, (1,), (), (), (2,))
    floor, targets = np.tile([-np.inf, -np.inf, 0], (2, 1)), np.tile([2.0, 1, 0.5], (2, 1))
    scoring = outlooks.Scoring(
        *(floor, np.full((2, 3), np.inf), targets, np.stack([targets] * 2), targets > 0),
        *(np.arange(6), np.full(3, 0.02)),
    )
    predicted = predictive.Predicted(
        values[:, :, 0, :1],
        values[..., 1:, :],
        chances[:, :, 0, :, None],
        slow[:, 50:, 0, 0],
        slow[:, 50:, 0],
        np.ones_like(noise),
    )
    each = (jax.tree.map(lambda x, i=i: x[i], predicted) for i in range(chains))
    result = jax.tree.map(lambda *x: np.stack(x), *(summarised(layout, scoring, x) for x in each))
    statistics, errors = result.statistics, result.errors

    sample = values[0, :, :, 1].reshape(-1, 3)
    sample, outcome = np.c_[np.maximum(sample, floor[1]), sample[:, 2]], np.array([2, 1, 0.5, 0.5])
    crps = np.abs(sample - outcome).mean(0) - np.abs(sample - sample[:, None]).mean((0, 1)) / 2
    crps[1] = (sample[:, 1].mean() - 1) ** 2
    quantiles = np.quantile(sample, [0.05, 0.16, 0.5, 0.84, 0.95], axis=0)
    np.testing.assert_allclose(statistics[0, 1, :, 0], sample.mean(0), atol=1e-12)
    # The histogram is off by far less than the chains differ.
    spread = statistics[:, 1].std(axis=0)
    assert (np.abs(statistics[0, 1, :, 1:6] - quantiles.T) <= spread[:, 1:6] / 4).all()
    assert (np.abs(statistics[0, 1, :, 6] - crps) <= spread[:, 6] / 20).all()
    assert statistics[0, 1, 2, 1] == 0
    np.testing.assert_allclose(result.unit[0, 1, [0, 2, 3]], sample.std(0)[[0, 2, 3]])
    law = stats.norm(slow[0, 50:, 0, 1])
    densities = np.r_[law.pdf(targets[1]).mean(axis=0), law.pdf(0.5).mean(axis=0)[2]]
    densities[1] = sample[:, 1].mean()
    np.testing.assert_allclose(result.distribution[0, 1, :, 0], np.log(densities))
    np.testing.assert_allclose(result.distribution[0, 1, :, 1], (sample < outcome).mean(axis=0))
    stated = np.sqrt((errors**2).mean(axis=0))
    np.testing.assert_allclose(stated, statistics[..., [0, -1]].std(axis=0), rtol=0.2)
    # An autoregression of 0.8 has an effective draw in nine, and the worst of three has fewer.
    assert 25 < np.median(result.diagnostics[:, 1, 1]) < 45


@pytest.mark.parametrize(
    ("level", "deviation", "tails"), [(1e6, 1, 30), (0, 1e-2, 30), (-3, 300, 30), (0, 1, 1.5)]
)
def test_quantiles_hold_far_from_zero_on_any_scale_and_in_heavy_tails(level, deviation, tails):
    """The series usually changes by one. The first draws, which centre the histogram, lie aside."""
    noise = np.random.default_rng(0).standard_t(tails, size=(6000, 2, 1, 1))
    noise[:48] += 2
    values, ones = level + deviation * noise, np.ones((6000, 1, 2, 1))
    layout, targets = (
        outlooks.Layout(1, 1, 1, 1, (), (), (), ()),
        np.full((2, 1), level + deviation),
    )
    scoring = outlooks.Scoring(
        *(np.full((2, 1), -np.inf), np.full((2, 1), np.inf), targets, np.stack([targets] * 2)),
        *(np.isfinite(targets), np.arange(2), np.full(1, 0.02)),
    )
    predicted = predictive.Predicted(
        values[:, 0], values, np.empty((6000, 2, 0)), noise[:, 0, 0], ones[:, 0], ones
    )
    summary, ordered = summarised(layout, scoring, predicted), np.sort(values.ravel())
    shares = np.searchsorted(ordered, summary.distribution[1, 0, 3:]) / len(ordered)
    # The Monte Carlo error of the median of so many independent paths is 0.0046.
    np.testing.assert_allclose(shares, KNOTS, atol=0.003)
    crps = sorted_crps(ordered, targets[0])[0]
    assert summary.statistics[1, 0, -1] == pytest.approx(crps, rel=0.003)
