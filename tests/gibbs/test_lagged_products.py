from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from protovar_jax.gibbs import Panel
from protovar_jax.gibbs.lagged_products import lagged_products
from protovar_jax.gibbs.padding import Shape, padded_panel
from protovar_jax.gibbs.regression import regression
from protovar_jax.gibbs.start import rough_state

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("outliers", [0, 0.1, 1], ids=["no outliers", "a few", "nothing else"])
@pytest.mark.parametrize("padding", [0, 2, 30])
def test_the_products_are_those_of_the_stacked_rows(outliers, padding):
    rng, (periods, n, lags) = np.random.default_rng(0), (90, 3, 4)
    table, exogenous = rng.normal(size=(periods, n)), rng.normal(size=(periods, 2))
    panel = Panel.from_intervals(table, table, lags, exogenous=exogenous)
    if padding:
        shape = Shape(periods + padding, 0, 1, ())
        panel = padded_panel(table, table, lags, (), shape, exogenous=exogenous)
    weights = np.where(rng.random(periods - lags) < outliers, rng.random(periods - lags), 1)

    lagged = [table[lags - lag : periods - lag] for lag in range(lags + 1)]
    rows = np.hstack([*lagged, np.asarray(panel.unshrunk()).T[: periods - lags]])
    # Deviations from long-run means are not zero where the panel pads.
    values = jnp.pad(table.T, ((0, 0), (0, padding)), constant_values=7)
    found = lagged_products(panel, values, jnp.pad(weights, (0, padding)))
    np.testing.assert_allclose(found, rows.T * weights @ rows[:, n:], atol=1e-11)


def test_a_wide_regression_is_the_same_by_lags_with_its_dummies():
    rng, (periods, n, lags) = np.random.default_rng(1), (60, 11, 6)
    table, dummies = rng.normal(size=(periods, n)), rng.normal(size=(n * (lags + 1) + 1, 3))
    panel, scales = (
        Panel.from_intervals(table, table, lags),
        rng.choice([1.0, 1, 9], periods - lags),
    )
    state = replace(jax.jit(rough_state)(jax.random.key(0), panel), outlier_scale=scales)
    arguments, compiled = (
        (panel, panel.observed, state, dummies),
        jax.jit(regression, static_argnums=4),
    )
    assert "while" in compiled.lower(*arguments, True).as_text()
    for fast, plain in zip(compiled(*arguments, True), compiled(*arguments, False), strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-11)
