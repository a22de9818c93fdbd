"""TIFF images and stacks, with the layouts and voxel sizes of ImageJ and OME."""

import logging
import math
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError, shorten
from .geometry import in_one_unit
from .pictures import (
    ORIENTATION_TAG,
    TRANSPOSED,
    as_seen,
    chosen_channel,
    grey_of,
    greys_of_depth,
    greys_of_palette,
)
from .volume import AXES, Choices, Volume, chosen_variable

# tifffile's letters for z, and for a sequence of pages that the file does not name.
_DEPTH_AXES = "ZQI"
_AXIS_NAMES = {"C": "channels", "T": "time points"}
# A picture's size on paper is given in these. ImageJ takes it for a calibration, and saves it with no depth.
_INCHES = ("inch", "inches", "in")
_CENTIMETRES = "cm"
# The description, and the two resolutions.
_LAYOUT_TAGS = {270, 282, 283}


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What tifffile logs about a damaged file, which is kept from the user's log."""
    messages, thread = list[str](), threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        about_a_tag = "TiffTag" in record.getMessage()
        if record.levelno >= logging.WARNING and not about_a_tag:
            messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


def _has_lost_a_tag(file: Any) -> bool:
    """tifffile drops a tag whose value lies beyond the end, and OME keeps its description last."""
    handle, layout, page = file.filehandle, file.tiff, file.pages.first
    handle.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    codes = {struct.unpack_from(f"{layout.byteorder}H", handle.read(layout.tagsize))[0] for _ in range(count)}
    return any(code not in page.tags for code in codes & _LAYOUT_TAGS)


def _damage(file: Any, parts: list[Any]) -> str | None:
    """tifffile goes on with fewer pages or with zeros, and says so only if logging is on. This asks the file."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or struct.unpack(layout.offsetformat, link)[0]:
        return f"the pages break off after {len(file.pages)}"
    if _has_lost_a_tag(file):
        return "its description is lost"
    has_ome_layout = file.is_ome and "BinaryOnly" not in file.ome_metadata
    for series in parts:
        if series.kind == "generic" and (has_ome_layout or file.is_imagej or file.is_shaped):
            return "the pages do not match their description"
        if any(page is None for page in series):
            return "a page or a file of the series is missing"
        for page in series:
            ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts)]
            if not ends or max(ends) > page.parent.filehandle.size:
                return "a page lies beyond the end of its file"
    first, imagej = parts[0], file.imagej_metadata or {}
    stated = imagej.get("images", 1) * first.keyframe.size if first.kind == "imagej" else 0
    if first.kind == "shaped" and len(file.series) == 1:
        stated = math.prod(file.shaped_metadata[0]["shape"])
    return "it has fewer values than its description states" if first.size < stated else None


def _chosen_series(file: Any, variable: str | None, path: Path) -> list[Any]:
    """One series of pages; or several, each of which is a slice."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    first = series[0]
    alike = all((each.shape, each.dtype) == (first.shape, first.dtype) for each in series)
    # A stack that was written page by page has a series for each.
    if len(series) > 1 and alike and not file.is_ome and variable is None and set(first.axes) <= set("YXS"):
        return series
    names = [each.name for each in series]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(len(series))]
    return [chosen_variable(dict(zip(names, series)), variable if len(series) > 1 else None, path)]


def _stored_array(parts: list[Any], choices: Choices, path: Path) -> tuple[Array, str]:
    """The values, and a letter for each of their axes."""
    first = parts[0]
    letters, shape = ("I" + first.axes, (len(parts), *first.shape)) if len(parts) > 1 else (first.axes, first.shape)
    in_space = [size for letter, size in zip(letters, shape) if letter in "YX" + _DEPTH_AXES]
    choices.require_room(path, in_space[::-1], first.dtype, math.prod(shape) // max(1, math.prod(in_space)))
    arrays = [each.asarray(maxworkers=1) for each in parts]
    return np.stack(arrays) if len(parts) > 1 else arrays[0], letters


def _grey_pages(array: Array, letters: str, channel: tuple[int, ...] | None, path: Path) -> Array:
    """(page, row, column), of the one channel and time point that is meant."""
    axes = [letter for letter, size in zip(letters, array.shape) if size > 1 or letter in "YX"]
    array = array.reshape([size for letter, size in zip(letters, array.shape) if size > 1 or letter in "YX"])
    if sum(letter in _DEPTH_AXES for letter in axes) > 1:
        raise InputError(f"{path} has shape {array.shape}, and does not say which axis is z; save one ZYX stack")
    others = sorted(letter for letter in axes if letter not in "YXS" + _DEPTH_AXES)
    picks = list(channel or ())
    if len(picks) < len(others):
        counts = [f"{array.shape[axes.index(letter)]} {_AXIS_NAMES.get(letter, 'series')}" for letter in others]
        raise InputError(
            f"{path} has {' and '.join(counts)}; pick one with channel, counting from 0, as in "
            f"channel = {[0] * len(others) if len(others) > 1 else 0}. If they are slices in z, save the stack so"
        )
    for letter in others:
        axis = axes.index(letter)
        index = chosen_channel(picks.pop(0), array.shape[axis], _AXIS_NAMES.get(letter, "series"), path)
        array = array.take(index, axis)
        axes.remove(letter)
    if "S" in axes:
        array = grey_of(np.moveaxis(array, axes.index("S"), -1), picks.pop(0) if picks else None, path)
        axes.remove("S")
    if any(picks):
        raise InputError(f"{path} has no such channel as {list(channel or ())}; leave channel out, or shorten it")
    array = np.moveaxis(array, [axes.index("Y"), axes.index("X")], [-2, -1])
    return array.reshape(-1, *array.shape[-2:])


class _Voxel(NamedTuple):
    """Along the stored columns, rows and pages. There are no units if the sides are only proportions."""

    sides: list[float]
    stated: list[bool]
    units: list[str] | None


def _voxel(file: Any, series: Any, is_stack: bool) -> _Voxel:
    if file.is_ome:
        images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        pixels = images[min(file.series.index(series), len(images) - 1)].attrib
        keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
        stated = [key in pixels for key in keys]
        if any(stated):
            keys = [key if key in pixels else keys[stated.index(True)] for key in keys]
            return _Voxel([float(pixels[key]) for key in keys], stated, [pixels.get(f"{k}Unit", "µm") for k in keys])
    across, down = (1 / count if count > 0 else 1.0 for count in series.keyframe.resolution)
    imagej = file.imagej_metadata or {}
    unit = str(imagej.get("unit", "pixel"))
    units = [unit, str(imagej.get("yunit", unit)), str(imagej.get("zunit", unit))]
    if "spacing" in imagej:
        return _Voxel([across, down, abs(float(imagej["spacing"]))], [True] * 3, units)
    if unit.lower() in ("pixel", "pixels", *_INCHES):
        # Dots an inch are a printer's setting; only their ratio says something of the sample.
        return _Voxel([across, down, across], [across != down] * 2 + [False], None)
    if is_stack and unit != _CENTIMETRES:  # ImageJ leaves out a spacing of 1.
        return _Voxel([across, down, 1.0], [True, True, False], units)
    return _Voxel([across, down, across], [True, True, False], [*units[:2], unit])


def _shown_greys(page: Any, pixels: Array) -> Array | None:
    if pixels.dtype.kind not in "bu":
        return None
    if page.photometric.name == "PALETTE":
        palette = page.colormap.T
        return greys_of_palette(palette >> 8 if palette.max() > 255 else palette)
    bits = page.bitspersample
    return greys_of_depth(bits) if bits in (1, 2, 4) or (bits == 16 and page.samplesperpixel > 1) else None


def read_tiff(path: Path, choices: Choices) -> Volume:
    import tifffile

    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        parts = _chosen_series(file, choices.variable, path)
        series, damage = parts[0], _damage(file, parts)
        if not damage:
            array, letters = _stored_array(parts, choices, path)
        if damage or complaints:
            reason = damage or shorten(complaints[0].rpartition(">")[2].strip(), 100)
            raise InputError(f"{path} is damaged or cut short ({reason}); copy or save it again")
        pages = _grey_pages(array, letters, choices.channel, path)
        orientation = int(series.keyframe.tags.valueof(ORIENTATION_TAG, 1))
        voxel = _voxel(file, series, len(pages) > 1)
        shown = _shown_greys(series.keyframe, pages)
        states_axes = file.is_ome or file.is_imagej or "Z" in letters
    sides, fault = in_one_unit(voxel.sides, voxel.units or [""])
    order = (1, 0, 2) if orientation in TRANSPOSED else (0, 1, 2)
    names = {"X": AXES[order[0]], "Y": AXES[order[1]]}
    in_space = [own for own, size in zip(letters, array.shape) if own in names or (own in _DEPTH_AXES and size > 1)]
    return Volume(
        as_seen(pages, orientation),
        voxel=tuple(sides[axis] for axis in order),
        stated=tuple(voxel.stated[axis] for axis in order),
        unit=voxel.units[0].replace("\\u00B5", "µ") if voxel.units else None,
        fault=fault,
        stored="".join(names.get(letter, "z") for letter in in_space),
        states_axes=states_axes,
        is_array=False,
        is_picture=True,
        shown=shown,
    )
