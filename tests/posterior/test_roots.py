import numpy as np
import pytest

from protovar_jax.posterior import roots


@pytest.mark.parametrize(("n", "lags"), [(1, 1), (3, 1), (2, 5), (6, 3)])
def test_squaring_agrees_with_the_eigenvalues_on_either_side_of_the_unit_circle(n, lags):
    rng = np.random.default_rng(0)
    lagged = rng.normal(size=(60, n, n * lags))
    shift = np.tile(np.eye(n * (lags - 1), n * lags), (60, 1, 1))
    radius = np.abs(np.linalg.eigvals(np.hstack([lagged, shift]))).max(axis=1)
    wanted = 1 + rng.choice([-1, 1], 60) * np.geomspace(1e-7, 0.5, 60)
    # Scaling lag l by the l-th power of a number scales every root by that number.
    lagged *= (wanted / radius)[:, None, None] ** np.repeat(np.arange(1, lags + 1), n)
    np.testing.assert_array_equal(roots.are_explosive(lagged), wanted > 1)
