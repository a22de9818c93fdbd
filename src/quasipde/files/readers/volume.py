"""What every reader is asked for, and what it gives back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ...runtime.arrays import Array
from ...runtime.errors import InputError, unknown
from ...runtime.memory import require_memory

T = TypeVar("T")

AXES = "xyz"
# Bytes for each value beside the stored one: its copy in double precision; with levels also its phase, and a draft.
_AS_VALUES, _AS_LEVELS = 8, 24
TO_FIT = "crop or coarsen the samples, or raise max_memory"


@dataclass(frozen=True)
class Choices:
    """Which part of a file is meant, how it is laid out, and how much memory reading may take.

    labels: the stored values that `levels` names one by one; None if there are no levels.
    rank: the number of axes that a projection asks for.
    slices: how many files like this one make up the volume.
    """

    max_memory: int
    variable: str | None = None
    channel: tuple[int, ...] | None = None
    shape: tuple[int, ...] | None = None
    dtype: str | None = None
    axes: str | None = None
    labels: tuple[float, ...] | None = None
    rank: int | None = None
    slices: int = 1

    def require_room(self, path: Path, shape: Sequence[int], dtype: DTypeLike, channels: int = 1) -> None:
        """Readers call this with what a header states, before they load any value. One of `channels` is kept."""
        work = _AS_VALUES if self.labels is None else _AS_LEVELS
        needed = self.slices * math.prod(map(float, shape)) * (channels * np.dtype(dtype).itemsize + work)
        counts = " x ".join(map(str, [*shape, self.slices] if self.slices > 1 else shape))
        require_memory(needed, self.max_memory, f"reading {path}, with {counts} values,", TO_FIT)

    def require_bytes(self, path: Path, needed: float) -> None:
        """For a file that is loaded whole."""
        require_memory(needed, self.max_memory, f"reading {path}", TO_FIT)


@dataclass(frozen=True)
class Volume:
    """The stored values, with x as the first axis.

    voxel: a voxel's sides, if the file states or implies them. One image also has the depth that it takes as a slice.
    stated: for each side, whether the file states it; empty if it states none.
    unit: that of the sides, or "" if it has no name; None if they are only proportions.
    fault: why the file's own sides cannot be used.
    stored: the order of the axes in the file, the slowest first; None for a bare array, which is taken as x, y, z.
    states_axes: whether that order is the file's word.
    is_array: whether the format knows no voxels, so that one `period` is the side of a cube.
    is_picture: whether integers are labels, which mean nothing without `levels`.
    shown: for each stored value, the grey from 0 to 255 that a viewer shows, where that is another number.
    """

    array: Array
    voxel: tuple[float, ...] | None = None
    stated: tuple[bool, ...] = ()
    unit: str | None = None
    fault: str | None = None
    stored: str | None = None
    states_axes: bool = False
    is_array: bool = True
    is_picture: bool = False
    shown: Array | None = None


def chosen_variable(arrays: Mapping[str, T], variable: str | None, path: Path) -> T:
    """The one that is named, or the only one."""
    if variable is None:
        if not arrays:
            raise InputError(f"{path} holds no plain array of numbers; save a full, numeric array in it")
        if len(arrays) > 1:
            raise InputError(f"{path} holds the arrays {', '.join(arrays)}; name one with variable (--variable)")
        variable = next(iter(arrays))
    if variable not in arrays:
        raise unknown(f"variable in {path}:", variable, arrays)
    return arrays[variable]
