"""Panels that begin in different months: warm starts, and a backtest's predictions."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax.evaluation import origin_inputs, outlooks, predictive
from protovar_jax.evaluation.origin_inputs import Job, Origin
from protovar_jax.fitting import states, variants
from protovar_jax.gibbs import State
from protovar_jax.model import links
from protovar_jax.running.stretches import Schedule
from tests.seasons.economy import COVARIANCE, KINDS, LAGS, SERIES, seasons_at, simulated, unadjusted

ADJUSTED = simulated(62)[0]
PLAIN, MODEL = pv.Model(**KINDS), pv.Model(**KINDS, seasonal=["CPI"])


def test_a_warm_start_keeps_each_effect_in_its_month():
    old, new = unadjusted(ADJUSTED)[:-6], unadjusted(ADJUSTED)[5:]
    leaves = {
        "latent": np.zeros(states.real_sizes(MODEL, old)["latent"]),
        "pattern": seasons_at(old.index[:12])[None],
        "outlier_probability": 0.1,
    }
    both = replace(MODEL, seasonal=["JOBS", "CPI"])
    carried = states.carried(leaves, MODEL, old, both, new)["pattern"]
    np.testing.assert_array_equal(carried[0], seasons_at(new.index[:12]))
    np.testing.assert_array_equal(carried[1], links.rough_patterns(both, new)[3])
    assert "pattern" not in states.carried(leaves, MODEL, old, PLAIN, new)


@pytest.mark.usefixtures("x64")
def test_an_origin_predicts_the_adjusted_series_and_adds_the_pattern():
    horizons, table = range(-2, 4), unadjusted(ADJUSTED)
    layout = outlooks.layout_of(MODEL, SERIES, horizons, 1000)
    sweep = variants.build_sweep(MODEL, table, "harmonic", "conjugate", False)
    job = Job(MODEL, sweep, Schedule(1000, 0, 1, 1, 0), 0, (70,), horizons, 1, layout)
    origin = Origin(61, table, np.zeros((3, 0)), np.zeros((6, 4)), None)
    [task] = origin_inputs.tasks_for(job, [origin], False)
    state = State(
        latent=np.full(task.panel.n_cells, -0.1),
        coefficients=np.c_[*LAGS, np.ones(4)],
        covariance=COVARIANCE,
        local_scale=np.ones((4, 8)),
        global_scale=1.0,
        outlier_scale=np.r_[np.ones(60), [np.inf] * 8],
        outlier_probability=0.1,
        offset=np.zeros(70),
        pattern=seasons_at(table.index[:12])[None] / task.outlook.scale[2],
    )

    @jax.jit
    def predicted(panel, state):
        return predictive.predict(jax.random.key(0), sweep, layout, panel, outlook, state)

    outlook = jax.tree.map(jax.numpy.asarray, task.outlook)
    observed = np.array(task.panel.observed)
    observed[2, :62] -= np.resize(state.pattern, 62) * table["CPI"].notna()
    with jax.numpy_rank_promotion("allow"):
        ours = predicted(task.panel, state)
        theirs = predicted(
            replace(task.panel, observed=observed), replace(state, pattern=0 * state.pattern)
        )
    added = np.outer(seasons_at(table.index.shift(3)[-6:]), np.eye(4)[2])
    np.testing.assert_allclose(ours.centre - added, theirs.centre, atol=1e-10)
    np.testing.assert_allclose(ours.past - added[:3], theirs.past, atol=1e-10)
    np.testing.assert_allclose(ours.future[0] - added[3:], theirs.future[0], atol=1e-10)
    np.testing.assert_allclose(ours.chances, theirs.chances, atol=1e-10)
