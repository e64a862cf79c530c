"""An absurd size is refused in words, before anything is allocated or compiled."""

import pytest

import protovar_jax as pv
from tests.support import MODEL, simulated_table, true_posterior

TABLE, FIT = simulated_table()[0], true_posterior(draws=20)
ORDER = pv.Recursive(["RATE", ...], "RATE")


def identified(shock):
    return pv.impulse_responses(FIT, shock, 1)


HORIZONS = {
    "forecast": lambda far: pv.forecast(FIT, far),
    "responses": lambda far: pv.impulse_responses(FIT, ORDER, far),
    "max share": lambda far: identified(pv.MaxShare("JOBS", far)),
    "its zero": lambda far: identified(pv.MaxShare("JOBS", zero={"RATE": far})),
    "sign": lambda far: identified(pv.SignRestrictions({"JOBS": [far]})),
    "signs": lambda far: identified(pv.SignRestrictions({"JOBS": range(far)})),
    "size": lambda far: identified(
        pv.SignRestrictions(["JOBS"], larger=[pv.Larger("JOBS", "RATE", far)])
    ),
    "rival": lambda far: pv.rival(MODEL, TABLE, "2010", far),
    "backcasts": lambda far: pv.rival(MODEL, TABLE, "2010", backcasts=far),
    "backtest": lambda far: pv.backtest(MODEL, TABLE, "2010", far),
}


@pytest.mark.parametrize("call", HORIZONS.values(), ids=HORIZONS)
def test_a_horizon(call):
    with pytest.raises(MemoryError, match=r"needs about .* Shorten it"):
        call(10**11)
    # Times the number of draws, this one overflows 64 bits.
    with pytest.raises(ValueError, match="far too large"):
        call(2**62)


def test_a_seed_must_fit_jax_but_not_numpy():
    with pytest.raises(ValueError, match=r"seed=9223372036854775808 is too large"):
        pv.fit(MODEL, TABLE, seed=2**63)
    first, second = (pv.forecast(FIT, 1, seed=2**70 + i).draws("JOBS") for i in range(2))
    assert (first != second).all()
