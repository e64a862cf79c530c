import inspect

import pytest

import protovar_jax as pv
from tests.seasons.economy import KINDS, simulated, true_fit


def test_every_call_that_needs_a_fit_refuses_a_forecast_by_name():
    future = pv.forecast(true_fit(pv.Model(**KINDS), simulated(60)[0], 5), 3)
    public = [getattr(module, name) for module in (pv, pv.plots) for name in module.__all__]
    refused = 0
    for call in filter(inspect.isfunction, public):
        first, *others = inspect.signature(call).parameters.values()
        if first.annotation is pv.Posterior:
            with pytest.raises(TypeError, match=rf"{call.__name__} .* not a Forecast"):
                call(future, *(None for each in others if each.default is each.empty))
            refused += 1
    assert refused > 15
