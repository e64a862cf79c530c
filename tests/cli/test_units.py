import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from tests.cli.running import run
from tests.measured import independent_posterior, true_levels


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(pv, "write_report", lambda *_, **__: None)


def test_check_warns_of_the_prior_until_it_is_the_preset(tmp_path):
    true_levels()[["level"]].to_csv(tmp_path / "a.csv")
    (tmp_path / "a.toml").write_text('data.files = "a.csv"\nmodel.prior.shrinkage = "minnesota"')
    for source in (tmp_path / "a.csv", tmp_path / "a.toml"):
        assert "outweighs the data for the variance of level" in run("check", source)
        assert "Warning" not in run("check", source, "--prior", "levels")
    assert "Did you mean 'levels'" in run("check", source, "--prior", "level", code=1)
    assert "Did you mean 'level'" in run("check", source, "--measured", "levl=log", code=1)


def test_a_stress_table_that_has_begun_on_a_fit_saved_without_measures(tmp_path):
    table = (100 * np.log(true_levels()[["growth"]])).diff().dropna().set_axis(["CPI"], axis=1)
    independent_posterior(table, None).save(tmp_path / "posterior.nc")
    (tmp_path / "s.csv").write_text("Date,CPI inflation rate\n2024 Q3,2.0\n2024 Q4,3.5\n")
    command = ["forecast", tmp_path, "--scenario", tmp_path / "s.csv", "--horizon", 7]
    command += ["--stress-column", "CPI inflation rate=CPI", "--out", tmp_path, "--overwrite"]
    assert "--past shift" in run(*command, code=1)
    assert "takes CPI as 100 × its log difference" in run(*command, "--past", "skip")
    before = pd.read_csv(tmp_path / "forecast.csv")

    assert "Warning" not in run(*command, "--past", "skip", "--measured", "CPI=growth")
    after = pd.read_csv(tmp_path / "forecast.csv")
    pd.testing.assert_frame_equal(after.iloc[: len(before), :-2], before)
    assert after.set_index("quantity")["unit"]["year_on_year"].eq("% year on year").all()

    run(*command, "--past", "shift", "--measured", "CPI=growth", "--per", "Q")
    rates = pd.read_csv(tmp_path / "forecast_by_period.csv").query("quantity == 'annualised'")
    assert rates.set_index("time")["q95"]["2025Q1":].tolist() == pytest.approx([2.0, 3.5])
