"""NumPy's files, HDF5, and raw volumes."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError, shorten
from ..text import read_bytes
from .volume import Choices, Volume, chosen_variable

# The lines of a raw volume that are compared, to see whether its shape was given backwards.
_VALUES_COMPARED = 1 << 20


def read_numpy(path: Path, choices: Choices) -> Volume:
    if read_bytes(path, 6) == b"\x93NUMPY":
        return Volume(np.load(path, mmap_mode="r", allow_pickle=False))
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        return Volume(chosen_variable(archive, choices.variable, path))


def complex_if_paired(array: Array) -> Array:
    """HDF5 has no complex numbers; MATLAB writes them as records of two fields."""
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def read_hdf5(path: Path, choices: Choices) -> Volume:
    import h5py

    datasets = {}

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        # NetCDF keeps the coordinates along each axis as arrays of their own.
        if numeric and not item.is_scale:
            datasets[name] = item

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        variable = choices.variable and choices.variable.strip("/")
        return Volume(complex_if_paired(chosen_variable(datasets, variable, path)[()]))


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
    expected, found = math.prod(shape) * dtype.itemsize, path.stat().st_size
    if expected != found:
        raise InputError(
            f"{path} has {found} bytes, but {' x '.join(map(str, shape))} values of {dtype} take {expected}; "
            "check shape and dtype, and remove any header"
        )
    flat = np.memmap(path, dtype=dtype, mode="r")
    if len(shape) > 1 and _roughness(flat, shape[0]) > 3 * _roughness(flat, shape[-1]):
        warnings.warn(
            f"{path} is far smoother as {list(shape[::-1])} than as {list(shape)}; "
            "shape starts with the axis that runs fastest, which is the last one of a NumPy array",
            stacklevel=4,
        )
    return Volume(flat.reshape(shape, order="F"), voxel=(1.0,) * len(shape))
