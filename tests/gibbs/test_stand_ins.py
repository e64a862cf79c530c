"""An outcome depends on the change of a series in levels, and a noisy copy of that change is on."""

import jax
import numpy as np
import pytest

from protovar_jax.gibbs.moves import stand_ins

pytestmark = pytest.mark.usefixtures("x64")

ROWS, UNIT = 400, 1e-3
LEVEL, EARLIER, COPY, NOISE, OWN, INTERCEPT = range(6)


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    change, error, noise, own, other = rng.normal(size=(5, ROWS + 1))
    level = 0.1 * change.cumsum()
    design = np.c_[level, np.roll(level, 1), change + error, noise, own, np.ones(ROWS + 1)][1:]
    return design, (change / 2 + own + other)[1:] + 3


def weighed(design, outcome):
    variance = np.array([UNIT**2, UNIT**2, 1, UNIT**2, 1e6, 1e6])
    places = np.array([LEVEL, EARLIER, COPY, NOISE, INTERCEPT])
    moments = (design.T @ design, design.T @ outcome, variance)
    return jax.jit(stand_ins.weigh)(*moments, places, np.full(5, UNIT), places != INTERCEPT)


def test_a_difference_of_two_lags_is_found_with_its_size(regression):
    design, outcome = regression
    appeal, squares = weighed(design, outcome)
    assert min(appeal[LEVEL], appeal[EARLIER]) > 0.9
    assert 0.2 < appeal[COPY] < 0.9
    assert appeal[NOISE] == appeal[-1] == 0

    for kept in ([LEVEL, EARLIER], [COPY]):
        chosen = design[:, [*kept, OWN, INTERCEPT]]
        expected = np.linalg.lstsq(chosen, outcome)[0] ** 2
        expected += np.diag(np.linalg.inv(chosen.T @ chosen))
        found = np.asarray(squares)[kept] / np.asarray(appeal)[kept]
        np.testing.assert_allclose(found, expected[: len(kept)], rtol=1e-3)


def test_nothing_appeals_where_nothing_explains(regression):
    design, _ = regression
    appeal, squares = weighed(design, np.random.default_rng(1).normal(size=ROWS))
    assert not np.any([appeal, squares])
