"""Writing a file whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO

from ..runtime.errors import InputError, shorten

PathLike = str | os.PathLike[str]
# A draft keeps so much of its name, to stay within what file systems allow.
_LONGEST_NAME = 100


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"expected the path of a file, not {shorten(path)}")
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises for an unknown user)


def cannot_write(path: PathLike, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}; choose another path, or make room")


def _draft_beside(path: PathLike) -> tuple[Path, Path]:
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; give the name of a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; choose another path")
    return target, target.with_name(f".{target.name[:_LONGEST_NAME]}.{secrets.token_hex(4)}.partial")


def remove_drafts_of(folder: Path, is_meant: Callable[[str], bool]) -> None:
    """Delete what killed runs left half-written in a folder, of the files whose names are meant."""
    for old in folder.glob(".*.partial"):
        if (draft := re.fullmatch(r"\.(.+)\.\w{8}\.partial", old.name)) and is_meant(draft[1]):
            old.unlink(missing_ok=True)


def remove_drafts(path: PathLike) -> None:
    """The same, for one file."""
    target = _draft_beside(path)[0]
    remove_drafts_of(target.parent, lambda name: name == target.name[:_LONGEST_NAME])


def check_writable(path: PathLike) -> None:
    with refusing(path):
        draft = _draft_beside(path)[1]
        draft.touch(exist_ok=False)
        draft.unlink()


@contextmanager
def replacing_together() -> Iterator[Callable[[PathLike], AbstractContextManager[IO[bytes]]]]:
    """A way to open new files, which take their names only once all are complete and on the disk."""
    drafts: list[tuple[PathLike, Path, Path]] = []

    @contextmanager
    def new_file(path: PathLike) -> Iterator[IO[bytes]]:
        with refusing(path):
            target, draft = _draft_beside(path)
            drafts.append((path, target, draft))
            with draft.open("x+b") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())

    try:
        yield new_file
        for path, target, draft in drafts:
            with refusing(path):
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    finally:
        for *_, draft in drafts:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def refusing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """One such file."""
    with replacing_together() as new_file, new_file(path) as stream:
        yield stream
