"""Arrays of samples from NumPy, MATLAB, text and image files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..functions.function import Function
from ..runtime.arrays import Array, numeric
from ..runtime.errors import InputError, shorten, unknown
from .table import Table, read_table
from .text import plain_number, read_bytes

_IMAGES = (".png", ".tif", ".tiff")


def _only(arrays: Mapping[str, Any], variable: str | None, path: Path) -> Any:
    if variable is None:
        if len(arrays) != 1:
            raise InputError(f"{path} holds the arrays {', '.join(arrays) or '(none)'}; name one with variable")
        variable = next(iter(arrays))
    if variable not in arrays:
        raise unknown(f"variable in {path}:", variable, arrays)
    return arrays[variable]


def _from_numpy(path: Path, variable: str | None) -> Array:
    if read_bytes(path, 6) == b"\x93NUMPY":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        return _only(archive, variable, path)


def _from_matlab(path: Path, variable: str | None) -> Array:
    if read_bytes(path, 10) == b"MATLAB 7.3":
        import h5py

        with h5py.File(path) as file:
            arrays = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
            array = _only(arrays, variable, path)[()].T  # HDF5 lists MATLAB's axes backwards.
    else:
        from scipy.io import loadmat

        array = _only({name: value for name, value in loadmat(path).items() if name[0] != "_"}, variable, path)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _require_plain_values(table: Table) -> None:
    line, first = table.rows[0]
    names = [name.lower() for name in table.last_title[1]] if table.last_title else []
    if table.last_title and len(names) == len(first) and {"x", "y", "z", "t", "index", ""} & set(names):
        raise table.error(table.last_title[0], "these names suggest a column of coordinates; keep only the values")
    if len(first) > 1 and first == [str(k) for k in range(len(first))]:
        raise table.error(line, "this row may be column numbers or values; remove it, or write 0.0, 1.0, ...")
    pairs = len(first) == 2 and table.delimiter == "," and len(table.rows) > 2
    if pairs and all(re.fullmatch(r"[+-]?\d+,\d+", ",".join(cells)) for _, cells in table.rows):
        raise table.error(
            line, f"{','.join(first)!r} may be one decimal or two integers; write the numbers with a point"
        )


def _from_text(path: Path, variable: str | None) -> Array:
    table = read_table(path, lambda cell: False)
    for line, cells in table.rows:
        for cell in cells:
            if plain_number(cell) is None:
                raise table.error(line, f"{shorten(cell)} is not a finite number")
    _require_plain_values(table)
    array = np.array([[complex(cell) for cell in cells] for _, cells in table.rows])
    array = array if array.imag.any() else array.real
    return array.ravel() if 1 in array.shape else array


def _from_image(path: Path, variable: str | None) -> Array:
    """Grey levels with x to the right, y upwards, and z through the pages."""
    from PIL import Image, ImageOps, ImageSequence

    pages = []
    with Image.open(path, formats=["PNG", "TIFF"]) as image:
        for frame in ImageSequence.Iterator(image):
            page = ImageOps.exif_transpose(frame)
            grey = np.asarray(page if page.mode[0] in "IF" else page.convert("RGBA"))
            if grey.ndim == 3:
                if (grey[..., :3] != grey[..., :1]).any() or (grey[..., 3] != 255).any():
                    raise InputError(f"{path} has colour or transparency; save it as an opaque grey-level image")
                grey = grey[..., 0]
            pages.append(grey[::-1].T)
    return pages[0] if len(pages) == 1 else np.stack(pages, axis=-1)


_READERS = {
    **dict.fromkeys((".npy", ".npz"), _from_numpy),
    ".mat": _from_matlab,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), _from_text),
    **dict.fromkeys(_IMAGES, _from_image),
}


def _mapped(array: Array, levels: Any, interpolate: bool, path: Path) -> Array:
    present = np.unique(array)
    shown = shorten(present.tolist(), 80)
    if not isinstance(levels, Mapping) or not levels:
        raise InputError(
            f"{path} has the grey levels {shown}; map them to values with levels, as in {{0: 1, 255: 10}}"
            " from Python or {0 = 1, 255 = 10} in a problem file"
        )
    greys, values = numeric(list(levels), "the levels"), numeric(list(levels.values()), "the levels' values")
    unlisted = (present < greys.min()) | (present > greys.max()) if interpolate else ~np.isin(present, greys)
    if unlisted.any():
        cure = "add them to levels" + ("" if interpolate else ", or set interpolate for those in between")
        raise InputError(f"{path} has levels with no value, {shorten(present[unlisted].tolist(), 80)}; {cure}")
    return np.interp(array, np.sort(greys), values[np.argsort(greys)])


def _cell_projection(shape: tuple[int, ...], period: Any, square_pixels: bool, path: Path) -> Array:
    if not 1 <= len(shape) <= 3:
        raise InputError(f"{path} has {len(shape)} axes, which no periodic cell has; give the projection")
    if period is None and not square_pixels and len(set(shape)) > 1:
        raise InputError(f"{path} has shape {shape}, so the cell's proportions are unclear; give period, as in [1, 2]")
    lengths = np.array(shape) / shape[0] if period is None else numeric(period, "period")
    if lengths.shape not in ((), (len(shape),)) or (lengths <= 0).any():
        raise InputError(f"period must be a positive length, or one for each of the {len(shape)} axes")
    if square_pixels and not lengths.ndim:
        lengths = lengths * np.array(shape) / shape[0]
    return np.diag(2 * np.pi / np.broadcast_to(lengths, len(shape)))


def read_samples(
    path: Path, projection: Any, period: Any, variable: str | None, levels: Any, interpolate: bool
) -> Function:
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise unknown("kind of sample file", suffix, _READERS)
    if not isinstance(interpolate, bool):
        raise InputError(f"interpolate must be true or false, without quotes, not {shorten(interpolate)}")
    if projection is not None and period is not None:
        raise InputError("give the samples either a projection or a period, not both")
    if suffix not in (".csv", ".tsv", ".txt", ".dat"):
        read_bytes(path, 1)
    try:
        array = _READERS[suffix](path, variable)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        pickled = "pickle" in str(error).lower() or "object" in str(error).lower()
        reason = (
            "it is damaged or holds pickled objects, which are never loaded" if pickled else shorten(str(error), 120)
        )
        raise InputError(f"cannot read {path} as a {suffix} file of numbers: {reason}; save it again") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
        raise InputError(f"{path} does not hold a plain array of numbers")
    if levels is not None or suffix in _IMAGES:
        array = _mapped(array, levels, interpolate, path)
    if projection is None:
        projection = _cell_projection(array.shape, period, suffix in _IMAGES, path)
    try:
        return Function.from_samples(array, projection)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
