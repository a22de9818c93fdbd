"""Fields on a window, for spreadsheets, MATLAB and ParaView."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..functions.function import Window
from ..results.evolution import Evolution
from ..results.result import Result
from ..results.window import warn_if_aliased
from ..runtime.arrays import Array
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from .atomic import PathLike, as_path, replacing, replacing_together

Values = dict[str, Array]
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
    """The legacy format's structured points: big-endian, with x running fastest."""
    axes = [*ticks, np.zeros(1), np.zeros(1)][:3]
    rows: dict[str, list[Any]] = {
        "DIMENSIONS": [len(axis) for axis in axes],
        "ORIGIN": [float(axis[0]) for axis in axes],
        "SPACING": [float(np.ptp(axis)) / max(1, len(axis) - 1) or 1.0 for axis in axes],
        "POINT_DATA": [next(iter(fields.values())).size],
    }
    stream.write(b"# vtk DataFile Version 3.0\nquasipde fields\nBINARY\nDATASET STRUCTURED_POINTS\n")
    stream.write("".join(f"{key} {' '.join(map(repr, values))}\n" for key, values in rows.items()).encode())
    for name, values in _real_parts(fields).items():
        stream.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
        stream.write(values.astype(">f8").tobytes(order="F") + b"\n")


WRITERS = {".csv": _csv, ".mat": _mat, ".vtk": _vtk}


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
    if suffix == ".vtk" and result._may_alias(window, points):  # This one is for looking at.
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
    if path.suffix.lower() == ".vtk":
        _vtk_series(path, ticks, result.times, frames)
        return
    with replacing(path) as stream:
        if path.suffix.lower() == ".csv":
            for time, fields in zip(result.times.tolist(), frames):
                _csv(stream, ticks, fields, time)
        else:
            _mat(stream, ticks, medium | {"t": result.times, "u": np.stack([each["u"] for each in frames], axis=-1)})


def _vtk_series(path: Path, ticks: list[Array], times: Array, frames: Iterable[Values]) -> None:
    """A file for each time, and ParaView's index of them. `path` itself has the last.

    Nothing takes its name until all are written.
    """
    names = [f"{path.stem}_{number:04}{path.suffix}" for number in range(len(times))]
    index = [{"name": names[number], "time": float(times[number])} for number in np.argsort(times).tolist()]
    with replacing_together() as new_file:
        for name, fields in zip(names, frames):
            with new_file(path.with_name(name)) as stream:
                _vtk(stream, ticks, fields)
        with new_file(path) as stream:
            _vtk(stream, ticks, fields)
        with new_file(path.with_name(f"{path.name}.series")) as stream:
            stream.write(json.dumps({"file-series-version": "1.0", "files": index}, indent=1).encode())
