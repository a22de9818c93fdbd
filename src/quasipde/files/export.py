"""Fields on a window, for spreadsheets, MATLAB, ParaView and ImageJ."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

import numpy as np

from ..runtime.arrays import Array
from .atomic import replacing
from .frames import SERIES_SUFFIXES, write_series
from .images import Values, write_tiff, write_vti, write_vtk

_TIFF_SUFFIXES = (".tif", ".tiff")
# These are for looking at, so too few points mislead.
IMAGE_SUFFIXES = (*SERIES_SUFFIXES, *_TIFF_SUFFIXES)
# Points along each side of a line, a plane and a volume.
POINTS = (1000, 200, 48)


def _real_parts(fields: Values) -> Values:
    parts: Values = {}
    for name, values in fields.items():
        parts |= (
            {f"{name}_real": values.real, f"{name}_imag": values.imag} if np.iscomplexobj(values) else {name: values}
        )
    return parts


def _csv(stream: IO[bytes], ticks: list[Array], fields: Values, time: float | None = None) -> None:
    columns = dict(zip("xyz", np.meshgrid(*ticks, indexing="ij"))) | _real_parts(fields)
    if time is not None:
        columns = {"t": np.full_like(columns["x"], time)} | columns
    table = np.column_stack([values.ravel() for values in columns.values()])
    np.savetxt(stream, table, "%.17g", ",", header="" if stream.tell() else ",".join(columns), comments="")


def _mat(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    from scipy.io import savemat

    savemat(stream, dict(zip("xyz", ticks)) | fields, oned_as="column")


def _vtk(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    write_vtk(stream, ticks, _real_parts(fields))


def _vti(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    write_vti(stream, ticks, _real_parts(fields))


def _tiff(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    parts = _real_parts(fields)
    write_tiff(stream, ticks, list(parts), [parts], 1)


WRITERS: dict[str, Callable[[IO[bytes], list[Array], Values], None]] = {
    ".csv": _csv,
    ".mat": _mat,
    ".vtk": _vtk,
    ".vti": _vti,
    **dict.fromkeys(_TIFF_SUFFIXES, _tiff),
}


def export_fields(path: Path, ticks: list[Array], fields: Values) -> None:
    with replacing(path) as stream:
        WRITERS[path.suffix.lower()](stream, ticks, fields)


def export_columns(path: Path, columns: Values) -> None:
    """Values that are no field in space, as .csv or .mat."""
    with replacing(path) as stream:
        (_mat if path.suffix.lower() == ".mat" else _csv)(stream, [], columns)


def export_frames(path: Path, ticks: list[Array], medium: Values, times: Array, states: Iterable[Array]) -> None:
    """The field u at each time, beside the fields of the `medium`, which do not change."""
    frames = (medium | {"u": u} for u in states)
    suffix = path.suffix.lower()
    if suffix in SERIES_SUFFIXES:
        write_series(path, times, frames, lambda stream, fields: WRITERS[suffix](stream, ticks, fields))
        return
    with replacing(path) as stream:
        if suffix == ".csv":
            for time, fields in zip(times.tolist(), frames):
                _csv(stream, ticks, fields, time)
        elif suffix in _TIFF_SUFFIXES:
            parts = map(_real_parts, frames)
            first = next(parts)
            write_tiff(stream, ticks, list(first), itertools.chain([first], parts), len(times))
        else:
            _mat(stream, ticks, medium | {"t": times, "u": np.stack([each["u"] for each in frames], axis=-1)})
