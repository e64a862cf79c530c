"""One real fit of a quarterly, a binary and a censored series, through the whole product."""

import jax
import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.cli.running import run
from tests.mixed.smoother import GROWTH, mixed_table
from tests.support import flat

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")
TABLE, LATENT = mixed_table()
MODEL = pv.Model(2, ["REC"], {"RATE": (0.25, 2.5)}, aggregated={"GROWTH": "growth"})
SHORT = {"thin": 1, "chains": 1, "moves": False, "progress": False}


@pytest.fixture(scope="module")
def posterior():
    return pv.fit(MODEL, TABLE.iloc[:-1], draws=300, warmup=200, **SHORT)


def assert_conditions_hold(posterior):
    months, recorded = flat(posterior.latent("GROWTH")), posterior.data["GROWTH"]
    for row in np.flatnonzero(recorded.notna()):
        np.testing.assert_allclose(
            months[:, row - 4 : row + 1] @ GROWTH, recorded.iloc[row], atol=1e-11
        )
    assert months.std(axis=0).min() > 0.1


def test_the_months_meet_the_quarters_and_cover_the_truth(posterior):
    assert_conditions_hold(posterior)
    low, high = np.quantile(flat(posterior.latent("GROWTH")), [0.05, 0.95], axis=0)
    assert 0.8 < LATENT["GROWTH"].iloc[:-1].between(low, high).mean() < 0.99
    assert len(posterior.convergence.table.loc["latent GROWTH"]) == len(posterior.data)


def test_it_is_saved_extended_and_started_from(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    longer = pv.fit(MODEL, posterior.data, draws=310, warmup=200, **SHORT)
    extended = pv.extend(loaded, 10, progress=False)
    np.testing.assert_allclose(extended.latent("GROWTH"), longer.latent("GROWTH"), atol=1e-9)
    assert_conditions_hold(pv.fit(MODEL, TABLE, draws=30, warmup=5, start=loaded, **SHORT))


def test_the_commands(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    output = run("report", tmp_path / "fit.nc", "--out", tmp_path)
    assert output.startswith("GROWTH, in 2013Q1: ") or "\nGROWTH, in 2013Q1: " in output
    assert "quarterly growth" in (tmp_path / "report.html").read_text()

    TABLE.to_csv(tmp_path / "newer.csv")
    output = run("news", tmp_path / "fit.nc", tmp_path / "newer.csv", "--out", tmp_path)
    assert "GROWTH in 2013Q2" in output and "REC in 2013-04, probability" in output
    parts = pd.read_csv(tmp_path / "news.csv").groupby("target")
    moves = parts["after"].first() - parts["before"].first()
    np.testing.assert_allclose(parts["impact"].sum(), moves, atol=1e-8)
    assert (tmp_path / "news.png").stat().st_size > 5000


def test_a_backtest_scores_whole_quarters_and_sees_nothing_unpublished():
    def nowcasts(final):
        origins = TABLE.index[[148, 149, 150]]
        vintages = {date: TABLE.loc[:date] for date in origins}
        options = {"draws": 40, "warmup": 30, "moves": False, "progress": False}
        options |= {"calendar": pv.Calendar({"GROWTH": 2}), "device": jax.devices()[0]}
        return pv.backtest(MODEL, final, origins, 3, backcasts=2, vintages=vintages, **options)

    result = nowcasts(TABLE)
    scored = result.outcome("GROWTH").stack().dropna()
    assert [(str(date), h) for date, h in scored.index] == [
        ("2012-05", 1),
        ("2012-06", 0),
        ("2012-06", 3),
        ("2012-07", -1),
        ("2012-07", 2),
    ]
    mean = result.prediction("GROWTH").stack()[scored.index]
    assert abs((mean - scored).mean()) < 0.4 * TABLE["GROWTH"].mean()
    other = nowcasts(TABLE.assign(GROWTH=TABLE["GROWTH"] + 1))
    pd.testing.assert_frame_equal(other.prediction("GROWTH"), result.prediction("GROWTH"))
