"""Linear elements on a fitted mesh. The matrix is a block for each edge: 3 directions in the plane, and 7 in space.

Along a simplex's path, the differences of the nodal values are J^T times the gradient, where the columns of J are the
path's edges. Kernels take three axes; a plane has one node on the second.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....runtime.intrinsics import upto
from ....runtime.threads import in_parallel
from ..grid.cell import Shape, without_rounding
from ..grid.network import Network
from ..sharp.cell_grid import CellGrid
from .snapping import FittedMesh, kuhn_paths

# A sliver is taken to have at least this share of the usual volume where that divides, or it would stiffen the matrix.
_LEAST_VOLUME = 0.03
_WORK_A_SIMPLEX = 40
# Boxes that are worked on together, within the fastest cache.
_STRIP = 104


class EnergyTerms(NamedTuple):
    """The energy as lists of terms, each a row of indices and a weight.

    stiffness: entry, component, direction, component, direction. loading: entry, mean field, component, direction.
    """

    stiffness: Array
    stiffness_weights: Array
    loading: Array
    loading_weights: Array

    @classmethod
    def of(cls, parts: Array, derivative: Array) -> "EnergyTerms":
        """`parts` has the matrix that each entry multiplies."""
        stiffness = without_rounding(np.einsum("jia,eik,lkb->eajbl", derivative, parts, derivative))
        loading = without_rounding(np.einsum("jia,eik->ekaj", derivative, parts))
        return cls(*(each for array in (stiffness, loading) for each in (np.argwhere(array).copy(), array[array != 0])))


class Assembled(NamedTuple):
    """The arrays that assembly fills.

    blocks: for each corner of a node's box but itself, p x p x nodes; (A u)_v is the sum of block (u_v - u_w).
    paths: p x 3 x nodes: a network for each component, which bounds the matrix from above within a factor of d.
    """

    blocks: Array
    paths: Array
    right_sides: Array


class _Strip(NamedTuple):
    """Room for a run of boxes along the last axis. Every loop runs along it, and so uses the vector units.

    nodes: the first box's corners. places: where each corner has moved to. path: the edges along one simplex.
    adjugate: row q + 1, over the determinant, is the gradient that difference q gives; the rows round them are zero.
    gradients: of each vertex's function, times the determinant. values: the coefficient's entries, over that.
    """

    nodes: Array
    places: Array
    path: Array
    adjugate: Array
    gradients: Array
    determinants: Array
    values: Array


@reordering_kernel
def _place_corners(box: Shape, count: int, shape: Shape, edges: Array, moves: Array, strip: _Strip) -> None:
    nodes, places, rank = strip.nodes, strip.places, len(edges)
    for corner in range(2**rank):
        i = (box[0] + (corner & 1)) % shape[0]
        j = (box[1] + (corner >> 1 & 1)) % shape[1]
        node = nodes[corner] = np.uint64((i * shape[1] + j) * shape[2] + (box[2] + (corner >> (rank - 1))) % shape[2])
        for x in range(rank):
            for k in upto(count):
                places[corner, x, k] = 0
            for axis in range(rank):
                edge, offset = edges[x, axis], float(corner >> axis & 1)
                for k in upto(count):
                    places[corner, x, k] += edge * (offset + moves[axis, node + k])


@reordering_kernel
def _shape_gradients(corners: Array, count: int, strip: _Strip) -> None:
    _, places, path, adjugate, gradients, determinants, _ = strip
    rank = len(corners) - 1
    for q in range(rank):
        tail, head = corners[q], corners[q + 1]
        for x in range(rank):
            for k in upto(count):
                path[q, x, k] = places[head, x, k] - places[tail, x, k]
    for q in range(rank):
        r, s = (q + 1) % 3, (q + 2) % 3
        for x in range(rank):
            y, z = (x + 1) % 3, (x + 2) % 3
            for k in upto(count):
                adjugate[q + 1, x, k] = path[r, y, k] * path[s, z, k] - path[r, z, k] * path[s, y, k]
    for k in upto(count):
        in_plane = adjugate[1, 0, k] * path[0, 0, k] + adjugate[1, 1, k] * path[0, 1, k]
        determinants[k] = in_plane + adjugate[1, 2, k] * path[0, 2, k]
    for vertex in range(rank + 1):
        for x in range(rank):
            for k in upto(count):
                gradients[vertex, x, k] = adjugate[vertex, x, k] - adjugate[vertex + 1, x, k]


@reordering_kernel
def _coefficient(paths: Array, simplex: int, count: int, mesh: FittedMesh, strip: _Strip, unmoved: Array) -> None:
    """The mean over the unmoved nodes. If every node has moved they tell nothing of the region, and the centre does."""
    entries, _, is_moved, keys, central = mesh
    nodes, determinants, values = strip.nodes, strip.determinants, strip.values
    unmoved[:] = 0
    values[:] = 0
    for corner in paths[simplex]:
        node = nodes[corner]
        for k in upto(count):
            unmoved[k] += 1 - is_moved[node + k]
        for entry in range(len(values)):
            for k in upto(count):
                values[entry, k] += entries[entry, node + k] * (1 - is_moved[node + k])
    first = np.int64(nodes[0])
    for place in range(np.searchsorted(keys, first * len(paths)), np.searchsorted(keys, (first + count) * len(paths))):
        if keys[place] % len(paths) == simplex:
            for entry in range(len(values)):
                values[entry, keys[place] // len(paths) - first] = central[entry, place]
    for entry in range(len(values)):
        for k in upto(count):
            values[entry, k] /= max(unmoved[k], 1.0) * len(paths) * max(abs(determinants[k]), _LEAST_VOLUME)


@reordering_kernel
def _add_to_vertex(corners: Array, v: int, count: int, form: EnergyTerms, strip: _Strip, out: Assembled) -> None:
    """What a simplex gives to the right sides at its vertex v, and to the edges that start there."""
    stiffness, stiffness_weights, loading, loading_weights = form
    blocks, networks, right_sides = out
    nodes, _, _, adjugate, gradients, determinants, values = strip
    rank, node = len(corners) - 1, nodes[corners[v]]
    for term in range(len(loading)):
        entry, field, a, x = loading[term, 0], loading[term, 1], loading[term, 2], loading[term, 3]
        weight = loading_weights[term]
        for k in upto(count):
            right_sides[field, a, node + k] -= weight * values[entry, k] * determinants[k] * gradients[v, x, k]
    for term in range(len(stiffness) if v < rank else 0):
        entry, weight = stiffness[term, 0], stiffness_weights[term]
        a, x, b, y = stiffness[term, 1], stiffness[term, 2], stiffness[term, 3], stiffness[term, 4]
        for w in range(v + 1, rank + 1):
            direction = corners[w] - corners[v] - 1
            for k in upto(count):
                blocks[direction, a, b, node + k] -= weight * values[entry, k] * gradients[v, x, k] * gradients[w, y, k]
        if a == b:
            bit = corners[v + 1] - corners[v]
            axis = 0 if bit == 1 else 2 if bit == 1 << (rank - 1) else 1
            for k in upto(count):
                networks[a, axis, node + k] += weight * values[entry, k] * adjugate[v + 1, x, k] * adjugate[v + 1, y, k]


@reordering_kernel
def _assemble(
    start: int, stop: int, shape: Shape, edges: Array, paths: Array, mesh: FittedMesh, form: EnergyTerms, strip: _Strip,
    out: Assembled, totals: Array,
) -> None:  # fmt: skip
    """For the nodes of some planes. Adds the integral of each entry over their boxes to `totals`."""
    values, determinants = strip.values, strip.determinants
    unmoved = np.zeros(_STRIP)
    for row in range((start - 1) * shape[1], stop * shape[1]):
        layer, first = row // shape[1], 0
        while first < shape[2]:
            # A row's last box wraps round, so it is a strip of its own.
            count = max(1, min(_STRIP, shape[2] - 1 - first))
            _place_corners((layer, row % shape[1], first), count, shape, edges, mesh.moves, strip)
            for simplex in range(len(paths)):
                corners = paths[simplex]
                _shape_gradients(corners, count, strip)
                _coefficient(paths, simplex, count, mesh, strip, unmoved)
                for entry in range(len(values) if layer >= start else 0):
                    total = 0.0
                    for k in upto(count):
                        total += values[entry, k] * determinants[k] ** 2
                    totals[entry] += total
                for v in range(len(corners)):
                    if start <= layer + (corners[v] & 1) < stop:  # Else another thread has that node.
                        _add_to_vertex(corners, v, count, form, strip, out)
            first += count


def _new_strip(entries: int) -> _Strip:
    shapes = (8, 3), (3, 3), (5, 3), (4, 3), (), (entries,)
    strip = _Strip(np.zeros(8, np.uint64), *(np.zeros((*shape, _STRIP)) for shape in shapes))
    strip.path[2, 2] = 1  # A plane's third edge.
    return strip


@reordering_kernel
def _add_row(out: Array, x: Array, other: Array, weights: Array, shift: int, weight_shift: int) -> None:
    """out += weights (x - other) round a row, with `other` shifted by -1, 0 or 1 and the weights by -1 or 0."""
    count = len(out)
    ahead, behind = np.uint64(1 + shift), np.uint64(1 + weight_shift)
    for k in upto(count - 2):
        own = k + np.uint64(1)
        out[own] += weights[k + behind] * (x[own] - other[k + ahead])
    out[0] += weights[weight_shift] * (x[0] - other[shift])
    out[-1] += weights[weight_shift - 1] * (x[-1] - other[shift - 1])


@reordering_kernel
def _apply(start: int, stop: int, blocks: Array, x: Array, out: Array) -> None:
    p, n0, n1 = x.shape[:3]
    is_plane = len(blocks) == 3
    for i in range(start, stop):
        for j in range(n1):
            out[:, i, j] = 0
            for corner in range(1, len(blocks) + 1):
                di, dj, dk = corner & 1, 0 if is_plane else corner >> 1 & 1, corner >> (1 if is_plane else 2) & 1
                after_i, after_j, before_i, before_j = (i + di) % n0, (j + dj) % n1, i - di, j - dj
                for a in range(p):
                    for b in range(p):
                        row, own = out[a, i, j], x[b, i, j]
                        _add_row(row, own, x[b, after_i, after_j], blocks[corner - 1, a, b, i, j], dk, 0)
                        _add_row(
                            row, own, x[b, before_i, before_j], blocks[corner - 1, b, a, before_i, before_j], -dk, -dk
                        )


class AssembledSystem:
    """The problem for every mean field, in the coefficient's basis. `mean` is the tensor with no corrector."""

    def __init__(self, grid: CellGrid, mesh: FittedMesh, parts: Array, derivative: Array, dtype: DTypeLike) -> None:
        rank, size, p = derivative.shape
        self.shape = grid.shape if rank == 3 else (grid.shape[0], 1, grid.shape[1])
        out = Assembled(*(np.zeros((*lead, grid.count), dtype) for lead in ((2**rank - 1, p, p), (p, 3), (size, p))))
        given = self.shape, np.ascontiguousarray(grid.edges), kuhn_paths(rank), mesh, EnergyTerms.of(parts, derivative)

        def assemble(start: int, stop: int) -> Array:
            own_totals = np.zeros(len(parts))
            _assemble(start, stop, *given, _new_strip(len(parts)), out, own_totals)
            return own_totals

        work = _WORK_A_SIMPLEX * p * p * math.factorial(rank) * grid.count
        totals = np.sum(in_parallel(assemble, self.shape[0], work), axis=0)
        self.mean = np.tensordot(totals / grid.count, parts, 1)
        self.blocks, paths, self.right_sides = (array.reshape(*array.shape[:-1], *self.shape) for array in out)
        self.networks = [Network(weights) for weights in paths]

    def apply(self, x: Array, out: Array) -> None:
        in_parallel(_apply, self.shape[0], 4 * self.blocks.size, self.blocks, x, out)
