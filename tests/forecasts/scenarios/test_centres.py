"""Judgement on a mean, against the regressions of a dense normal distribution."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import protovar_jax as pv
from tests.measured import MONTHS, NOT_LINEAR, by_date, every_transform, independent_posterior
from tests.mixed.smoother import GROWTH, SERIES, exact_posterior, gaussian_case, true_smoother
from tests.support import (
    TRUE_COVARIANCE,
    companion_moments,
    flat,
    latent_paths,
    simulated_table,
    true_posterior,
)
from tests.test_volatility_by_series import by_series

FIT, HORIZON = true_posterior(draws=100), 6
COVARIANCE = companion_moments(np.zeros((2, 4)), HORIZON)[1]
CENTRED = pv.Scenario().centre("JOBS", {"2013-08": 6.5})


def cell(month, name):
    """The sample ends in April."""
    return 4 * (month - 5) + SERIES.index(name)


def moves(scenario, without=None, fit=FIT, **options):
    """The two forecasts, and how far each cell of each path has moved."""
    before = pv.forecast(fit, HORIZON, scenario=without, **options if without else {})
    after = pv.forecast(fit, HORIZON, scenario=scenario, **options)
    return before, after, (latent_paths(after) - latent_paths(before)).reshape(-1, 4 * HORIZON)


def regression(covariance, cells, gaps):
    return covariance[:, cells] @ np.linalg.solve(covariance[np.ix_(cells, cells)], gaps)


def test_every_path_moves_by_the_regression_on_the_centred_cells():
    before, after, moved = moves(CENTRED.centre("GROWTH", {"2013-06:2013-07": 0.5}))
    cells = [cell(8, "JOBS"), cell(6, "GROWTH"), cell(7, "GROWTH")]
    free = latent_paths(before).reshape(100, -1)[:, cells]
    gaps = [6.5, 0.5, 0.5] - free.mean(axis=0)
    assert moved == pytest.approx(np.tile(regression(COVARIANCE, cells, gaps), (100, 1)), abs=1e-8)

    distance = np.sqrt(gaps @ np.linalg.solve(np.cov(free.T, ddof=0), gaps))
    assert after.distance.mahalanobis == pytest.approx(distance)
    assert list(after.distance.table["deviations"]) == pytest.approx(gaps / free.std(axis=0))
    assert after.distance.table.loc["the centre of JOBS at 2013-08", "stated_lower"] == 6.5
    assert "the centre of JOBS at 2013-08: 6.5" in repr(CENTRED)

    probits = ndtri(flat(after.probability("REC"))) - ndtri(flat(before.probability("REC")))
    assert probits == pytest.approx(moved[:, 1::4] / np.sqrt(np.diag(COVARIANCE))[1::4], abs=1e-6)


def test_the_other_conditions_hold_and_the_rest_follows_given_them():
    others = pv.Scenario().fix("GROWTH", {"2013-07": 1.0}).between("JOBS", {"2013-06": (5, 5.4)})
    before, _, moved = moves(others.centre("JOBS", {"2013-08": 6.5}), others)
    cells = [cell(7, "GROWTH"), cell(6, "JOBS"), cell(8, "JOBS")]
    gaps = [0, 0, 6.5 - float(before.draws("JOBS")[..., 3].mean())]
    assert moved == pytest.approx(np.tile(regression(COVARIANCE, cells, gaps), (100, 1)), abs=1e-8)

    with pytest.raises(ValueError, match="centre of JOBS at 2013-06 cannot move"):
        pv.forecast(FIT, HORIZON, scenario=others.centre("JOBS", {"2013-06": 5.2}))


def test_chosen_shocks_alone_move_the_mean():
    shock = pv.Recursive(SERIES, "RATE")
    with pytest.warns(pv.DataWarning, match="has seen no such shocks"):
        before, after, moved = moves(CENTRED, driven_by=shock)
    # With one Cholesky factor for all periods, each column is one shock in one period.
    responses = np.linalg.cholesky(COVARIANCE)[:, 2::4]
    own = responses[cell(8, "JOBS")]
    least = own * (6.5 - float(before.draws("JOBS")[..., 3].mean())) / (own @ own)
    assert moved == pytest.approx(np.tile(responses @ least, (100, 1)), abs=1e-7)
    assert flat(after.plausibility.intervention)[7, :, 0] == pytest.approx(least[:4], abs=1e-7)
    usual = flat(after.plausibility.shocks - after.plausibility.intervention)
    assert (usual.mean(), usual.std()) == pytest.approx((0, 1), abs=0.15)

    with pytest.raises(ValueError, match=r"RATE shocks cannot meet .* GROWTH at 2013-05"):
        moves(pv.Scenario().centre("GROWTH", {"2013-05": 1}), driven_by=shock)


def test_each_draw_moves_under_its_own_volatility_by_series():
    fit = by_series(10, np.zeros((158, 4)), 0.5, 0.8)
    before, _, moved = moves(CENTRED, fit=fit)
    gap = 6.5 - float(before.draws("JOBS")[..., 3].mean())
    root = np.kron(np.eye(HORIZON), np.linalg.cholesky(TRUE_COVARIANCE))
    on_errors = np.linalg.cholesky(COVARIANCE) @ np.linalg.inv(root)
    for path, scales in zip(moved, flat(before.outlier_scale), strict=True):
        loading = on_errors * np.sqrt(scales.ravel()) @ root
        assert path == pytest.approx(regression(loading @ loading.T, [cell(8, "JOBS")], [gap]))


def test_a_quarter_that_has_ended_moves_the_nowcasts_as_the_smoother_does():
    model, table = gaussian_case()
    fit = exact_posterior(dataclasses.replace(model, measured={}), table, draws=40)
    before = pv.forecast(fit, 3)
    after = pv.forecast(fit, 3, scenario=pv.Scenario().centre("GROWTH", {"2004Q3": 9.0}))
    smoother = true_smoother(table.reindex(simulated_table(62)[0].index), 62)
    loading = smoother.loading(56, 0, GROWTH)
    gap = 9 - float(fit.draws("GROWTH")[..., 56].mean())
    wanted = (smoother.covariance @ loading * gap / smoother.moments(loading)[1]).reshape(62, 4)
    for column, name in enumerate(SERIES):
        paths = [
            np.c_[flat(x.posterior.latent(name)), flat(x.latent(name))] for x in (after, before)
        ]
        assert (paths[0] - paths[1])[3] == pytest.approx(wanted[:, column], abs=2e-3)
    assert after.posterior.draws("GROWTH")[..., 56].mean() == pytest.approx(9)
    assert flat(after.posterior.draws("GROWTH"))[:, 53] == pytest.approx(table["GROWTH"].iloc[53])


@pytest.mark.filterwarnings("ignore:The conditions on .* are not linear")
def test_every_transform_comes_back_at_its_mean_with_its_spread():
    fit, scenario = every_transform(), pv.Scenario()
    stated = [("2025-03", "level", None, 127.0), ("2025", "year_on_year", "Y", 3.0)]
    for name in fit.series:
        for date, form, _, value in stated:
            scenario = scenario.centre(name, {date: value}, form=form)
    before, after = pv.forecast(fit, 13), pv.forecast(fit, 13, scenario=scenario)
    for name in fit.series:
        for date, form, per, value in stated:
            old, new = (by_date(x.express(name, form, per=per)).loc[date] for x in (before, after))
            assert new.mean() == pytest.approx(value, abs=1e-7), name
            assert new.std() == pytest.approx(
                old.std(), rel=0.15 if name in NOT_LINEAR else 0.05
            ), name


def test_a_curved_condition_still_holds_in_every_path():
    wild = pd.DataFrame({"P": np.random.default_rng(0).normal(0, 8, len(MONTHS))}, MONTHS)
    fit = independent_posterior(wild, {"P": "growth"})
    scenario = pv.Scenario().year_on_year("P", {"2025": 10}).centre("P", {"2025Q4": 20}, "change")
    result = pv.forecast(fit, 13, scenario=scenario)
    assert flat(result.express("P", "year_on_year", per="Y"))[:, -1] == pytest.approx(10, abs=1e-6)
    assert result.express("P", "change", per="Q")[..., -1].mean() == pytest.approx(20, abs=1e-6)


def test_the_mean_is_that_of_what_would_be_recorded():
    scenario = pv.Scenario().centre("RATE", {"2013-07": 0.4}).centre("REC", {"2013-09": 0.8})
    before, after, _ = moves(scenario)
    assert after.draws("RATE")[..., 2].mean() == pytest.approx(0.4)
    assert (after.latent("RATE")[..., 2] < 0.25).mean() > 0.3
    assert after.latent("RATE")[..., 2].std() == pytest.approx(before.latent("RATE")[..., 2].std())
    assert after.draws("REC")[..., 4].mean() == pytest.approx(0.8, abs=0.0101)


def test_files_dates_and_the_horizon(tmp_path):
    (tmp_path / "a.toml").write_text(
        'centre.JOBS = [{ 2013-08 = 6.5 }, { 2016Q1 = 4.0, form = "data" }]'
    )
    (tmp_path / "a.csv").write_text("date,JOBS.centre,JOBS.centre.data\n2013-08,6.5,\n2016Q1,,4\n")
    for name in ("a.toml", "a.csv"):
        means = (
            pv.forecast(FIT, scenario=pv.Scenario.read(tmp_path / name))
            .draws("JOBS")[0]
            .mean("draw")
        )
        assert (len(means), means[3], means[-3:].mean()) == pytest.approx((35, 6.5, 4))
        assert means[-3:].std() > 0.01

    begun = CENTRED.centre("JOBS", {"2013-04": 4})
    skipped, shifted = (moves(begun.with_past(x))[1].draws("JOBS")[0] for x in ("skip", "shift"))
    assert skipped.mean("draw")[3] == pytest.approx(6.5)
    assert shifted.mean("draw")[[0, 4]].data == pytest.approx([4, 6.5])


@pytest.mark.parametrize(
    ("name", "means", "message"),
    [
        ("JOBS", {"2013-08": (1, 2)}, "JOBS at 2013-08 is given as .* use between"),
        ("JOBS", {"2013-11": 5}, "a horizon of at least 7"),
        ("JOBS", {"2013-04": 5}, "JOBS at 2013-04 is within the sample"),
        ("JOBS", {"2013-08": 5, "2013-08:2013-09": 6}, "2013-08"),
        ("RATE", {"2013-08": 0.25}, "strictly between 0.25 and 2.5"),
        ("JOB", {"2013-08": 5}, "Did you mean 'JOBS'"),
    ],
)
def test_bad_centres(name, means, message):
    with pytest.raises(ValueError, match=message):
        pv.forecast(FIT, HORIZON, scenario=pv.Scenario().centre(name, means))
