"""What a result was warned of, and what a series is called, reach the page."""

import dataclasses
import html
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from protovar_jax.report import html as page
from protovar_jax.report.pages import Picture
from tests.support import MODEL, simulated_table, true_posterior


def text_of(tmp_path, monkeypatch, *given, **results):
    monkeypatch.setattr(page, "picture", lambda *_, **__: Picture("", ""))
    pv.write_report(tmp_path / "report.html", *given, **results, overwrite=True)
    return html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def fit():
    posterior = true_posterior(draws=20)
    posterior.model = dataclasses.replace(
        posterior.model, measured={"REC": pv.Measure(label="Slump")}
    )
    posterior.settings |= {"sampling_seconds": 1, "versions": {}}
    return posterior


def test_each_result_brings_its_own_warnings_even_if_they_were_hidden(fit, tmp_path, monkeypatch):
    noise = pd.Series(np.random.default_rng(5).normal(size=len(fit.data)), fit.data.index)
    weak = pv.Jointly({"weak": pv.Instrument(noise, "RATE")})["weak"]
    with warnings.catch_warnings(action="ignore"):
        results = {
            "responses": pv.impulse_responses(fit, weak, 1),
            "generalized": pv.generalized_responses(fit, weak, 1),
            "shocks": pv.shock_series(fit, weak),
            "history": pv.historical_decomposition(fit, weak, "JOBS"),
            "counterfactual": pv.counterfactual(fit, "2012", without=weak),
        }
        far = pv.forecast(fit, 1, scenario=pv.Scenario().fix("JOBS", {"2013-05": 500}))
    for key, result in results.items():
        assert text_of(tmp_path, monkeypatch, fit, **{key: result}).count("is weak for RATE") == 1
    text = text_of(tmp_path, monkeypatch, fit, scenario=far)
    assert "Check its units" in text
    assert "is weak" not in text


def test_a_label_reaches_headlines_and_plots(fit, tmp_path, monkeypatch):
    assert "Probability of Slump in 2013-04" in text_of(tmp_path, monkeypatch, fit)
    for plot, result in ((pv.plots.latent, fit), (pv.plots.forecast, pv.forecast(fit, 1))):
        assert "Slump" in plot(result, "REC", ax=Figure().subplots()).get_title("left")


def test_an_empty_chart_of_scores_says_why():
    table = simulated_table()[0]
    table.loc["2010":, "REC"] = 0
    results = {"rival": pv.rival(MODEL, table, "2010", 1)}
    [text] = pv.plots.scores(results, "REC", ax=Figure().subplots()).texts
    assert "only one outcome" in text.get_text()
