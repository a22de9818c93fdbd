"""MATLAB's files: the older kind through SciPy, and version 7.3, which is HDF5. Both follow the same rules."""

import re
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .hdf5 import complex_if_paired
from .volume import Choices, Volume, chosen_variable

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int\d+")
_OTHER_CLASSES = {"char": "text", "string": "text", "cell": "a cell array"}
_SPARSE = "sparse (save full(...) of it)"
# In the older files: the header's length, the type of a compressed element, and enough of one to unpack its tag.
_HEADER, _COMPRESSED, _START = 128, 15, 4096


@dataclass(frozen=True)
class _Variable:
    """`fault` says what it is instead of a plain array. A struct's fields are named `struct.field`."""

    name: str
    load: Callable[[], Array]
    is_scalar: bool = False
    fault: str | None = None


def _refused(name: str, fault: str) -> _Variable:
    return _Variable(name, lambda: np.zeros(0), fault=fault)


def _older_variables(name: str, value: Any) -> Iterator[_Variable]:
    if not isinstance(value, np.ndarray):
        yield _refused(name, _SPARSE)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _older_variables(f"{name}.{field}", value[field].item())
    elif value.dtype.kind not in "biufc":
        yield _refused(name, "text" if value.dtype.kind in "SU" else "a cell array, or an array of structs")
    elif not value.size:
        yield _refused(name, "empty")
    else:
        yield _Variable(name, lambda: value, value.size == 1)


def _unpacked_size(path: Path) -> int:
    """The bytes that the variables of an older file take, from their tags alone."""
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER)[-2:])
        if order is None:  # Version 4, which is never compressed.
            return path.stat().st_size
        total, tag = 0, struct.Struct(f"{order}II")
        while len(start := stream.read(_START)) >= tag.size:
            kind, size = tag.unpack_from(start)
            inner = zlib.decompressobj().decompress(start[tag.size :], tag.size) if kind == _COMPRESSED else start
            total += tag.unpack_from(inner)[1]
            stream.seek(tag.size + size - len(start), 1)
    return total


def _hdf5_variables(name: str, item: Any, check: Callable[[tuple[int, ...], np.dtype], None]) -> Iterator[_Variable]:
    import h5py

    stated = item.attrs.get("MATLAB_class", "double")
    kind = stated.decode() if isinstance(stated, bytes) else str(stated)
    if "MATLAB_sparse" in item.attrs:
        yield _refused(name, _SPARSE)
    elif isinstance(item, h5py.Group):
        for field, member in item.items():
            yield from _hdf5_variables(f"{name}.{field}", member, check)
    elif item.attrs.get("MATLAB_empty", 0) or not item.size:  # An empty array is stored as its dimensions.
        yield _refused(name, "empty")
    elif not _NUMERIC_CLASS.fullmatch(kind):
        yield _refused(name, _OTHER_CLASSES.get(kind, f"of class {kind}"))
    elif item.dtype.kind == "O":
        yield _refused(name, "a field of an array of structs")
    else:

        def load() -> Array:
            check(item.shape[::-1], item.dtype)
            return complex_if_paired(np.asarray(item[()])).T  # HDF5 lists MATLAB's axes backwards.

        yield _Variable(name, load, item.size == 1)


def _chosen_array(variables: list[_Variable], name: str | None, path: Path) -> Array:
    """With no name, text and single numbers that stand beside one array do not count."""
    candidates = variables
    if name is None:
        arrays = [variable for variable in variables if not variable.is_scalar and variable.fault in (None, _SPARSE)]
        candidates = arrays or variables
    elif fields := [variable.name for variable in variables if variable.name.startswith(f"{name}.")]:
        raise InputError(f"{name} in {path} is a struct; name one of its fields with variable: {', '.join(fields)}")
    chosen = chosen_variable({variable.name: variable for variable in candidates}, name, path)
    if chosen.fault:
        raise InputError(f"{path} does not hold a plain array of numbers: {chosen.name} is {chosen.fault}")
    array = chosen.load()
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def read_matlab(path: Path, choices: Choices) -> Volume:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            named = [(name, item) for name, item in file.items() if not name.startswith("#")]
            check = partial(choices.require_room, path)
            variables = [variable for name, item in named for variable in _hdf5_variables(name, item, check)]
            return Volume(_chosen_array(variables, choices.variable, path))
    from scipy.io import loadmat

    choices.require_bytes(path, _unpacked_size(path))
    named = [(name, value) for name, value in loadmat(path).items() if not name.startswith("_")]
    variables = [variable for pair in named for variable in _older_variables(*pair)]
    return Volume(_chosen_array(variables, choices.variable, path))
