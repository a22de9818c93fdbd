"""From a file of samples to a Function: the choice of reader, the phases' values, and the cell."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...expressions.geometry import FILE, FLAG, Geometry
from ...functions.arrays import checked_samples
from ...functions.function import Function, function
from ...physics.core.equation import Matrix
from ...runtime.arrays import Array, numeric
from ...runtime.errors import InputError, shorten, sizes, unknown
from ...runtime.free_memory import default_budget
from ...runtime.memory import parse_bytes, require_memory
from ..text import read_bytes
from .archives import ARCHIVE_SUFFIXES, unpacked
from .arrays import read_numpy, read_raw
from .columns import read_columns
from .geometry import cell_lengths, checked_axes, oriented, stored_order
from .hdf5 import read_hdf5
from .levels import Levels, distinct_values, greys_meant, named_labels
from .matlab import read_matlab
from .pictures import read_png
from .slices import PICTURE_SUFFIXES, files_of, require_one_sequence, stacked
from .tiff import read_tiff
from .volume import AXES, TO_FIT, Choices, Volume
from .vtk import read_vtk

Reader = Callable[[Path, Choices], Volume]

READERS: dict[str, Reader] = {
    **dict.fromkeys((".npy", ".npz"), read_numpy),
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".dream3d"), read_hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_columns),
    ".png": read_png,
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys((".vti", ".vtk"), read_vtk),
    **dict.fromkeys((".raw", ".bin"), read_raw),
}


def checked_choices(
    variable: object, channel: Any, shape: object, dtype: object, axes: object, max_memory: object
) -> Choices:
    if not (variable is None or isinstance(variable, str)):
        raise InputError(f"variable must be a name in quotes, not {shorten(variable)}")
    picks = None if channel is None else tuple(channel) if isinstance(channel, list | tuple) else (channel,)
    if picks is not None and not (picks and all(isinstance(k, numbers.Integral) and int(k) >= 0 for k in picks)):
        raise InputError(f"channel must be a whole number from 0, or [channel, time point], not {shorten(channel)}")
    counts = None if shape is None else sizes(shape, "shape")
    if isinstance(dtype, type | np.dtype):
        dtype = np.dtype(dtype).str
    return Choices(
        default_budget() if max_memory is None else parse_bytes(max_memory),
        variable,
        picks,
        (counts,) if isinstance(counts, int) else counts,
        None if dtype is None else str(dtype),
        checked_axes(axes),
    )


def _reader(path: Path, choices: Choices) -> Reader:
    suffix = path.suffix.lower()
    reader = READERS.get(suffix)
    if choices.dtype is not None and (reader is None or suffix == ".dat"):
        return read_raw
    if reader is None:
        if not suffix:
            read_bytes(path, 1)  # A folder's name that is misspelt.
        raise unknown("kind of sample file", suffix, [*READERS, *ARCHIVE_SUFFIXES])
    if choices.channel is not None and suffix not in PICTURE_SUFFIXES:
        raise InputError(f"channel applies to images, not to {path}; leave it out")
    if reader is not read_raw and (choices.dtype is not None or (choices.shape and reader is not read_columns)):
        raise InputError(f"shape and dtype describe a raw volume, and {path} describes itself; leave them out")
    if suffix in PICTURE_SUFFIXES:  # Either kind is often saved under the other's name.
        return read_png if read_bytes(path, 4) == b"\x89PNG" else read_tiff
    return reader


def _read_file(path: Path, choices: Choices) -> Volume:
    if path.suffix.lower() in ARCHIVE_SUFFIXES:
        return _read_archive(path, choices)
    reader = _reader(path, choices)
    if reader is not read_columns:  # Text may come through a pipe, which can be read only once.
        read_bytes(path, 1)
    try:
        volume = reader(path, choices)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        pickled = reader is read_numpy and any(word in str(error).lower() for word in ("pickle", "object"))
        reason = (
            "it is damaged or holds pickled objects, which are never loaded" if pickled else shorten(str(error), 120)
        )
        raise InputError(f"cannot read {path} as a {path.suffix} file of numbers: {reason}; save it again") from None
    if volume.array.dtype.kind not in "biufc" or not volume.array.size:
        raise InputError(f"{path} does not hold a plain array of numbers")
    # A mapped array of values stays on the disk. Of some others, no header told the size.
    if not isinstance(volume.array, np.memmap) or choices.labels is not None or choices.slices > 1:
        choices.require_room(path, volume.array.shape, np.uint8)
    return volume


def _read_archive(path: Path, choices: Choices) -> Volume:
    if choices.shape and choices.dtype:
        choices.require_room(path, choices.shape, np.uint8)
    with unpacked(path, choices, READERS) as content:
        volume = read_volume(content, choices)
        if not isinstance(volume.array, np.memmap):
            return volume
        choices.require_room(path, volume.array.shape, volume.array.dtype)
        return replace(volume, array=np.array(volume.array))  # Its file is about to be deleted.


def read_volume(given: Path | Sequence[Path], choices: Choices) -> Volume:
    files = files_of(given)
    if isinstance(given, Path) and given.is_dir():
        require_one_sequence(given, files)
    elif not files:
        raise InputError("the list of slices is empty; give a file for each z")
    if len(files) > 1:  # The order of axes is that of the whole.
        choices = replace(choices, slices=len(files), axes=None, rank=None)
    return stacked(files, [_read_file(file, choices) for file in files])


@dataclass(frozen=True)
class _Cell:
    name: str
    projection: ArrayLike
    kind: str | None
    mirror: bool
    geometry: Geometry

    def function(self, array: Array) -> Function:
        try:
            torus, samples = checked_samples(array, self.projection, self.kind, self.mirror)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return Function(torus, replace(samples, geometry=self.geometry))

    def matrix(self, values: Array, places: Array, max_memory: int) -> Matrix:
        """Entries that agree in every phase share one array, and those that vanish take none."""
        size = values.shape[-1]
        columns = np.unique(values.reshape(len(values), -1), axis=1)
        arrays = 1 + int(columns.any(axis=0).sum())
        require_memory(
            arrays * values.itemsize * places.size, max_memory, f"a matrix for each voxel of {self.name}", TO_FIT
        )
        made = {np.zeros(len(values)).tobytes(): function(0)}

        def entry(column: Array) -> Function:
            key = (column + 0.0).tobytes()  # Adding zero turns -0 into 0.
            if key not in made:
                made[key] = self.function(column[places])
            return made[key]

        return tuple(tuple(entry(values[:, i, j]) for j in range(size)) for i in range(size))


def read_samples(
    given: Path | Sequence[Path],
    projection: ArrayLike | None,
    period: ArrayLike | None,
    spacing: ArrayLike | None,
    choices: Choices,
    levels: object,
    interpolate: bool,
    kind: str | None,
    mirror: bool,
) -> Function | Matrix:
    if not isinstance(interpolate, bool):
        raise InputError(f"interpolate must be true or false, without quotes, not {shorten(interpolate)}")
    sizes_given = {"projection": projection, "period": period, "spacing": spacing}
    if len(both := [key for key, value in sizes_given.items() if value is not None]) > 1:
        raise InputError(f"give the samples either a {both[0]} or a {both[1]}, not both")
    name = str(given) if isinstance(given, Path) else "the list of slices"
    rank = None if projection is None else np.atleast_2d(numeric(projection, "the projection")).shape[-1]
    choices = replace(choices, rank=rank, labels=None if levels is None else named_labels(levels))
    volume = read_volume(given, choices)
    if volume.array.shape[len(AXES) :] == (1,) and (rank or len(AXES)) == len(AXES):  # One component for each voxel.
        volume = replace(volume, array=volume.array[..., 0])
    volume, axes_from = oriented(volume, choices.axes, name)
    array, sides, sides_from = volume.array, None, [FLAG] * volume.array.ndim
    if projection is None:
        lengths, sides_from = cell_lengths(volume, period, spacing, name)
        projection, sides = np.diag(2 * np.pi / lengths), (lengths / array.shape).tolist()
    geometry = Geometry(
        counts=list(array.shape),
        counts_from=FLAG if choices.dtype else FILE,
        spacing=sides,
        spacing_from=sides_from,
        unit=(volume.unit or None) if FILE in sides_from else None,
        axes=stored_order(volume),
        axes_from=axes_from,
        files=tuple(file.resolve() for file in files_of(given)),
    )
    is_segmented = levels is not None and not interpolate
    cell = _Cell(name, projection, "voxels" if kind is None and is_segmented else kind, mirror, geometry)
    if levels is None:
        if volume.is_picture and array.dtype.kind in "biu":
            raise InputError(
                f"{name} has the grey levels {shorten(distinct_values(array)[0].tolist(), 80)}; map them to values "
                "with levels, as in --levels 0=1,255=10, or {0: 1, 255: 10} from Python, or {0 = 1, 255 = 10} in a "
                "problem file"
            )
        if array.dtype.kind in "iu":
            warnings.warn(
                f"{name} holds integers, from {array.min()} to {array.max()}, which are taken as the values "
                "themselves; if they number phases or grains, map them to values with levels, as in --levels 0=1,1=10",
                stacklevel=3,
            )
        return cell.function(array)
    if np.iscomplexobj(array):
        raise InputError(f"{name} holds complex numbers, which are not levels; leave levels out")
    phases = Levels.checked(levels, interpolate, dim=len(np.atleast_2d(numeric(projection, "the projection"))))
    present, places = distinct_values(array)
    values = phases.values_of(greys_meant(volume, present, phases), name)
    return cell.function(values[places]) if values.ndim == 1 else cell.matrix(values, places, choices.max_memory)
