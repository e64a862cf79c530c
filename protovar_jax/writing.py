"""Write a file whole or not at all."""

import contextlib
import glob
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a draft beside ``path``, and move it into place only when it is whole.

    A failure leaves no draft and no new folder, and any file that was there as it was.
    """
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    draft = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.part")
    with making(path.parent):
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            reason = error.strerror or str(error)
            advice = "Nothing was changed. Make room, or choose another place, and try again."
            raise OSError(error.errno, f"Could not write {path}: {reason}. {advice}") from error
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def remove_drafts(path: Path) -> None:
    """Those that a kill has left. The caller must hold the folder."""
    for draft in path.parent.glob(f".{glob.escape(path.name[:40])}.*.part"):
        draft.unlink()


@contextlib.contextmanager
def making(folder: Path) -> Iterator[None]:
    """Make a folder, and take it away again if a failure leaves it empty."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for each in new:
            with contextlib.suppress(OSError):
                each.rmdir()
        raise


class PatientFile(io.RawIOBase):
    """A new file that holds back a failed write, and raises it at the end of its ``with`` block.

    HDF5 crashes the interpreter when it closes a file that it could not write. So after a failure
    it is left to finish, with the rest of its writes kept in memory.
    """

    def __init__(self, path: Path) -> None:
        self._file: io.FileIO | io.BytesIO = io.FileIO(path, "w+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            with self._holding_back():
                rest = rest[self._file.write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._holding_back():
            self._file.truncate(size)
        return self.tell() if size is None else size

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    @contextlib.contextmanager
    def _holding_back(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure, position, memory = error, self.tell(), io.BytesIO()
            with contextlib.suppress(OSError), self._file as disk:
                disk.seek(0)
                memory = io.BytesIO(disk.read())
            self._file = memory
            memory.seek(position)

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self._failure:
            raise self._failure
