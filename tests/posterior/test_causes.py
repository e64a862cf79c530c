import numpy as np
from scipy.signal import lfilter

from protovar_jax.posterior.causes import separate_modes


def test_a_mode_that_a_chain_enters_and_leaves_is_named_and_slow_mixing_is_not():
    noise = np.random.default_rng(0).normal(size=(2, 2000, 20))
    visit = 0.02 * noise[..., :1]
    visit[1, 150:650] += 0.8
    assert "0.8 early in chain 1" in separate_modes(visit, ["A on B lag 2"])
    assert not separate_modes(lfilter([1], [1, -0.995], noise, axis=1), ["slow"] * 20)
