"""A volume as a folder or a list of images, one for each z."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...runtime.errors import InputError
from .geometry import are_equal, stored_order
from .volume import Volume

PICTURE_SUFFIXES = (".png", ".tif", ".tiff")


def _natural_key(path: Path) -> list[str | int]:
    """Runs of digits count as numbers, so that slice10 comes after slice9."""
    parts = re.split(r"(\d+)", str(path.with_suffix("")).casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def files_of(given: Path | Sequence[Path]) -> list[Path]:
    """The files that a path or a list stands for, in natural order."""
    if not isinstance(given, Path):
        return sorted(given, key=_natural_key)
    if not given.is_dir():
        return [given]
    try:
        # Names that start with a point are what file managers leave behind.
        visible = [path for path in given.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"cannot read {given}: {error.strerror}; check the path") from None
    return sorted((path for path in visible if path.suffix.lower() in PICTURE_SUFFIXES), key=_natural_key)


def require_one_sequence(folder: Path, files: list[Path]) -> None:
    """A preview, a second scan or a lost slice in a folder would change the medium unseen."""
    if not files:
        raise InputError(f"the folder {folder} holds no slices; they must end in {', '.join(PICTURE_SUFFIXES)}")
    cure = "mend the folder, or give a list of the slices that are meant"
    keys = [_natural_key(Path(file.name)) for file in files]
    for file, key in zip(files, keys):
        if key[::2] != keys[0][::2]:
            raise InputError(f"{files[0].name} and {file.name} in {folder} are not of one numbered series; {cure}")
    counters = [numbers for numbers in np.array([key[1::2] for key in keys], dtype=object).T if len(set(numbers)) > 1]
    steps = np.diff(counters[0]) if counters else np.zeros(len(files) - 1)
    uneven = np.flatnonzero((steps != steps.min(initial=np.inf)) | (steps == 0))
    if len(uneven):
        before, after = files[uneven[0]].name, files[uneven[0] + 1].name
        raise InputError(f"a slice in {folder} is missing or repeated between {before} and {after}; {cure}")


def stacked(files: list[Path], slices: list[Volume]) -> Volume:
    first = slices[0]
    if len(slices) == 1:
        return first
    for file, each in zip(files, slices):
        if each.array.ndim != 2:
            raise InputError(f"{file} has {each.array.ndim} axes, but a slice has 2; give one image for each z")
        if (each.array.shape, each.array.dtype) != (first.array.shape, first.array.dtype):
            raise InputError(
                f"{file} has {each.array.shape} values of {each.array.dtype}, but {files[0].name} has "
                f"{first.array.shape} of {first.array.dtype}; save all slices alike"
            )
    own = [(file, each) for file, each in zip(files, slices) if any(each.stated)] or [(files[0], first)]
    (leader, sized), fault = own[0], None
    for file, each in own:
        if each.unit != sized.unit or not are_equal(each.voxel or (), sized.voxel or ()):
            fault = f"has slices that state different voxels, {leader.name} and {file.name}"
    voxel = sized.voxel and (*sized.voxel, sized.voxel[0])[:3]
    if not all(_same_greys(each, first) for each in slices):
        # Programs that shrink PNG files give each its own palette, or none; then only the greys are common.
        slices = [_as_shown(file, each) for file, each in zip(files, slices)]
    return replace(
        slices[0],
        array=np.stack([each.array for each in slices], axis=-1),
        voxel=voxel,
        stated=sized.stated and (*sized.stated, False)[:3],
        unit=sized.unit,
        fault=fault or sized.fault,
        stored="z" + ("yx" if stored_order(first)[0] > stored_order(first)[1] else "xy"),
        states_axes=False,
    )


def _same_greys(one: Volume, other: Volume) -> bool:
    if one.shown is None or other.shown is None:
        return one.shown is other.shown
    return np.array_equal(one.shown, other.shown, equal_nan=True)


def _as_shown(file: Path, volume: Volume) -> Volume:
    if volume.shown is None:
        return volume
    greys = volume.shown[volume.array.astype(int)]
    if np.isnan(greys).any():
        raise InputError(f"{file} has another palette than the other slices, so its labels may differ; save all alike")
    return replace(volume, array=greys.astype(np.uint8), shown=None)
