"""PNG, and what it shares with TIFF: colour, palettes and orientation."""

import struct
from pathlib import Path

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..text import read_bytes
from .volume import Choices, Volume

ORIENTATION_TAG = 274
# In these of the eight orientations that TIFF and Exif define, the stored rows are the picture's columns.
TRANSPOSED = (5, 6, 7, 8)
_UPSIDE_DOWN = (3, 4, 7, 8)
_RIGHT_TO_LEFT = (2, 3, 6, 7)
# The place of the bits a sample, and of the colour type, in a PNG file.
_BIT_DEPTH_BYTE, _COLOUR_TYPE_BYTE = 24, 25
_PALETTE = 3
# The place of the width and the height; and the channels of each colour type.
_SIZE_BYTE = 16
_CHANNELS = {0: 1, 2: 3, _PALETTE: 1, 4: 2, 6: 4}


def as_seen(pages: Array, orientation: int) -> Array:
    """From stored (page, row, column) to (x, y, z), with x to the right and y upwards. One page has no z."""
    if orientation in TRANSPOSED:
        pages = pages.swapaxes(1, 2)
    if orientation not in _UPSIDE_DOWN:
        pages = pages[:, ::-1]
    if orientation in _RIGHT_TO_LEFT:
        pages = pages[:, :, ::-1]
    return pages[0].T if len(pages) == 1 else pages.T


def chosen_channel(index: int, count: int, what: str, path: Path) -> int:
    if index >= count:
        raise InputError(f"{path} has {count} {what}, so channel must be from 0 to {count - 1}, not {index}")
    return index


def grey_of(pixels: Array, channel: int | None, path: Path) -> Array:
    """One value a pixel, from a last axis of grey or red, green and blue, with or without opacity."""
    count = pixels.shape[-1]
    if channel is not None:
        return pixels[..., chosen_channel(channel, count, "channels", path)]
    colours = pixels[..., : 3 if count > 2 else 1]
    opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    if (colours != colours[..., :1]).any() or (pixels[..., colours.shape[-1] :] != opaque).any():
        raise InputError(
            f"{path} has colour or transparency; save it as an opaque grey-level or palette image, "
            f"or pick one of its {count} channels with channel"
        )
    return pixels[..., 0]


def greys_of_depth(bits: int) -> Array:
    """What a viewer shows for each value of so many bits."""
    return np.arange(1 << bits) >> (bits - 8) if bits > 8 else np.arange(1 << bits) * (255 // ((1 << bits) - 1))


def greys_of_palette(palette: Array) -> Array:
    """From rows of red, green and blue. A colour that is not grey gives NaN."""
    return np.where((palette == palette[:, :1]).all(axis=1), palette[:, 0], np.nan)


def only_channel(choices: Choices, path: Path) -> int | None:
    if choices.channel is not None and len(choices.channel) > 1:
        raise InputError(f"{path} has no time points; give channel as one number")
    return None if choices.channel is None else choices.channel[0]


def read_png(path: Path, choices: Choices) -> Volume:
    from PIL import Image

    header = read_bytes(path, _COLOUR_TYPE_BYTE + 1)
    number_type = np.uint16 if header[_BIT_DEPTH_BYTE] > 8 else np.uint8
    # Pillow holds a copy of its own.
    copies = 2 * _CHANNELS[header[_COLOUR_TYPE_BYTE]]
    choices.require_room(path, struct.unpack_from(">II", header, _SIZE_BYTE), number_type, copies)
    data = read_bytes(path)
    shown = None
    with Image.open(path, formats=["PNG"]) as image:
        bits, channel = data[_BIT_DEPTH_BYTE], only_channel(choices, path)
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation, whose frames are not slices; save them as a folder of images")
        if data[_COLOUR_TYPE_BYTE] == _PALETTE:
            pixels = np.asarray(image)
            shown = greys_of_palette(np.array(image.getpalette()).reshape(-1, 3))
        elif bits < 8:
            shown = greys_of_depth(bits)
            pixels = np.asarray(image.convert("L")) // np.uint8(shown[1])
        elif bits == 8:
            pixels = np.asarray(image)
        else:
            import imagecodecs  # Pillow keeps only 8 bits of a colour.

            pixels = imagecodecs.png_decode(data)
            shown = greys_of_depth(bits) if pixels.ndim == 3 else None
        orientation = image.getexif().get(ORIENTATION_TAG, 1)
    grey = grey_of(np.atleast_3d(pixels), channel, path)
    seen = as_seen(grey[None], orientation)
    return Volume(seen, voxel=(1.0, 1.0, 1.0), stored="yx", is_array=False, is_picture=True, shown=shown)
