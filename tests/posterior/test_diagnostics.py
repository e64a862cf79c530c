import numpy as np
import pandas as pd
import pytest

from protovar_jax.posterior.diagnostics import Convergence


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
