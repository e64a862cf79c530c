"""Checkpoints, extended fits and warm starts."""

import contextlib
import errno
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import protovar_jax as pv
from protovar_jax.fitting import chains, checkpoints, sampler, states, variants
from protovar_jax.model import links
from protovar_jax.posterior.posterior import last_states
from protovar_jax.running import programs, runner
from tests.support import MODEL, simulated_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
    pytest.mark.usefixtures("fitted"),
]
TABLE = simulated_table()[0]
FIXTURES = Path(__file__).parents[1] / "fixtures"
RUN = {"draws": 70, "warmup": 50, "thin": 2, "chains": 3, "progress": False}


def assert_same_run(first, second):
    for group in ("posterior", "sampler_counts", "sampler_state"):
        xr.testing.assert_identical(first.to_datatree()[group], second.to_datatree()[group])


@pytest.fixture(scope="module")
def plain(fitted):
    return pv.fit(MODEL, TABLE, **RUN)


@pytest.fixture
def sweeps_run(monkeypatch):
    lengths, advance = [], runner.Batch.advance

    def counted(batch, edges, warmup):
        lengths.append(int(np.ptp(edges)))
        return advance(batch, edges, warmup)

    monkeypatch.setattr(runner.Batch, "advance", counted)
    return lengths


@pytest.fixture
def interruptible():
    """A job that a shell started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("after", [1, 9])
def test_after_ctrl_c_a_fit_ends_like_an_unbroken_one(
    plain, tmp_path, monkeypatch, sweeps_run, after
):
    @contextlib.contextmanager
    def interrupting(*_):
        calls = iter(range(1, 100))

        def report(_):
            if next(calls) == after:
                time.sleep(0.1)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        yield report

    with monkeypatch.context() as patch:
        patch.setattr(sampler, "progress_bar", interrupting)
        with pytest.raises(KeyboardInterrupt):
            pv.fit(MODEL, TABLE, checkpoint=tmp_path, **RUN)
    assert 0 < sum(sweeps_run) < 3 * 190
    resumed = pv.fit(MODEL, TABLE, checkpoint=tmp_path, **RUN)
    assert sum(sweeps_run) == 3 * 190
    assert_same_run(resumed, plain)


def test_what_a_kill_leaves_is_enough_and_damage_is_run_again(tmp_path, monkeypatch, sweeps_run):
    monkeypatch.setattr(chains, "_CHECKPOINT_SECONDS", 0)
    unbroken = pv.fit(MODEL, TABLE, checkpoint=tmp_path, **RUN)
    for path in sorted(tmp_path.glob("chain0*"))[2:]:
        path.unlink()
    damaged = sorted(tmp_path.glob("chain1*"))[4]
    damaged.write_bytes(damaged.read_bytes()[:500])
    sweeps_run.clear()
    with pytest.warns(pv.DataWarning, match="damaged"):
        assert_same_run(pv.fit(MODEL, TABLE, checkpoint=tmp_path, **RUN), unbroken)
    assert sum(sweeps_run) == 150 + 100
    with pytest.raises(ValueError, match="differs in: seed, data"):
        pv.fit(MODEL, TABLE.assign(JOBS=TABLE["JOBS"] + 1e-9), checkpoint=tmp_path, seed=1, **RUN)


def test_a_saved_fit_is_extended_as_if_it_had_run_on(plain, tmp_path):
    pv.fit(MODEL, TABLE, **RUN | {"draws": 27}).save(tmp_path / "fit.nc")
    compiled = len(programs._loaded)
    longer = pv.extend(pv.load(tmp_path / "fit.nc"), 30, progress=False)
    longer = pv.extend(longer, 13, progress=False, checkpoint=tmp_path / "checkpoint")
    assert len(programs._loaded) == compiled
    assert_same_run(longer, plain)
    with pytest.raises(ValueError, match="used latent_sampler='Harmonic', not 'Zigzag'"):
        pv.extend(longer, 1, latent_sampler=pv.truncated.Zigzag())


def test_a_warm_start_on_later_and_revised_data_begins_in_the_posterior(fitted):
    # The dates move on by a month, and the latent cells keep their number and so their program.
    later = TABLE.set_axis(TABLE.index + 1).assign(JOBS=lambda table: 1000 * table["JOBS"])
    options = {"draws": 1, "warmup": 0, "thin": 1, "chains": 3, "progress": False}
    ends, compiled = last_states(fitted), len(programs._loaded)
    start = states.carried(ends[0], MODEL, TABLE, MODEL, later)
    lower, upper = links.standardised_intervals(MODEL, later)
    assert (lower[lower < upper] < start["latent"]).all()
    assert (start["latent"] < upper[lower < upper]).all()
    np.testing.assert_array_equal(start["outlier_scale"], [*ends[0]["outlier_scale"][1:], 1])
    warm = pv.fit(MODEL, later, start=fitted, **options)
    assert warm.counts[["latent_failed", "sweep_failed"]].to_dataarray().sum() == 0

    assert len(programs._loaded) == compiled

    # One sweep cannot take the global scale from a cold start to the posterior.
    revised = TABLE.assign(JOBS=1000 * TABLE["JOBS"])
    low, high = np.quantile(fitted.global_scale, [0.1, 0.9])
    many = options | {"chains": 16}
    assert low < pv.fit(MODEL, revised, start=fitted, **many).global_scale.median() < high
    assert pv.fit(MODEL, revised, **many).global_scale.median() < low
    with pytest.raises(ValueError, match="same series in the same order"):
        pv.fit(MODEL, TABLE.iloc[:, ::-1], start=fitted)


def test_version_1_of_the_checkpoint_and_of_the_fit_go_on(tmp_path, sweeps_run):
    stored = pv.load(FIXTURES / "posterior_v1.nc")
    shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path, dirs_exist_ok=True)
    options = {"draws": 4, "warmup": 20, "thin": 1, "seed": 7, "progress": False}
    with pytest.warns(pv.DataWarning, match="tune themselves again in 300 sweeps"):
        resumed = pv.fit(stored.model, stored.data, checkpoint=tmp_path, **options)
    # Both chains tune themselves again, and one has four sweeps left.
    assert sum(sweeps_run) == 2 * 300 + 4
    np.testing.assert_array_equal(resumed.intercept[0], stored.intercept[0])
    assert np.isfinite(resumed.intercept[1]).all()
    with pytest.warns(pv.DataWarning, match="tune themselves again"):
        again = pv.fit(stored.model, stored.data, checkpoint=tmp_path, **options)
    assert_same_run(again, resumed)
    with pytest.raises(ValueError, match="differs in: moves"):
        pv.fit(stored.model, stored.data, checkpoint=tmp_path, moves=False, **options)

    sweeps_run.clear()
    with pytest.warns(pv.DataWarning, match="tune themselves again") as caught:
        longer = pv.extend(pv.extend(stored, 2, progress=False), 3, progress=False)
    assert sum(each.category is pv.DataWarning for each in caught) == 1
    assert sum(sweeps_run) == 2 * (300 + 5)
    assert longer.shape == (2, 9)
    np.testing.assert_array_equal(longer.intercept[:, :4], stored.intercept)
    assert longer.settings["moves"] == resumed.settings["moves"]
    assert longer.counts["sweep_failed"].sum() == 0


@pytest.mark.parametrize("change", ["missing", "unknown", "reshaped"])
def test_outdated_tuning_is_learned_again_and_the_rest_is_kept(change):
    fresh = {"latent": np.zeros(3), "tuning.a.x": np.zeros(2), "tuning.a.y": np.zeros(())}
    fresh["tuning.b"] = np.zeros(())
    stored = {name: leaf + 1 for name, leaf in fresh.items()}
    stored = states.for_storing(stored, {"latent": 2})
    assert len(stored["latent"]) == 2
    leaves, untuned = states.taken_up(fresh, stored)
    assert not untuned
    assert all((leaf == 1).all() for leaf in leaves.values())

    stored["tuning.a.z" if change == "unknown" else "tuning.a.x"] = np.ones(5)
    if change == "missing":
        del stored["tuning.a.x"]
    leaves, untuned = states.taken_up(fresh, stored)
    assert untuned
    assert [name for name, leaf in leaves.items() if leaf.all()] == ["latent", "tuning.b"]


def test_settings_are_compared_in_what_both_releases_know(fitted):
    options = fitted.settings["latent_sampler_options"]
    old = {"moves": ["pairs", "retired"], "moves_off": ["binary_scale"]}
    old["latent_sampler_options"] = {"window": options["window"], "retired": 1}
    sweep = variants.rebuild(
        MODEL, TABLE, fitted.settings | old, dict.fromkeys([*variants._PARTS, "moves"])
    )
    assert sweep.moves == pv.Moves(binary_scale=False)
    assert not variants.differences(old, variants.describe(sweep))
    assert variants.differences(old, fitted.settings) == ["moves"]


def test_a_fit_goes_on_if_its_checkpoint_cannot_be_written(plain, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(checkpoints.Checkpoint, "save", full)
    with pytest.warns(pv.DataWarning, match="cannot be written .No space"):
        posterior = pv.fit(MODEL, TABLE, checkpoint=tmp_path, **RUN)
    assert_same_run(posterior, plain)
