"""The files of a time series for ParaView: one for each time, and an index of them."""

import itertools
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .atomic import remove_drafts_of, replacing_together

T = TypeVar("T")

SERIES_SUFFIXES = (".vtk", ".vti")
# Every exported frame says this within its first bytes. No other file is ever deleted.
TITLE = "quasipde fields"
_HEAD = 200


def _frame(path: Path, number: int) -> Path:
    return path.with_name(f"{path.stem}_{number:04}{path.suffix}")


def _index(path: Path) -> Path:
    return path.with_name(f"{path.name}.series")


def _is_part(path: Path, name: str) -> bool:
    frame = rf"{re.escape(path.stem)}_\d{{4,}}{re.escape(path.suffix)}"
    return name == _index(path).name or bool(re.fullmatch(frame, name))


def require_apart(path: Path, others: Iterable[Path]) -> None:
    """Refuse a series whose files would replace any of `others`, or have them among its own."""
    taken = {other.resolve() for other in others}
    with suppress(OSError):  # A folder that cannot be listed is refused when it is written to.
        # A frame's name may be a link to an input, which is then what would be written.
        linked = {own.resolve() for own in path.parent.iterdir() if _is_part(path, own.name)}
        for other in taken:
            if other in linked or (other.parent == path.parent.resolve() and _is_part(path, other.name)):
                raise InputError(
                    f"{other.name} is also an input or another output of this run, and the time series {path} "
                    "names its own files so; choose another name"
                )


def _is_ours(frame: Path) -> bool:
    try:
        with frame.open("rb") as stream:
            return TITLE.encode() in stream.read(_HEAD)
    except OSError:
        return False


def _earlier_frames(path: Path, count: int) -> set[Path]:
    """Those beyond the first `count`: that follow them without a gap, or that the old index lists."""
    found = set(itertools.takewhile(_is_ours, (_frame(path, number) for number in itertools.count(count))))
    with suppress(OSError, ValueError, KeyError, TypeError):
        listed = [entry["name"] for entry in json.loads(_index(path).read_bytes())["files"]]
        found |= {path.with_name(name) for name in listed if _is_part(path, name) and _is_ours(path.with_name(name))}
    return found - {_frame(path, number) for number in range(count)}


def write_series(path: Path, times: Array, frames: Iterable[T], write: Callable[[IO[bytes], T], None]) -> None:
    """`path` itself has the last frame. Nothing takes its name, and nothing is deleted, until all are written."""
    files = [_frame(path, number) for number in range(len(times))]
    index = [{"name": files[number].name, "time": float(times[number])} for number in np.argsort(times).tolist()]
    earlier = _earlier_frames(path, len(files))
    with replacing_together() as new_file:
        for file, frame in zip(files, frames):
            with new_file(file) as stream:
                write(stream, frame)
        with new_file(path) as stream:
            write(stream, frame)
        with new_file(_index(path)) as stream:
            stream.write(json.dumps({"file-series-version": "1.0", "files": index}, indent=1).encode())
    try:
        for file in earlier:
            file.unlink(missing_ok=True)
        remove_drafts_of(path.parent, lambda name: name == path.name or _is_part(path, name))
    except OSError as error:
        raise InputError(
            f"{path} is written, but {error.filename}, of an earlier run, cannot be deleted; delete it yourself"
        ) from None
