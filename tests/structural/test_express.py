"""Expressed responses, against the difference that a small shock makes to expressed forecasts."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import protovar_jax as pv
from tests.measured import FORMULAS, by_date, every_transform, independent_posterior
from tests.support import true_posterior

SIZE = 1e-5


@pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning")
@pytest.mark.parametrize("name", FORMULAS)
def test_a_response_is_the_change_in_the_expressed_path(name):
    whole = every_transform()
    table, measured = whole.data[[name]][:"2024-09"], {name: whole.model.measured[name]}
    posterior = independent_posterior(table, measured, draws=2)
    responses = pv.impulse_responses(posterior, pv.Impact({name: SIZE}), 14, cumulate=name)
    linear = SIZE * posterior.coefficients.item(0) ** np.arange(15)

    # Rates respond to first order about no growth, so the path that is shocked stands still.
    still = FORMULAS[name](pd.Series([100.0] * 3)).iloc[-1]
    path = pd.DataFrame({name: still}, table.index)
    measure = pv.Measure(name, levels={"2024-08": 100, "2024-09": 100})
    free = pv.forecast(posterior, 15)
    calm = pv.Posterior(
        dataclasses.replace(posterior.model, measured={name: measure}),
        path,
        posterior._draws,
        None,
        {},
    )

    def expressed(shift, form, per):
        latent = np.broadcast_to((still + shift)[:, None], free._paths.latent.shape)
        moved = dataclasses.replace(
            free, posterior=calm, _paths=free._paths._replace(latent=latent)
        )
        return by_date(moved.express(name, form, per=per, history=0))[0].to_numpy()

    last = whole.model.measured[name].levels["2024-09"]
    plain = name in ("level", "difference", "second_difference")
    for form in ("level", "annualised", "year_on_year"):
        for per in (None, "Q"):
            change = expressed(linear, form, per) - expressed(0 * linear, form, per)
            change *= 100 / last if plain and form != "level" else 1
            got = responses.express(name, form, per=per)[0, 0]
            np.testing.assert_allclose(got, change, rtol=5e-3, atol=1e-11)


def test_tables_and_plots_name_their_units():
    whole = every_transform()
    measured = {
        "growth": pv.Measure("growth", "CPI inflation"),
        "difference": pv.Measure("difference", "Unemployment rate", "%"),
    }
    posterior = independent_posterior(whole.data[list(measured)], measured, draws=2)
    responses = pv.impulse_responses(posterior, pv.Impact({"growth": 1, "difference": 1}), 3)
    units = responses.summary().groupby(["series", "quantity"])["unit"].first()
    assert units["growth", "level"] == "%"
    assert units["growth", "year_on_year"] == "percentage points, year on year"
    assert units["difference", "level"] == "percentage points"
    ax = pv.plots.response(responses, "growth", ax=Figure().subplots())
    assert (ax.get_title("left"), ax.get_ylabel()) == ("CPI", "%")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), responses.latent("growth")[0, 0].cumsum())


def test_one_name_serves_as_a_list_and_may_be_a_number():
    table = every_transform().data[["growth"]].set_axis(["0"], axis=1)
    posterior = independent_posterior(table, {0: "growth"}, draws=2)
    results = [
        pv.impulse_responses(posterior, shock, 2, cumulate=0)
        for shock in (pv.Recursive([0], 0), pv.Recursive(0, 0), pv.SignRestrictions(positive=0))
    ]
    for responses in results:
        np.testing.assert_allclose(responses.latent(0), results[0].express(0))
    assert pv.plots.response(results[0], 0, ax=Figure().subplots()).get_title("left") == "0"


def test_flags_and_instruments_are_matched_by_date_or_by_row():
    posterior = true_posterior(draws=4)
    generalized = pv.generalized_responses(posterior, pv.Impact({"JOBS": 1}), 2)
    flags = pd.Series(posterior.data.index.year == 2005, posterior.data.index)
    for same in (flags.to_timestamp(how="end"), flags.to_numpy(), flags.astype("boolean")):
        np.testing.assert_array_equal(generalized.at("REC", same), generalized.at("REC", "2005"))
    with pytest.raises(ValueError, match="159 flags for the 160 rows"):
        generalized.at("REC", flags.to_numpy()[1:])

    proxy = posterior.data["JOBS"].diff()
    dated, listed = (
        pv.impulse_responses(posterior, pv.Instrument(each, "JOBS"), 1).latent("RATE")
        for each in (proxy, proxy.to_numpy())
    )
    np.testing.assert_array_equal(dated, listed)
    with pytest.raises(ValueError, match="159 values, and the data have 160 rows"):
        pv.impulse_responses(posterior, pv.Instrument(proxy.to_numpy()[1:], "JOBS"), 1)
