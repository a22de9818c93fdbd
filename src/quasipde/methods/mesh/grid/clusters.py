"""Which voxels of material hang together, and along which directions they reach through the medium.

Only shared faces join voxels: a contact along an edge or at a corner carries neither flux nor force. A piece is
connected within the cell; a cluster is pieces that are joined across the cell's faces.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ....runtime.arrays import Array, frozen
from .cell import Cell, without_rounding

_NOTHING = 1e-9


@dataclass(frozen=True, eq=False)
class Clusters:
    """The connected parts of a voxel medium.

    Piece 0 is the void. With no void there is one piece, and `pieces` is a single voxel that stands for all.
    origins: for each piece, the point from which positions run on continuously into its neighbours.
    spans: the distinct orthogonal projectors, in space, onto the directions that a cluster spans.
    """

    pieces: Array
    cluster_of: Array
    origins: Array
    span_of: Array
    spans: list[Array]

    @classmethod
    def of(cls, cell: Cell) -> "Clusters":
        if cell.voxels.all():
            whole = np.ones((1, 1, 1), dtype=np.uint8)
            dim = cell.equation.dim
            return cls(whole, np.arange(2), np.zeros((2, 3)), np.arange(2), [np.zeros((dim, dim)), np.eye(dim)])
        from scipy import ndimage

        pieces, count = ndimage.label(cell.voxels)
        pieces = pieces.astype(np.min_scalar_type(count))
        cluster_of, periods, wraps = (_between_mirrors if cell.mirrored else across_faces)(pieces, count + 1)
        constant = list(np.eye(3)[cell.is_spatial & ~cell.varies])
        spans = [np.zeros((cell.equation.dim,) * 2), _projector(cell, constant)]
        span_of = np.ones(count + 1, dtype=int)
        for cluster, turns in wraps.items():
            span = _projector(cell, [*constant, *turns])
            if not any(np.allclose(span, known) for known in spans):
                spans.append(span)
            span_of[cluster] = [np.allclose(span, known) for known in spans].index(True)
        span_of[0] = 0
        return cls(pieces, cluster_of, periods * cell.sizes, span_of[cluster_of], spans)

    def touch(self, axes: Array) -> Array:
        """For each piece, whether it reaches a face of the cell across any of these axes."""
        touches = np.zeros(len(self.cluster_of), dtype=bool)
        for axis in np.flatnonzero(axes):
            touches[self.pieces.take([0, -1], axis)] = True
        return touches

    def scaled(self, cell: Cell, own: Cell) -> "Clusters":
        """For another subdivision of the same voxels."""
        return replace(self, origins=self.origins * cell.sizes / own.sizes)

    @property
    def has_void(self) -> bool:
        return self.pieces.size > 1

    @property
    def percolates(self) -> Array:
        """For each piece."""
        return np.array([span.any() for span in self.spans])[self.span_of]

    def without_idle_pieces(self, cell: Cell) -> Cell:
        """A cluster that spans no direction carries nothing under a mean field, so it may as well be void."""
        if self.percolates[1:].all():
            return cell
        return replace(cell, voxels=frozen(cell.voxels * self.percolates[self.pieces]))

    def resisted_loads(self, cell: Cell) -> Array:
        """Orthonormal rows that span the mean fields which some cluster resists; unit ones where that can be."""
        return loads_resisted_by(cell.equation.derivative, [self.spans[each] for each in np.unique(self.span_of[1:])])

    def blocked_directions(self) -> Array:
        """Orthonormal rows that span the directions at right angles to all that any cluster spans."""
        values, vectors = np.linalg.eigh(sum(self.spans[number] for number in np.unique(self.span_of[1:])))
        return aligned_basis(vectors[:, values < _NOTHING].T)


def loads_resisted_by(derivative: Array, spans: list[Array]) -> Array:
    size = derivative.shape[1]
    total = np.zeros((size, size))
    for span in spans:
        free = free_strains(derivative, span).reshape(size, -1)
        total += np.eye(size) - free @ np.linalg.pinv(free, _NOTHING)
    values, vectors = np.linalg.eigh(total)
    return aligned_basis(vectors[:, values > _NOTHING].T)


def free_strains(derivative: Array, span: Array) -> Array:
    """m x p x d: takes slopes in space to D u, for the linear functions that are periodic on a cluster of this span."""
    across = np.eye(len(span)) - span
    return np.einsum("jia,jl->ial", derivative, np.where(np.abs(across) > _NOTHING, across, 0))


def aligned_basis(rows: Array) -> Array:
    """Unit vectors, if they span the same space."""
    shares = (rows**2).sum(axis=0)
    is_aligned = np.allclose(shares, np.rint(shares), rtol=0, atol=_NOTHING)
    return np.eye(len(shares))[shares > 0.5] if is_aligned else without_rounding(rows)


def _projector(cell: Cell, turns: list[Array]) -> Array:
    """Onto the directions of space in which these numbers of periods along the axes lead."""
    directions = np.linalg.pinv(cell.metric) @ (np.reshape(turns, (-1, 3)) * cell.sizes).T
    directions /= np.linalg.norm(directions, axis=0)
    return without_rounding(directions @ np.linalg.pinv(directions, _NOTHING))


def _between_mirrors(pieces: Array, count: int) -> tuple[Array, Array, dict[int, list[Array]]]:
    """A piece that touches both mirrors of an axis spans it. One that touches one is joined to its own image there."""
    touches = np.zeros((2, count, 3), dtype=bool)
    for axis in (axis for axis in range(3) if pieces.shape[axis] > 1):
        for side in (0, -1):
            touches[side, pieces.take(side, axis), axis] = True
    through = touches[0] & touches[-1]
    wraps = {piece: list(np.eye(3)[through[piece]]) for piece in np.flatnonzero(through.any(axis=1)).tolist() if piece}
    return np.arange(count), 1.0 * touches[-1], wraps


def across_faces(pieces: Array, count: int) -> tuple[Array, Array, dict[int, list[Array]]]:
    """For each piece its cluster and its origin in periods; and the loops of each cluster that go round the cell."""
    links: dict[int, list[tuple[int, Array]]] = defaultdict(list)
    for axis in (axis for axis in range(3) if pieces.shape[axis] > 1):
        last, first = (pieces.take(side, axis).astype(np.int64) for side in (-1, 0))
        period = np.eye(3)[axis]
        for pair in np.unique((last * count + first)[last * first > 0]).tolist():
            before, after = divmod(pair, count)
            links[before].append((after, -period))
            links[after].append((before, period))
    cluster_of, origins = np.arange(count), np.zeros((count, 3))
    wraps: dict[int, list[Array]] = defaultdict(list)
    reached: set[int] = set()
    for root in links:
        pending = [] if root in reached else [root]
        reached.add(root)
        while pending:
            piece = pending.pop()
            for other, shift in links[piece]:
                if other not in reached:
                    reached.add(other)
                    pending.append(other)
                    cluster_of[other], origins[other] = root, origins[piece] + shift
                elif (loop := origins[piece] + shift - origins[other]).any():
                    wraps[root].append(loop)
    return cluster_of, origins, wraps
