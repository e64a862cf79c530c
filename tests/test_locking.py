import errno
import subprocess
import sys

import filelock
import pytest

import protovar_jax as pv
from protovar_jax.locking import held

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
