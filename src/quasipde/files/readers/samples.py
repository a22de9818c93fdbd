"""From a file of samples to a Function: the choice of reader, the phases' values, and the cell."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...functions.function import Function, function
from ...physics.equation import Matrix
from ...runtime.arrays import Array, numeric
from ...runtime.errors import InputError, shorten, sizes, unknown
from ..text import read_bytes
from .arrays import read_hdf5, read_numpy, read_raw
from .columns import read_columns
from .levels import Levels, distinct_values, greys_meant
from .matlab import read_matlab
from .pictures import read_png
from .slices import PICTURE_SUFFIXES, files_of, require_one_sequence, stacked
from .tiff import read_tiff
from .volume import Choices, Volume
from .vtk import read_vtk

Reader = Callable[[Path, Choices], Volume]

READERS: dict[str, Reader] = {
    **dict.fromkeys((".npy", ".npz"), read_numpy),
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc"), read_hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_columns),
    ".png": read_png,
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys((".vti", ".vtk"), read_vtk),
    **dict.fromkeys((".raw", ".bin"), read_raw),
}


def checked_choices(variable: object, channel: Any, shape: object, dtype: object) -> Choices:
    if not (variable is None or isinstance(variable, str)):
        raise InputError(f"variable must be a name in quotes, not {shorten(variable)}")
    picks = None if channel is None else tuple(channel) if isinstance(channel, list | tuple) else (channel,)
    if picks is not None and not (picks and all(isinstance(k, numbers.Integral) and int(k) >= 0 for k in picks)):
        raise InputError(f"channel must be a whole number from 0, or [channel, time point], not {shorten(channel)}")
    counts = None if shape is None else sizes(shape, "shape")
    if isinstance(dtype, type | np.dtype):
        dtype = np.dtype(dtype).str
    return Choices(
        variable, picks, (counts,) if isinstance(counts, int) else counts, None if dtype is None else str(dtype)
    )


def _reader(path: Path, choices: Choices) -> Reader:
    suffix = path.suffix.lower()
    reader = READERS.get(suffix)
    if choices.dtype is not None and (reader is None or suffix == ".dat"):
        return read_raw
    if reader is None:
        if not suffix:
            read_bytes(path, 1)  # A folder's name that is misspelt.
        raise unknown("kind of sample file", suffix, READERS)
    if choices.channel is not None and suffix not in PICTURE_SUFFIXES:
        raise InputError(f"channel applies to images, not to {path}; leave it out")
    if reader is not read_raw and (choices.dtype is not None or (choices.shape and reader is not read_columns)):
        raise InputError(f"shape and dtype describe a raw volume, and {path} describes itself; leave them out")
    if suffix in PICTURE_SUFFIXES:  # Either kind is often saved under the other's name.
        return read_png if read_bytes(path, 4) == b"\x89PNG" else read_tiff
    return reader


def _read_file(path: Path, choices: Choices) -> Volume:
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
    return volume


def read_volume(given: Path | Sequence[Path], choices: Choices) -> Volume:
    files = files_of(given)
    if isinstance(given, Path) and given.is_dir():
        require_one_sequence(given, files)
    elif not files:
        raise InputError("the list of slices is empty; give a file for each z")
    return stacked(files, [_read_file(file, choices) for file in files])


def _cell_lengths(volume: Volume, period: ArrayLike | None, name: str) -> Array:
    shape = np.array(volume.array.shape)
    if not 1 <= len(shape) <= 3:
        raise InputError(f"{name} has {len(shape)} axes, which no periodic cell has; give the projection")
    if period is None:
        if volume.voxel is None and len(set(shape)) > 1:
            raise InputError(
                f"{name} has shape {volume.array.shape}, so the cell's proportions are unclear; "
                "give period, as in [1, 2]"
            )
        lengths = shape * (volume.voxel or 1.0)
        return lengths if volume.has_units else lengths / lengths[0]
    lengths = numeric(period, "period")
    if lengths.shape not in ((), shape.shape) or (lengths <= 0).any():
        raise InputError(f"period must be a positive length, or one for each of the {len(shape)} axes")
    if lengths.ndim or volume.voxel is None:
        return np.broadcast_to(lengths, shape.shape)
    if not np.allclose(volume.voxel, volume.voxel[0], rtol=1e-3, atol=0):
        warnings.warn(
            f"{name} has voxels of {list(volume.voxel)}, but one period makes them cubes; "
            "leave period out, or give one for each axis",
            stacklevel=4,
        )
    return lengths * shape / shape[0]


@dataclass(frozen=True)
class _Cell:
    name: str
    projection: ArrayLike
    kind: str | None
    mirror: bool

    def function(self, array: Array) -> Function:
        try:
            return Function.from_samples(array, self.projection, kind=self.kind, mirror=self.mirror)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def matrix(self, values: Array, places: Array) -> Matrix:
        """Entries that agree in every phase share one array, and those that vanish take none."""
        size = values.shape[-1]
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
    choices: Choices,
    levels: object,
    interpolate: bool,
    kind: str | None,
    mirror: bool,
) -> Function | Matrix:
    if not isinstance(interpolate, bool):
        raise InputError(f"interpolate must be true or false, without quotes, not {shorten(interpolate)}")
    if projection is not None and period is not None:
        raise InputError("give the samples either a projection or a period, not both")
    name = str(given) if isinstance(given, Path) else "the list of slices"
    volume = read_volume(given, choices)
    array = volume.array
    if projection is None:
        projection = np.diag(2 * np.pi / _cell_lengths(volume, period, name))
    is_segmented = levels is not None and not interpolate
    cell = _Cell(name, projection, "voxels" if kind is None and is_segmented else kind, mirror)
    if levels is None:
        if volume.is_picture and array.dtype.kind in "biu":
            raise InputError(
                f"{name} has the grey levels {shorten(distinct_values(array)[0].tolist(), 80)}; map them to values "
                "with levels, as in --levels 0=1,255=10, or {0: 1, 255: 10} from Python, or {0 = 1, 255 = 10} in a "
                "problem file"
            )
        return cell.function(array)
    if np.iscomplexobj(array):
        raise InputError(f"{name} holds complex numbers, which are not levels; leave levels out")
    phases = Levels.checked(levels, interpolate, dim=len(np.atleast_2d(numeric(projection, "the projection"))))
    present, places = distinct_values(array)
    values = phases.values_of(greys_meant(volume, present, phases), name)
    return cell.function(values[places]) if values.ndim == 1 else cell.matrix(values, places)
