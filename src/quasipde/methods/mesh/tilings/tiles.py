"""One rhombus in elements of high degree, graded towards its corners, with its inner unknowns eliminated.

A tile is a units[i] + b units[j] for a and b from 0 to 1. Its mesh is a product of one partition with itself, and holds
the coarser partition on which neighbouring tiles meet. Grading and degree together give exponential convergence
(Babuska and Guo, 1988). The m components of the mean field are unknowns too, and come first. Where unlike tiles meet at
a vertex, the corners up to a `reach` in a and b belong to that vertex's star, and the tile's rim runs round them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ....runtime.arrays import Array
from ....solvers.dissection import schur_complement

# Each layer of elements towards a corner is this share of the one before.
GRADING = 0.2
_SAME_PLACE = 1e-10
# Keeps an island within a hole from making the matrix singular.
_SHIFT = 1e-14


class Partition(NamedTuple):
    """A partition of the unit interval, with polynomials of this degree between the cuts, given at their nodes."""

    cuts: Array
    degree: int

    @classmethod
    def symmetric(cls, half: Array, degree: int) -> "Partition":
        """From the cuts below one half."""
        cuts = np.sort([0, *half[half < 0.5], 0.5])
        cuts = cuts[np.diff(cuts, append=1) > _SAME_PLACE]
        return cls(np.concatenate([cuts, 1 - cuts[-2::-1]]), degree)

    @property
    def node_count(self) -> int:
        return (len(self.cuts) - 1) * self.degree + 1

    @property
    def local_nodes(self) -> Array:
        return -np.cos(np.pi * np.arange(self.degree + 1) / self.degree)

    @property
    def numbers(self) -> Array:
        """Each element's nodes."""
        return self.degree * np.arange(len(self.cuts) - 1)[:, None] + np.arange(self.degree + 1)

    @property
    def depths(self) -> Array:
        """How far each element's middle is from the nearer end."""
        return 0.5 - np.abs((self.cuts[:-1] + self.cuts[1:]) / 2 - 0.5)

    def rim(self, reach: float) -> Array:
        """Which nodes of a tile lie on its sides or round its corners, once those are cut out up to this cut."""
        steps = np.minimum(np.arange(self.node_count), np.arange(self.node_count)[::-1])
        corner = self.degree * np.count_nonzero(self.depths < reach) // 2
        nearer, further = np.minimum.outer(steps, steps), np.maximum.outer(steps, steps)
        return (further == corner) | ((nearer == 0) & (further > corner))

    def shape_functions(self, places: Array, order: int = 0) -> Array:
        """places x functions on the interval from -1 to 1; or their derivatives."""
        weights = np.linalg.inv(legendre.legvander(self.local_nodes, self.degree))
        return legendre.legval(places, legendre.legder(weights, order)).T

    def interpolation(self, finer: "Partition") -> Array:
        """From the values at these nodes to those at the nodes of `finer`."""
        matrix = np.zeros((finer.node_count, self.node_count))
        for low, high, rows in zip(finer.cuts, finer.cuts[1:], finer.numbers):
            element = int(np.searchsorted(self.cuts, (low + high) / 2)) - 1
            start, end = self.cuts[element : element + 2]
            places = (2 * (low - start) + (high - low) * (finer.local_nodes + 1)) / (end - start) - 1
            matrix[rows] = 0
            matrix[np.ix_(rows, self.numbers[element])] = self.shape_functions(places)
        return matrix


def _element_matrices(partition: Partition, widths: Array, heights: Array, matrices: Array, derivative: Array) -> Array:
    """For rectangles in a and b, each with its coefficient. `derivative` is along a and b too."""
    points, weights = legendre.leggauss(partition.degree + 1)
    values, slopes = partition.shape_functions(points), partition.shape_functions(points, 1)
    size = derivative.shape[1]
    along_a, along_b = (
        np.einsum("qn,ic->qinc", gradient, part).reshape(len(gradient), size, -1)
        for gradient, part in zip((np.kron(slopes, values), np.kron(values, slopes)), derivative)
    )
    fields = np.multiply.outer(2 / widths, along_a) + np.multiply.outer(2 / heights, along_b)
    fields = np.concatenate([np.broadcast_to(np.eye(size), (*fields.shape[:-1], size)), fields], axis=-1)
    volumes = np.outer(widths * heights / 4, np.kron(weights, weights))
    fluxes = volumes[..., None, None] * (matrices[:, None] @ fields)
    fields, fluxes = (each.reshape(len(widths), -1, each.shape[-1]) for each in (fields, fluxes))
    return fields.swapaxes(1, 2) @ fluxes


def unknowns_of(nodes: Array, p: int, size: int) -> Array:
    """For each row of nodes: the mean field, which has the numbers below `size`, and each node's p components."""
    own = (size + p * nodes[:, :, None] + np.arange(p)).reshape(len(nodes), -1)
    return np.hstack([np.tile(np.arange(size), (len(nodes), 1)), own])


def condensed(partition: Partition, sides: Partition, reach: float, matrices: Array, derivative: Array) -> Array:
    """The tile's energy, on the mean field and on the nodes of `sides` round its rim."""
    from scipy.linalg import block_diag

    count, (_, size, p) = partition.node_count, derivative.shape
    is_solid = matrices.any(axis=(2, 3))
    a, b = np.nonzero(is_solid & (np.maximum.outer(partition.depths, partition.depths) > reach))
    nodes = (count * partition.numbers[a, :, None] + partition.numbers[b, None, :]).reshape(len(a), -1)
    widths = np.diff(partition.cuts)
    elements = _element_matrices(partition, widths[a], widths[b], matrices[a, b], derivative)
    if not is_solid.all():
        elements *= 1 + _SHIFT * np.eye(elements.shape[1])
    kept = unknowns_of(np.flatnonzero(partition.rim(reach))[None], p, size)[0]
    on_own_rim = schur_complement(list(elements), list(unknowns_of(nodes, p, size)), np.column_stack([a, b]), kept)
    along = sides.interpolation(partition)
    (fine_a, fine_b), (coarse_a, coarse_b) = (np.nonzero(each.rim(reach)) for each in (partition, sides))
    from_sides = along[np.ix_(fine_a, coarse_a)] * along[np.ix_(fine_b, coarse_b)]
    prolongation = block_diag(np.eye(size), np.kron(from_sides, np.eye(p)))
    return prolongation.T @ on_own_rim @ prolongation
