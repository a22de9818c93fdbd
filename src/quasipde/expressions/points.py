"""Where a function is evaluated: on a block of a uniform grid, along lines, or anywhere."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.torus import Torus
from ..runtime.arrays import Array

# Evaluation makes some tens of temporary arrays of this many numbers.
_POINTS_A_PIECE = 1 << 20
# A few arrays of this many doubles fit in the cache.
POINTS_IN_CACHE = 1 << 17


def along(values: Array, axis: int, axes: int) -> Array:
    """A vector shaped to broadcast along one axis."""
    return values.reshape([-1 if other == axis else 1 for other in range(axes)])


@dataclass(frozen=True)
class Grid:
    """The angles 2 pi (j + offset) / size on each axis, for j in `block`."""

    sizes: tuple[int, ...]
    block: tuple[range, ...]
    offsets: tuple[float, ...]

    @classmethod
    def whole(cls, sizes: Sequence[int], offsets: Sequence[float] | None = None) -> "Grid":
        shifts = (0.0,) * len(sizes) if offsets is None else tuple(offsets)
        return cls(tuple(sizes), tuple(range(size) for size in sizes), shifts)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.block))

    @cached_property
    def angles(self) -> tuple[Array, ...]:
        return tuple(
            along(2 * np.pi / size * (np.arange(block.start, block.stop) + offset), axis, len(self.sizes))
            for axis, (size, block, offset) in enumerate(zip(self.sizes, self.block, self.offsets))
        )

    def slabs(self, points: int = POINTS_IN_CACHE) -> Iterator[tuple[tuple[slice, ...], "Grid"]]:
        """Pieces of about `points` points, each with its place in the block."""
        cut = next((axis for axis in range(len(self.shape)) if math.prod(self.shape[axis + 1 :]) <= points), 0)
        step = max(1, points // max(1, math.prod(self.shape[cut + 1 :])))
        for outer in np.ndindex(*self.shape[:cut]):
            for start in range(0, self.shape[cut], step):
                place = (*(slice(i, i + 1) for i in outer), slice(start, start + step))
                block = (*(whole[part] for whole, part in zip(self.block, place)), *self.block[cut + 1 :])
                yield place, replace(self, block=block)


@dataclass(frozen=True)
class Scattered:
    """Broadcastable angles. If they come from points of R^d, `torus` and `coordinates` say which.

    `in_bulk` marks flat arrays from a caller that asks for so many points in all that a compiled cosine pays.
    """

    angles: tuple[Array, ...]
    torus: Torus | None = None
    coordinates: tuple[Array, ...] = ()
    in_bulk: bool = False

    @classmethod
    def from_rows(cls, rows: Array) -> "Scattered":
        return cls(tuple(rows.T))


@dataclass(frozen=True)
class Lines:
    """For each row of `anchors`, `size` points once round the torus along `axis`, starting there."""

    anchors: Array
    axis: int
    size: int

    @cached_property
    def angles(self) -> tuple[Array, ...]:
        steps = 2 * np.pi / self.size * np.arange(self.size)
        return tuple(start[:, None] + (steps if j == self.axis else 0) for j, start in enumerate(self.anchors.T))


Points = Grid | Lines | Scattered


def broadcast_pieces(arrays: Sequence[Array]) -> Iterator[tuple[tuple[slice, ...], tuple[Array, ...]]]:
    """Broadcastable arrays in pieces of bounded size, each with its place in the whole."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if math.prod(shape) <= _POINTS_A_PIECE:
        yield (), tuple(arrays)
        return
    aligned = [array.reshape((1,) * (len(shape) - array.ndim) + array.shape) for array in arrays]
    for place, _ in Grid.whole(shape).slabs(_POINTS_A_PIECE):
        own_places = ([part if size > 1 else slice(1) for part, size in zip(place, x.shape)] for x in aligned)
        yield place, tuple(x[tuple(own)] for x, own in zip(aligned, own_places))


def own_angles(mixing: Array, points: Points) -> list[Array]:
    """The angles `mixing[i] . y`, for a leaf whose axes are integer sums of the torus's."""
    zero = np.zeros([1] * max((np.ndim(angle) for angle in points.angles), default=0))
    return [sum((k * angle for k, angle in zip(row, points.angles) if k), zero) for row in mixing.tolist()]


def even_angles(count: int, axes: int) -> Array:
    """Rows of angles from a scrambled Sobol sequence, the same in every run. `count` is a power of 2."""
    from scipy.stats import qmc

    return 2 * np.pi * qmc.Sobol(axes, seed=0).random(count)


def random_angles(count: int, axes: int, seed: int = 0) -> Array:
    """Rows of angles, the same in every run so that results repeat."""
    return np.random.default_rng(seed).uniform(0, 2 * np.pi, (count, axes))


def describe(angles: Sequence[float] | Array) -> str:
    return "the torus point y = (" + ", ".join(f"{angle % (2 * np.pi):.6g}" for angle in angles) + ")"
