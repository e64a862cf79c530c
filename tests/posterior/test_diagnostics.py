import jax
import numpy as np
import pandas as pd
import pytest
from blackjax import diagnostics

from protovar_jax.posterior.diagnostics import Convergence, rhat_and_ess


@pytest.mark.usefixtures("x64")
@jax.numpy_rank_promotion("allow")
def test_matches_blackjax_with_ties_drift_and_unequal_spreads():
    draws = np.random.default_rng(0).normal(size=(2, 200, 4))
    draws[..., 1] = draws[..., 1].round()
    draws[..., 2] += np.linspace(0, 3, 200)
    draws[0, :, 3] *= 4
    rhat, ess = rhat_and_ess(draws).T
    np.testing.assert_allclose(rhat, diagnostics.rhat(draws), rtol=1e-4)
    np.testing.assert_allclose(ess, diagnostics.ess_bulk(draws), rtol=1e-6)
    assert list(rhat > 1.05) == [False, False, True, True]


@pytest.mark.parametrize(
    ("rows", "values", "converged"),
    [
        ([], (1, 1), True),
        ([0], (1.2, 900), False),
        ([0], (1, 50), False),
        ([0], (np.nan, np.nan), False),
        ([5, 6], (1.2, 9), True),
        ([5, 6, 7], (1.2, 9), False),
    ],
)
def test_verdict(rows, values, converged):
    index = pd.MultiIndex.from_arrays(
        [["latent X"] + ["coefficients"] * 200, range(201)], names=["group", "quantity"]
    )
    table = pd.DataFrame({"rhat": 1.0, "ess": 1000.0}, index)
    for row in rows:
        table.iloc[row] = values
    assert Convergence(table).converged == converged
    assert Convergence(table).message.startswith("Converged" if converged else "Not converged")
