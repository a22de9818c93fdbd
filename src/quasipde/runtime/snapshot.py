"""A copy of a large array from a file, kept on disk, that later changes to the file cannot reach.

The copy is mapped, so an MPI rank reads only the block that it works on. It is named by its content, so the ranks of
one machine share it. Each holds a shared lock while it uses the copy; a copy that nobody holds is deleted.
"""

import hashlib
import mmap
import os
import stat
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal

import numpy as np

from .arrays import Array

if sys.platform != "win32":
    import fcntl

# A smaller array is simply loaded.
LARGE_BYTES = 1 << 25
_VALUES_A_PIECE = 1 << 18


def _pieces(flat: Array) -> Iterator[Array]:
    return (flat[start : start + _VALUES_A_PIECE] for start in range(0, flat.size, _VALUES_A_PIECE))


@contextmanager
def _locked_folder() -> Iterator[Path]:
    """This user's folder of copies, to be changed by one process at a time."""
    folder = Path(tempfile.gettempdir()) / f"quasipde-samples-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"{folder} belongs to another user")
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder


def _delete_if_unused(path: Path) -> None:
    with suppress(OSError), path.open("rb") as copy:
        fcntl.flock(copy, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.unlink()


def _release(stream: IO[bytes], path: Path) -> None:
    fcntl.flock(stream, fcntl.LOCK_UN)
    stream.close()
    _delete_if_unused(path)


def _write_copy(flat: Array, path: Path) -> IO[bytes]:
    draft = path.with_suffix(".f8-partial")
    try:
        with draft.open("wb") as stream:
            stream.writelines(piece.astype(float).data for piece in _pieces(flat))
        finished = draft.open("rb")
        draft.replace(path)
        return finished
    finally:
        draft.unlink(missing_ok=True)


def _mapped_copy(flat: Array) -> Array:
    digest = hashlib.sha256(flat.dtype.str.encode())
    for piece in _pieces(flat):
        digest.update(piece.view(np.uint8).data)
    with _locked_folder() as folder:
        for left_by_a_killed_run in folder.glob("*.f8*"):
            _delete_if_unused(left_by_a_killed_run)
        path = folder / f"{digest.hexdigest()}.f8"
        try:
            stream: IO[bytes] = path.open("rb")
        except FileNotFoundError:
            stream = _write_copy(flat, path)
        fcntl.flock(stream, fcntl.LOCK_SH)
    mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    weakref.finalize(mapping, _release, stream, path)
    return np.frombuffer(mapping, dtype=float)


def snapshot(array: Array) -> Array:
    """The real array as doubles, in its own order in memory. It is loaded if it is small, or no copy can be made."""
    if array.size * 8 >= LARGE_BYTES and array.flags.forc and sys.platform != "win32":
        order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
        with suppress(OSError):
            return _mapped_copy(array.ravel(order)).reshape(array.shape, order=order)
    return np.array(array, dtype=float, order="K")
