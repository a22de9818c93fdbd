"""Real fields on a grid as image data: legacy VTK, VTK's XML, and ImageJ's TIFF."""

from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .frames import TITLE

Values = dict[str, Array]
# TIFF holds the pixels for each unit as a ratio of 32-bit integers, which keeps few digits beyond this range.
_SMALLEST_PIXEL, _LARGEST_PIXEL = 1e-9, 1e3
_SINGLE = np.finfo(np.float32)


def _grid(ticks: list[Array]) -> tuple[list[int], list[float], list[float]]:
    """The counts, the origin and the spacing along all three axes."""
    axes = [*ticks, np.zeros(1), np.zeros(1)][:3]
    spacing = [float(np.ptp(axis)) / max(1, len(axis) - 1) or 1.0 for axis in axes]
    return [len(axis) for axis in axes], [float(axis[0]) for axis in axes], spacing


def _words(values: Iterable[float]) -> str:
    return " ".join(map(repr, values))


def write_vtk(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    """The legacy format's structured points: big-endian, with x running fastest.

    VTK's reader keeps only the first SCALARS unless it is told otherwise, but every array of a FIELD.
    """
    counts, origin, spacing = _grid(ticks)
    size = next(iter(fields.values())).size
    stream.write(f"# vtk DataFile Version 3.0\n{TITLE}\nBINARY\nDATASET STRUCTURED_POINTS\n".encode())
    stream.write(f"DIMENSIONS {_words(counts)}\nORIGIN {_words(origin)}\nSPACING {_words(spacing)}\n".encode())
    stream.write(f"POINT_DATA {size}\n".encode())
    for number, (name, values) in enumerate(fields.items()):
        if number == 1:
            stream.write(f"FIELD FieldData {len(fields) - 1}\n".encode())
        header = f"{name} 1 {size} double\n" if number else f"SCALARS {name} double 1\nLOOKUP_TABLE default\n"
        stream.write(header.encode() + values.astype(">f8").tobytes(order="F") + b"\n")


def write_vti(stream: IO[bytes], ticks: list[Array], fields: Values) -> None:
    """The arrays are appended as bare bytes, each after its length."""
    counts, origin, spacing = _grid(ticks)
    extent, length = " ".join(f"0 {count - 1}" for count in counts), 8 * next(iter(fields.values())).size
    arrays = "".join(
        f'<DataArray type="Float64" Name="{name}" format="appended" offset="{number * (8 + length)}"/>\n'
        for number, name in enumerate(fields)
    )
    stream.write(
        f'<?xml version="1.0"?>\n<!-- {TITLE} -->\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{_words(origin)}" Spacing="{_words(spacing)}">\n'
        f'<Piece Extent="{extent}">\n<PointData Scalars="{next(iter(fields))}">\n{arrays}</PointData>\n</Piece>\n'
        '</ImageData>\n<AppendedData encoding="raw">\n_'.encode()
    )
    for values in fields.values():
        stream.write(length.to_bytes(8, "little") + values.astype("<f8").tobytes(order="F"))
    stream.write(b"\n</AppendedData>\n</VTKFile>\n")


def _pages(frames: Iterable[Values], counts: list[int]) -> Iterator[Array]:
    """In ImageJ's order: the channel runs fastest, then z, then the time. The top row comes first."""
    for fields in frames:
        for name, values in fields.items():
            if np.abs(values[np.isfinite(values)]).max(initial=0) > _SINGLE.max:
                raise InputError(f"{name} is too large for the single precision of a TIFF; export .vti instead")
        for z in range(counts[2]):
            yield from (values.reshape(counts)[:, ::-1, z].T.astype(np.float32) for values in fields.values())


def write_tiff(stream: IO[bytes], ticks: list[Array], names: list[str], frames: Iterable[Values], times: int) -> None:
    """A hyperstack in single precision, with a channel for each field."""
    import tifffile

    counts, _, spacing = _grid(ticks)
    spacing = [side if count > 1 else spacing[int(np.argmax(counts))] for side, count in zip(spacing, counts)]
    unit = "unit"
    if not _SMALLEST_PIXEL < min(spacing) <= max(spacing) < _LARGEST_PIXEL:
        spacing, unit = [side / spacing[0] for side in spacing], "pixel"
    tifffile.imwrite(
        stream,
        _pages(frames, counts),
        shape=(times, counts[2], len(names), counts[1], counts[0]),
        dtype=np.float32,
        imagej=True,
        resolution=(1 / spacing[0], 1 / spacing[1]),
        metadata={"axes": "TZCYX", "spacing": spacing[2], "unit": unit, "Labels": names * (times * counts[2])},
    )
