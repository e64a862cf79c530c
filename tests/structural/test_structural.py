import numpy as np
import pandas as pd
import pytest
from scipy import stats

import protovar_jax as pv
from protovar_jax.structural import generalized
from tests.support import (
    TRUE_COVARIANCE,
    TRUE_INTERCEPT,
    TRUE_LAGS,
    assert_same_means,
    flat,
    latent_paths,
    made_posterior,
    true_posterior,
)

NAMES = ["GROWTH", "REC", "RATE", "JOBS"]
SHOCK = pv.Recursive(NAMES[::-1], "RATE")
COMPANION = np.block([[*TRUE_LAGS], [np.eye(4), np.zeros((4, 4))]])


@pytest.fixture(scope="module")
def varied():
    return true_posterior(0.1, 40, TRUE_LAGS * np.linspace(0.8, 1, 40)[:, None, None, None])


def test_recursive_order_goes_by_name_and_follows_the_companion():
    posterior = true_posterior(draws=3)
    responses = pv.impulse_responses(posterior, SHOCK, 24, size=-2)
    impact = np.linalg.cholesky(TRUE_COVARIANCE[::-1, ::-1])[::-1, 1]
    expected = [-2 * np.linalg.matrix_power(COMPANION, h)[:4, :4] @ impact for h in range(25)]
    np.testing.assert_allclose(latent_paths(responses)[0], expected, atol=1e-12)
    assert (responses.latent("JOBS").sel(horizon=0) == 0).all()
    assert (responses.latent("GROWTH").sel(horizon=0) != 0).all()

    short = pv.Recursive(["JOBS", "RATE", ...], "RATE")
    summed = pv.impulse_responses(posterior, short, 24, size=-2, cumulate="GROWTH")
    np.testing.assert_allclose(
        summed.latent("GROWTH"), responses.latent("GROWTH").cumsum("horizon")
    )
    np.testing.assert_allclose(summed.latent("REC"), responses.latent("REC"))


def test_sign_and_zero_restrictions_match_rejection_on_the_circle():
    shock = pv.SignRestrictions(["RATE"], {"GROWTH": range(3)}, zero={"JOBS": 0, "REC": [2]})
    responses = latent_paths(pv.impulse_responses(true_posterior(draws=2000), shock, 2))
    assert (responses[:, 0, 2] > 0).all()
    assert (responses[:, :, 0] < 0).all()
    np.testing.assert_allclose(responses[:, [0, 2], [3, 1]], 0, atol=1e-12)

    values, vectors = np.linalg.eigh(TRUE_COVARIANCE)
    psi = np.array([np.linalg.matrix_power(COMPANION, h)[:4, :4] for h in range(3)])
    psi = psi @ (vectors * values**0.5)
    plane = np.linalg.svd(psi[[0, 2], [3, 1]])[2][2:]
    angle = np.linspace(0, 2 * np.pi, 100_000)
    every = np.einsum("hij,kj,ka->ahi", psi, plane, [np.cos(angle), np.sin(angle)])
    assert_same_means(responses, every[(every[:, 0, 2] > 0) & (every[:, :, 0] < 0).all(axis=1)])


def test_draws_without_a_rotation_are_counted(varied):
    shock = pv.SignRestrictions(["RATE", "JOBS"], ["GROWTH"], tries=2)
    with pytest.warns(pv.DataWarning, match=r"For \d+ of 40 draws") as caught:
        responses = pv.impulse_responses(varied, shock, 2)
    failed = int(responses.latent("RATE").isel(horizon=0).isnull().sum())
    assert f"For {failed} of" in str(caught[0].message)
    assert responses.summary()["median"].notna().all()


def test_an_instrument_recovers_the_impact():
    rng = np.random.default_rng(0)
    mixing, shocks = np.array([[1, 0.5], [-0.8, 1]]), rng.normal(size=(4000, 2))
    table = pd.DataFrame(shocks @ mixing.T, columns=["A", "B"])
    parameters = (np.zeros((1, 2, 2)), np.zeros(2))
    posterior = made_posterior(pv.Model(1), table, parameters, mixing @ mixing.T, draws=200)
    proxy = pd.Series(3 - shocks[:, 0] + rng.normal(size=4000))[500:]
    impact = latent_paths(pv.impulse_responses(posterior, pv.Instrument(proxy, "A"), 0), "AB")[:, 0]
    assert (np.abs(impact.mean(axis=0) - mixing[:, 0]) < 3 * impact.std(axis=0)).all()
    assert impact.std(axis=0).max() < 0.05
    with pytest.warns(pv.DataWarning, match="weak"):
        pv.impulse_responses(posterior, pv.Instrument(pd.Series(rng.normal(size=4000)), "A"), 0)


def test_variance_shares(varied):
    shares = [pv.variance_decomposition(varied, pv.Recursive(NAMES, name), 12) for name in NAMES]
    np.testing.assert_allclose(sum(shares), 1)
    first_step = TRUE_COVARIANCE[0] ** 2 / TRUE_COVARIANCE[0, 0] / np.diag(TRUE_COVARIANCE)
    np.testing.assert_allclose(shares[0][0, 0, 0], first_step)
    scaled = pv.Impact(dict(zip(NAMES, 7 * TRUE_COVARIANCE[0], strict=True)))
    np.testing.assert_allclose(pv.variance_decomposition(varied, scaled, 12), shares[0])


def test_history_adds_up_draw_by_draw(varied):
    parts = pv.historical_decomposition(
        varied, [pv.Recursive(NAMES, name) for name in NAMES], "RATE"
    )
    np.testing.assert_allclose(parts.sum("component"), varied.latent("RATE"), atol=1e-10)
    np.testing.assert_allclose(parts.sel(component="other shocks"), 0, atol=1e-10)

    one = pv.historical_decomposition(varied, pv.Recursive(NAMES, "GROWTH"), "RATE")
    np.testing.assert_allclose(one.sum("component"), varied.latent("RATE"), atol=1e-10)
    y = latent_paths(varied)[-1]
    error = (y[2:] - TRUE_INTERCEPT - y[1:-1] @ TRUE_LAGS[0].T - y[:-2] @ TRUE_LAGS[1].T)[:, 0]
    response = flat(pv.impulse_responses(varied, pv.Recursive(NAMES, "GROWTH"), 157).latent("RATE"))
    expected = np.convolve(error / TRUE_COVARIANCE[0, 0] ** 0.5, response[-1])[:158]
    np.testing.assert_allclose(one.sel(component="GROWTH")[0, -1, 2:], expected, atol=1e-10)


@pytest.mark.parametrize("size", [1, -3])
def test_generalized_responses_match_brute_force_simulation(size):
    posterior, rng, count = true_posterior(0.2, draws=3000), np.random.default_rng(0), 200_000
    result = pv.generalized_responses(posterior, SHOCK, 6, size=size)
    impact = latent_paths(pv.impulse_responses(posterior, SHOCK, 0, size=size))[0, 0]
    y = latent_paths(posterior)[0]
    for row in (1, 77, 159):
        previous, current = np.tile(y[row - 1], (2, count, 1)), np.tile(y[row], (2, count, 1))
        current[1] += impact
        paths = [current]
        for _ in range(6):
            scale = np.where(rng.random(count) < 0.2, rng.integers(2, 11, count), 1)
            error = (
                rng.multivariate_normal(np.zeros(4), TRUE_COVARIANCE, count) * scale[:, None] ** 0.5
            )
            following = (
                TRUE_INTERCEPT + current @ TRUE_LAGS[0].T + previous @ TRUE_LAGS[1].T + error
            )
            previous, current = current, following
            paths.append(current)
        paths = np.stack(paths, axis=2)
        for name, observed in [
            ("REC", (paths[..., 1] > 0) * 1.0),
            ("RATE", paths[..., 2].clip(0.25, 2.5)),
        ]:
            closed = flat(result.at(name, posterior.data.index[row]))[:, 0]
            assert_same_means(closed.round(9), (observed[1] - observed[0]).round(9))


def test_summaries_agree_with_the_full_array_whatever_the_chunks(varied, monkeypatch):
    result = pv.generalized_responses(varied, SHOCK, 8)
    full = result.at("REC", result.time)
    monkeypatch.setattr(generalized, "_CHUNK_BYTES", 20_000)
    median = full.median(["chain", "draw"])
    np.testing.assert_allclose(result.median("REC"), median)
    peak = result.peak("REC")
    np.testing.assert_array_equal(peak["horizon"], abs(median).argmax("horizon"))
    np.testing.assert_allclose(peak, full.sel(horizon=peak["horizon"]))
    np.testing.assert_allclose(result.average("REC"), full.mean("time"), atol=1e-14)
    recessions = varied.data["REC"] == 1
    expected = full.isel(time=recessions.to_numpy()[1:]).mean("time")
    np.testing.assert_allclose(result.average("REC", recessions), expected, atol=1e-14)
    np.testing.assert_allclose(result.at_average("REC", "2005-03"), full.sel(time="2005-03"))
    linear = pv.impulse_responses(varied, SHOCK, 8).latent("JOBS")
    np.testing.assert_allclose(result.average("JOBS"), linear, atol=1e-12)


def test_effect_at_the_average_uses_the_mean_state():
    posterior = true_posterior(draws=2)
    y = latent_paths(posterior)[0]
    mean = (
        TRUE_INTERCEPT + TRUE_LAGS[0] @ y[1:].mean(axis=0) + TRUE_LAGS[1] @ y[:-1].mean(axis=0)
    )[1]
    effect = pv.generalized_responses(posterior, pv.Impact({"REC": 1}), 1).at_average("REC")
    assert effect[0, 0, 1] == pytest.approx(stats.norm.cdf(mean + 0.6) - stats.norm.cdf(mean))


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        (pv.Recursive(["RATE", "JOBS"], "RATE"), "leaves out GROWTH, REC"),
        (pv.Recursive(["RATE", "RATE", ...], "RATE"), "'RATE' twice"),
        (pv.Recursive(NAMES, "RATES"), "Did you mean 'RATE'"),
        (pv.Impact({"RATE": 0}), "not all zero"),
        (pv.SignRestrictions(["RATE"], ["RATE"]), "two restrictions at horizon 0"),
        (pv.SignRestrictions(zero=["RATE"]), "no sign"),
        (
            pv.SignRestrictions({"RATE": [0, 2]}, {"RATE": 1}, ["GROWTH", "REC", "JOBS"]),
            "For 40 of 40",
        ),
        (pv.Instrument(pd.Series([1.0, 2], ["1980-01", "2001-01"]), "RATE"), "has 1 values"),
        (pv.Instrument(pd.Series([1.0], ["2001Q1"]), "RATE"), "data's frequency"),
    ],
)
def test_bad_shocks(varied, shock, message):
    with pytest.raises(ValueError, match=message):
        pv.impulse_responses(varied, shock, 2)


def test_bad_dates_and_overlapping_shocks(varied):
    with pytest.raises(ValueError, match="no response at 2020-01"):
        pv.generalized_responses(varied, SHOCK, 2).at("REC", "2020-01")
    with pytest.raises(ValueError, match="correlated"):
        pv.historical_decomposition(varied, [SHOCK, pv.Recursive(NAMES, "GROWTH")], "REC")
