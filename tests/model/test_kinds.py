"""The links of counts, ordinal series and changing bounds, and what they refuse."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import protovar_jax as pv
from protovar_jax.gibbs import Panel
from protovar_jax.model import links
from protovar_jax.model.kinds.counts import LogCount, RootCount
from protovar_jax.model.table_checks import checked_table, with_levels
from tests.every_kind import CUTS, LEVELS, model, simulated

TABLE, LATENT = simulated()


def test_the_true_latent_values_lie_in_their_cells_and_give_the_table_back():
    table = checked_table(model(), TABLE)
    lower, upper = links.intervals(model(), table, CUTS[1:])
    assert ((lower <= LATENT) & (upper >= LATENT)).all(axis=None)
    assert np.isfinite(upper - lower)[:, 3:].mean() > 0.4
    for name, link in links.build(model(), table, CUTS[1:]).items():
        observed = pd.Series(link.observe(LATENT[name].to_numpy(), np.arange(160)), table.index)
        np.testing.assert_array_equal(observed.where(table[name].notna()), table[name])


def test_a_count_is_an_interval_of_its_logarithm():
    lower, upper = LogCount("X").interval(np.array([0, 1, 300, np.nan]), 0)
    np.testing.assert_allclose(lower, [-np.inf, 0, np.log(300), -np.inf])
    np.testing.assert_allclose(upper, [0, np.log(2), np.log(301), np.inf])


@pytest.mark.parametrize(("link", "scale"), [(LogCount("X"), np.log), (RootCount("X"), np.sqrt)])
def test_the_expected_count_matches_the_whole_sum(link, scale):
    means = [-3, -0.2, 0.5, 1.3, 1.9, 2, 2.7, 5.5]
    deviations = [1e-9, 0.01, 0.15, 0.2, 0.21, 0.6, 1.2]
    mean, deviation = np.meshgrid(means, deviations)
    counts = scale(np.arange(1, 300_000))[:, None, None]
    exact = stats.norm.sf(counts, mean, deviation).sum(axis=0)
    np.testing.assert_allclose(link.expected(mean, deviation, 0), exact, atol=0.002)


def test_levels_are_sorted_unless_they_are_listed_or_categorical():
    def positions(column, ordinal):
        stated, table = pv.Model(1, ordinal=ordinal), pd.DataFrame({"R": column * 3})
        return list(links.intervals(stated, checked_table(stated, table))[1][:3, 0])

    assert positions([30, 10, 20], "R") == [np.inf, 0, 1]
    assert positions([30, 10, 20], {"R": [20, 30, 10]}) == [1, np.inf, 0]
    with pytest.warns(pv.DataWarning, match="alphabetical order: A, AA, B"):
        assert positions(["B", "A", "AA"], ["R"]) == [np.inf, 0, 1]
    ordered = TABLE.astype({"RATING": pd.CategoricalDtype(LEVELS, ordered=True)})
    assert with_levels(model(ordinal="RATING"), ordered) == model()
    with pytest.warns(pv.DataWarning, match="never has the level beyond"):
        checked_table(model(ordinal={"RATING": [*LEVELS, "beyond"]}), TABLE)


def test_a_bound_holds_from_its_date_however_it_is_written():
    index = pd.date_range("2000-01-01", periods=6, freq="MS")
    table, path = pd.DataFrame({"R": 1.0}, index), [np.nan, 0, 0, -0.5, -0.5, np.nan]
    for given in (pd.Series(path, index), {"2000-06": None, "2000-04-15": -0.5, "2000-02": 0}):
        link = links.build(pv.Model(censored={"R": given}), table)["R"]
        np.testing.assert_array_equal(
            link.limits(np.arange(6))[0], np.nan_to_num(path, nan=-np.inf)
        )
    early = pv.Model(censored={"R": {"1999": 0.2, "1990": 0.7}})
    assert links.build(early, table)["R"].limits(0)[0] == 0.2


@pytest.mark.parametrize(
    "volatility",
    ["stochastic", "stochastic-outliers", pv.StudentT(5), pv.VolatilityBreak(pd.Period("2008-10"))],
)
def test_a_model_survives_json(volatility):
    stated = model(volatility, prior=pv.Prior(shrinkage="minnesota", random_walk="RATE"))
    assert pv.Model.from_dict(json.loads(json.dumps(stated.to_dict()))) == stated


def test_the_priors_scale_is_that_of_each_series_own_autoregression():
    rng, y = np.random.default_rng(0), np.zeros((4000, 2))
    for t in range(1, 4000):
        y[t] = 0.95 * y[t - 1] + rng.normal(0, [0.1, 2])
    np.testing.assert_allclose(Panel.from_intervals(y, y, 2).innovation_scale, [0.1, 2], rtol=0.05)


def changed(name, value, row=7):
    table = TABLE.copy()
    table.iloc[row, table.columns.get_loc(name)] = value
    return table


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({}, changed("FAILURES", 2.5), "'FAILURES' is 2.5 at 2000-08"),
        ({}, changed("FAILURES", -1), "whole numbers from 0"),
        ({}, changed("FAILURES", 0, slice(None)), "'FAILURES' is constant"),
        ({}, changed("RATING", "hgih"), "at 2000-08: 'hgih'. Did you mean 'high'"),
        ({}, changed("RATING", "top", slice(None)), "never leaves the level top"),
        ({}, changed("OIL", np.nan), "'OIL' is missing at 2000-08"),
        ({}, changed("STRIKE", 0, slice(None)), "'STRIKE' is constant"),
        ({"ordinal": ["GROWTH"]}, TABLE, "has 160 levels"),
        ({"ordinal": {"RATING": ["low", "low"]}}, TABLE, "distinct"),
        ({"count": {"FAILURES": "root"}}, TABLE, "Unknown scale"),
        ({"count": ["OIL"]}, TABLE, "'OIL' is declared twice"),
        ({"volatility": "break"}, TABLE, "break starts at 2020-03"),
        ({"prior": pv.Prior(random_walk=["RATES"])}, TABLE, "Did you mean 'RATE'"),
    ],
)
def test_bad_input(options, table, message):
    with pytest.raises(ValueError, match=message):
        pv.fit(model(**options), table)


def test_crossed_bounds_name_their_date():
    with pytest.raises(ValueError, match="not below its upper one at 2005-01"):
        pv.fit(pv.Model(1, censored={"RATE": ({"2005": 3}, 2)}), TABLE[["RATE"]])
