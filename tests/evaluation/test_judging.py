"""Calibration, reliability, pools and published rivals, on predictions that are known in closed form."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import protovar_jax as pv
from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.origins import build_design
from protovar_jax.evaluation.predictions import KNOTS, QUANTILES
from protovar_jax.evaluation.stores import Store
from tests.support import TRUE_LAGS, flat, true_posterior

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning")
RNG = np.random.default_rng(0)
MONTHS = pd.period_range("1900-01", periods=1200, freq="M")
MEANS = pd.Series(RNG.normal(size=1200), MONTHS)
DATA = pd.DataFrame(
    {"Y": MEANS + RNG.normal(size=1200), "REC": 1.0 * (RNG.normal(size=1200) < MEANS)}
)
MODEL = pv.Model(1, ["REC"])
CALENDAR = pv.Calendar({"Y": 2})


def normal_backtest(shift=0.0, deviation=1.0, data=DATA, floor=-np.inf, origins=MONTHS[10:-3]):
    """Y is predicted as a normal around its true mean plus ``shift``, and recorded above ``floor``."""
    data = data.assign(Y=data["Y"].clip(lower=floor))
    design, store = build_design(MODEL, data, origins, 2, 0, CALENDAR, None, None, {}), Store()
    for row in design.rows:
        mean, (y, rec) = MEANS.to_numpy()[row : row + 3] + shift, design.targets(row).T
        law, chance = stats.norm(mean[:, None], deviation), stats.norm.cdf(mean)
        through, zero = law.cdf(y[:, None]), np.zeros((3, 2))
        own = [
            mean,
            law.ppf(list(QUANTILES.values())),
            scoringrules.crps_normal(y, mean, deviation),
            zero,
        ]
        own += [law.logpdf(y[:, None]), through * (y[:, None] > floor), through, law.ppf(KNOTS)]
        binary = np.tile(chance[:, None], len(predictions.NUMBERS))
        binary[:, 6], binary[0] = (chance - rec) ** 2, np.nan
        store.write(row, predictions.from_numbers(np.stack([np.c_[*own], binary], axis=1), {}))
    return pv.Backtest(design.describe(), design.outcomes, store)


@pytest.fixture(scope="module")
def right():
    return normal_backtest()


def test_calibration_is_level_if_the_model_is_right_even_with_a_mass_at_a_bound(right):
    for result in (right, normal_backtest(floor=0.3)):
        np.testing.assert_allclose(result.calibration("Y", 1), 0.1, atol=0.025)
    wide = normal_backtest(deviation=2, origins=MONTHS[10:400]).calibration("Y", 1, bins=5)
    assert wide.sum() == pytest.approx(1)
    assert wide.iloc[2] > 4 * wide.iloc[0]
    assert right.log_score("Y")[1] == pytest.approx(-stats.norm.entropy(), abs=0.05)
    with pytest.raises(ValueError, match="Use reliability"):
        right.calibration("REC", 1)
    with pytest.raises(ValueError, match="Point forecasts"):
        pv.rival(MODEL, DATA, MONTHS[20:30], 2).calibration("Y", 1)


def test_reliability_and_both_plots(right):
    table = right.reliability("REC", 2, bins=4)
    assert table["targets"].sum() == len(right.origins)
    np.testing.assert_allclose(table["observed"], table["predicted"], atol=0.06)
    drawn = pv.plots.reliability(right, "REC", 2, bins=4).collections[0].get_offsets()
    np.testing.assert_allclose(drawn, table[["predicted", "observed"]])
    bars = pv.plots.calibration(right, "Y", 1).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], right.calibration("Y", 1))


def test_a_pool_is_the_mixture(tmp_path):
    origins = MONTHS[10:60]
    members = {
        "low": normal_backtest(-1, 0.5, origins=origins),
        "high": normal_backtest(1, 2, origins=origins),
    }
    pooled, weights = pv.pool(members, {"low": 1, "high": 3}), np.array([0.25, 0.75])
    y, means = (
        DATA["Y"].shift(-1)[origins].to_numpy(),
        MEANS.shift(-1)[origins].to_numpy()[:, None] + [-1, 1],
    )
    deviations = np.tile([0.5, 2], (50, 1))
    crps = scoringrules.crps_mixnorm(y, means, deviations, np.tile(weights, (50, 1)))
    np.testing.assert_allclose(pooled.prediction("Y", "crps")[1], crps, atol=0.01)
    density = stats.norm.pdf(y[:, None], means, deviations) @ weights
    np.testing.assert_allclose(pooled.prediction("Y", "log_score")[1], np.log(density), atol=1e-5)
    for name, share in QUANTILES.items():
        below = stats.norm.cdf(pooled.prediction("Y", name)[[1]], means, deviations) @ weights
        np.testing.assert_allclose(below, share, atol=0.012)
    np.testing.assert_allclose(pooled.probability("REC")[1], stats.norm.cdf(means) @ weights)
    np.testing.assert_allclose(pooled.crps("REC"), pooled.brier("REC"))
    pooled.save(tmp_path / "pool")
    pd.testing.assert_frame_equal(pv.load_backtest(tmp_path / "pool").summary(), pooled.summary())


def test_past_weights_use_only_published_targets():
    def weights(data):
        members = {
            name: normal_backtest(shift, data=data, origins=MONTHS[10:80])
            for name, shift in (("right", 0), ("off", 3))
        }
        return pv.pool(members).weights("Y", 2)["right"], members

    ours, members = weights(DATA)
    # Origin 60 knows Y through row 58, which is the target of origin 56.
    losses = [each.prediction("Y", "crps")[2][: MONTHS[56]].sum() for each in members.values()]
    assert ours[MONTHS[60]] == pytest.approx(losses[1] / sum(losses))
    assert list(ours[:16] == 0.5) == [True] * 15 + [False]
    changed = weights(DATA.assign(Y=DATA["Y"].where(MONTHS[59] != MONTHS, 40)))[0]
    assert list(changed != ours) == list(ours.index > MONTHS[60])
    with pytest.raises(ValueError, match="against different outcomes"):
        pv.pool({"a": members["right"], "b": normal_backtest(floor=0, origins=MONTHS[10:20])})
    with pytest.raises(ValueError, match="none negative"):
        pv.pool(members, {"right": 1})


def test_forecasts_are_pooled_by_fixed_weights_or_by_their_backtests():
    posteriors = {
        "true": true_posterior(draws=500),
        "still": true_posterior(draws=300, lags=0 * TRUE_LAGS),
    }
    forecasts = {name: pv.forecast(each, 3) for name, each in posteriors.items()}
    pooled = pv.pool(forecasts, {"true": 1, "still": 3})
    chances = [flat(each.probability("REC")).mean(axis=0) for each in forecasts.values()]
    np.testing.assert_allclose(
        flat(pooled.probability("REC")).mean(0), [0.25, 0.75] @ np.array(chances)
    )
    assert set(pooled.summary()["series"]) == {"GROWTH", "REC", "RATE", "JOBS"}

    model, table = posteriors["true"].model, posteriors["true"].data
    records = {
        name: pv.rival(
            model,
            table,
            "2005:2011",
            2,
            vintages=lambda origin, x=x: table[:origin] + x * np.eye(4)[3],
        )
        for name, x in (("true", 0), ("still", 5))
    }
    weights = pv.pool(forecasts, records).weights("JOBS")
    scores = [each.crps("JOBS")[[1, 2, 2]].to_numpy() for each in records.values()]
    np.testing.assert_allclose(weights["true"], scores[1] / sum(scores))
    with pytest.raises(TypeError, match="two or more backtests, or forecasts"):
        pv.pool({"a": forecasts["true"], "b": records["true"]})


def published(table, name="REC"):
    return pv.rival(MODEL, DATA, MONTHS[10:60], 2, published={name: table})


def test_published_forecasts_in_any_layout_meet_the_same_targets(right):
    wide = right.probability("REC")[[1, 2]][5:70:3]
    long = wide.stack().rename("mean").reset_index()
    long["target"] = long["origin"] + long["horizon"].to_numpy()
    stamped = long.assign(target=long["target"].dt.end_time)
    for table in (wide, long, long.drop(columns="horizon"), stamped.drop(columns="origin")):
        theirs = published(table)
        comparison = right.compare(theirs, "REC", "brier").loc[[1, 2]]
        assert list(comparison["targets"]) == [15, 15]
        np.testing.assert_allclose(comparison["ratio"], 1)
        assert set(theirs.summary()["series"]) == {"REC"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({1: [30.0]}, MONTHS[20:21]), "in percent, divide by 100"),
        (pd.DataFrame({7: [0.3]}, MONTHS[20:21]), "has one of these origins and horizons"),
        (pd.DataFrame({"RECESS1": [0.3]}, MONTHS[20:21]), "a column for each horizon"),
        (pd.DataFrame({1: [0.3]}, ["1902Q1"]), "spans 3 rows"),
        (
            pd.DataFrame({"origin": "1902-01", "horizon": 1, "mean": [0.1, 0.2]}),
            "two forecasts from 1902-01",
        ),
        (pd.DataFrame({"origin": "1902-01", "horizon": 1, "mean": ["n/a"]}), "is 'n/a'"),
    ],
)
def test_bad_published_forecasts(table, message):
    with pytest.raises(ValueError, match=message):
        published(table)
