import protovar_jax as pv
from tests.support import MODEL, simulated_table


def test_results_on_periods_and_on_timestamps_share_a_page(tmp_path):
    table = simulated_table()[0]
    results = {
        "periods": pv.rival(MODEL, table, "2010", 2),
        "timestamps": pv.rival(MODEL, table.to_timestamp(), "2009", 2),
    }
    pv.write_backtest_report(tmp_path / "report.html", results, series="JOBS")
    assert "2009-01-01 to 2010-12" in (tmp_path / "report.html").read_text(encoding="utf-8")
