"""A symmetric sum of element matrices on a grid with walls, factorised by nested dissection (George, 1973).

The matrix may be indefinite. By Sylvester's law, its negative eigenvalues are as many as those of the pivot blocks.
Boxes of one shape are eliminated together, as a stack of dense matrices.

A very thin element has huge entries that cancel in each row. So every front carries its exact row sums, from which its
diagonal is restored (as in Grassmann, Taksar and Heyman, 1985).
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel

# From the numbers of some elements and an order of their nodes: their matrices, and the sums of those rows.
Elements: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

# Smaller boxes keep their nodes on the walls, so that all of one shape can be stacked.
_LEAST_FACE_TO_DROP_WALLS = 48
_NUMBERS_A_PIECE = 1 << 18
# Larger pivot blocks are worth a call of LAPACK each.
_LARGEST_STACKED = 20
# All of a box's nodes on the walls are merged into one, which has this offset.
_GROUND = -1


class _Kind(NamedTuple):
    """A box's elements along each axis, and whether its low and high face on each axis is taken as a wall."""

    shape: tuple[int, ...]
    walls: tuple[tuple[bool, bool], ...]


@dataclass
class _Group:
    """The boxes of one kind.

    origins: the first element of each, in pieces. halves: for each half, its kind, its first row there and its offset.
    inner, outer: the offsets of the nodes that are eliminated here, and of those that are passed on.
    places: for each half, where its outer nodes are in the front. For an element, the order of its own nodes.
    inner_nodes, outer_nodes: a row of the grid's nodes for each box.
    """

    origins: list[Array] = field(default_factory=list)
    halves: list[tuple[_Kind, int, int]] = field(default_factory=list)
    places: list[Array] = field(default_factory=list)
    inner: Array = field(init=False)
    outer: Array = field(init=False)
    inner_nodes: Array = field(init=False)
    outer_nodes: Array = field(init=False)

    @property
    def count(self) -> int:
        return sum(map(len, self.origins))


@kernel
def _add_fronts(fronts: Array, sums: Array, places: Array, parts: Array, part_sums: Array) -> None:
    for box in range(len(fronts)):
        for i in range(len(places)):
            sums[box, places[i]] += part_sums[box, i]
            for j in range(len(places)):
                fronts[box, places[i], places[j]] += parts[box, i, j]


@kernel
def _subtract_rows(values: Array, rows: Array, changes: Array) -> None:
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            values[rows[i], j] -= changes[i, j]


def _inverse_roots(blocks: Array) -> tuple[Array, Array]:
    """For symmetric matrices A: R and the signs s with A^-1 = R^T diag(s) R.

    A Schur complement that is formed from these stays symmetric, and keeps its inertia beside a nearly singular pivot.
    """
    if blocks.shape[1] > _LARGEST_STACKED:
        roots, signs = np.empty(blocks.shape), np.empty(blocks.shape[:2])
        for number, block in enumerate(blocks):
            roots[number], signs[number] = _inverse_root(block)
        return roots, signs
    try:
        return np.linalg.inv(np.linalg.cholesky(blocks)), np.ones(blocks.shape[:2])
    except np.linalg.LinAlgError:
        scales = np.sqrt(np.abs(blocks).max(axis=2, keepdims=True)).clip(min=np.finfo(float).tiny)
        roots, signs = _by_eigenvectors(blocks / scales / scales.mT)
        return roots / scales.mT, signs


def _by_eigenvectors(blocks: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(blocks)
    if not values.all():
        raise np.linalg.LinAlgError("a pivot is singular")
    return vectors.mT / np.sqrt(np.abs(values))[..., None], np.sign(values)


def _inverse_root(block: Array) -> tuple[Array, Array]:
    """By Cholesky's factors, or else Bunch and Kaufman's, whose pivots are 1 x 1 or 2 x 2."""
    from scipy.linalg import lapack, ldl

    factor, failed = lapack.dpotrf(block.T, lower=True)
    if not failed:
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], np.ones(len(block))
    factor, pivots, order = ldl(block, check_finite=False)
    root, signs = np.empty(block.shape), np.empty(len(block))
    root[:, order] = lapack.dtrtri(factor[order], lower=True, unitdiag=True)[0]
    pairs = np.flatnonzero(np.diag(pivots, -1))[:, None] + np.arange(2)
    for rows in (pairs, np.delete(np.arange(len(block)), pairs.ravel())[:, None]):
        turns, signs[rows] = _by_eigenvectors(pivots[rows[:, :, None], rows[:, None]])
        root[rows] = turns @ root[rows]
    return root, signs


class Factors(NamedTuple):
    """For each group of boxes: its nodes, its pivots' inverses, and how the inner nodes follow the outer ones."""

    steps: list[tuple[Array, Array, Array, Array]]
    is_wall: Array
    negative: int

    def solve(self, values: Array) -> Array:
        """In place, for each column. The solution is zero on the walls."""
        for inner, outer, inverses, couplings in self.steps:
            loads = values[inner]
            values[inner] = inverses @ loads
            _subtract_rows(values, outer.ravel(), (couplings.mT @ loads).reshape(-1, values.shape[1]))
        values[self.is_wall] = 0
        for inner, outer, _, couplings in reversed(self.steps):
            values[inner] -= couplings @ values[outer]
        return values


class Dissection:
    """The order of elimination for a grid of `shape` elements, each with degree + 1 nodes along every axis."""

    def __init__(self, shape: Sequence[int], degree: int) -> None:
        self.shape, self.degree = tuple(shape), degree
        self.nodes = tuple(size * degree + 1 for size in shape)
        self.is_wall = np.pad(np.zeros(np.subtract(self.nodes, 2), dtype=bool), 1, constant_values=True).ravel()
        self.groups = self._divided()
        for kind, group in self.groups.items():
            self._number(kind, group)

    def _divided(self) -> dict[_Kind, _Group]:
        """From the elements up to the whole grid."""
        dim = len(self.shape)
        whole = _Kind(self.shape, ((True, True),) * dim)
        groups, order = {whole: _Group([np.zeros((1, dim), dtype=np.int64)])}, []
        waiting = [(-math.prod(self.shape), whole)]
        while waiting:
            volume, kind = heapq.heappop(waiting)
            order.append(kind)
            if volume == -1:
                continue
            axis, origins = int(np.argmax(kind.shape)), np.concatenate(groups[kind].origins)
            first = kind.shape[axis] // 2
            for side, size in enumerate((first, kind.shape[axis] - first)):
                shape, walls = list(kind.shape), list(kind.walls)
                shape[axis], walls[axis] = size, (walls[axis][0] and not side, walls[axis][1] and bool(side))
                face = math.prod(shape) // min(shape) * self.degree ** (dim - 1)
                keeps_walls = dim == 1 or face < _LEAST_FACE_TO_DROP_WALLS or math.prod(shape) == 1
                half = _Kind(tuple(shape), ((False, False),) * dim if keeps_walls else tuple(walls))
                if half not in groups:
                    groups[half] = _Group()
                    heapq.heappush(waiting, (-math.prod(shape), half))
                shift = side * first * (np.arange(dim) == axis)
                groups[kind].halves.append((half, groups[half].count, int(self._flat(shift))))
                groups[half].origins.append(origins + shift)
        return {kind: groups[kind] for kind in reversed(order)}

    def _flat(self, elements: Array) -> Array:
        """The number of an element's first node."""
        return np.asarray(np.ravel_multi_index(tuple(self.degree * elements.T), self.nodes))

    def _number(self, kind: _Kind, group: _Group) -> None:
        if group.halves:
            passed = [(self.groups[half].outer, shift) for half, _, shift in group.halves]
            parts = [np.where(outer == _GROUND, _GROUND, outer + shift) for outer, shift in passed]
        else:
            parts = [np.ravel_multi_index(tuple(np.indices([self.degree + 1] * len(kind.shape))), self.nodes).ravel()]
        offsets, places = np.unique(np.concatenate(parts), return_inverse=True)
        coordinates = np.array(np.unravel_index(offsets.clip(min=0), self.nodes)).T
        on_faces = np.stack([coordinates == 0, coordinates == self.degree * np.array(kind.shape)], axis=-1)
        is_ground = (offsets == _GROUND) | (on_faces & kind.walls).any(axis=(1, 2))
        is_inner = ~on_faces.any(axis=(1, 2))
        is_outer = ~is_inner & ~is_ground
        group.inner, group.outer = offsets[is_inner], np.append(offsets[is_outer], [_GROUND] * int(is_ground.any()))
        group.outer = group.outer.astype(np.int64)
        position = np.where(is_inner, np.cumsum(is_inner), is_inner.sum() + np.cumsum(is_outer)) - 1
        position[is_ground] = len(group.inner) + len(group.outer) - 1
        group.places = np.split(position[places].astype(np.uint64), [len(parts[0])])
        corners = self._flat(np.concatenate(group.origins))[:, None]
        group.inner_nodes, group.outer_nodes = corners + group.inner, (corners + group.outer) * (group.outer != _GROUND)

    @property
    def _sizes(self) -> Array:
        return np.array([(own.count, len(own.inner), len(own.outer)) for own in self.groups.values()], dtype=float).T

    @property
    def operations(self) -> float:
        count, inner, outer = self._sizes
        return float(count @ (inner**3 + 2 * inner * outer * (inner + outer)))

    @property
    def memory(self) -> float:
        """The bytes of the factors, and about those of the fronts that are held at once."""
        count, inner, outer = self._sizes
        fronts = 3 * max(count * outer**2) + 3 * max(inner + outer) ** 2
        return 8 * float(count @ ((inner + 1) * (inner + outer)) + fronts)

    def factorised(self, elements: Elements, keeps_factors: bool = True) -> Factors:
        """Without its factors it only counts. Raises LinAlgError if a pivot block is singular."""
        last_use = {half: kind for kind, group in self.groups.items() for half, _, _ in group.halves}
        passed: dict[_Kind, tuple[Array, Array]] = {}
        steps, negative = [], 0
        for kind, group in self.groups.items():
            count, inner, outer = group.count, len(group.inner), len(group.outer)
            rests, rest_sums = passed[kind] = np.empty((count, outer, outer)), np.empty((count, outer))
            numbers = np.ravel_multi_index(tuple(np.concatenate(group.origins).T), self.shape)
            step = 1 + _NUMBERS_A_PIECE // (inner + outer) ** 2
            for piece in (slice(start, min(count, start + step)) for start in range(0, count, step)):
                if group.halves:
                    fronts, sums = _assembled(group, piece, passed)
                else:
                    fronts, sums = elements(numbers[piece], group.places[0].astype(np.int64))
                rests[piece], rest_sums[piece] = fronts[:, inner:, inner:], sums[:, inner:]
                if inner:
                    roots, signs = _inverse_roots(fronts[:, :inner, :inner])
                    halves = roots @ fronts[:, :inner, inner:]
                    signed = halves if signs.min() > 0 else signs[..., None] * halves
                    rests[piece] -= halves.mT @ signed
                    rest_sums[piece] -= (sums[:, None, :inner] @ roots.mT @ signed)[:, 0]
                    diagonals = np.einsum("bii->bi", rests[piece])
                    diagonals[:] = 0
                    diagonals[:] = rest_sums[piece] - rests[piece] @ np.ones(outer)
                    negative += int((signs < 0).sum())
                    if keeps_factors:
                        inverses, couplings = roots.mT @ (signs[..., None] * roots), roots.mT @ signed
                        steps.append((group.inner_nodes[piece], group.outer_nodes[piece], inverses, couplings))
            for half in {half for half, _, _ in group.halves if last_use[half] == kind}:
                del passed[half]
        return Factors(steps, self.is_wall, negative)


def _assembled(group: _Group, piece: slice, passed: dict[_Kind, tuple[Array, Array]]) -> tuple[Array, Array]:
    count, size = piece.stop - piece.start, len(group.inner) + len(group.outer)
    fronts, sums = np.zeros((count, size, size)), np.zeros((count, size))
    for (half, first, _), places in zip(group.halves, group.places):
        rows = slice(first + piece.start, first + piece.stop)
        _add_fronts(fronts, sums, places, passed[half][0][rows], passed[half][1][rows])
    return fronts, sums
