import dataclasses
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model.measures import check_measured
from protovar_jax.model.model import restricted, unmeasured
from protovar_jax.model.prior_weight import warn_of_prior_weight
from tests.measured import by_date, every_transform


def test_a_saved_fit_keeps_its_measures(tmp_path):
    posterior = every_transform()
    labelled = dataclasses.replace(posterior.model.measured["growth"], label="Preise", unit="€")
    posterior.model.measured["growth"] = labelled
    posterior.save(tmp_path / "fit.nc")
    loaded = pv.load(tmp_path / "fit.nc")
    assert loaded.model.measured == posterior.model.measured
    before, after = (pv.forecast(x, 2).express("second_difference") for x in (posterior, loaded))
    pd.testing.assert_frame_equal(by_date(before), by_date(after))


def test_measures_are_no_part_of_what_decides_the_draws():
    plain = pv.Model(2, binary=0)
    model = pv.Model(2, binary=[0], measured={1: "growth", "U": 2})
    assert model.measured == {"1": "growth", "U": "difference"}
    assert unmeasured(model).to_dict() == plain.to_dict()
    assert "measured" not in plain.to_dict()
    assert pv.Model.from_dict(json.loads(json.dumps(model.to_dict()))).measured == model.measured
    assert restricted(model, ["0", "U"]).measured == {"U": "difference"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": "growth"}, "give each series its transform"),
        ({"measured": {"A": "grwth"}}, "measure of 'A': .* Did you mean 'growth'"),
        ({"measured": {"A": {"lable": "x"}}}, "Did you mean 'label'"),
        ({"measured": {"A": {"levels": [1, 2]}}}, "numbers by date"),
        ({"prior": "level"}, "Did you mean 'levels'"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(ValueError, match=message):
        pv.Model(**options)


def test_a_misspelt_series_is_refused_but_a_bundled_set_may_lose_columns():
    with pytest.raises(ValueError, match="Did you mean 'CPI'"):
        check_measured(pv.Model(measured={"cpi": "growth"}).measured, ["CPI"])
    data = pv.datasets.us_macro("large", end="2019-12")
    measured = pv.datasets.us_measures(data)
    check_measured(measured, ["CPIAUCSL"])
    assert {name: measured[name] for name in ("HOUST", "UNRATE", "PAYEMS")} == {
        "HOUST": "log",
        "UNRATE": "level",
        "PAYEMS": "growth",
    }
    assert measured["PAYEMS"].levels["1959-03"] == 53014
    assert not pv.datasets.us_measures(data.assign(PAYEMS=data["INDPRO"]))["PAYEMS"].levels


def test_the_prior_outweighs_a_trending_series_and_the_preset_mends_it():
    noise = np.random.default_rng(0).normal(size=(300, 2))
    table = pd.DataFrame({"PRICES": (1 + 0.2 * noise[:, 0]).cumsum(), "GROWTH": noise[:, 1]})
    table.iloc[100] = np.nan
    # The prior's one, in the data's units, is the series' variance.
    factor = np.sqrt(1 + table["PRICES"].var() / (300 * 0.2**2))
    with pytest.warns(pv.DataWarning, match="variance of PRICES, .*prior='levels'") as caught:
        warn_of_prior_weight(pv.Model(2), table)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(factor, rel=0.1)
    assert pv.Model(2, prior="levels").prior == pv.Prior(covariance_scale="data")
    with warnings.catch_warnings(action="error"):
        warn_of_prior_weight(pv.Model(2, prior="levels"), table)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["1980-01", "2023-12"])
def test_the_papers_series_raise_no_warning(end):
    rates = dict.fromkeys(["FEDFUNDS", "TB3MS", "TB6MS", "GS1"], 0.25)
    warn_of_prior_weight(pv.Model(6, "NBERREC", rates), pv.datasets.us_macro("large", end=end))


@pytest.mark.slow
def test_the_preset_agrees_with_least_squares_on_gertler_and_karadis_data(publishers):
    data = pv.read_table(publishers / "structural" / "GK2015_VAR_data.csv")
    data = data[["logcpi", "logip", "gs1", "ebp"]]
    lagged = np.column_stack([np.ones(len(data)), *(data.shift(lag) for lag in range(1, 13))])[12:]
    squares = np.linalg.lstsq(lagged, data[12:])[1]
    model = pv.Model(12, volatility="constant", prior="levels")
    with warnings.catch_warnings(action="ignore", category=pv.ConvergenceWarning):
        posterior = pv.fit(model, data, draws=500, warmup=500, progress=False)
    deviations = np.sqrt(np.diag(posterior.covariance.mean(["chain", "draw"])))
    np.testing.assert_allclose(deviations, np.sqrt(squares / (len(lagged) - 49)), rtol=0.1)
