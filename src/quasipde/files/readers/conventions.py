"""What NetCDF and HDF5 files say about an array: its packing, its missing values, its axes and their coordinates."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .geometry import in_one_unit, with_axes
from .volume import AXES, Choices, Volume

_PACKING = ("scale_factor", "add_offset")
_ENCODING = (*_PACKING, "_FillValue", "missing_value", "_Unsigned")
# What NetCDF leaves where nothing was written, unless a variable names another value. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_FLOAT_FILL = 9.969209968386869e36
_TIME = "t"
_NAMES = {
    "x": "lon|longitude|easting|west_east",
    "y": "lat|latitude|northing|south_north",
    "z": "depth|bottom_top",
    _TIME: "time|times",
}
# The names that libraries give to an axis that has none.
_NO_NAME = re.compile(r"|(phony_)?(dim|axis|d)_?\d+")
# Coordinates that were printed to few digits are evenly spaced to within this share of a step.
_UNEVENNESS = 0.02


def text_of(value: Any) -> str:
    """An attribute as text, however it was stored."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


@dataclass(frozen=True)
class Dimension:
    """`load` gives the stored coordinates, if there are any, and `attributes` are theirs."""

    name: str
    load: Callable[[], Array] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def letter(self) -> str | None:
        """Which of x, y, z and t it is, by its attribute `axis` or by a name such as X, nx, x_mm or dim_x."""
        for word in (text_of(self.attributes.get("axis", "")).lower(), self.name.lower()):
            for letter, others in _NAMES.items():
                plain = rf"(n|dim_?|n_|pos_|coord_)?({letter}|{others})(dim|c|[\s_(\[/].*)?"
                if re.fullmatch(rf"{plain}|\w+_{letter}_?dim|{letter}t", word):
                    return letter
        return None


def _unpacked(stored: Array, attributes: Mapping[str, Any]) -> Array:
    """By the CF conventions, with NaN for what is missing."""
    encoding = {key: attributes[key] for key in _ENCODING if key in attributes}
    encoding = {key: text_of(value) if key == "_Unsigned" else np.squeeze(value)[()] for key, value in encoding.items()}
    if all(key == "_FillValue" and np.isnan(value) for key, value in encoding.items()):
        return stored
    import xarray

    encoding |= {key: float(encoding[key]) for key in _PACKING if key in encoding}  # Or it unpacks to single precision.
    native = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    variable = xarray.Variable([f"axis{axis}" for axis in range(stored.ndim)], native, encoding)
    return xarray.decode_cf(xarray.Dataset({"values": variable}), decode_times=False)["values"].to_numpy()


def _unusable(stored: Array, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    """The two marks of a missing value that xarray passes over: the default fill, and the valid range."""
    unusable = np.zeros(stored.shape, dtype=bool)
    fill = _FLOAT_FILL if stored.dtype.kind == "f" else _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if is_netcdf and fill is not None and "_FillValue" not in attributes:
        unusable |= stored == np.array(fill).astype(stored.dtype)
    low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    for end, is_beyond in ((low, np.less), (high, np.greater)):
        if end is not None and "_Unsigned" not in attributes:
            unusable |= is_beyond(stored, end)
    return unusable


def decoded(stored: Array, attributes: Mapping[str, Any], is_netcdf: bool, choices: Choices, path: Path) -> Array:
    """The values that are meant. If `levels` names every stored number, those are labels, and stay as they are."""
    is_marked = is_netcdf or any(key in attributes for key in _ENCODING)
    if not is_marked or stored.dtype.kind not in "iuf" or (choices.labels and np.isin(stored, choices.labels).all()):
        return stored
    values = _unpacked(stored, attributes)
    # The default fill of 16 bits is white in a scan.
    is_grey = choices.labels is not None and stored.dtype.str[1:] == "u2"
    missing = np.isnan(values) | _unusable(stored, attributes, is_netcdf and not is_grey)
    if missing.any():
        first = tuple(map(int, np.unravel_index(missing.argmax(), missing.shape)))
        raise InputError(
            f"{path} has {np.count_nonzero(missing)} missing values, the first at index {first}, stored as "
            f"{stored[first]:g}; fill them in, or crop them away"
        )
    # Looking for missing values has turned any integers into floats.
    is_whole = stored.dtype.kind in "iu" and not any(key in attributes for key in _PACKING)
    return values.astype(np.int64) if is_whole and values.dtype.kind == "f" else values


def _order(dimensions: Sequence[Dimension], path: Path) -> str | None:
    """None if the names say nothing. A single axis that has no such name takes the letter that is left."""
    letters = [dimension.letter for dimension in dimensions]
    if set(letters) == {None, _TIME} and any(dimension.name == _TIME for dimension in dimensions):
        letters = [None] * len(letters)  # As in (s, t), where it is only a letter.
    known = [letter for letter in letters if letter]
    left = [letter for letter in AXES if letter not in known]
    names = ", ".join(dimension.name or "?" for dimension in dimensions)
    if _TIME in known:
        raise InputError(
            f"{path} has the dimensions {names}, and time is no axis of a medium; save one time, "
            "or say with axes which axis each is"
        )
    if len(set(known)) == len(known) >= max(1, len(letters) - 1):
        return "".join(letter or left[0] for letter in letters)
    if any(letter not in (None, usual) for letter, usual in zip(letters, AXES)):
        raise InputError(f"{path} has the dimensions {names}, whose order is unclear; give axes, as in --axes zyx")
    return None


def _with_coordinates(array: Array, dimensions: Sequence[Dimension]) -> Volume:
    """In the stored order, with each axis running the way that its coordinates rise."""
    steps, units, fault = dict[int, float](), list[str](), None
    for axis, dimension in enumerate(dimensions):
        if dimension.load is None or array.shape[axis] < 2:
            continue
        places = _unpacked(dimension.load(), dimension.attributes).astype(float)
        even, step = np.linspace(places[0], places[-1], len(places), retstep=True)
        is_even = len(places) == array.shape[axis] and np.abs(places - even).max() < _UNEVENNESS * abs(step)
        if not is_even:
            fault = f"has coordinates along {dimension.name} that are not evenly spaced"
        array = np.flip(array, axis) if step < 0 else array
        steps[axis] = abs(float(step))
        units.append(re.sub(r"^degree.*", "degrees", text_of(dimension.attributes.get("units", ""))))
    if not steps:
        return Volume(array)
    sides, unit_fault = in_one_unit(list(steps.values()), units)
    known = dict(zip(steps, sides))
    first = min(known, key=lambda axis: dimensions[axis].letter or "~")  # A side that is not stated is that of x.
    voxel = tuple(known.get(axis, known[first]) for axis in range(array.ndim))
    return Volume(array, voxel, tuple(axis in known for axis in range(array.ndim)), units[0], fault or unit_fault)


def laid_out(array: Array, dimensions: Sequence[Dimension], order: str | None, choices: Choices, path: Path) -> Volume:
    """`order` is that of the stored axes, if the file gives it otherwise than by their names."""
    wanted = choices.rank or len(choices.axes or order or AXES)
    kept = list(dimensions)
    # One component, or one time, is no axis.
    for axis, dimension in reversed(list(enumerate(dimensions))):
        is_spare = len(kept) > wanted and not dimension.letter
        is_a_time = dimension.letter == _TIME and (len(kept) > wanted or not (choices.rank or choices.axes))
        if array.shape[axis] == 1 and (is_spare or is_a_time):
            array = array.squeeze(axis)
            del kept[axis]
    if array.ndim > len(AXES):
        return Volume(array)
    if order is not None and "".join(sorted(order)) != AXES[: array.ndim]:
        raise InputError(f"{path} states the order of axes {order!r} for the shape {array.shape}; mend the file")
    try:
        order = order or _order(kept, path)
    except InputError:
        if choices.axes is None and choices.rank is None:
            raise
    names = [dimension.name for dimension in kept]
    if not (order or choices.axes or choices.rank) and len(kept) > 1 and not all(map(_NO_NAME.fullmatch, names)):
        warnings.warn(
            f"{path} has the dimensions {', '.join(names)}, whose names do not say which is x; they are taken as "
            f"{AXES[: len(kept)]}, so give axes if that is wrong, as in --axes {AXES[: len(kept)][::-1]}",
            stacklevel=1,
        )
    # With a projection the axes are angles, whose samples start at 0.
    volume = Volume(array) if choices.rank else _with_coordinates(array, kept)
    return replace(with_axes(volume, order), states_axes=True) if order else volume
