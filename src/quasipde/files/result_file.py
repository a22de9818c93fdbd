"""A result's record as a NetCDF-4 file. docs/files.md defines the format."""

import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

import numpy as np

from ..expressions.voxel_field import FORMAT_WITH_OWN_CORNERS
from ..functions.modes import Modes, Piece
from ..runtime.arrays import Array
from ..runtime.errors import InputError, shorten
from ..runtime.ranks import Team
from ..version import __version__
from .atomic import PathLike, as_path, replacing
from .stored_functions import get, get_functions, put, put_functions
from .stored_modes import MODE_VARIABLES, get_modes, get_states, put_modes, put_states
from .text import read_bytes

T = TypeVar("T")

FORMAT = "quasipde result"
FORMAT_VERSION = FORMAT_WITH_OWN_CORNERS
_OTHER_FORMATS = set("csv tsv txt json toml mat npy npz xlsx vtk vti vtu png pdf svg gif".split())  # noqa: SIM905
_OTHER_FORMATS |= {"tif", "tiff", "jpg", "jpeg", "bmp", "raw", "nii", "nrrd", "mha", "mhd", "vtp", "vtr", "vts", "xdmf"}
_OTHER_FORMATS |= {"gz", "bz2", "xz", "zip", "pkl"}


@dataclass
class Record:
    """What a file holds of a result.

    dimensions: the names of an array's axes, where they have any.
    groups: sets of Functions by name, each set on one torus.
    modes, states: the computed amplitudes; or one set of them for each entry of the array "time".
    version: the oldest format that has a place for all this, so that earlier releases read what they can.
    """

    attributes: dict[str, Any]
    arrays: dict[str, Array]
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    modes: Modes | None = None
    states: Sequence[Modes] = ()
    version: int = 1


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


def write_record(record: Record, path: PathLike) -> None:
    """Under MPI all ranks call this; the first writes, taking the others' amplitudes a piece at a time."""
    check_result_name(path)
    modes = record.modes
    team = modes.team if modes else Team()
    with team.together(), team.streamed(modes.pieces() if modes else ()) as pieces:
        if team.rank == 0:
            import h5netcdf

            with replacing(path) as stream:
                guarded = _DeferredErrors(stream)
                try:
                    with h5netcdf.File(guarded, "w") as file:
                        _write(file, record, pieces, guarded)
                finally:
                    guarded.check()


def _write(file: Any, record: Record, pieces: Iterable[Piece], guarded: _DeferredErrors) -> None:
    file.attrs.update(format=FORMAT, software=f"quasipde {__version__}")
    for name, value in record.attributes.items():
        file.attrs[name] = int(value) if isinstance(value, bool | np.bool_) else value
    for name, array in record.arrays.items():
        # Amplitudes come with their own projection, to twice the precision.
        if name != "projection" or not (record.modes or record.states):
            put(file, name, array, record.dimensions.get(name))
    if record.states:
        put_states(file, record.states, record.attributes["modes"], guarded.check)
    elif record.modes:
        put_modes(file, record.modes, pieces, record.attributes["modes"], guarded.check)
    versions = [put_functions(file.create_group(name), functions) for name, functions in record.groups.items()]
    file.attrs["format_version"] = max([record.version, *versions])


def read_record(path: PathLike, build: Callable[[Record], T]) -> T:
    """What `build` makes of the file's record. If it fails, the file is taken to be damaged."""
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
            return build(_read(file))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and its wrappers raise many kinds for a damaged file.
        raise InputError(
            f"{path} is truncated or damaged ({shorten(str(error), 100)}); compute or copy it again"
        ) from None


def _read(file: Any) -> Record:
    attributes = {name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()}
    # A complex array is two variables.
    names = {name.removesuffix("_real").removesuffix("_imag") for name in file.variables} - MODE_VARIABLES
    record = Record(attributes, {name: get(file, name) for name in names})
    record.groups = {name: get_functions(file[name]) for name in file.groups}
    if "index" in file.variables:
        if "time" in file["amplitude_real"].dimensions:
            record.states = get_states(file)
        else:
            record.modes = get_modes(file)
    return record
