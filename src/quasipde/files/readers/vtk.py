"""VTK image data: the XML format (.vti), and the legacy format's structured points (.vtk).

The formats are described in Kitware's "VTK File Formats". The VTK library itself is some hundreds of megabytes, and
meshio does not read .vti, so the little that is needed is read here.
"""

import base64
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..text import read_bytes
from .volume import AXES, Choices, Volume, chosen_variable

_LEGACY_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtktypeint64": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"vtktypeuint64": "u8", "vtkidtype": "i4", "float": "f4", "double": "f8"},
}
_LEGACY_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LEGACY_TEXT = ("string", "utf8_string")
# The first two bits of a string in a binary file say how many bytes its length takes.
_LENGTH_BYTES = (8, 4, 2, 1)


@dataclass(frozen=True)
class _Field:
    """One array of the file. Its values lie at the grid's points, or in its cells, with x running fastest."""

    load: Callable[[], Array]
    in_cells: bool
    components: int
    dtype: str


def _volume(fields: dict[str, _Field], points: list[int], given: list[str], choices: Choices, path: Path) -> Volume:
    """`given` is the spacing, if the file states one."""
    is_stated, spacing = bool(given), [float(word) for word in given or "111"]
    field = chosen_variable(fields, choices.variable, path)
    if field.components != 1:
        raise InputError(f"the array in {path} has {field.components} components; name a scalar one with variable")
    shape = [max(1, count - field.in_cells) for count in points]
    choices.require_room(path, shape, field.dtype, channels=2)  # The bytes are held twice as they are unpacked.
    values = field.load()
    if np.dtype(field.dtype).kind in "iu" and values.dtype.kind == "f":  # They were text.
        values = values.astype(np.int64)
    if values.size != math.prod(shape):
        raise ValueError(f"it has {values.size} values for {math.prod(shape)} places")
    # VTK gives a plane or a line as a volume that is one point, or one cell, thick.
    kept = [axis for axis, count in enumerate(shape) if count > 1] or [0]
    array = values.reshape([shape[axis] for axis in kept], order="F")
    if min(spacing[axis] for axis in kept) <= 0:
        raise InputError(f"{path} has the spacing {spacing}; save it with a positive one")
    voxel, stored = tuple(spacing[axis] for axis in kept), "".join(AXES[axis] for axis in reversed(kept))
    return Volume(array, voxel, (is_stated,) * len(kept), "", stored=stored, states_axes=True, is_array=False)


def _not_image_data(path: Path, kind: str) -> InputError:
    return InputError(f"{path} holds {kind}, not image data; resample it to an image, as ParaView can")


def _legacy_values(stream: io.BytesIO, count: int, dtype: str, binary: bool) -> Array:
    if binary:
        return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), f">{dtype}")
    words: list[bytes] = []
    while len(words) < count and (line := stream.readline()):
        words += line.split()
    return np.array(words, dtype=float)


def _skip_strings(stream: io.BytesIO, count: int, binary: bool) -> None:
    for _ in range(count):
        start = stream.read(1) if binary else stream.readline()
        if not start:
            raise ValueError("it ends within an array of strings")
        if binary:
            rest = stream.read(_LENGTH_BYTES[start[0] >> 6] - 1)
            stream.seek(int.from_bytes(bytes([start[0] & 0x3F]) + rest, "big"), io.SEEK_CUR)


def _points_of(extent: list[str]) -> list[int]:
    return [int(high) - int(low) + 1 for low, high in zip(extent[::2], extent[1::2])]


def _legacy_lines(stream: io.BytesIO) -> Iterator[list[str]]:
    while line := stream.readline():
        words = line.decode("latin-1").split()
        if words == ["METADATA"]:  # It runs to the next empty line.
            while stream.readline().strip():
                pass
        elif words:
            yield words


def _read_legacy(data: bytes, choices: Choices, path: Path) -> Volume:
    stream = io.BytesIO(data)
    _version, _title, encoding = (stream.readline() for _ in range(3))
    binary = encoding.strip().upper() == b"BINARY"
    points, spacing, fields = [1, 1, 1], list[str](), dict[str, _Field]()
    places, in_cells = 0, False

    def read_field(name: str, kind: str, components: int, count: int) -> None:
        if kind.lower() in _LEGACY_TEXT:
            return _skip_strings(stream, components * count, binary)
        dtype = _LEGACY_TYPES[kind.lower()]
        values = _legacy_values(stream, components * count, dtype, binary)
        if places:  # An array before the first POINT_DATA or CELL_DATA is a note on the whole file.
            fields[name] = _Field(lambda: values, in_cells, components, dtype)

    lines = _legacy_lines(stream)
    for keyword, *words in lines:
        match keyword.upper():
            case "DATASET" if words[0].upper() != "STRUCTURED_POINTS":
                raise _not_image_data(path, words[0])
            case "DIMENSIONS":
                points = [int(word) for word in words]
            case "EXTENT":
                points = _points_of(words)
            case "SPACING" | "ASPECT_RATIO":
                spacing = words
            case "POINT_DATA" | "CELL_DATA":
                places, in_cells = int(words[0]), keyword.upper() == "CELL_DATA"
                choices.require_room(path, [places], np.uint8)
            case "SCALARS":
                start = stream.tell()
                if not stream.readline().strip().upper().startswith(b"LOOKUP_TABLE"):
                    stream.seek(start)
                read_field(words[0], words[1], int(words[2]) if len(words) > 2 else 1, places)
            case "COLOR_SCALARS":  # How VTK writes bytes: as they are, or in text as fractions of 255.
                stored = _legacy_values(stream, int(words[1]) * places, "u1", binary)
                greys = stored if binary else np.rint(255 * stored)
                fields[words[0]] = _Field(partial(np.asarray, greys), in_cells, int(words[1]), "u1")
            case "FIELD":
                for _ in range(int(words[1])):
                    if (header := next(lines)) != ["NULL_ARRAY"]:
                        name, components, count, kind = header
                        read_field(name, kind, int(components), int(count))
            case other if other in _LEGACY_COMPONENTS:
                read_field(words[0], words[1], _LEGACY_COMPONENTS[other], places)
    return _volume(fields, points, spacing, choices, path)


def _decompressed(block: bytes, compressor: str, size: int) -> bytes:
    if "LZ4" in compressor:
        import imagecodecs

        return bytes(imagecodecs.lz4_decode(block, out=size))
    return lzma.decompress(block) if "LZMA" in compressor else zlib.decompress(block)


def _from_base64(text: bytes) -> bytes:
    """VTK encodes an array's header and its data one after the other, each with its own padding."""
    return b"".join(base64.b64decode(part) for part in re.findall(rb"[^=]+=*", b"".join(text.split())))


def _xml_values(root: ElementTree.Element, element: ElementTree.Element, appended: bytes, raw: bool) -> Array:
    order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
    dtype = np.dtype(element.attrib["type"].lower()).newbyteorder(order)
    if element.get("format") == "ascii":
        return np.array((element.text or "").split(), dtype=float)
    if element.get("format") == "appended":
        rest = appended[int(element.attrib["offset"]) :]
        data = rest if raw else _from_base64(rest)
    else:
        data = _from_base64((element.text or "").encode())
    count_type = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
    compressor = root.get("compressor")
    if not compressor:
        length = int(np.frombuffer(data, count_type, 1)[0])
        return np.frombuffer(data, dtype, length // dtype.itemsize, count_type.itemsize)
    # The header holds the number of blocks, their size, the last one's size, and the compressed length of each.
    block_count, block_size = np.frombuffer(data, count_type, 2).tolist()
    stream = io.BytesIO(data)
    lengths = np.frombuffer(stream.read((3 + block_count) * count_type.itemsize), count_type)[3:]
    blocks = [_decompressed(stream.read(length), compressor, block_size) for length in lengths.tolist()]
    return np.frombuffer(b"".join(blocks), dtype)


def _read_xml(data: bytes, choices: Choices, path: Path) -> Volume:
    # Appended data are not XML: they follow an underscore, as bare bytes or in base 64.
    head, tag, tail = data.partition(b"<AppendedData")
    attributes, _, appended = tail.partition(b"_")
    raw = b"raw" in attributes
    appended = appended if raw else appended.partition(b"<")[0]
    root = ElementTree.fromstring(head + b"</VTKFile>" if tag else head)
    image = root.find("ImageData")
    if image is None:
        raise _not_image_data(path, str(root.get("type")))
    direction = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), dtype=float)
    pieces = image.findall("Piece")
    if len(pieces) != 1 or not np.allclose(direction, np.eye(3).ravel()):
        raise InputError(f"{path} is in several pieces, or turned; save it as one image along the axes")
    points = _points_of(pieces[0].attrib["Extent"].split())
    fields = {
        element.get("Name", section): _Field(
            partial(_xml_values, root, element, appended, raw),
            in_cells=section == "CellData",
            components=int(element.get("NumberOfComponents", 1)),
            dtype=element.attrib["type"].lower(),
        )
        for section in ("PointData", "CellData")
        for element in pieces[0].findall(f"{section}/DataArray")
        if element.get("type") != "String"
    }
    return _volume(fields, points, image.get("Spacing", "").split(), choices, path)


def read_vtk(path: Path, choices: Choices) -> Volume:
    choices.require_bytes(path, path.stat().st_size)
    data = read_bytes(path)
    return (_read_legacy if data.lstrip().startswith(b"#") else _read_xml)(data, choices, path)
