"""One model with every kind of series, from a spec to a report, a longer fit and a backtest."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli.inputs import stated_future
from tests import every_kind
from tests.cli.running import run
from tests.every_kind import CUTS, EFFECT, LEVELS, simulated
from tests.support import flat

pytestmark = [
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning"),
]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "every_kind_v1.nc"
TABLE = simulated()[0]
MODEL = every_kind.model(
    "stochastic",
    prior=pv.Prior(shrinkage="minnesota", random_walk=["RATE"], covariance_scale="data"),
)
SPEC = """
data = { files = "panel.csv", all_series = true }
fit = { warmup = 150, draws = 100, thin = 1, chains = 1 }
forecast = { horizon = 3, future = { STRIKE = 0, OIL = [1, 2, 3], RATE.lower = 2.5 } }

[series]
STRIKE.kind = "exogenous"
OIL.kind = "exogenous"
REC.kind = "binary"
RATE.lower = { 2000-01 = 0.5, 2008-01 = 0 }
RATING.levels = ["low", "middle", "high", "top"]
FAILURES.kind = "count"

[model]
lags = 1
volatility = "stochastic"
prior = { shrinkage = "minnesota", random_walk = ["RATE"], covariance_scale = "data" }
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("panel.csv")
    Path("model.toml").write_text(SPEC)


def test_a_spec_is_fitted_saved_extended_and_reported(folder):
    run("fit", "model.toml", "--out", "fit")
    posterior = pv.load("fit/posterior.nc")
    assert posterior.model == MODEL
    assert posterior.counts[["latent_failed", "sweep_failed"]].to_dataarray().sum() == 0
    for draws, truth in (
        (flat(posterior.exogenous_coefficients), EFFECT),
        (flat(posterior.cut_points("RATING")), CUTS),
    ):
        assert (np.abs(draws.mean(axis=0) - truth) <= 4 * draws.std(axis=0)).all()
    np.testing.assert_allclose(posterior.volatility["log_volatility"].sum("time"), 0, atol=1e-9)
    rate = pd.read_csv("fit/forecast.csv").query("series == 'RATE' and quantity == 'observed'")
    assert rate["q05"].min() == 2.5
    assert {"cut_points", "volatility_persistence"} < set(
        pd.read_csv("fit/parameters.csv")["parameter"]
    )
    page = Path("fit/report.html").read_text(encoding="utf-8")
    assert "Likeliest level of RATING" in page
    assert "Minnesota prior of tightness" in page

    whole = pv.fit(MODEL, TABLE, warmup=150, draws=110, thin=1, chains=1, progress=False)
    longer = pv.extend(posterior, 10, progress=False)
    np.testing.assert_allclose(longer.cut_points("RATING"), whole.cut_points("RATING"), atol=1e-4)
    warm = pv.fit(MODEL, TABLE, warmup=0, draws=1, chains=1, start=posterior, progress=False)
    assert warm.counts["latent_failed"].sum() == 0


def test_options_state_the_kinds_and_a_missing_future_is_found_before_sampling(folder):
    options = ("panel.csv", "--count", "FAILURES", "--exogenous", "OIL,STRIKE", "--binary", "REC")
    options += ("--ordinal", f"RATING={','.join(LEVELS)}")
    assert "low < middle < high < top" in run("check", *options)
    assert "on the sqrt scale" in run("check", *options[:2], "FAILURES=sqrt", *options[3:])
    assert "sqrt" in run("check", *options[:2], "FAILURES=root", *options[3:], code=1)
    refusal = run("fit", *options, "--future", "OIL=1", "--out", "fit", code=1)
    assert "--future STRIKE=0" in refusal
    assert not Path("fit").exists()


def test_a_future_given_as_an_option_replaces_only_its_part_of_the_spec(folder):
    spec = pv.read_spec("model.toml")
    future = stated_future(["OIL=7", "RATE.upper=4"], spec.model, spec.future)
    assert future == {"exogenous": {"STRIKE": 0, "OIL": 7}, "bounds": {"RATE": (2.5, 4)}}


def test_irf_covers_every_kind_and_gives_each_warning_once(folder):
    posterior = pv.load(FIXTURE)
    posterior.coefficients.data[0, 0, 0] = 1.01 * np.eye(5)
    posterior.save("posterior.nc")
    options = "--order GROWTH,... --shock GROWTH --horizon 2 --history FAILURES --out irf"
    with warnings.catch_warnings(action="always", category=pv.NumericalWarning):
        assert run("irf", "posterior.nc", *options.split()).count("are explosive") == 1
    effects = pd.read_csv("irf/generalized.csv").query("series == 'FAILURES'")
    responses = pv.generalized_responses(posterior, pv.Recursive(["GROWTH", ...], "GROWTH"), 2)
    np.testing.assert_allclose(effects["mean"], flat(responses.average("FAILURES")).mean(axis=0))


def test_a_backtest_warns_of_a_foreseen_dummy_that_no_sample_has_seen():
    table = TABLE.assign(STRIKE=1.0 * (TABLE.index == "2008-02"))
    options = {"calendar": pv.Calendar({"REC": 0}, known_ahead="STRIKE"), "dry_run": True}
    with pytest.warns(pv.DataWarning, match="'STRIKE' is constant until 2008-02"):
        pv.backtest(MODEL, table, "2007-12", 2, **options)
    with warnings.catch_warnings(action="error", category=pv.DataWarning):
        pv.backtest(MODEL, table, "2007-11", 2, **options)
        pv.backtest(MODEL, table, "2008-02", 2, **options)


@pytest.mark.slow
def test_a_backtest_looks_no_further_than_what_is_known_ahead(tmp_path):
    model = dataclasses.replace(MODEL, censored={"RATE": {"2000-01": 0.5, "2008-01": 9}})

    def backtest(table, **options):
        calendar = pv.Calendar({"RATING": 2, "OIL": 1}, known_ahead="STRIKE")
        options |= {
            "calendar": calendar,
            "draws": 200,
            "warmup": 100,
            "window": 90,
            "progress": False,
        }
        result = pv.backtest(model, table, "2007-10:2007-12", 4, backcasts=2, **options)
        assert result.origins[["latent_failed", "sweep_failed"]].sum(axis=None) == 0
        parts = [result.prediction(name) for name in every_kind.SERIES]
        return result, pd.concat([*parts, result.probability("RATING", "top")], axis=1)

    result, predicted = backtest(TABLE, out=tmp_path)
    chances = sum(pv.load_backtest(tmp_path).probability("RATING", level) for level in LEVELS)
    np.testing.assert_allclose(chances, [[np.nan, 1, 1, 1, 1, 1, 1]] * 3)
    # No origin knows that the floor will jump.
    assert result.prediction("RATE", "q95").max(axis=None) < 9
    assert (result.outcome("RATE")[4] == 9).all()

    changed = TABLE.copy()
    changed.loc["2007-12":, "OIL"] += 50
    changed.loc["2007-11":, "RATING"] = "low"
    changed.loc["2008-01":, "FAILURES"] = 999
    pd.testing.assert_frame_equal(backtest(changed)[1], predicted)
    changed.loc["2008-01":, "STRIKE"] += 3
    assert (backtest(changed)[0].prediction("GROWTH") - result.prediction("GROWTH"))[4].min() > 1


def test_format_version_1_with_every_kind_opens_whole():
    posterior = pv.load(FIXTURE)
    assert posterior.model == MODEL
    assert posterior.cut_points("RATING").sel(level="top")[0, -1] == pytest.approx(1.4640292)
    assert posterior.volatility["log_volatility"].shape == (1, 4, 39)
    forecast = pv.forecast(posterior, 2, exogenous={"STRIKE": 0, "OIL": 1})
    np.testing.assert_allclose(forecast.probability("RATING").sum("level"), 1)
