"""A quantity has one value, whichever door it goes through.

For each transform, kind and frequency, a seed chooses a form and a date. The answer is worked out by
pandas on the levels of one path, and every door must give it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.model import links
from protovar_jax.model.table_checks import checked_table
from tests.measured import FORMULAS, by_date
from tests.support import flat, made_posterior

PER_YEAR = {"M": 12, "Q": 4, "Y": 1}
RATES = ["change", "annualised", "year_on_year"]
DRAWS, LAST, END = 8, "2024-08", "2026-12"
pytestmark = [
    pytest.mark.filterwarnings("error::protovar_jax.DataWarning"),
    pytest.mark.filterwarnings("ignore:.*first order only"),
]


class Case(NamedTuple):
    transform: str
    kind: str = "continuous"
    aggregated: str | None = None
    flow: bool = False

    def __str__(self):
        return " ".join(filter(None, [*self[:3], "flow" * self.flow]))


CASES = [
    *(Case(transform) for transform in FORMULAS),
    *(Case(transform, flow=True) for transform in ("level", "growth")),
    *(Case("level", kind) for kind in ("binary", "ordinal", "censored")),
    Case("level", "count", flow=True),
    Case("growth", "censored"),
    Case("growth", aggregated="growth"),
    Case("growth", aggregated="growth", flow=True),
    Case("difference", aggregated="sum"),
    Case("level", aggregated="sum"),
    Case("level", aggregated="last"),
    Case("log100", aggregated="mean"),
    Case("level", "censored", "mean"),
]


def transformed(case, levels):
    if case.transform == "annualised":
        return 100 * ((levels / levels.shift()) ** PER_YEAR[levels.index.freqstr[0]] - 1)
    return FORMULAS[case.transform](levels)


def made_levels(rng, case, per):
    index = pd.period_range("2014-01", pd.Period(LAST, per) - int(per != "M"), freq=per)
    levels = pd.Series(100 * np.exp(rng.normal(0.004, 0.01, len(index)).cumsum()), index)
    above = levels.pct_change().gt(0.004) * 1.0
    discrete = {"binary": above, "ordinal": above + above.shift(fill_value=0), "count": levels // 1}
    return discrete.get(case.kind, levels)


def in_rows(series, index):
    """Each value in the last row of its period."""
    return series.set_axis(series.index.asfreq(index.freq, "end")).reindex(index)


def made_world(rng, frequency, cases):
    """Independent series with an exogenous one. Those in logs lack their last value."""
    index = made_levels(rng, cases[0], frequency).index[2:]
    coarse, table, levels = "Q" if frequency == "M" else "Y", pd.DataFrame(index=index), {}
    kinds = {"binary": [], "ordinal": {}, "count": [], "censored": {}}
    for case in cases:
        own = made_levels(rng, case, coarse if case.aggregated else frequency)
        levels[case] = own.iloc[:-1] if "log" in case.transform else own
        values = transformed(case, levels[case])
        table[str(case)] = in_rows(values, index)
        if case.kind == "censored":
            kinds["censored"][str(case)] = (None, values.max() + 1e-6)
        elif case.kind == "ordinal":
            kinds["ordinal"][str(case)] = [0, 1, 2]
        elif case.kind != "continuous":
            kinds[case.kind].append(str(case))
    model = pv.Model(
        1,
        volatility="constant",
        prior="levels",
        exogenous=["Z"],
        aggregated={str(x): x.aggregated for x in cases if x.aggregated},
        measured={str(x): pv.Measure(x.transform, levels=levels[x], flow=x.flow) for x in cases},
        **kinds,
    )
    table = checked_table(model, table.assign(Z=rng.normal(size=len(index))))
    location, scale = links.standardisation(model, table)
    # Levels wander, and second differences are calm, so that no rate grows as large as a level.
    wanders = np.array([x.transform in ("level", "log", "log100") for x in cases])
    wanders &= [x.kind in ("continuous", "censored") for x in cases]
    scale /= np.where(wanders | ["_difference" in x.transform for x in cases], 10, 1)
    coefficients = np.diag(0.99 * wanders), location * (1 - 0.99 * wanders), scale[:, None] / 10
    more = {"cuts": np.ones(1)} if model.ordinal else {}
    posterior = made_posterior(model, table, coefficients, np.diag(scale**2), 0, DRAWS, more)
    rows, columns = (posterior._draws[key].to_numpy() for key in ("cell_row", "cell_column"))
    last = table.notna().cumsum().to_numpy().argmax(axis=0)
    ends = [flat(posterior.latent(str(x)))[0, row] for x, row in zip(cases, last, strict=False)]
    drawn = rng.normal(
        np.where(wanders, ends, location)[columns], scale[columns], (DRAWS, len(rows))
    )
    posterior._draws["latent"].data[0][:, rows > last[columns]] = drawn[:, rows > last[columns]]
    return posterior, levels


def own_values(result, case):
    """The table's values at the series' own frequency, with a column for each draw."""
    name = str(case)
    rows = pd.concat([by_date(result.posterior.draws(name)), by_date(result.draws(name))])
    if not case.aggregated:
        return rows
    periods = rows.index.asfreq("Q" if rows.index.freqstr == "M" else "Y")
    return rows.set_axis(periods)[periods.asfreq(rows.index.freq, "end") == rows.index]


def own_levels(result, case, recorded):
    """Levels that continue the record, and that the transform takes back to the draws."""
    values = own_values(result, case)
    levels = by_date(result.express(str(case), per=values.index.freqstr[0])).loc["2020":]
    np.testing.assert_allclose(levels.loc[: recorded.index[-1], 0], recorded.loc["2020":])
    np.testing.assert_allclose(
        transformed(case, levels).loc["2022":], values.loc["2022":], atol=1e-9
    )
    return levels


def published(result, case, recorded, form, date):
    """The figure in each draw."""
    per = date.freqstr[0]
    own = own_values(result, case) if form == "data" else own_levels(result, case, recorded)
    if form == "data":
        summed = case.aggregated == "sum" or (case.flow and case.transform == "level")
    else:
        summed = case.flow or (case.aggregated == "sum" and case.transform == "level")
    whole = own.groupby(own.index.asfreq(per)).agg("sum" if summed else "mean")
    growth = whole / whole.shift(PER_YEAR[per] if form == "year_on_year" else 1)
    rate = 100 * (growth ** (PER_YEAR[per] if form == "annualised" else 1) - 1)
    return (rate if form in RATES else whole).loc[date].to_numpy()


def chosen(rng, case, recorded):
    """A form, and a date that is not wholly recorded."""
    forms = ["level", "data"] + RATES * (case.kind not in ("binary", "ordinal"))
    pers = list(PER_YEAR)[list(PER_YEAR).index(recorded.index.freqstr[0]) :]
    per = rng.choice(pers)
    dates = pd.period_range((recorded.index[-1] + 1).asfreq(per), END, freq=per)
    return str(rng.choice(forms)), dates[min(rng.geometric(0.4), len(dates)) - 1]


def check_results(result, pooled, case, form, date, expected):
    name, per = str(case), date.freqstr[0]
    for each, copies in ((result, 1), (pooled, 2)):
        draws = flat(each.express(name, form, per=per, history=1).sel(time=str(date)))
        np.testing.assert_allclose(draws, np.tile(expected, copies), atol=1e-9)
        # The limit is one draw's own figure, which counts as within it.
        event = pv.Event(name, date, (expected[0], None), form=form)
        above = expected >= expected[0] - 1e-9
        np.testing.assert_array_equal(flat(each.happens(event)), np.tile(above, copies))
    assert result.timing(event)["by_then"].iloc[-1] == pytest.approx(above.mean())


def check_news(result, case, form, date, expected):
    """Once one draw's path is published, the nowcast is that draw's figure."""
    posterior, name = result.posterior, str(case)
    index = posterior.data.index.append(result.time)
    path = in_rows(own_values(result, case)[0], index)
    newer = posterior.data.reindex(index).fillna({name: path, "Z": 1.0})
    update = pv.news(posterior, newer, name, date, form=form, draws=1)
    assert update.after == pytest.approx(expected[0], abs=1e-5)
    assert update.before + update.table["impact"].sum() == pytest.approx(update.after)


def stated(scenario, case, recorded, form, date, value):
    name = str(case)
    if form in RATES:
        return getattr(scenario, form)(name, {date: value})
    if case.flow and form == "level":
        return scenario.total(name, {date: value})
    periods = PER_YEAR[recorded.index.freqstr[0]] / PER_YEAR[date.freqstr[0]]
    summed = case.aggregated == "sum" and (form == "data" or case.transform == "level")
    summed |= case.flow and case.transform == "level"
    return scenario.average(name, {date: value / (periods if summed else 1)}).stated_in(
        {name: form}
    )


@pytest.mark.parametrize(
    ("frequency", "seed", "step"),
    [("M", 0, 1), ("Q", 1, 3)]
    + [pytest.param(per, seed, 1, marks=pytest.mark.slow) for per in "MQ" for seed in range(2, 8)],
)
def test_every_door_gives_one_answer(frequency, seed, step):
    rng, cases = np.random.default_rng(seed), CASES[seed % step :: step]
    posterior, levels = made_world(rng, frequency, cases)
    horizon = (pd.Period(END, frequency) - posterior.data.index[-1]).n
    result = pv.forecast(posterior, horizon, exogenous={"Z": 1.0}, seed=seed)
    pooled, scenario, imposed = pv.pool({"a": result, "b": result}), pv.Scenario(), []
    for case in cases:
        form, date = chosen(rng, case, levels[case])
        print(case, form, date)
        expected = published(result, case, levels[case], form, date)
        check_results(result, pooled, case, form, date, expected)
        check_news(result, case, form, date, expected)
        if case.flow or case.aggregated == "sum":
            # Only here do a sum and an average differ, so it is not left to the seed.
            total = published(result, case, levels[case], "level", pd.Period("2025"))
            np.testing.assert_allclose(flat(result.express(str(case), per="Y"))[:, -2], total)
        if case.kind != "continuous":
            continue
        limits = (expected[0], expected[0] if rng.random() < 0.6 else np.inf)
        imposed.append((case, form, date, *limits))
        if limits[0] == limits[1]:
            scenario = stated(scenario, case, levels[case], form, date, expected[0])
        else:
            scenario = scenario.given(pv.Event(str(case), date, limits, form=form))

    met = pv.forecast(posterior, horizon, scenario=scenario, exogenous={"Z": 1.0})
    for case, form, date, lower, upper in imposed:
        figures = published(met, case, levels[case], form, date)
        assert ((figures > lower - 1e-6) & (figures < upper + 1e-6)).all(), (case, form, date)
