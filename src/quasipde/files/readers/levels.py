"""From the labels or greys of a scan to the values of its phases."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.arrays import Array, numeric
from ...runtime.errors import InputError, shorten
from .volume import Volume

_NUMBER = r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})\s*(?:\.\.|:|-)\s*({_NUMBER})\s*")


def grey_range(text: str) -> tuple[float, float] | None:
    """The ends of "0-89", "0..89" or "0:89". With the larger number first, "256-1" is a difference."""
    match = _RANGE.fullmatch(text)
    return (float(match[1]), float(match[2])) if match and float(match[1]) <= float(match[2]) else None


def _ends(key: Any) -> tuple[float, float]:
    if isinstance(key, range) and key.step == 1 and len(key):
        key = key[0], key[-1]
    if isinstance(key, str):
        key = grey_range(key) or (float(key) if re.fullmatch(_NUMBER, key.strip()) else key)
    try:
        low, high = np.broadcast_to(np.array(key, dtype=float), 2).tolist()
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(f"a key of levels must be a number or a range (low, high), not {shorten(key)}")
    return low, high


def named_labels(levels: Any) -> tuple[float, ...]:
    """The greys that have a key to themselves."""
    ends = [_ends(key) for key, _ in _pairs(levels)]
    return tuple(low for low, high in ends if low == high)


def _pairs(levels: Any) -> list[Any]:
    pairs = list(levels.items()) if isinstance(levels, Mapping) else levels
    is_list = isinstance(pairs, list | tuple) and len(pairs) > 0
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"levels must map greys to values, as in {{0: 1, 255: 10}}, not {shorten(levels)}")
    return list(pairs)


def _as_matrix(value: Array, dim: int, key: Any) -> Array:
    if value.shape in ((), (dim,)):
        return value * np.eye(dim)
    if value.shape != (dim, dim):
        raise InputError(
            f"the value of level {shorten(key)} has shape {value.shape}; give one number, "
            f"one for each of the {dim} axes, or a {dim} x {dim} matrix"
        )
    if np.abs(value - value.T).max() > 1e-12 * np.abs(value).max():
        raise InputError(f"the matrix of level {shorten(key)} is not symmetric")
    return (value + value.T) / 2


@dataclass(frozen=True)
class Levels:
    """Phase p has the greys from `lows[p]` to `highs[p]`, both included, and `values[p]`: a number or a matrix."""

    lows: Array
    highs: Array
    values: Array
    interpolate: bool

    @classmethod
    def checked(cls, levels: Any, interpolate: bool, dim: int) -> "Levels":
        pairs = sorted(_pairs(levels), key=lambda pair: _ends(pair[0]))
        lows, highs = np.array([_ends(key) for key, _ in pairs]).T
        values = [numeric(value, f"the value of level {shorten(key)}") for key, value in pairs]
        voigt_size = dim * (dim + 1) // 2
        size = voigt_size if all(value.shape == (voigt_size, voigt_size) for value in values) else dim  # Stiffnesses.
        if any(value.ndim for value in values):
            values = [_as_matrix(value, size, key) for value, (key, _) in zip(values, pairs)]
        return cls(lows, highs, np.array(values), interpolate)

    def _bounds(self, greys: Array) -> tuple[Array, Array]:
        """Single precision stores 0.1 as another number, so the ends are rounded as the greys were."""
        dtype = greys.dtype if greys.dtype.kind == "f" else float
        with np.errstate(over="ignore"):
            return self.lows.astype(dtype), self.highs.astype(dtype)

    def _matches(self, greys: Array) -> Array:
        """How many phases claim each grey."""
        lows, highs = self._bounds(greys)
        return np.searchsorted(lows, greys, side="right") - np.searchsorted(np.sort(highs), greys, side="left")

    def unlisted(self, greys: Array) -> Array:
        lows, highs = self._bounds(greys)
        listed = (greys >= lows[0]) & (greys <= highs.max()) if self.interpolate else self._matches(greys) > 0
        return greys[~listed]

    def lists_singly(self, greys: Array) -> bool:
        return bool(np.isin(greys, self.lows[self.lows == self.highs]).all())

    def values_of(self, greys: Array, name: str) -> Array:
        """One row for each grey. Between phases the values are interpolated."""
        if len(missing := self.unlisted(greys)):
            cure = "add them to levels, or to each constant that is given by phase"
            cure += "" if self.interpolate else ", or set interpolate for those in between"
            raise InputError(f"{name} has levels with no value, {shorten(missing.tolist(), 80)}; {cure}")
        if len(twice := greys[self._matches(greys) > 1]):
            raise InputError(f"ranges of levels overlap at {shorten(twice.tolist(), 80)}; a range includes both ends")
        lows, highs = self._bounds(greys)
        # Of the phases that start at or below a grey, the one that reaches furthest.
        furthest = np.maximum.accumulate(np.where(highs == np.maximum.accumulate(highs), np.arange(len(highs)), 0))
        following = np.searchsorted(lows, greys, side="right")
        below = furthest[following - 1]
        values = self.values[below]
        between = np.flatnonzero(greys > highs[below])
        start, end = highs[below[between]], lows[following[between]]
        share = ((greys[between].astype(float) - start) / (end - start)).reshape(-1, *[1] * (values.ndim - 1))
        values[between] += share * (self.values[following[between]] - values[between])
        return values


def distinct_values(array: Array) -> tuple[Array, Array]:
    """The values present, and for each sample its place among them."""
    if array.dtype.kind in "bu" and array.dtype.itemsize <= 2:  # The usual scan, which needs no sorting.
        labels = array.astype(np.uint8) if array.dtype.kind == "b" else array
        is_present = np.zeros(1 << 16, dtype=bool)
        is_present[labels] = True
        return np.flatnonzero(is_present), (np.cumsum(is_present) - 1).astype(labels.dtype)[labels]
    present = np.unique(array)
    return present, np.searchsorted(present, array)


def greys_meant(volume: Volume, present: Array, levels: Levels) -> Array:
    """The stored values, unless `levels` is plainly written for the greys that a viewer shows."""
    if volume.shown is None or present.max() >= len(volume.shown) or levels.lists_singly(present):
        return present
    shown = volume.shown[present]
    if np.isnan(shown).any() or len(levels.unlisted(shown)):
        return present
    # If both would do, ranges and interpolation were written for the wider scale.
    return shown if len(levels.unlisted(present)) or shown.max() > present.max() else present
