"""Linear elements on a fitted mesh. The matrix is a block for each edge: 3 directions in the plane, and 7 in space.

Along a simplex's path, the differences of the nodal values are J^T times the gradient, where the columns of J are the
path's edges. Kernels take three axes; a plane has one node on the second.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, reordering_kernel
from ....runtime.intrinsics import upto
from ....runtime.threads import in_parallel
from ..cell import Shape, without_rounding
from ..network import Network
from .snapping import CellGrid, FittedMesh, kuhn_paths

# A sliver is taken to have at least this share of the usual volume where that divides, or it would stiffen the matrix.
_LEAST_VOLUME = 0.03
_WORK_A_SIMPLEX = 200


class Form(NamedTuple):
    """The energy as lists of terms, each a row of indices and a weight.

    stiffness: entry, component, direction, component, direction. loading: entry, mean field, component, direction.
    """

    stiffness: Array
    stiffness_weights: Array
    loading: Array
    loading_weights: Array

    @classmethod
    def of(cls, parts: Array, derivative: Array) -> "Form":
        """`parts` has the matrix that each entry multiplies."""
        stiffness = without_rounding(np.einsum("jia,eik,lkb->eajbl", derivative, parts, derivative))
        loading = without_rounding(np.einsum("jia,eik->ekaj", derivative, parts))
        return cls(*(each for array in (stiffness, loading) for each in (np.argwhere(array).copy(), array[array != 0])))


class Assembled(NamedTuple):
    """blocks: for each corner of a node's box but itself, p x p x nodes; (A u)_v is the sum of block (u_v - u_w).
    paths: p x 3 x nodes: a network for each component, which bounds the matrix from above within a factor of d.
    """

    blocks: Array
    paths: Array
    right_sides: Array


@inlined_kernel
def _adjugate(path: Array, out: Array) -> float:
    """Rows of `path` are edges. Row q + 1 of `out`, over the determinant, is the gradient that difference q gives."""
    for q in range(3):
        first, second = (q + 1) % 3, (q + 2) % 3
        for j in range(3):
            k, m = (j + 1) % 3, (j + 2) % 3
            out[q + 1, j] = path[first, k] * path[second, m] - path[first, m] * path[second, k]
    return out[1, 0] * path[0, 0] + out[1, 1] * path[0, 1] + out[1, 2] * path[0, 2]


@inlined_kernel
def _find_corners(layer: int, box: int, shape: Shape, edges: Array, moves: Array, nodes: Array, places: Array) -> None:
    """The node at each corner of a box, and where it has moved to."""
    rank = len(edges)
    for corner in range(len(nodes)):
        i = (layer + (corner & 1)) % shape[0]
        j = box // shape[2] + (corner >> 1 & 1) if rank == 3 else 0
        k = box % shape[2] + (corner >> (rank - 1) & 1)
        nodes[corner] = (i * shape[1] + (j if j < shape[1] else 0)) * shape[2] + (k if k < shape[2] else 0)
        for x in range(rank):
            places[corner, x] = 0
            for axis in range(rank):
                places[corner, x] += edges[x, axis] * ((corner >> axis & 1) + moves[nodes[corner], axis])


@inlined_kernel
def _mean_of_unmoved(entries: Array, is_moved: Array, nodes: Array, paths: Array, simplex: int, values: Array) -> bool:
    """The coefficient in a simplex. Returns False if every node has moved, and so tells nothing of the region."""
    unmoved = 0
    for entry in range(len(values)):
        values[entry] = 0
    for vertex in range(paths.shape[1]):
        node = nodes[paths[simplex, vertex]]
        if not is_moved[node]:
            unmoved += 1
            for entry in range(len(values)):
                values[entry] += entries[entry, node]
    for entry in range(len(values)):
        values[entry] /= max(unmoved, 1)
    return unmoved > 0


@inlined_kernel
def _shape_gradients(places: Array, paths: Array, simplex: int, path: Array, adjugate: Array, out: Array) -> float:
    """The gradient of each vertex's function, times the determinant, which is returned."""
    rank = places.shape[1]
    for q in range(rank):
        for x in range(rank):
            path[q, x] = places[paths[simplex, q + 1], x] - places[paths[simplex, q], x]
    determinant = _adjugate(path, adjugate)
    for vertex in range(rank + 1):
        for x in range(rank):
            out[vertex, x] = adjugate[vertex, x] - (adjugate[vertex + 1, x] if vertex < rank else 0.0)
    return determinant


@reordering_kernel
def _assemble(
    start: int, stop: int, shape: Shape, edges: Array, paths: Array, mesh: FittedMesh, form: Form, out: Assembled
) -> Array:
    """For the nodes of some planes. Returns the integral of each entry over their boxes."""
    entries, moves, is_moved, keys, central = mesh
    stiffness, stiffness_weights, loading, loading_weights = form
    blocks, networks, right_sides = out
    rank, simplices = len(edges), len(paths)
    nodes, places, path = np.empty(2**rank, np.int64), np.empty((2**rank, rank)), np.eye(3)
    adjugate, gradients = np.zeros((4, 3)), np.zeros((rank + 1, 3))
    values, totals = np.empty(len(entries)), np.zeros(len(entries))
    for layer in range(start - 1, stop):
        for box in range(shape[1] * shape[2]):
            _find_corners(layer, box, shape, edges, moves, nodes, places)
            for simplex in range(simplices):
                if not _mean_of_unmoved(entries, is_moved, nodes, paths, simplex, values):
                    values[:] = central[:, np.searchsorted(keys, nodes[0] * simplices + simplex)]
                determinant = _shape_gradients(places, paths, simplex, path, adjugate, gradients)
                for entry in range(len(values)):
                    values[entry] /= simplices * max(abs(determinant), _LEAST_VOLUME)
                    totals[entry] += values[entry] * determinant**2 * (layer >= start)
                for v in range(rank + 1):
                    corner = paths[simplex, v]
                    if not start <= layer + (corner & 1) < stop:  # Another thread has that node.
                        continue
                    node = nodes[corner]
                    for term in range(len(loading)):
                        entry, field, a, x = loading[term, 0], loading[term, 1], loading[term, 2], loading[term, 3]
                        right_sides[field, a, node] -= (
                            loading_weights[term] * values[entry] * determinant * gradients[v, x]
                        )
                    for term in range(len(stiffness) if v < rank else 0):
                        a, x, b, y = stiffness[term, 1], stiffness[term, 2], stiffness[term, 3], stiffness[term, 4]
                        size = stiffness_weights[term] * values[stiffness[term, 0]]
                        for w in range(v + 1, rank + 1):
                            direction = paths[simplex, w] - corner - 1
                            blocks[direction, a, b, node] -= size * gradients[v, x] * gradients[w, y]
                        if a == b:
                            bit = paths[simplex, v + 1] - corner
                            axis = 0 if bit == 1 else 2 if bit == 1 << (rank - 1) else 1
                            networks[a, axis, node] += size * adjugate[v + 1, x] * adjugate[v + 1, y]
    return totals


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
        arguments = (
            self.shape,
            np.ascontiguousarray(grid.edges),
            kuhn_paths(rank),
            mesh,
            Form.of(parts, derivative),
            out,
        )
        work = _WORK_A_SIMPLEX * p * p * math.factorial(rank) * grid.count
        totals = np.sum(in_parallel(_assemble, self.shape[0], work, *arguments), axis=0)
        self.mean = np.tensordot(totals / grid.count, parts, 1)
        self.blocks, paths, self.right_sides = (array.reshape(*array.shape[:-1], *self.shape) for array in out)
        self.networks = [Network(weights) for weights in paths]

    def apply(self, x: Array, out: Array) -> None:
        in_parallel(_apply, self.shape[0], 4 * self.blocks.size, self.blocks, x, out)
