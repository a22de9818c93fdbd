"""Fields on a window, for spreadsheets, MATLAB and ParaView."""

from typing import IO, Any

import numpy as np

from ..functions.function import Window
from ..results.result import Result
from ..results.window import warn_if_aliased
from ..runtime.arrays import Array
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from .atomic import PathLike, as_path, replacing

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


def _csv(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    columns = dict(zip("xyz", np.meshgrid(*ticks, indexing="ij"))) | _real_parts(fields)
    table = np.column_stack([values.ravel() for values in columns.values()])
    np.savetxt(stream, table, "%.17g", ",", header=",".join(columns), comments="")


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
