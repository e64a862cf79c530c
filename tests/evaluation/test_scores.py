import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scoringrules
from scipy import signal, stats
from sklearn import metrics

import protovar_jax as pv
from protovar_jax.evaluation import rivals, scores

DATA = pv.datasets.us_macro("core", end="2023-12")
MODEL = pv.Model(6, "NBERREC", {"FEDFUNDS": 0.25})
DESIGN = {"origins": DATA.index[251::6], "horizon": 12, "calendar": pv.datasets.us_calendar()}


@pytest.fixture(scope="module")
def simple():
    return pv.rival(MODEL, DATA, **DESIGN), pv.rival(MODEL, DATA, **DESIGN, spread="TS10G1")


def test_crps_matches_scoringrules():
    draws, outcome = np.random.default_rng(0).gamma(2, size=(200, 9)).round(1), np.arange(9.0)
    expected = scoringrules.crps_ensemble(outcome, draws.T, estimator="nrg", backend="numpy")
    np.testing.assert_allclose(scores.sample_crps(draws, outcome), expected)


def test_scores_line_up_with_their_targets_and_match_scikit_learn(simple):
    unchanged, probit = simple
    origins = DESIGN["origins"][(DESIGN["origins"] + 12).year.isin(range(2000, 2020))]
    outcome, span = DATA.loc[origins + 12, "NBERREC"], {"start": "2000", "end": "2019-12"}
    for result in simple:
        chance = result.probability("NBERREC").loc[origins, 12]
        assert result.auc("NBERREC", **span)[12] == pytest.approx(
            metrics.roc_auc_score(outcome, chance)
        )
        assert result.brier("NBERREC", **span)[12] == pytest.approx(
            metrics.brier_score_loss(outcome, chance)
        )
    rate = DATA["FEDFUNDS"].clip(lower=0.25)
    pair = rate[origins + 12], rate[origins]
    assert unchanged.crps("FEDFUNDS", **span)[12] == pytest.approx(
        metrics.mean_absolute_error(*pair)
    )
    assert unchanged.rmse("FEDFUNDS", **span)[12] == pytest.approx(
        metrics.root_mean_squared_error(*pair)
    )
    assert unchanged.coverage("FEDFUNDS", **span)[12] == np.equal(*map(np.asarray, pair)).mean()
    compared = probit.compare(unchanged, "NBERREC", "brier")
    np.testing.assert_allclose(
        compared["ratio"], probit.brier("NBERREC") / unchanged.brier("NBERREC")
    )
    assert compared.loc[12, "statistic"] < 0


def test_published_values_are_never_scored(simple):
    counts = simple[0].summary().set_index(["series", "horizon"])["targets"]
    assert (counts["FEDFUNDS"].index[0], counts["CMRMTSPLx"].index[0]) == (1, 0)
    assert counts["NBERREC", -10] < counts["NBERREC", 0] == len(DESIGN["origins"])
    chance = simple[0].probability("NBERREC").loc["1980-07"]
    assert list(chance.dropna().index) == list(range(-4, 13))


def test_different_outcomes_are_not_compared(simple):
    with pytest.raises(ValueError, match="outcome_bounds"):
        simple[0].compare(pv.rival(MODEL, DATA, **DESIGN, outcome_bounds={}), "FEDFUNDS")


def test_the_probit_is_the_posterior_mode():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    y = 1.0 * (0.5 - x > rng.normal(size=80))
    mode = scipy.optimize.minimize(
        lambda b: b @ b / 200 - stats.norm.logcdf((2 * y - 1) * (b[0] + b[1] * x))[5:].sum(), [0, 0]
    )
    y[:5] = np.nan
    np.testing.assert_allclose(rivals.fit_probit(x, y[None])[0], mode.x, atol=1e-4)


def test_diebold_mariano_keeps_its_size_under_overlap_and_has_power():
    noise = np.random.default_rng(0).normal(size=(600, 411))
    overlapping = signal.convolve(noise, np.ones((1, 12)), "valid")

    def rejections(differences, overlap):
        return (
            pd.Series([scores.diebold_mariano(each, overlap)[1] for each in differences])
            .lt(0.05)
            .mean()
        )

    assert rejections(overlapping, 11) < 0.12 < rejections(overlapping, 0)
    assert 0.03 < rejections(noise, 0) < 0.08
    assert rejections(noise + 0.2, 0) > 0.9
