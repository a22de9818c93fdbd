"""Leaves that are functions of space and not of a torus: a coordinate, and a function that lives in a box."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError
from .leaf import Leaf, Node, Record
from .points import Points, Scattered
from .series import Series
from .tree import leaves

NO_TORUS = "this function is not quasiperiodic, so it has no mean, norm or modes over all of space; take its values"
FORMAT_WITH_BOXES = 3
# A non-uniform FFT costs about this many terms of a plain sum for each mode, and for each point.
_TERMS_A_MODE = 1000
_TERMS_A_POINT = 1000
# A complex exponential costs about this many terms.
_TERMS_A_FACTOR = 50
_NUMBERS_A_PIECE = 1 << 21
_FFT_ACCURACY = 1e-14


@dataclass(frozen=True, eq=False)
class SpatialLeaf(Leaf):
    """A leaf that reads the points' coordinates. It varies along none of the `axes` of the torus that it is put on."""

    axes: int

    @property
    def extents(self) -> Array:
        return np.zeros(self.axes, dtype=np.int64)

    def remapped(self, mapping: Array) -> Self:
        return replace(self, axes=mapping.shape[1])

    def values(self, points: Points) -> Array:
        if not isinstance(points, Scattered) or not points.coordinates:
            raise InputError(NO_TORUS)
        return self.at(points.coordinates)

    def identity(self) -> Iterator[bytes | memoryview]:
        record = self.record()
        yield repr(record.entry).encode()
        yield from (array.tobytes() for array in record.arrays.values())

    @abstractmethod
    def at(self, coordinates: Sequence[Array]) -> Array:
        """Values that broadcast against the coordinates."""

    @abstractmethod
    def derivative(self, direction: int) -> Node: ...


@dataclass(frozen=True, eq=False)
class Coordinate(SpatialLeaf):
    """x, y or z, for a `direction` of 0, 1 or 2."""

    direction: int

    real = True

    def at(self, coordinates: Sequence[Array]) -> Array:
        return np.asarray(coordinates[self.direction], dtype=float)

    def derivative(self, direction: int) -> Node:
        return Series.constant(float(direction == self.direction), self.axes)

    def record(self) -> Record:
        return Record({"kind": "coordinate", "direction": self.direction}, {}, FORMAT_WITH_BOXES)


@dataclass(frozen=True, eq=False)
class BoxLeaf(SpatialLeaf):
    """An interpolant of `array` within a box, and zero outside it.

    box: a row of the low and the high end for each axis of the array.
    directions: those along which it has been differentiated.
    """

    array: Array
    box: Array
    directions: tuple[int, ...]

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.array)

    def derivative(self, direction: int) -> Node:
        if direction >= len(self.box):
            return Series.constant(0, self.axes)
        return replace(self, directions=(*self.directions, direction))

    def at(self, coordinates: Sequence[Array]) -> Array:
        clipped = [np.clip(x, low, high) for x, (low, high) in zip(coordinates, self.box)]
        is_inside = math.prod(near == x for near, x in zip(clipped, coordinates))
        values = self._inside(clipped) if np.any(is_inside) else np.zeros((), self.array.dtype)
        return np.where(is_inside, values.real if self.real else values, 0)

    @abstractmethod
    def _inside(self, coordinates: Sequence[Array]) -> Array:
        """The values at points of the box."""

    def _entry(self, kind: str) -> dict[str, Any]:
        return {"kind": kind, "box": self.box.tolist(), "directions": list(self.directions)}


@dataclass(frozen=True, eq=False)
class BoxSamples(BoxLeaf):
    """The trigonometric interpolant of values at the points low + (high - low) j / size, for j from 0 to size - 1."""

    @cached_property
    def _amplitudes(self) -> Array:
        """From the index -(size // 2) to size // 2 on each axis. The two ends of an even axis share one mode."""
        from scipy import fft

        amplitudes = fft.fftshift(fft.fftn(self.array.astype(complex), norm="forward"))
        for axis, size in enumerate(self.array.shape):
            lines = np.moveaxis(amplitudes, axis, -1)
            if size % 2 == 0:
                lines = np.concatenate([lines[..., :1] / 2, lines[..., 1:], lines[..., :1] / 2], axis=-1)
            slopes = 2j * np.pi / np.ptp(self.box[axis]) * _indices(size)
            amplitudes = np.moveaxis(lines * slopes ** self.directions.count(axis), -1, axis)
        return np.ascontiguousarray(amplitudes)

    def _inside(self, coordinates: Sequence[Array]) -> Array:
        angles = [2 * np.pi * (x - low) / (high - low) for x, (low, high) in zip(coordinates, self.box)]
        shape = np.broadcast_shapes(*(angle.shape for angle in angles))
        amplitudes, points = self._amplitudes, math.prod(shape)
        by_transform = _TERMS_A_MODE * amplitudes.size + _TERMS_A_POINT * points
        factors = sum(angle.size * size for angle, size in zip(angles, amplitudes.shape))
        if is_product_grid(angles) and _TERMS_A_FACTOR * factors < by_transform:
            matrices = [_waves(angle.ravel(), size) for angle, size in zip(angles, amplitudes.shape)]
            return on_product_grid(amplitudes, matrices, angles)
        flat = [np.broadcast_to(angle, shape).flatten() for angle in angles]
        if points * (amplitudes.size + _TERMS_A_FACTOR * sum(amplitudes.shape)) < by_transform:
            return _plain_sum(amplitudes, flat).reshape(shape)
        import finufft

        transform = getattr(finufft, f"nufft{len(flat)}d2")
        # The rounding of an angle grows with the index, and the library refuses to promise less.
        accuracy = max(_FFT_ACCURACY, EPS * max(amplitudes.shape))
        return transform(*flat, amplitudes, eps=accuracy, isign=1, nthreads=1, upsampfac=2).reshape(shape)

    def record(self) -> Record:
        return Record(self._entry("box samples"), {"values": self.array}, FORMAT_WITH_BOXES)


def _indices(size: int) -> Array:
    return np.arange(-(size // 2), size // 2 + 1)


def _waves(angles: Array, size: int) -> Array:
    return np.exp(1j * np.outer(angles, _indices(size)))


def _plain_sum(amplitudes: Array, angles: Sequence[Array]) -> Array:
    out = np.empty(len(angles[0]), dtype=complex)
    step = 1 + _NUMBERS_A_PIECE // max(len(amplitudes), amplitudes[0].size)
    for start in range(0, len(out), step):
        first, *others = (_waves(angle[start : start + step], size) for angle, size in zip(angles, amplitudes.shape))
        total = np.tensordot(first, amplitudes, 1)
        for waves in others:
            total = np.einsum("pk,pk...->p...", waves, total)
        out[start : start + step] = total
    return out


def is_product_grid(coordinates: Sequence[Array]) -> bool:
    """Whether each coordinate varies along axes of its own."""
    return math.prod(x.size for x in coordinates) == math.prod(np.broadcast_shapes(*(x.shape for x in coordinates)))


def along_axis(matrix: Any, array: Array, axis: int) -> Array:
    """A dense or sparse matrix, applied to every line of the array along one axis."""
    lines = np.moveaxis(array, axis, 0)
    return np.moveaxis((matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:]), 0, axis)


def on_product_grid(array: Array, matrices: Sequence[Any], coordinates: Sequence[Array]) -> Array:
    """Matrix i takes axis i of the array to the entries of coordinate i. The result has their broadcast shape."""
    for axis in np.argsort([matrix.shape[0] / matrix.shape[1] for matrix in matrices]).tolist():
        array = along_axis(matrices[axis], array, axis)
    return array[tuple(np.arange(x.size).reshape(x.shape) for x in coordinates)]


def is_quasiperiodic(node: Node) -> bool:
    return not any(isinstance(leaf, SpatialLeaf) for leaf in leaves(node))


def box_of(node: Node) -> Array | None:
    """The least box around those of its leaves, if it has any."""
    boxes = [leaf.box for leaf in leaves(node) if isinstance(leaf, BoxLeaf)]
    if not boxes or len({len(box) for box in boxes}) > 1:
        return None
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])
