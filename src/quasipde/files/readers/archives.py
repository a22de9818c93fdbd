"""Samples inside .gz and .zip files, which are unpacked to the temporary folder and read from there."""

import gzip
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from ...runtime.errors import InputError, shorten
from ...runtime.memory import TooLarge
from ..text import read_bytes
from .slices import PICTURE_SUFFIXES
from .volume import Choices

ARCHIVE_SUFFIXES = (".gz", ".zip")
_PIECE = 1 << 20
# Beside other data, such a file is a note.
_NOTES = (".txt",)


def _copy(stream: IO[bytes] | gzip.GzipFile, target: Path, check: Callable[[int], None]) -> None:
    with target.open("wb") as out:
        while piece := stream.read(_PIECE):
            check(out.tell() + len(piece))
            out.write(piece)


def _gunzip(path: Path, folder: Path, choices: Choices) -> Path:
    # The last four bytes hold the size, but only modulo 2^32, and not at all in a file that is cut short.
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - 4))
        stated = int.from_bytes(stream.read(), "little")

    def check(size: int) -> None:
        if size > choices.max_memory:
            choices.require_bytes(path, max(size, stated))

    with gzip.open(path) as packed:
        _copy(packed, folder / path.stem, check)
    return folder / path.stem


def _name(member: zipfile.ZipInfo) -> PurePosixPath:
    return PurePosixPath(member.filename.replace("\\", "/"))


def _unzip(path: Path, folder: Path, choices: Choices, suffixes: Collection[str]) -> Path:
    with zipfile.ZipFile(path) as archive:
        # A Mac adds a hidden twin of each file.
        files = [member for member in archive.infolist() if not member.is_dir() and _name(member).name[0] != "."]
        known = [member for member in files if _name(member).suffix.lower() in suffixes]
        members = [member for member in known if _name(member).suffix.lower() not in _NOTES] or known or files
        names = [_name(member) for member in members]
        are_slices = len({name.parent for name in names}) == 1 and all(
            name.suffix.lower() in PICTURE_SUFFIXES for name in names
        )
        if len(members) != 1 and not are_slices:
            raise InputError(
                f"{path} holds {shorten(list(map(str, names)), 100)}, not one file of samples or one series of "
                "slices; unpack the one that is meant"
            )
        choices.require_bytes(path, sum(member.file_size for member in members))
        for member, name in zip(members, names):
            with archive.open(member) as packed:
                # Only the last part of a name is used, so nothing lands outside the folder.
                _copy(packed, folder / name.name, lambda size: None)
    return folder if len(members) > 1 else folder / names[0].name


@contextmanager
def unpacked(path: Path, choices: Choices, suffixes: Collection[str]) -> Iterator[Path]:
    """The file, or the folder of slices, that an archive holds. Errors about it name the archive."""
    read_bytes(path, 1)
    with tempfile.TemporaryDirectory(prefix="quasipde-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        try:
            is_zip = path.suffix.lower() == ".zip"
            content = _unzip(path, folder, choices, suffixes) if is_zip else _gunzip(path, folder, choices)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"cannot unpack {path}: {shorten(str(error), 100)}; copy it again, or unpack it yourself"
            ) from None
        try:
            yield content
        except InputError as error:
            kind = TooLarge if isinstance(error, TooLarge) else InputError
            raise kind(str(error).replace(name, str(path))) from None
