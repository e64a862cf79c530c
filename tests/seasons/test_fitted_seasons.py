"""Real chains: the pattern is found, stays in its own series, and survives every way of going on."""

import numpy as np
import pytest
import xarray as xr

import protovar_jax as pv
from tests.seasons.economy import KINDS, PATTERN, seasons_at, simulated, unadjusted

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
]
OPTIONS = {"volatility": "constant", "prior": pv.Prior(shrinkage="minnesota")}
PLAIN, MODEL = pv.Model(**KINDS, **OPTIONS), pv.Model(**KINDS, **OPTIONS, seasonal=["CPI"])
ADJUSTED = simulated(240)[0]
TABLE = unadjusted(ADJUSTED)
RUN = {"warmup": 500, "thin": 1, "chains": 1, "moves": False, "progress": False}
SAMPLE = ["chain", "draw"]


@pytest.fixture(scope="module")
def found():
    return pv.fit(MODEL, TABLE, draws=3000, **RUN)


def swing(draws):
    """The range of the means by calendar month."""
    means = draws.mean(SAMPLE).to_series()
    return np.ptp(means.groupby(means.index.month).mean())


def test_the_pattern_is_recovered(found):
    pattern = found.seasonal_pattern("CPI")
    np.testing.assert_allclose(pattern.sum("season"), 0, atol=1e-12)
    assert (pattern.std(SAMPLE) < 0.06).all()
    assert (abs(pattern.mean(SAMPLE) - PATTERN) < 3 * pattern.std(SAMPLE)).all()
    nowcasts = found.latent("CPI") - found.adjusted("CPI")
    np.testing.assert_allclose(nowcasts.mean(SAMPLE), seasons_at(TABLE.index), atol=0.15)


def test_other_series_are_as_in_a_fit_to_adjusted_data(found):
    ideal = pv.fit(PLAIN, ADJUSTED, draws=3000, **RUN)
    assert swing(found.latent("GDP") - ideal.latent("GDP")) < 0.05
    ours, theirs = (pv.forecast(each, 36) for each in (found, ideal))
    assert swing(ours.probability("REC") - theirs.probability("REC")) < 0.01
    assert swing(ours.adjusted("CPI") - theirs.draws("CPI")) < 0.05


def test_a_saved_fit_goes_on_as_an_unbroken_one(found, tmp_path):
    pv.fit(MODEL, TABLE, draws=40, checkpoint=tmp_path / "run", **RUN)
    resumed = pv.fit(MODEL, TABLE, draws=40, checkpoint=tmp_path / "run", **RUN)
    resumed.save(tmp_path / "fit.nc")
    longer = pv.extend(pv.load(tmp_path / "fit.nc"), 20, progress=False)
    for method in ("seasonal_pattern", "latent"):
        whole = getattr(found, method)("CPI").isel(draw=slice(60))
        xr.testing.assert_allclose(getattr(longer, method)("CPI"), whole)


def test_a_warm_start_needs_no_warm_up_for_its_pattern(found):
    warm = pv.fit(MODEL, TABLE.iloc[5:], draws=30, start=found, **RUN | {"warmup": 0})
    np.testing.assert_allclose(warm.seasonal_pattern("CPI").mean(SAMPLE), PATTERN, atol=0.15)


def test_a_rolling_backtest_keeps_the_seasons():
    """Its errors are those of a backtest on adjusted data, at every origin and horizon."""
    options = {"draws": 300, "warmup": 200, "rewarm": 20, "moves": False, "progress": False}
    options |= {"backcasts": 1, "window": 150, "calendar": pv.Calendar(lags={"CPI": 1, "REC": 2})}
    ours, theirs = (
        pv.backtest(model, table, "2017-01:2017-05", 6, **options)
        for model, table in ((MODEL, TABLE), (PLAIN, ADJUSTED))
    )
    errors = [each.prediction("CPI") - each.outcome("CPI") for each in (ours, theirs)]
    gaps = (errors[0] - errors[1]).abs().stack()
    assert gaps.count() == 5 * 7
    assert gaps.max() < 0.2
