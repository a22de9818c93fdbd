"""NumPy's files, and raw volumes."""

import math
import warnings
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ...runtime.arrays import Array
from ...runtime.errors import InputError, shorten
from ..text import read_bytes
from .volume import AXES, Choices, Volume, chosen_variable

# The lines of a raw volume that are compared, to see whether its shape was given backwards.
_VALUES_COMPARED = 1 << 20


def read_numpy(path: Path, choices: Choices) -> Volume:
    if read_bytes(path, 6) == b"\x93NUMPY":
        return Volume(np.load(path, mmap_mode="r", allow_pickle=False))
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        with archive.open(chosen_variable(members, choices.variable, path)) as stream:
            is_first_version = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(stream)
            choices.require_room(path, shape, dtype)
            stream.seek(0)
            return Volume(npy.read_array(stream, allow_pickle=False))


def _number_type(name: str) -> np.dtype:
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biuf":
        raise InputError(f"dtype must be a number type such as 'uint8', 'float32' or '>u2', not {shorten(name)}")
    return dtype


def _roughness(flat: Array, line_length: int) -> float:
    """How much each line along x differs from the next."""
    values = flat[:_VALUES_COMPARED].astype(float)
    return float(np.abs(values[line_length:] - values[:-line_length]).sum()) / max(1, len(values) - line_length)


def read_raw(path: Path, choices: Choices) -> Volume:
    """Bare numbers with x running fastest, as scanners, ImageJ and ParaView write them."""
    shape = choices.shape
    if shape is None or choices.dtype is None:
        raise InputError(
            f"{path} is a raw volume, which does not describe itself; give its shape, as in [nx, ny, nz] with x "
            "running fastest, and its dtype, as in 'uint8'"
        )
    dtype = _number_type(choices.dtype)
    if choices.axes and len(choices.axes) == len(shape):  # The counts are along x, y and z, whichever runs fastest.
        shape = tuple(shape[AXES.index(letter)] for letter in reversed(choices.axes))
    expected, found = math.prod(shape) * dtype.itemsize, path.stat().st_size
    if expected != found:
        raise InputError(
            f"{path} has {found} bytes, but {' x '.join(map(str, shape))} values of {dtype} take {expected}; "
            "check shape and dtype, and remove any header"
        )
    flat = np.memmap(path, dtype=dtype, mode="r")
    if len(shape) > 1 and not choices.axes and _roughness(flat, shape[0]) > 3 * _roughness(flat, shape[-1]):
        warnings.warn(
            f"{path.name} is far smoother as {list(shape[::-1])} than as {list(shape)}; "
            "shape starts with the axis that runs fastest, which is the last one of a NumPy array",
            stacklevel=4,
        )
    stored = AXES[: len(shape)][::-1] if len(shape) <= len(AXES) else None
    return Volume(flat.reshape(shape, order="F"), voxel=(1.0,) * len(shape), stored=stored, is_array=False)
