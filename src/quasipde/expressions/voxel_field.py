"""A function that a mesh of boxes has computed: multilinear in each element, from the values at the nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import in_parallel
from .leaf import MixedLeaf, Record
from .points import Points, own_angles

# A point on a face belongs to the later element, however its angle was rounded, as it does to the later voxel.
_ON_A_FACE = 1e-9
_WORK_A_POINT = 100
PERIODIC, EVEN, ODD = 0, 1, -1
# A reader of an older format would pass over the loose elements, and give wrong values there.
FORMAT_WITH_OWN_CORNERS = 3


@kernel
def _interpolate(start: int, stop: int, nodes: Array, cells: Array, places: Array, orders: Array, out: Array) -> None:
    """The value, or the derivative of these orders, at `places` within the elements `cells`."""
    shares, corners = np.empty((3, 2)), np.empty((3, 2), dtype=np.int64)
    for point in range(start, stop):
        for axis in range(3):
            low = cells[axis, point]
            within = places[axis, point] - low
            corners[axis, 0] = low
            corners[axis, 1] = low + 1 if low + 1 < nodes.shape[axis] else 0
            shares[axis, 0] = -1.0 if orders[axis] else 1 - within
            shares[axis, 1] = 1.0 if orders[axis] else within
        total = 0.0
        for i in range(2):
            for j in range(2):
                for k in range(2):
                    value = nodes[corners[0, i], corners[1, j], corners[2, k]]
                    total += shares[0, i] * shares[1, j] * shares[2, k] * value
        out[point] = total


def _interpolated(nodes: Array, cells: Array, places: Array, orders: Array) -> Array:
    out = np.empty(cells.shape[1])
    in_parallel(_interpolate, len(out), _WORK_A_POINT * len(out), nodes, cells, places, orders, out)
    return out


class OwnCorners(NamedTuple):
    """The sorted flat numbers of some elements, and the eight values of each, with the first axis running fastest."""

    elements: Array
    values: Array


@dataclass(frozen=True, eq=False)
class VoxelField(MixedLeaf):
    """Axis i of the three has the angle `mixing[i] . y`, and its node 0 is the low corner of voxel 0.

    nodes: the values. With a parity other than PERIODIC they span half a period, both ends included.
    pieces: for each voxel, its row of `affine`. A voxel has `subdivide` elements on each axis that has more than one.
    affine: on each piece, the function is affine[0] times the interpolant, plus affine[1], plus affine[2:] . position.
    loose: the elements that do not take their values from `nodes`, since they touch another only across a void.
    rates: for a derivative, how fast the position changes along its direction.
    """

    nodes: Array
    mixing: Array
    subdivide: int
    parities: tuple[int, ...]
    pieces: Array
    affine: Array
    loose: OwnCorners | None = None
    rates: Array | None = None

    real = True

    @property
    def _sizes(self) -> Array:
        """The elements in a period."""
        return np.where(self.parities, 2 * (np.array(self.nodes.shape) - 1), self.nodes.shape)

    @property
    def sampled_sizes(self) -> Array:
        return (np.abs(self.mixing) * self._sizes[:, None]).max(axis=0)

    @property
    def is_rough(self) -> bool:
        return True

    @property
    def is_piecewise(self) -> bool:
        return self.rates is not None

    @property
    def first_node(self) -> float:
        return -self.subdivide / 2

    def slope(self, wave_numbers: Array) -> "VoxelField | None":
        rates = self.mixing @ wave_numbers * self._sizes / (2 * np.pi)
        return replace(self, rates=rates) if self.rates is None else None

    def _interpolant(self, cells: Array, places: Array, orders: Array) -> Array:
        out = _interpolated(self.nodes, cells, places, orders)
        if self.loose:
            numbers = np.ravel_multi_index(tuple(cells), self.nodes.shape)
            rows = np.searchsorted(self.loose.elements, numbers).clip(max=len(self.loose.elements) - 1)
            points = np.flatnonzero(self.loose.elements[rows] == numbers)
            # Their elements, stacked along the first axis, make a grid of their own.
            stack = self.loose.values[rows[points]].reshape(-1, 2, 2, 2).transpose(0, 3, 2, 1).reshape(-1, 2, 2)
            in_stack = np.outer([2, 0, 0], np.arange(len(points)))
            out[points] = _interpolated(stack, in_stack, (places[:, points] - cells[:, points]) + in_stack, orders)
        return out

    def values(self, points: Points) -> Array:
        angles = np.array(np.broadcast_arrays(*own_angles(self.mixing, points)))
        sizes, parities = self._sizes[:, None], np.array(self.parities)[:, None]
        places = angles.reshape(3, -1) * sizes / (2 * np.pi) - self.first_node
        cells = np.floor(places + _ON_A_FACE * self.subdivide).astype(np.int64)
        places += cells % sizes - cells
        cells %= sizes
        reflected = (parities != PERIODIC) & (2 * cells >= sizes)
        places, cells = np.where(reflected, sizes - places, places), np.where(reflected, sizes - 1 - cells, cells)
        voxels = (index // self.subdivide % size for index, size in zip(cells, self.pieces.shape))
        weight, constant, *slopes = self.affine[self.pieces[tuple(voxels)]].T

        def interpolant(orders: Array) -> Array:
            return weight * self._interpolant(cells, places, orders)

        if self.rates is None:
            values = interpolant(np.zeros(3, dtype=bool)) + constant + (slopes * places).sum(axis=0)
        else:
            values = np.zeros(len(weight))
            for axis in np.flatnonzero(self.rates):
                rate = np.where(reflected[axis], -self.rates[axis], self.rates[axis])
                values += rate * (interpolant(np.arange(3) == axis) + slopes[axis])
        return (np.where(reflected, parities, 1).prod(axis=0) * values).reshape(angles.shape[1:])

    def identity(self) -> Iterator[bytes | memoryview]:
        record = self.record()
        yield repr(record.entry).encode()
        yield from (array.tobytes() for array in record.arrays.values())

    def record(self) -> Record:
        entry = {
            "kind": "mesh",
            "mixing": self.mixing.tolist(),
            "subdivide": self.subdivide,
            "parities": list(self.parities),
            "rates": None if self.rates is None else self.rates.tolist(),
        }
        arrays = {"nodes": self.nodes, "pieces": self.pieces, "affine": self.affine}
        if self.loose is None:
            return Record(entry, arrays, 2)
        arrays |= {"loose": self.loose.elements, "corners": self.loose.values}
        return Record(entry | {"loose": True}, arrays, FORMAT_WITH_OWN_CORNERS)
