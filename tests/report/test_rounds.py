"""The report and the workbook of a round, read back."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import protovar_jax as pv
from protovar_jax.report import html
from protovar_jax.report.pages import Picture
from protovar_jax.report.printed_tables import number
from protovar_jax.report.sheets import Date, Sheet, write_sheets
from tests import every_kind, rounds
from tests.measured import by_date

HIGH = {"high rates": pv.Event("RATE", "2025-03", (4, None))}


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(html, "picture", lambda *_, **__: Picture("", ""))

    def written(*results, **options):
        pv.write_report(tmp_path / "round.html", *results, **options, overwrite=True)
        return BeautifulSoup((tmp_path / "round.html").read_text(encoding="utf-8"), "html.parser")

    return written


def cells(table):
    return [[cell.get_text() for cell in row(["th", "td"])] for row in table("tr")]


def printed(values, layout=".1f"):
    return [format(value, f"z{layout}").replace("-", "−") for value in values]


def test_the_page_opens_with_the_table_and_says_what_each_forecast_assumes(report):
    named = rounds.forecasts()
    page = report(named["baseline"].posterior, pv.compare(named), per="Y", bands=0.9, events=HIGH)
    figures, chances, differences = page("table")[:3]
    assert page.find(["table", "img", "b"]) is figures
    paths = {name: rounds.inflation(each, "Y")["2022":] for name, each in named.items()}
    medians = {name: each.median(axis=1) for name, each in paths.items()}
    heads, inflation, ranges, _, august, *_ = cells(figures)
    assert heads[1:] == ["2022", "2023", "2024", "2025", "2026"]
    assert inflation == ["CPI inflation % year on year", *printed(medians["baseline"])]
    assert ranges[-1] == " to ".join(printed(paths["baseline"].iloc[-1].quantile([0.05, 0.95])))
    assert august == ["August", "", "", *printed(medians["August"][2:]), ""]
    assert [len(row(class_="forecast")) for row in figures(class_="series")] == [3, 3]
    assert cells(chances)[1][::2] == ["high rates", "100"]

    heading, revision, _ = cells(differences)[-3:]
    assert heading[0] == "baseline, less August"
    shown = [float(text.replace("−", "-")) for text in revision[1:3]]
    expected = (medians["baseline"] - medians["August"])["2024":"2025"]
    np.testing.assert_allclose(shown, expected, atol=0.05)

    texts = [each.get_text() for each in page(class_="assumed")]
    assert ["no policy experiment" in text for text in texts] == [False, True, False]
    assert "Policy rate (RATE): 6 in 2025" in texts[1]
    assert len({each["style"] for each in page(class_="assumed")}) == 3
    assert any(x.get_text().startswith("August: Not converged") for x in page.select("ul.alert li"))


def test_a_driven_scenario_is_an_experiment_and_names_stay_text(report):
    posterior = rounds.forecasts()["baseline"].posterior
    path = pv.Scenario().fix("RATE", {"2024-12": 4})
    driven = pv.forecast(posterior, 2, scenario=path, driven_by=pv.Impact({"RATE": 1}))
    events = {"<u>": pv.Event("RATE", "2025-01", (4, None))}
    page = report(posterior, {"<script>": driven}, events=events, title="<em>")
    assert not page(["script", "u", "em"])
    assert "no policy experiment" not in page.text and "It takes impact shocks" in page.text
    # Two months make no quarter of their own.
    assert cells(page.table)[0][-2:] == ["2024-12", "2025-01"]


def test_a_report_says_when_its_fit_is_not_the_forecasts(report):
    named = rounds.forecasts()
    with pytest.warns(pv.DataWarning, match="comes from other data"):
        assert "comes from other data" in report(named["August"].posterior, named["baseline"]).text


@pytest.mark.parametrize(
    ("value", "digits", "text"), [(-0.04, 1, "0.0"), (-1234.56, 0, "−1,235"), (0.26, 1, "+0.3")]
)
def test_a_difference_is_rounded_with_its_sign(value, digits, text):
    assert number(value, digits, "+") == text


def test_the_workbook_has_the_tables_and_the_bands_as_numbers_and_dates(tmp_path):
    named, path = rounds.forecasts(), tmp_path / "round.xlsx"
    pv.write_workbook(path, named, per="Y", events=HIGH, charts={"bands": 0.5, "history": 4})
    book = pd.read_excel(path, None, header=2)
    assert list(book) == ["About", "By year", "Differences by year", "Events", "CPI", "RATE"]
    years = book["By year"].set_index(["series", "forecast"])
    expected = rounds.inflation(named["dear"], "Y").median(axis=1)["2025"]
    assert years.loc[("CPI", "dear"), datetime.datetime(2025, 1, 1)] == pytest.approx(expected)
    chart = book["RATE"].set_index("date").to_period("M")
    np.testing.assert_allclose(chart["history"].dropna(), rounds.RATE[-4:])
    quartile = by_date(named["August"].draws("RATE")).quantile(0.75, axis=1)
    np.testing.assert_allclose(chart.loc[quartile.index, "August: q75"], quartile)
    assert book["About"]["Holds"].str.contains("no policy experiment").sum() == 1
    with pytest.raises(FileExistsError):
        pv.write_workbook(path, named["baseline"], series="RATE", per="Y")
    with pytest.raises(ValueError, match=r"Name it round\.xlsx"):
        pv.write_workbook(tmp_path / "round.csv", named)


def test_no_name_becomes_a_formula_or_spoils_a_sheet(tmp_path):
    names = ["=SUM(A1:A2)/[x]" + "y" * 30, "about"]
    result = pv.forecast(rounds.fit(names=names, draws=5), 1)
    pv.write_workbook(tmp_path / "a.xlsx", {"=1+1": result, "#N/A": result}, title="=A1\x07")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames[-2:] == ["=SUM(A1_A2)__x_" + "y" * 16, "about 2"]
    every = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in every} == {"s", "n", "d"}
    assert {names[0], "=1+1", "#N/A", "=A1�"} <= {cell.value for cell in every}


@pytest.mark.parametrize(
    ("date", "value", "layout"),
    [
        (pd.Period("2027Q3"), datetime.datetime(2027, 7, 1), 'yyyy"Q3"'),
        (pd.Period("2027Q1", "Q-MAR"), datetime.datetime(2026, 4, 1), "yyyy-mm"),
        (pd.Timestamp("2027-01-04", tz="Asia/Tokyo"), datetime.datetime(2027, 1, 4), "yyyy-mm-dd"),
        (pd.Period("1500", "Y"), "1500", "@"),
        (np.int64(7), 7, "0"),
    ],
)
def test_a_period_is_its_first_day(date, value, layout, tmp_path):
    write_sheets(tmp_path / "a.xlsx", False, "", [], [Sheet("a", "", ["date"], [[Date(date)]], 1)])
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx")["a"]["A4"]
    assert (cell.value, cell.number_format) == (value, layout)


def test_an_ordinal_series_has_its_levels_in_the_workbook(tmp_path):
    result = pv.forecast(every_kind.true_posterior(draws=9), 2, exogenous={"STRIKE": 0, "OIL": 0})
    pv.write_workbook(tmp_path / "a.xlsx", result, series="RATING")
    sheet = pd.read_excel(tmp_path / "a.xlsx", "RATING", header=2)
    top = result.probability("RATING").sel(level="top").mean(["chain", "draw"])
    np.testing.assert_allclose(sheet["forecast: probability of top"][-2:], top)
