"""What every reader is asked for, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ...runtime.arrays import Array
from ...runtime.errors import InputError, unknown

T = TypeVar("T")


@dataclass(frozen=True)
class Choices:
    """The keywords of `read_samples` that say which part of a file is meant, and how it is laid out."""

    variable: str | None = None
    channel: tuple[int, ...] | None = None
    shape: tuple[int, ...] | None = None
    dtype: str | None = None


@dataclass(frozen=True)
class Volume:
    """The stored values, with x as the first axis.

    voxel: a voxel's sides, if the file states or implies them; else the array says nothing of its proportions.
    has_units: whether those sides are lengths, and not only proportions.
    is_picture: whether integers are labels, which mean nothing without `levels`.
    shown: for each stored value, the grey from 0 to 255 that a viewer shows, where that is another number.
    """

    array: Array
    voxel: tuple[float, ...] | None = None
    has_units: bool = False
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
