"""TIFF images and stacks, with the layouts and voxel sizes of ImageJ and OME."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError, shorten
from .pictures import (
    ORIENTATION_TAG,
    TRANSPOSED,
    as_seen,
    chosen_channel,
    grey_of,
    greys_of_depth,
    greys_of_palette,
)
from .volume import Choices, Volume, chosen_variable

# tifffile's letters for z, and for a sequence of pages that the file does not name.
_DEPTH_AXES = "ZQI"
_AXIS_NAMES = {"C": "channels", "T": "time points"}
_METRES = {"m": 1.0, "meter": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12, "Å": 1e-10, "inch": 0.0254}
_METRES |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns"), 1e-6)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs what is wrong with a damaged file, and goes on with fewer pages or with zeros."""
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


def _stored_array(file: Any, variable: str | None, path: Path) -> tuple[Array, str, Any]:
    """The values, a letter for each of their axes, and the series of pages that describes them."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    first = series[0]
    alike = all((each.shape, each.dtype) == (first.shape, first.dtype) for each in series)
    # A stack that was written page by page has a series for each.
    if len(series) > 1 and alike and not file.is_ome and variable is None and set(first.axes) <= set("YXS"):
        return np.stack([each.asarray(maxworkers=1) for each in series]), "I" + first.axes, first
    names = [each.name for each in series]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(len(series))]
    chosen = chosen_variable(dict(zip(names, series)), variable if len(series) > 1 else None, path)
    return chosen.asarray(maxworkers=1), chosen.axes, chosen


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


def _in_one_unit(sides: list[float], units: list[str], path: Path) -> list[float]:
    if len(set(units)) == 1:
        return sides
    if not set(units) <= set(_METRES):
        raise InputError(f"{path} gives its voxel's sides in the units {units}; give period instead")
    return [side * _METRES[unit] / _METRES[units[0]] for side, unit in zip(sides, units)]


def _voxel(file: Any, series: Any, path: Path) -> tuple[list[float], bool]:
    """The sides along the stored columns, rows and pages, and whether they are lengths."""
    if file.is_ome:
        images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        pixels = images[min(file.series.index(series), len(images) - 1)].attrib
        if "PhysicalSizeX" in pixels:
            keys = [f"PhysicalSize{axis}" if f"PhysicalSize{axis}" in pixels else "PhysicalSizeX" for axis in "XYZ"]
            units = [pixels.get(f"{key}Unit", "µm") for key in keys]
            return _in_one_unit([float(pixels[key]) for key in keys], units, path), True
    across, down = (1 / count if count > 0 else 1.0 for count in series.keyframe.resolution)
    imagej = file.imagej_metadata or {}
    unit = imagej.get("unit", "pixel")
    if "spacing" in imagej or unit not in ("pixel", "pixels"):
        # ImageJ leaves out a spacing of 1.
        sides = [across, down, abs(float(imagej.get("spacing", 1.0)))]
        return _in_one_unit(sides, [unit, imagej.get("yunit", unit), imagej.get("zunit", unit)], path), True
    # Dots an inch are a printer's setting; only their ratio says something of the sample.
    return [across, down, across], False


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
        array, letters, series = _stored_array(file, choices.variable, path)
        if complaints:
            reason = shorten(complaints[0].rpartition(">")[2].strip(), 100)
            raise InputError(f"{path} is damaged or cut short ({reason}); copy or save it again")
        pages = _grey_pages(array, letters, choices.channel, path)
        orientation = int(series.keyframe.tags.valueof(ORIENTATION_TAG, 1))
        (across, down, deep), has_units = _voxel(file, series, path)
        shown = _shown_greys(series.keyframe, pages)
    voxel = (down, across, deep) if orientation in TRANSPOSED else (across, down, deep)
    seen = as_seen(pages, orientation)
    return Volume(seen, voxel[: seen.ndim], has_units, is_picture=True, shown=shown)
