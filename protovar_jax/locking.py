"""Keep a second run out of a folder that a run is writing to."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from protovar_jax.alerts import DataWarning

_LOCK = ".protovar.lock"


@contextlib.contextmanager
def held(folder: Path) -> Iterator[None]:
    """Hold a folder for this run alone. The system frees it when the process ends, however it ends.

    The folder is made for the lock's sake, and goes again if nothing is written to it.

    Raises:
        BlockingIOError: a run holds it already, in this process or in another.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. Name a folder.")
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        _acquire(lock, folder)
        yield
    finally:
        if lock.is_locked:
            # Before the release, since afterwards the file may be the next run's.
            with contextlib.suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()
        for each in new:
            with contextlib.suppress(OSError):
                each.rmdir()


def _acquire(lock: filelock.BaseFileLock, folder: Path) -> None:
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(
            f"{folder} is in use by another run. Wait for that run to end, stop it, or choose "
            "another folder."
        ) from None
    except OSError as error:
        # Some network drives have no locks, and finished work can be read from a read-only folder.
        warnings.warn(
            f"{folder} cannot be locked ({error.strerror}). See that no other run uses it.",
            DataWarning,
            stacklevel=5,
        )
