import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax.report.headlines import headlines
from tests.measured import every_transform
from tests.support import true_posterior


def test_a_headlines_error_is_its_deviation_between_seeds():
    posterior = true_posterior(0.1, draws=400)
    posterior.model = pv.Model(
        2,
        "REC",
        posterior.model.censored,
        measured={"JOBS": pv.Measure(1, "Jobs", "%", shown="level")},
    )
    chances, medians, errors = [], [], []
    for seed in range(30):
        forecast = pv.forecast(posterior, 2, seed=seed)
        _, chance, median, *_ = headlines(posterior, forecast, "")
        chances.append(100 * float(forecast.probability("REC")[..., -1].mean()))
        medians.append(float(forecast.draws("JOBS")[..., -1].median()))
        errors.append([float(chance.error.removesuffix(" points")), float(median.error)])
    assert median.what == "Jobs, %, in 2013-06"
    assert float(median.value) == pytest.approx(medians[-1], abs=0.006)
    np.testing.assert_allclose(np.mean(errors, 0), np.std([chances, medians], 1), rtol=0.35)


def test_a_model_without_probabilities_leads_with_its_first_series():
    posterior = every_transform()
    forecast = pv.forecast(posterior, 12)
    found = headlines(posterior, forecast, "")
    assert [each.what.split(",")[0] for each in found] == posterior.series[:3]
    level = float(forecast.express("difference")[..., -1].median())
    assert float(found[1].value) == pytest.approx(level, abs=0.5)
    assert all(float(each.error) > 0 for each in found)
