"""Fields on a window, for spreadsheets, MATLAB, ParaView and ImageJ."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from ..functions.function import Window
from ..results.evolution import Evolution
from ..results.result import Result
from ..results.window import warn_if_aliased
from ..runtime.arrays import Array
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from .atomic import PathLike, as_path, replacing
from .frames import SERIES_SUFFIXES, require_apart, write_series
from .images import Values, write_tiff, write_vti, write_vtk

_TIFF_SUFFIXES = (".tif", ".tiff")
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


def export(result: Result, path: PathLike, window: Window | None, points: int | None) -> None:
    suffix = as_path(path).suffix.lower()
    if suffix not in WRITERS:
        raise unknown("kind of file to export", suffix, WRITERS)
    ticks = result._ticks(window, points, POINTS)
    if isinstance(result, Evolution):
        _export_in_time(result, as_path(path), ticks)
        return
    fields = result._fields(np.meshgrid(*ticks, indexing="ij", sparse=True))
    if not fields:
        raise InputError("this result has no fields to export")
    if suffix in (*SERIES_SUFFIXES, *_TIFF_SUFFIXES) and result._may_alias(window, points):  # These are for looking at.
        warn_if_aliased(result._fields, ticks)
    team = result._amplitudes.team if result._amplitudes else Team()
    with team.together():
        if team.rank == 0:
            with replacing(path) as stream:
                WRITERS[suffix](stream, ticks, fields)


def _export_in_time(result: Evolution, path: Path, ticks: list[Array]) -> None:
    x = np.meshgrid(*ticks, indexing="ij", sparse=True)
    medium = {name: function(*x) for name, function in result._medium.items()}
    frames = (medium | {"u": u(*x)} for u in result._passing())
    suffix = path.suffix.lower()
    if suffix in SERIES_SUFFIXES:
        inputs = [file for geometry in result._geometries for file in geometry.files]
        if path.resolve() in inputs:
            raise InputError(f"{path} is also an input of this run; choose another name")
        require_apart(path, inputs)
        write_series(path, result.times, frames, lambda stream, fields: WRITERS[suffix](stream, ticks, fields))
        return
    with replacing(path) as stream:
        if suffix == ".csv":
            for time, fields in zip(result.times.tolist(), frames):
                _csv(stream, ticks, fields, time)
        elif suffix in _TIFF_SUFFIXES:
            parts = map(_real_parts, frames)
            first = next(parts)
            write_tiff(stream, ticks, list(first), itertools.chain([first], parts), len(result.times))
        else:
            _mat(stream, ticks, medium | {"t": result.times, "u": np.stack([each["u"] for each in frames], axis=-1)})
