import errno
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

import protovar_jax as pv
from protovar_jax.fitting import checkpoints
from protovar_jax.locking import held
from tests.support import MODEL, simulated_table

HOLD = """
import pathlib, sys
from protovar_jax.locking import held
with held(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_folder_is_refused_while_its_run_lives_and_is_free_after_a_kill(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as other:
        assert other.stdout.readline()
        # A refusal must not free the folder for the next attempt.
        for _ in range(2):
            with pytest.raises(BlockingIOError, match="in use by another run"), held(tmp_path):
                pass
        other.kill()
    with held(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_a_folder_is_one_folder_under_any_name(tmp_path):
    with held(tmp_path / "a"), pytest.raises(BlockingIOError), held(tmp_path / "a" / ".." / "a"):
        pass


def test_only_what_a_run_wrote_is_left(tmp_path):
    with pytest.raises(KeyError), held(tmp_path / "new" / "failed"):
        raise KeyError
    with held(tmp_path / "done"):
        (tmp_path / "done" / "result").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["done", "result"]
    with pytest.raises(FileExistsError, match="is a file"), held(tmp_path / "done" / "result"):
        pass


def test_a_drive_without_locks_can_be_used_with_a_warning(tmp_path, monkeypatch):
    def no_locks(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    with pytest.warns(pv.DataWarning, match="No locks available"), held(tmp_path):
        pass


def test_no_writer_enters_a_folder_in_use(tmp_path):
    table = simulated_table()[0]
    fit = pv.load(Path(__file__).parent / "fixtures" / "posterior_v1.nc")
    writers = [
        lambda: pv.fit(MODEL, table, checkpoint=tmp_path),
        lambda: pv.extend(fit, 1, checkpoint=tmp_path),
        lambda: pv.rival(MODEL, table, "2010-01").save(tmp_path),
        lambda: checkpoints.remove(tmp_path),
    ]
    with held(tmp_path):
        for write in writers:
            with pytest.raises(BlockingIOError, match="in use"):
                write()
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_takes_up_only_the_segments_of_its_own_run(tmp_path):
    def segment(first):
        return checkpoints.Segment(first, first + 5, {}, {}, np.zeros(1), 0.0)

    late = checkpoints.Checkpoint(tmp_path, {"data": "old"})
    checkpoints.remove(tmp_path)
    checkpoints.Checkpoint(tmp_path, {"data": "new"}).save(0, segment(0))
    late.save(0, segment(5))
    # A later release may record more about the same run.
    resumed = checkpoints.Checkpoint(tmp_path, {"data": "new", "more": 1})
    with pytest.warns(pv.DataWarning, match="10.npz belongs to another run"):
        assert [each.last for each in resumed.load(0, 0, 10)] == [5]
