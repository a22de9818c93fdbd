"""The nodes at which elements touch only along an edge or at a corner, across a void.

Of the eight elements round a node, those that faces join form a group, and each group has a value of its own there.
Elements that share a face still share its four nodes, so a field is continuous wherever the material is, and its
energy is still an upper bound. The largest group keeps the grid's node, and each other one gets a copy. A field holds
the copies' values in extra planes after the grid's. An element with a copy at a corner is called loose.

Corner c of an element is on the high side of axis a if bit a of c is set.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ....runtime.arrays import Array

CORNERS = 8
# corners x 3: which side of each axis a corner is on.
SIDES = np.arange(CORNERS)[:, None] >> np.arange(3) & 1
# A pattern has bit c set if the element that has the node as its corner c is solid.
_IS_SOLID = np.arange(1 << CORNERS)[:, None] >> np.arange(CORNERS) & 1
_NODES_AT_ONCE = 1 << 16


@cache
def _groups() -> Array:
    """patterns x corners: the number of each element's group, from the largest. A void counts to the first."""
    shares_a_face = np.abs(SIDES[:, None] - SIDES).sum(axis=2) <= 1
    is_linked = shares_a_face & (_IS_SOLID[:, :, None] * _IS_SOLID[:, None] > 0)
    is_joined = np.linalg.matrix_power(is_linked, CORNERS)
    keys = is_joined.argmax(axis=2) - CORNERS * is_joined.sum(axis=2)
    is_first = is_joined.argmax(axis=2) == np.arange(CORNERS)
    return (_IS_SOLID * (is_first[:, None] & (keys[:, None] < keys[:, :, None])).sum(axis=2)).astype(np.uint8)


def _patterns(labels: Array) -> Array:
    """For each node, flat."""
    patterns = (labels != 0).view(np.uint8)
    for axis in range(3):
        patterns |= np.roll(patterns, 1, axis) << (1 << axis)
    return patterns.ravel()


def count_copies(voxels: Array, subdivide: int) -> int:
    """On the mesh of these voxels, without making it."""
    at_a_corner = _groups().max(axis=1).astype(np.int64)
    counts = at_a_corner.copy()
    for axis in np.flatnonzero(np.array(voxels.shape) > 1):
        # A node within a voxel's edge has the same four voxels on both sides.
        within_an_edge = _IS_SOLID[:, np.arange(CORNERS) & ~(1 << axis)] @ (1 << np.arange(CORNERS))
        counts += (subdivide - 1) * at_a_corner[within_an_edge]
    patterns = _patterns(voxels)
    parts = np.array_split(patterns, 1 + len(patterns) // _NODES_AT_ONCE)
    return sum(int(counts.take(part).sum()) for part in parts)


@dataclass(frozen=True, eq=False)
class Contacts:
    """The copies of a mesh's nodes. Nodes and elements have their flat numbers, rising, and the copies' follow.

    originals: for each copy, its node of the grid.
    loose, corners: the loose elements, and the nodes or copies at the corners of each.
    """

    shape: tuple[int, ...]
    originals: Array
    loose: Array
    corners: Array

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Contacts":
        return cls(shape, np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, CORNERS), dtype=int))

    @classmethod
    def of(cls, labels: Array) -> "Contacts":
        patterns, counts = _patterns(labels), _groups().max(axis=1)
        nodes = np.flatnonzero(counts[patterns])
        groups, counts = _groups()[patterns[nodes]], counts[patterns[nodes]]
        before_the_first = labels.size - 1 + counts.cumsum(dtype=np.int64) - counts
        with_a_copy = [np.flatnonzero(own) for own in groups.T]
        elements = [shifted(nodes[own], -side, labels.shape) for own, side in zip(with_a_copy, SIDES)]
        loose = np.unique(np.concatenate(elements))
        corners = np.empty((len(loose), CORNERS), dtype=np.int64)
        for corner, own in enumerate(with_a_copy):
            corners[:, corner] = shifted(loose, SIDES[corner], labels.shape)
            corners[np.searchsorted(loose, elements[corner]), corner] = before_the_first[own] + groups[own, corner]
        return cls(labels.shape, nodes.repeat(counts), loose, corners)

    def __len__(self) -> int:
        """The number of copies."""
        return len(self.originals)

    @cached_property
    def copies(self) -> slice:
        """Their place in a flat field."""
        return slice(math.prod(self.shape), math.prod(self.shape) + len(self))

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (self.shape[0] + math.ceil(len(self) / math.prod(self.shape[1:])), *self.shape[1:])

    def _padded(self, values: Array) -> Array:
        extra = self.field_shape[0] - self.shape[0]
        return np.pad(values, [*[(0, 0)] * (values.ndim - 3), (0, extra), (0, 0), (0, 0)])

    def extended(self, fields: Array) -> Array:
        """From fields on the grid, with each copy at the value of its original."""
        if not self:
            return fields
        fields = self._padded(fields)
        flat = fields.reshape(-1, math.prod(self.field_shape))
        flat[:, self.copies] = flat[:, self.originals]
        return fields

    def to_nodes(self, values: Array, places: Sequence[float] = (0.5, 0.5, 0.5)) -> Array:
        """Share among its corners a value at one place in each element."""
        of_the_loose = values.flat[self.loose]
        if self:
            values = values.copy()
            values.flat[self.loose] = 0
        for axis, place in enumerate(places):
            if values.shape[axis] > 1:
                values = (1 - place) * values + place * np.roll(values, 1, axis)
        if self:
            values = self._padded(values)
            shares = np.where(SIDES, places, np.subtract(1, places)).prod(axis=1)
            np.add.at(values.reshape(-1), self.corners, np.outer(of_the_loose, shares))
        return values

    def element_means(self, field: Array, planes: Array) -> Array:
        """In some consecutive planes of elements."""
        values = (field[planes] + field[(planes + 1) % self.shape[0]].astype(float)) / 2
        for axis in (1, 2):
            values = (values + np.roll(values, -1, axis)) / 2
        own = self.in_planes(self.loose, planes[0], planes[-1] + 1)
        values.flat[self.loose[own] - planes[0] * values[0].size] = field.flat[self.corners[own]].mean(1, dtype=float)
        return values

    def in_planes(self, numbers: Array, start: int, stop: int) -> slice:
        """Those of some sorted nodes or elements that lie in these planes."""
        return slice(*np.searchsorted(numbers, np.multiply([start, stop], math.prod(self.shape[1:]))).tolist())


def shifted(numbers: Array, steps: Array, shape: tuple[int, ...]) -> Array:
    """The flat numbers of the neighbours so many steps along each periodic axis."""
    moved = [index + step for index, step in zip(np.unravel_index(numbers, shape), steps)]
    return np.asarray(np.ravel_multi_index(moved, shape, mode="wrap"))
