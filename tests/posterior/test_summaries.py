import numpy as np
import pytest

from protovar_jax.posterior.summaries import sample_array, summarise


@pytest.mark.parametrize("draws", [1, 2, 101])
def test_the_bands_are_numpys_quantiles_and_the_draws_keep_their_order(draws):
    values = np.random.default_rng(0).normal(size=(1, draws, 4))
    values[..., 1], values[0, 0, 2] = 0.1, np.nan
    given = sample_array(values.copy(), "X", time=range(4))
    expected = np.quantile(values[0], [0.05, 0.16, 0.5, 0.84, 0.95], axis=0).T
    np.testing.assert_allclose(summarise(given).loc[:, "q05":], expected, rtol=1e-13)
    np.testing.assert_allclose(summarise(given[..., :1]).loc[:, "q05":], expected[:1], rtol=1e-13)
    np.testing.assert_array_equal(given, values)


def test_any_quantiles_are_named_by_their_percent():
    values = np.random.default_rng(0).normal(size=(2, 50, 3))
    draws = sample_array(values, "x", time=[0, 1, 2])
    table = summarise(draws, [0.975, 0.025, 0.07])
    assert list(table) == ["mean", "sd", "q02.5", "q07", "median", "q97.5"]
    expected = np.quantile(values, [0.025, 0.07, 0.5, 0.975], axis=(0, 1))
    np.testing.assert_allclose(table.iloc[:, 2:].T, expected)
    with pytest.raises(ValueError, match="quantiles has 95"):
        summarise(draws, 95)
