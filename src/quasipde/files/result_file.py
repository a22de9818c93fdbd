"""Results as NetCDF-4 files. docs/files.md defines the format."""

import io
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import partial
from typing import IO, Any

import numpy as np

from ..expressions.voxel_field import FORMAT_WITH_OWN_CORNERS
from ..functions.function import Function
from ..functions.modes import Piece
from ..physics.equations.elastic import Elastic
from ..physics.posing.in_time import PROPAGATORS
from ..physics.posing.linear import EQUATIONS
from ..results.evolution import Evolution
from ..results.findings import Findings
from ..results.response import Response
from ..results.result import Homogenization, Result, Solution, Step
from ..runtime.errors import InputError, shorten
from ..runtime.ranks import Team
from ..version import __version__
from .atomic import PathLike, as_path, replacing
from .stored_functions import get, get_functions, put, put_functions
from .stored_modes import get_modes, get_states, put_modes, put_states
from .text import read_bytes

FORMAT = "quasipde result"
# The oldest version that can hold a result is the one written, so that earlier releases read what they can.
_VERSION_FOR = {"conduction": 1, "elasticity": 2}
FORMAT_VERSION = max(*_VERSION_FOR.values(), FORMAT_WITH_OWN_CORNERS)
_OTHER_FORMATS = set("csv tsv txt json toml mat npy npz xlsx vtk vti vtu png pdf svg gif".split())  # noqa: SIM905
_OTHER_FORMATS |= {"tif", "tiff", "jpg", "jpeg", "bmp", "raw"}
_MATRICES = ("tensor", "lower", "upper")
_ARRAYS = {**dict.fromkeys((*_MATRICES, "tangent"), ("row", "column")), "gradient": ("row",), "flux": ("row",)}
_SCALARS = {
    **dict.fromkeys(("error", "tol", "seconds", "diophantine_error"), float),
    **dict.fromkeys(("modes", "iterations"), int),
    **dict.fromkeys(("certified", "converged"), bool),
    "method": str,
}


class _DeferredErrors(io.RawIOBase):
    """Keeps a failed write from HDF5, which cannot close a file cleanly after one, until `check` is called."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.file = io.FileIO(stream.fileno(), "r+", closefd=False)
        self.error: OSError | None = None

    def _attempt(self, action: Any, argument: Any) -> Any:
        try:
            return None if self.error else action(argument)
        except OSError as error:
            self.error = error
            return None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        while rest and not self.error:
            rest = rest[self._attempt(self.file.write, rest) or 0 :]
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._attempt(self.file.truncate, size)
        return size or 0

    def readinto(self, buffer: Any) -> int | None:
        return self.file.readinto(buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset, whence)

    def check(self) -> None:
        if self.error:
            raise self.error


def check_result_name(path: PathLike) -> None:
    if as_path(path).suffix.lower()[1:] in _OTHER_FORMATS or str(path) == "-":
        raise InputError(
            f"a result is saved as NetCDF, not as {path}; use .nc, or export fields as .csv, .mat, .vtk, .vti or .tif"
        )


def save(result: Result, path: PathLike) -> None:
    """Under MPI all ranks call this; the first writes, taking the others' amplitudes a piece at a time."""
    check_result_name(path)
    modes = result._amplitudes
    team = modes.team if modes else Team()
    with team.together(), team.streamed(modes.pieces() if modes else ()) as pieces:
        if team.rank == 0:
            import h5netcdf

            with replacing(path) as stream:
                guarded = _DeferredErrors(stream)
                try:
                    with h5netcdf.File(guarded, "w") as file:
                        _write(file, result, pieces, guarded)
                finally:
                    guarded.check()


def _write(file: Any, result: Result, pieces: Iterable[Piece], guarded: _DeferredErrors) -> None:
    equation = result._equation
    file.attrs.update(format=FORMAT, software=f"quasipde {__version__}")
    file.attrs.update(equation=equation.name, equation_settings=json.dumps(equation.settings))
    file.attrs.update(kind=type(result).__name__.lower(), settings=json.dumps(result.settings))
    file.attrs["findings"] = json.dumps(asdict(result._findings))
    file.attrs["problem"] = json.dumps(result._problem_text)
    for name in _SCALARS:
        if (value := getattr(result, name)) is not None:
            file.attrs[name] = int(value) if isinstance(value, bool | np.bool_) else value
    size = len(equation.labels)
    for name, dimensions in _ARRAYS.items():
        if (array := getattr(result, name, None)) is not None:
            put(file, name, array, dimensions)
    for name in ("modes", "iterations", "seconds", "error", *_MATRICES):
        missing = np.full((size, size) if name in _MATRICES else (), math.nan)
        column = np.array([missing if (v := getattr(step, name)) is None else v for step in result.history])
        if not np.isnan(column).all():
            put(file, f"history_{name}", column, ("step", "row", "column")[: column.ndim])
    if isinstance(result, Response):
        file.attrs["energy"] = result.energy
    if isinstance(result, Evolution):
        file.attrs["law"] = result._law
        put(file, "time", result.times, ("time",))
        put_states(file, result._states, result.modes, guarded.check)
    elif result._amplitudes:
        put_modes(file, result._amplitudes, pieces, result.modes, guarded.check)
    else:
        put(file, "projection", result.projection, ("space", "axis"))
    coefficient = result.coefficient
    functions = coefficient._given if isinstance(coefficient, Elastic) else {"coefficient": coefficient}
    later = _later_functions(result)
    functions = {**functions, "source": getattr(result, "source", None), **later}
    versions = [put_functions(file.create_group("data"), functions), 1 + bool(later)]
    if result._functions:
        versions.append(put_functions(file.create_group("mesh"), {"unknowns": result._unknowns}))
    file.attrs["format_version"] = max(_VERSION_FOR[equation.name], *versions)


def _later_functions(result: Result) -> Mapping[str, Function | None]:
    """Those that format 1 has no place for."""
    if isinstance(result, Evolution):
        return result._given
    if isinstance(result, Response):
        return {"energy": result._density}
    return {"reaction": result.reaction} if isinstance(result, Solution) and result.reaction else {}


def load(path: PathLike) -> Solution | Homogenization | Evolution | Response:
    """Read a result that `save` or `--out` wrote, with this or an earlier release.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Homogenization or Solution, or what `heat` or `homogenize_nonlinear` returns
        Its `coefficient` or `source` is None if that was a Python callable.

    Raises
    ------
    InputError
        If the file is damaged, foreign, or of a newer format.

    Examples
    --------
    >>> qp.solve("2 + cos(x)", "sin(x)").save("u.nc")
    >>> print(f"{qp.load('u.nc').u(1.0):.5f}")
    0.38894
    """
    import h5netcdf

    path = as_path(path)
    if read_bytes(path, 8) != b"\x89HDF\r\n\x1a\n":
        raise InputError(f"{path} is not a quasipde result: it is not NetCDF-4; give one written by save or --out")
    try:
        with path.open("rb") as stream, h5netcdf.File(stream, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a quasipde result; give a file written by save or --out")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} known here; upgrade quasipde"
                )
            return _read(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and its wrappers raise many kinds for a damaged file.
        raise InputError(
            f"{path} is truncated or damaged ({shorten(str(error), 100)}); compute or copy it again"
        ) from None


def _read(file: Any) -> Solution | Homogenization | Evolution | Response:
    fields: dict[str, Any] = {name: kind(file.attrs[name]) for name, kind in _SCALARS.items() if name in file.attrs}
    fields.setdefault("error", None)
    fields |= {"settings": json.loads(file.attrs["settings"]), "_problem_text": json.loads(file.attrs["problem"])}
    fields |= {name: get(file, name) for name in ("projection", *_ARRAYS) if name in file.variables}
    columns = {name[8:]: get(file, name) for name in file.variables if name.startswith("history_")}
    fields["history"] = tuple(
        Step(**{name: value.tolist() for name, value in zip(columns, row) if not np.isnan(value).any()})
        for row in zip(*columns.values())
    )
    if "mesh" in file.groups:
        fields["_functions"] = partial(tuple, get_functions(file["mesh"])["unknowns"])
    fields["_findings"] = Findings(**json.loads(file.attrs.get("findings", "{}")))
    settings = json.loads(file.attrs.get("equation_settings", "{}"))
    fields["_equation"] = EQUATIONS[file.attrs.get("equation", "conduction")](len(fields["projection"]), **settings)
    functions, kind = get_functions(file["data"]), file.attrs["kind"]
    if kind == "evolution":
        law, states = PROPAGATORS[file.attrs["law"]], get_states(file)
        coefficient = functions.pop("coefficient")
        given = {name: own for name, own in functions.items() if name != "source" or name == law.second_name}
        return Evolution(
            **fields, coefficient=coefficient, times=get(file, "time"), _law=law.name, _states=states, _given=given
        )
    if "index" in file.variables:
        fields["_amplitudes"] = get_modes(file)
    if kind == "response":
        return Response(**fields, energy=float(file.attrs["energy"]), _density=functions["energy"])
    loads = {name: functions.pop(name, None) for name in ("source", "reaction")}
    if "coefficient" in functions or None in functions.values():
        fields["coefficient"] = functions.get("coefficient")
    else:
        fields["coefficient"] = Elastic(**functions, **settings)
    return Solution(**fields, **loads) if kind == "solution" else Homogenization(**fields)
