"""A user's own move, prior and volatility, through the whole product."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import protovar_jax as pv
from protovar_jax import gibbs
from protovar_jax.fitting import variants
from protovar_jax.running import programs
from tests.own_parts import Contaminated, NormalGamma, RescaleSmall
from tests.support import MODEL, flat, simulated_table, true_posterior

pytestmark = pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")


class Counting(RescaleSmall):
    """It counts the sweeps of warm-up in its tuning."""

    def init(self, sweep, panel, state):
        return {"sweeps": 0}

    def adapt(self, sweep, panel, state, tuning):
        return {"sweeps": tuning["sweeps"] + 1}


class Marking(Contaminated):
    """With a parameter that goes by period, and an option that is text."""

    label: str = "wide"

    def init(self, scale, n_series=1):
        return super().init(scale) | {self.label: jnp.zeros_like(scale)}

    def step(self, key, panel, distance, state):
        state = super().step(key, panel, distance, state)
        marks = {self.label: 1.0 * (state.outlier_scale > 1)}
        return replace(state, volatility=state.volatility | marks)

    def draw_jumps(self, rng, parameters, horizon):
        return jnp.asarray(super().draw_jumps(rng, parameters, horizon))


class Watching(NormalGamma):
    """With a further parameter."""

    def init(self, like):
        return {"typical": like.mean(axis=1)}

    def draw(self, key, sweep, panel, state):
        state = super().draw(key, sweep, panel, state)
        return replace(state, shrinkage={"typical": state.local_scale.mean(axis=1)})


class Centred(pv.Prior):
    centre: float = 0.5

    def mean(self, coefficients):
        return self.centre * super().mean(coefficients)


TABLE = simulated_table(70)[0]
PRIOR, VOLATILITY = Centred(shrinkage=Watching(), random_walk=["JOBS"]), Marking(0.3)
OWN = replace(MODEL, prior=replace(PRIOR, random_walk=()), volatility=VOLATILITY)
MOVES = pv.Moves(*[False] * 5, extra=[Counting()])
RUN = {"warmup": 25, "thin": 1, "latent_sampler": "gibbs", "moves": MOVES, "progress": False}


@pytest.fixture(scope="module")
def own():
    return pv.fit(OWN, TABLE, draws=40, **RUN)


@pytest.fixture(scope="module")
def path(own, tmp_path_factory):
    own.save(path := tmp_path_factory.mktemp("own") / "fit.nc")
    return path


def test_a_fit_has_their_parameters_and_their_tuning(own):
    assert own.volatility["wide"].dims == ("chain", "draw", "time")
    expected = 1 + (own.volatility["size"] - 1) * own.volatility["wide"]
    np.testing.assert_allclose(own.outlier_scale, expected)
    assert own.shrinkage["typical"].shape == (2, 40, 4)
    assert {"size", "shrinkage typical"} < set(own.convergence.summary().index)
    assert {"size", "shrinkage_typical"} < set(own.summary()["parameter"])
    assert own._states["tuning.counting.sweeps"].tolist() == [25, 25]
    assert not [name for name in own._states if "binary_equation" in name or "relevance" in name]


def test_the_future_has_their_volatility(own):
    result = pv.forecast(own, 30)
    assert abs((flat(result.outlier_scale) > 1).mean() - 0.3) < 0.04
    wild = pv.Scenario().fix("JOBS", {"2005-12": 25.0})
    given = pv.forecast(own, 2, scenario=wild)
    np.testing.assert_allclose(given.draws("JOBS")[..., -1], 25)
    assert (flat(given.outlier_scale)[:, 1] > 1).mean() > 0.9


def test_a_saved_fit_is_read_without_the_code_and_asks_for_it(own, path, tmp_path):
    bare = pv.load(path)
    xr.testing.assert_identical(bare.volatility, own.volatility)
    assert bare.summary().equals(own.summary())
    assert "forecast quantiles" not in bare.convergence.summary().index
    with pytest.raises(ValueError, match=r"pv.load\(path, volatility=Marking\(...\)\)"):
        pv.forecast(bare, 2)
    bare.save(tmp_path / "again.nc")
    again = pv.load(tmp_path / "again.nc", volatility=VOLATILITY)
    assert pv.forecast(again, 2).summary().equals(pv.forecast(own, 2).summary())
    pv.write_report(tmp_path / "report.html", again)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "the shrinkage prior Watching, and the volatility process Marking" in page
    with pytest.raises(ValueError, match=r"prior=Centred\(...\)"):
        pv.extend(again, 5, moves=MOVES)
    for other in ({"volatility": Marking(0.2)}, {"prior": pv.Prior(shrinkage=Watching())}):
        with pytest.raises(ValueError, match="the same class with the same options"):
            pv.load(path, **other)


def test_it_extends_and_resumes_as_an_unbroken_run(own, path, tmp_path):
    loaded = pv.load(path, volatility=VOLATILITY, prior=OWN.prior)
    with pytest.raises(ValueError, match=r"moves=pv.Moves\(extra=\[Counting\(...\)\]\)"):
        pv.extend(loaded, 20)
    with pytest.raises(ValueError, match="extra_moves"):
        pv.extend(loaded, 20, moves=replace(MOVES, extra=[Counting(0.5)]))
    whole = pv.fit(OWN, TABLE, draws=60, checkpoint=tmp_path, **RUN)
    max(tmp_path.glob("chain1*")).unlink()
    resumed = pv.fit(OWN, TABLE, draws=60, checkpoint=tmp_path, **RUN)
    for other in (resumed, pv.extend(loaded, 20, moves=MOVES, progress=False)):
        xr.testing.assert_identical(other._draws, whole._draws)
    with pytest.raises(ValueError, match="differs in: model"):
        pv.fit(replace(OWN, volatility=Marking(0.2)), TABLE, draws=60, checkpoint=tmp_path, **RUN)


def test_a_backtest_runs_with_warm_starts_and_opens_without_the_code(tmp_path):
    result = pv.backtest(OWN, TABLE, TABLE.index[60:62], 2, draws=40, out=tmp_path, **RUN)
    assert result.probability("REC")[[1, 2]].stack().between(0, 1, "neither").sum() == 4
    assert pv.load_backtest(tmp_path).probability("REC").equals(result.probability("REC"))


def test_a_run_of_an_earlier_release_with_a_subclass_of_prior_resumes():
    plain, subclassed = (replace(MODEL, prior=x).to_dict() for x in (pv.Prior(), Centred()))
    present = {"model": subclassed, "extra_moves": []}
    assert variants.differences({"model": plain}, present) == []
    assert variants.differences(present | {"model": plain}, present) == ["model"]


def test_a_new_value_of_a_hyperparameter_compiles_nothing(monkeypatch):
    def fit(scale, degrees, mean):
        prior = pv.Prior(tightness=scale, shrinkage="minnesota", long_run={"JOBS": (mean, 0.01)})
        model = pv.Model(1, volatility=pv.StudentT(degrees), prior=prior)
        table = TABLE[["GROWTH", "JOBS"]].iloc[5:40]
        return pv.fit(model, table, draws=10, warmup=10, moves=False, progress=False)

    fit(0.2, 4, 5)
    monkeypatch.setattr(programs, "_compile", None)
    other = fit(0.03, 5000, 6)
    assert (other.global_scale == 0.03).all()
    np.testing.assert_allclose(other.outlier_scale, 1, atol=0.15)
    np.testing.assert_allclose(other.long_run.sel(equation="JOBS"), 6, atol=0.06)


def test_a_volatility_that_says_nothing_of_the_future_is_warned_of():
    class Silent(gibbs.Volatility):
        step = Contaminated.step

    with pytest.warns(pv.DataWarning, match="Silent says nothing of the future"):
        variants.build_sweep(
            replace(MODEL, volatility=Silent()), TABLE, "gibbs", "conjugate", False
        )


def test_a_subclass_of_a_built_in_volatility_is_not_stored_as_that():
    class Wider(pv.Outliers):
        pass

    model = replace(true_posterior(0.1, 2).model, volatility=Wider(squared=True))
    stored = model.to_dict()["volatility"]
    assert (stored["kind"], stored["class"], stored["options"]["squared"]) == ("own", "Wider", True)
    assert pv.Model.from_dict(model.to_dict()).volatility.has_outliers


class Clashing(Contaminated):
    def init(self, scale, n_series=1):
        return {"covariance": scale[0]}


class Misplaced(RescaleSmall):
    place = "scales"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pv.Moves(extra=[RescaleSmall]), r"Moves\(extra=\[Mine\(\)\]\)"),
        (lambda: pv.Moves(extra=[Misplaced()]), "Use 'latent' or 'end'"),
        (lambda: pv.Model(volatility=Contaminated), r"Pass Contaminated\(\)"),
        (lambda: pv.Model(volatility=Clashing()), "names a parameter 'covariance'"),
        (lambda: pv.Prior(shrinkage=NormalGamma), "an instance of a subclass"),
        (lambda: pv.Prior(shrinkage=NormalGamma(), foreign=["A"]), "NormalGamma does not hold"),
        (lambda: pv.Prior(global_scale=jax.numpy.ones(2)), "use a positive, finite number"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
