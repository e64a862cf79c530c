import dataclasses

import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax.evaluation.stores import Folder
from tests.support import MODEL, simulated_table


def test_results_on_periods_and_on_timestamps_share_a_page(tmp_path):
    table = simulated_table()[0]
    results = {
        "periods": pv.rival(MODEL, table, "2010", 2),
        "timestamps": pv.rival(MODEL, table.to_timestamp(), "2009", 2),
    }
    pv.write_backtest_report(tmp_path / "report.html", results, series="JOBS")
    assert "2009-01-01 to 2010-12" in (tmp_path / "report.html").read_text(encoding="utf-8")


def page_of(tmp_path, results, **options):
    pv.write_backtest_report(tmp_path / "report.html", results, **options)
    return " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())


def test_a_score_that_does_not_exist_is_explained(tmp_path):
    table = simulated_table()[0]
    table.loc["2010":, ["REC", "JOBS"]] = 0, np.nan
    table.loc["2010-02":, "REC"] = 1
    # It stays at 0, and so misses both targets.
    page = page_of(
        tmp_path, pv.rival(MODEL, table, "2010-01", 2, backcasts=0), series=["REC", "JOBS"]
    )
    assert "There is no AUC" in page
    assert "<td>this model</td><td>1.000</td>" in page
    assert '<h2>JOBS</h2> <p class="quiet">There is no score' in page


def test_a_stored_backtest_keeps_its_warnings_and_labels_for_the_page(tmp_path):
    table = simulated_table()[0]
    model = dataclasses.replace(MODEL, measured={"JOBS": pv.Measure(label="R&D jobs")})
    with pytest.warns(pv.DataWarning, match="does not name the binary"):
        late = pv.rival(model, table, "2010", 1, calendar=pv.datasets.us_calendar())
    late.save(tmp_path / "late")
    results = {
        "plain": pv.rival(MODEL, table, "2010", 1),
        "late": pv.load_backtest(tmp_path / "late"),
    }
    page = page_of(tmp_path, results, series="JOBS")
    assert "<li>late: The calendar does not name the binary series" in page
    assert "<h2>JOBS: R&amp;D jobs</h2>" in page

    # Another label is no other run, and replaces the stored one.
    renamed = late.settings | {"notes": {"captions": {"JOBS": ["Work", ""]}}}
    Folder(tmp_path / "late").claim(renamed, late.outcomes)
    assert pv.load_backtest(tmp_path / "late").settings["notes"] == renamed["notes"]
