"""These share a few compiled programs, so they keep to one last origin."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.evaluation import batches, stores
from protovar_jax.running import programs
from tests.support import MODEL, flat, simulated_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::protovar_jax.NumericalWarning"),
    pytest.mark.xdist_group("backtest"),
]
TABLE = simulated_table()[0]
CALENDAR = pv.Calendar({"REC": 3, "GROWTH": 1})
ORIGINS = TABLE.index[[130, 131, 132, 140, 141, 142, 150]]


def run(data=TABLE, origins=ORIGINS, model=MODEL, **options):
    defaults = {"draws": 25, "warmup": 20, "run_length": 3, "calendar": CALENDAR, "progress": False}
    defaults["device"] = jax.devices()[0]
    return pv.backtest(model, data, origins, 4, backcasts=4, **defaults | options)


def predicted(result):
    statistics = [(name, each) for name in TABLE for each in ("mean", "q05", "q95")]
    return pd.concat({each: result.prediction(*each) for each in statistics}, axis=1)


@pytest.fixture(scope="module")
def unbroken():
    return run()


def test_layout_and_records(unbroken):
    chance = unbroken.probability("REC")
    assert chance.index.equals(ORIGINS)
    assert list(chance.columns) == list(range(-4, 5))
    assert (chance.notna() == (chance.columns > -3)).all(axis=None)
    assert list(unbroken.crps("GROWTH").dropna().index) == [0, 1, 2, 3, 4]
    assert list(unbroken.origins["sweeps"]) == [45, 27, 27, 45, 27, 27, 45]
    assert (unbroken.origins[["prediction_ess", "state_rhat"]] > 0).all(axis=None)
    assert (unbroken.prediction("RATE", "q05").dropna(axis=1) >= 0.25).all(axis=None)


def test_a_run_without_a_folder_can_be_saved(unbroken, tmp_path):
    unbroken.save(tmp_path / "kept")
    loaded = pv.load_backtest(tmp_path / "kept")
    pd.testing.assert_frame_equal(loaded.summary(), unbroken.summary())
    pd.testing.assert_frame_equal(loaded.origins, unbroken.origins)
    with pytest.raises(FileExistsError, match="holds a backtest"):
        unbroken.save(tmp_path / "kept")


def test_no_look_ahead(unbroken):
    compiled, changed = len(programs._loaded), TABLE.copy()
    # All that was unpublished at the second origin, which starts warm from the first.
    changed.iloc[129:, 1] = 1 - changed.iloc[129:, 1]
    changed.iloc[131:, 0] += 100
    changed.iloc[132:, 3] *= -7
    changed.iloc[132:140, 2] = 0
    changed.iloc[133, 3] = np.nan
    result = run(changed)
    pd.testing.assert_frame_equal(predicted(result)[:2], predicted(unbroken)[:2], check_exact=True)
    assert (predicted(result)[2:] != predicted(unbroken)[2:]).any(axis=1).all()
    scores = [each.prediction("JOBS", "crps").iloc[0, -1] for each in (result, unbroken)]
    assert scores[0] > 10 * scores[1]
    assert len(programs._loaded) == compiled


def test_vintages_and_a_rolling_window_see_only_their_own_table(unbroken):
    vintages = {str(origin): CALENDAR.published(TABLE[:origin]) for origin in ORIGINS}
    revised = run(TABLE.assign(JOBS=TABLE["JOBS"] + 1), vintages=vintages, calendar=None)
    pd.testing.assert_frame_equal(predicted(revised), predicted(unbroken))
    assert (revised.crps("JOBS") != unbroken.crps("JOBS")).all()

    changed, origins = TABLE.copy(), TABLE.index[[152, 153, 155]]
    changed.iloc[:2, 0] += 5
    results = [run(data, origins, window=151) for data in (TABLE, changed)]
    assert list(results[0].origins["warm"]) == [False, True, True]
    pd.testing.assert_frame_equal(*map(predicted, results))


@pytest.mark.slow
def test_padded_cold_and_warm_origins_agree_with_a_plain_fit():
    # The origin's table is as long as the padding that follows it.
    origins, table = TABLE.index[[74, 75, 150]], CALENDAR.published(TABLE[:76])
    plain = pv.fit(MODEL, table, draws=6000, warmup=300, thin=1, chains=1, progress=False)
    future = pv.forecast(plain, 4)
    for warm, batch_size in ((True, 1), (False, 3)):
        options = {"warm_start": warm, "batch_size": batch_size}
        result = run(origins=origins, draws=3000, warmup=300, **options)
        assert result.origins["warm"].iloc[1] == warm
        assert result.origins[["latent_failed", "sweep_failed"]].sum(axis=None) == 0
        chance = np.r_[
            flat(plain.probability("REC")).mean(0)[-3:], flat(future.probability("REC")).mean(0)
        ]
        np.testing.assert_allclose(result.probability("REC").iloc[1, 2:], chance, atol=0.04)
        for name in ("GROWTH", "RATE", "JOBS"):
            draws = flat(future.draws(name))
            ours = [result.prediction(name, each).iloc[1, 5:] for each in ("q16", "median", "q84")]
            error = ours - np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
            assert np.abs(error / flat(future.latent(name)).std(axis=0)).max() < 0.14


def test_a_killed_run_resumes_and_other_data_are_noticed(unbroken, tmp_path, monkeypatch):
    write = stores.Folder.write

    def dying(self, row, finished):
        if row == 141:
            raise KeyboardInterrupt
        write(self, row, finished)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stores.Folder, "write", dying)
        run(out=tmp_path, workers=1)
    assert len(pv.load_backtest(tmp_path).failures) == run(out=tmp_path, dry_run=True).origins == 3
    (tmp_path / "origin_000131.npz").write_bytes(b"PK")
    for result in (run(out=tmp_path), pv.load_backtest(tmp_path)):
        pd.testing.assert_frame_equal(predicted(result), predicted(unbroken), check_exact=True)
        pd.testing.assert_series_equal(result.crps("RATE"), unbroken.crps("RATE"))
    with pytest.raises(ValueError, match="differs in: data, outcomes, draws"):
        run(TABLE.assign(JOBS=2 * TABLE["JOBS"]), out=tmp_path, draws=9)


def test_failed_origins_leave_the_rest_standing(unbroken, monkeypatch):
    run_batch = batches.run_batch

    def failing(job, origins, device):
        if origins[0].row == 140:
            raise MemoryError("full")
        return run_batch(job, origins, device)

    monkeypatch.setattr(batches, "run_batch", failing)
    origins = ORIGINS.union(TABLE.index[[1, 2, 3]])
    with (
        pytest.warns(pv.DataWarning, match="4 of 10 origins failed"),
        ThreadPoolExecutor(2) as pool,
    ):
        result = run(origins=origins, executor=pool)
    assert "too few" in result.failures.iloc[0]
    assert result.failures.iloc[3] == "MemoryError: full"
    assert not result.origins.loc[ORIGINS[4], "warm"]
    pd.testing.assert_frame_equal(predicted(result)[3:6], predicted(unbroken)[:3])
    assert result.outcome("JOBS")[1].count() == 6


def test_format_version_1_opens_and_goes_on(tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "backtest_v1", tmp_path, dirs_exist_ok=True
    )
    stored = pv.load_backtest(tmp_path)
    assert stored.probability("REC").iloc[0, 4] == pytest.approx(0.59593805)
    assert list(stored.failures) == ["Not run yet."]
    result = run(stored.outcomes, TABLE.index[149:151], out=tmp_path)
    assert list(result.origins["warm"]) == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": ["2013-05"]}, "origin 2013-05 lies after the data"),
        ({"origins": []}, "origins is empty"),
        ({"window": 3}, "window=3"),
        ({"vintages": {}}, "no table for the origin 2010-11"),
        ({"outcome_bounds": {"RAT": 0}}, "Did you mean 'RATE'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
