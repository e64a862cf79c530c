"""The experiment of the paper's appendix A, repeated, and the reference figures on real data."""

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests import every_kind
from tests.support import flat

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
]
NAMES = ["B1", "B2", "C1", "C2", "U1", "U2"]


def appendix_var(rng):
    """A stationary VAR(5) of six series that grows sparser with the lag, and 350 periods of it."""
    radius = 1
    while radius > 0.95:
        lag = np.arange(1, 6)[:, None, None]
        lags = rng.normal(0, 0.25, (5, 6, 6)) * (rng.random((5, 6, 6)) < 0.4 / lag**2)
        lags[0] += 0.4 * np.eye(6)
        radius = np.abs(np.linalg.eigvals(np.vstack([np.hstack(lags), np.eye(24, 30)]))).max()
    covariance = np.corrcoef(rng.normal(size=(6, 15)))
    y = np.zeros((550, 6))
    for t in range(5, 550):
        y[t] = np.hstack(lags) @ y[t - 5 : t][::-1].ravel() + rng.multivariate_normal(
            np.zeros(6), covariance
        )
    return lags, covariance, pd.DataFrame(y[200:], columns=NAMES)


def test_appendix_a_coverage():
    model = pv.Model(5, NAMES[:2], dict.fromkeys(NAMES[2:4], 0), "constant")
    covered = {"nonzero coefficients": [], "zero coefficients": [], "covariance": [], "latent": []}

    def cover(group, draws, truth, where):
        quantiles = np.quantile(flat(draws), [0.16, 0.84, 0.05, 0.95], axis=0)
        inside = (quantiles[::2] < truth) & (truth < quantiles[1::2])
        covered[group].append(inside[:, where])

    for seed in range(5):
        lags, covariance, latent = appendix_var(np.random.default_rng(seed))
        table = latent.assign(
            **{name: (latent[name] > 0) * 1.0 for name in model.binary},
            **{name: latent[name].clip(lower=0) for name in model.censored},
        )
        posterior = pv.fit(model, table, draws=1000, warmup=500, thin=1, progress=False)
        cover("nonzero coefficients", posterior.coefficients, lags, lags != 0)
        cover("zero coefficients", posterior.coefficients, lags, lags == 0)
        cover(
            "covariance",
            posterior.covariance,
            covariance,
            np.triu(np.ones((6, 6), bool)) & ~np.diag(np.arange(6) < 2),
        )
        for name in NAMES[:4]:
            cover(
                "latent",
                posterior.latent(name),
                latent[name].to_numpy(),
                (table[name] != latent[name]).to_numpy(),
            )

    rates = {group: np.hstack(inside).mean(axis=1) for group, inside in covered.items()}
    print("Coverage of the 68% and 90% bands:", rates)
    np.testing.assert_allclose(rates["latent"], [0.68, 0.9], atol=0.03)
    np.testing.assert_allclose(rates["covariance"], [0.68, 0.9], atol=0.13)
    # The horseshoe pulls small true coefficients towards zero, and covers true zeros all the more.
    assert rates["nonzero coefficients"][1] > 0.7
    assert rates["zero coefficients"][1] > 0.9


def test_large_set_agrees_with_an_independent_sampler(publishers):
    model = pv.Model(6, ["NBERREC"], dict.fromkeys(["FEDFUNDS", "TB3MS", "TB6MS", "GS1"], 0.25))
    with pytest.warns(pv.DataWarning, match="GS1, GS10, TS10G1"):
        posterior = pv.fit(
            model,
            pv.datasets.paper("large", publishers),
            draws=1000,
            warmup=500,
            thin=2,
            progress=False,
        )
    shadow, recession = (
        posterior.latent(name).median(["chain", "draw"]).to_series()
        for name in ("FEDFUNDS", "NBERREC")
    )
    assert shadow["2013-01":"2014-12"].min() == pytest.approx(-2.3, abs=0.3)
    assert shadow["2020-01":"2020-12"].min() == pytest.approx(-2.0, abs=0.3)
    assert recession["2008-12"] == pytest.approx(10, abs=1.2)
    assert recession["2020-07"] == pytest.approx(-12, abs=1.5)
    assert posterior.outlier_probability.median() == pytest.approx(0.085, abs=0.005)


def test_cut_points_counts_and_the_volatility_path_are_recovered():
    rng, path = np.random.default_rng(1), np.zeros(600)
    for t in range(1, 600):
        path[t] = 0.95 * path[t - 1] + 0.25 * rng.normal()
    path -= path[1:].mean()
    model, rates, errors = every_kind.model("stochastic"), [], []
    # All cells of one table share the error of its cut points, so coverage needs several tables.
    for seed in range(5):
        table, latent = every_kind.simulated(600, np.exp(path), seed)
        posterior = pv.fit(model, table, draws=700, warmup=200, thin=1, chains=1, progress=False)
        pairs = [(posterior.latent(name), latent[name]) for name in ("RATING", "FAILURES")]
        pairs.append((posterior.volatility["log_volatility"], path[1:]))
        bands = ((np.quantile(flat(draws), [0.05, 0.95], axis=0), truth) for draws, truth in pairs)
        rates.append([((low <= truth) & (truth <= high)).mean() for (low, high), truth in bands])
        cuts = flat(posterior.cut_points("RATING"))[:, 1:]
        errors.append((cuts.mean(axis=0) - every_kind.CUTS[1:]) / cuts.std(axis=0))
        assert posterior.convergence.table["ess"]["cut points"].min() > 70
    print("Coverage of the 90% bands:", np.mean(rates, axis=0))
    np.testing.assert_allclose(np.mean(rates, axis=0), 0.9, atol=0.05)
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / 5**0.5
