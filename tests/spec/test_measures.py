import pytest

import protovar_jax as pv


@pytest.fixture
def read(tmp_path):
    rows = "".join(f"{m}/1/2020,{100 + m * m},{4 + m / 10},{m}\n" for m in range(1, 9))
    (tmp_path / "panel.csv").write_text("sasdate,CPIAUCSL,UNRATE,OWN\nTransform:,6,2,1\n" + rows)

    def read(text):
        (tmp_path / "model.toml").write_text('[data]\nfiles = "panel.csv"\n' + text)
        return pv.read_spec(tmp_path / "model.toml")

    return read


def test_a_rule_of_transforms_declares_every_series_with_its_levels(read):
    measured = read('transforms = "fred-md"\nend = "2020-06"').model.measured
    assert measured == {"CPIAUCSL": "second_log_difference", "UNRATE": "difference", "OWN": "level"}
    assert (measured["UNRATE"].label, measured["UNRATE"].unit) == ("Unemployment rate", "%")
    assert list(measured["UNRATE"].levels.items())[-1] == ("2020-06", 4.6)


def test_a_column_taken_as_it_stands_is_undeclared_unless_its_entry_says(read):
    spec = read(
        """
        [series]
        UNRATE = {}
        OWN = { measured = "growth", label = "Sales", unit = "units", shown = "change", flow = true }
        CPI = { column = "CPIAUCSL", transform = "annualised", known_until = "2020-05" }
        """
    )
    assert spec.model.measured == {
        "OWN": pv.Measure("growth", "Sales", "units", shown="change", strict=False, flow=True),
        "CPI": "annualised",
    }
    assert spec.data.loc["2020-03", "OWN"] == 3
    assert spec.data.loc["2020-03", "CPI"] == pytest.approx(100 * (109 / 104) ** 12 - 100)
    assert max(spec.model.measured["CPI"].levels) == "2020-05"
    with pytest.raises(ValueError, match="both transform and measured"):
        read("[series]\nOWN = { measured = 'growth', transform = 'log' }")


def test_a_preset_prior_alone_or_with_options(read):
    assert read("[model]\nprior = 'levels'").model.prior == pv.Prior(covariance_scale="data")
    prior = read("[model.prior]\npreset = 'levels'\nrandom_walk = 'OWN'").model.prior
    assert prior == pv.Prior(covariance_scale="data", random_walk=["OWN"])
