"""The order of a volume's axes and the size of its voxels: from the user, else from the file, else by default."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...expressions.geometry import DEFAULT, FILE, FLAG
from ...runtime.arrays import Array, numeric
from ...runtime.errors import InputError, shorten
from .volume import AXES, Volume

_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12, "Å": 1e-10, "inch": 0.0254}
_METRES |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1.0)
_METRES |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns", "micrometer", "micrometre"), 1e-6)
# Sides that differ by less than this share are equal but for the digits that a file keeps.
_SAME_SIDE = 1e-3
# A warning points at the call of `read_samples`.
_CALLER = 5


def in_one_unit(sides: Sequence[float], units: Sequence[str]) -> tuple[tuple[float, ...], str | None]:
    """The sides in the unit of the first; and the fault, if they cannot be converted."""
    if len(set(units)) == 1:
        return tuple(sides), None
    if not set(units) <= set(_METRES):
        return tuple(sides), f"gives its voxel's sides in the units {list(units)}"
    return tuple(side * _METRES[unit] / _METRES[units[0]] for side, unit in zip(sides, units)), None


def are_equal(sides: ArrayLike, others: ArrayLike) -> bool:
    return bool(np.allclose(sides, others, rtol=_SAME_SIDE, atol=0))


def sides_text(sides: ArrayLike) -> str:
    return " x ".join(f"{side:.6g}" for side in np.ravel(sides))


def checked_axes(axes: object) -> str | None:
    if axes is None:
        return None
    text = "".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)
    letters = "".join(text.lower().replace(",", " ").split())
    if not letters or "".join(sorted(letters)) != AXES[: len(letters)]:
        raise InputError(
            f"axes must name each axis once, in the file's order, as in 'zyx' or 'yx', not {shorten(axes)}"
        )
    return letters


def stored_order(volume: Volume) -> str:
    return volume.stored or (AXES[: volume.array.ndim] if volume.array.ndim <= len(AXES) else "")


def with_axes(volume: Volume, axes: str) -> Volume:
    """The volume, given that the file stores its axes in this order."""
    stored = stored_order(volume)
    order = np.argsort([axes[stored.index(letter)] for letter in sorted(stored)]).tolist()
    return replace(
        volume,
        array=volume.array.transpose(order),
        voxel=volume.voxel and tuple(volume.voxel[axis] for axis in order),
        stated=volume.stated and tuple(volume.stated[axis] for axis in order),
        stored=axes,
    )


def oriented(volume: Volume, axes: str | None, name: str) -> tuple[Volume, str]:
    """With the user's order of axes, if there is one; and where the order came from."""
    if axes is None:
        return volume, FILE if volume.states_axes else DEFAULT
    if len(axes) != volume.array.ndim:
        raise InputError(f"axes is {axes!r}, but {name} has {volume.array.ndim} axes; give one letter for each")
    if volume.states_axes and axes != volume.stored:
        warnings.warn(
            f"{name} states that its axes are stored as {volume.stored!r}, but axes = {axes!r} is used",
            stacklevel=_CALLER - 1,
        )
    return with_axes(volume, axes), FLAG


def _lengths(given: ArrayLike, key: str, count: int) -> Array:
    lengths = numeric(given, key)
    if lengths.shape not in ((), (count,)) or (lengths <= 0).any():
        raise InputError(f"{key} must be a positive length, or one for each of the {count} axes")
    return lengths


def _from_the_file(volume: Volume, name: str) -> tuple[Array, list[str]]:
    shape = np.array(volume.array.shape)
    cure = f"give the voxel's sides with spacing, as in --spacing {','.join('1' * len(shape))}"
    if volume.fault:
        raise InputError(f"{name} {volume.fault}; {cure}, or mend the file")
    if volume.voxel is None and len(set(shape)) > 1:
        raise InputError(
            f"{name} has shape {volume.array.shape}, so the cell's proportions are unclear; {cure}, "
            "or the cell's with period"
        )
    sides = np.array(volume.voxel or np.ones(len(shape)))[: len(shape)]
    if not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"{name} states voxels of {sides_text(sides)}; {cure}")
    stated = volume.stated[: len(shape)] or (False,) * len(shape)
    missing = [axis for axis, is_stated, count in zip(AXES, stated, shape) if not is_stated and count > 1]
    if missing and not are_equal(sides, sides[0]):
        warnings.warn(
            f"{name} does not state its voxels' {'depth' if missing == ['z'] else 'side'} along "
            f"{' and '.join(missing)}, so they are taken as {sides_text(sides)}, which is no cube; "
            f"if that is wrong, {cure}",
            stacklevel=_CALLER,
        )
    origins = [FILE if is_stated else DEFAULT for is_stated in stated]
    return shape * sides / (shape[0] * sides[0] if volume.unit is None else 1), origins


def _from_one_period(volume: Volume, period: Array, name: str) -> Array:
    shape = np.array(volume.array.shape)
    lengths = period * (np.ones(len(shape)) if volume.is_array else shape / shape[0])
    own = np.array(volume.voxel or np.ones(len(shape)))[: len(shape)]
    with np.errstate(all="ignore"):
        stretches = (lengths / shape / own)[shape > 1]
    if len(stretches) and not are_equal(stretches, stretches[0]):
        warnings.warn(
            f"one period stretches the voxels of {name} from {sides_text(own)} to {sides_text(lengths / shape)}; "
            "give spacing instead, or a period for each axis",
            stacklevel=_CALLER,
        )
    return lengths


def cell_lengths(
    volume: Volume, period: ArrayLike | None, spacing: ArrayLike | None, name: str
) -> tuple[Array, list[str]]:
    """The sides of the cell, and where each came from."""
    shape = np.array(volume.array.shape)
    if not 1 <= len(shape) <= len(AXES):
        raise InputError(
            f"{name} has {len(shape)} axes, of sizes {volume.array.shape}, which no periodic cell has; "
            "save one value for each voxel, or give the projection"
        )
    given = spacing if period is None else period
    if given is None:
        return _from_the_file(volume, name)
    lengths = _lengths(given, "spacing" if period is None else "period", len(shape))
    if volume.fault:
        warnings.warn(f"{name} {volume.fault}; the voxels are taken to be all alike", stacklevel=_CALLER - 1)
    if period is None:
        lengths = lengths * shape
    elif not lengths.ndim:
        lengths = _from_one_period(volume, lengths, name)
    return lengths, [FLAG] * len(shape)
