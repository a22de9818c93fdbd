"""From nodal values to Functions of mean zero on each cluster, and zero in the voids."""

from collections.abc import Iterator

import numpy as np

from ....expressions.voxel_field import EVEN, ODD, PERIODIC, OwnCorners, VoxelField
from ....functions.function import Function
from ....lattice.torus import Torus
from ....runtime.arrays import Array, frozen
from ..grid.cell import Cell, without_rounding
from ..grid.clusters import Clusters, free_strains

_ELEMENTS_A_SLAB = 1 << 18


def element_slabs(cell: Cell, clusters: Clusters) -> Iterator[tuple[Array, Array, Array]]:
    """Some planes' indices, the piece of each of their elements, and 3 x that: its centre, from its piece's origin."""
    step = max(1, _ELEMENTS_A_SLAB // int(cell.sizes[1:].prod()))
    for first in range(0, cell.sizes[0], step):
        planes = np.arange(first, min(cell.sizes[0], first + step))
        indices = np.ix_(planes, *map(np.arange, cell.sizes[1:]))
        voxels = (index // cell.subdivide % size for index, size in zip(indices, clusters.pieces.shape))
        pieces = clusters.pieces[tuple(voxels)]
        yield planes, pieces, np.array([index + 0.5 - clusters.origins[pieces, a] for a, index in enumerate(indices)])


def cluster_sums(clusters: Clusters, pieces: Array, values: Array | None) -> Array:
    return np.bincount(
        clusters.cluster_of[pieces].ravel(), None if values is None else values.ravel(), len(clusters.cluster_of)
    )


def _centred(cell: Cell, clusters: Clusters, nodes: Array, affine: Array) -> Array:
    """The affine parts, with the constants that give each cluster the mean zero."""
    sums, counts = np.zeros((2, len(affine)))
    if not clusters.has_void:
        sums[1], counts[1] = affine[1, 0] * nodes.mean(dtype=float), 1
    for planes, pieces, centres in element_slabs(cell, clusters) if clusters.has_void else ():
        means = cell.contacts.element_means(nodes, planes)[:, : cell.sizes[1], : cell.sizes[2]]
        values = affine[pieces, 0] * means + np.einsum("ijka,aijk->ijk", affine[pieces, 2:], centres)
        sums += cluster_sums(clusters, pieces, values)
        counts += cluster_sums(clusters, pieces, None)
    centred = affine.copy()
    centred[:, 1] -= (sums / counts.clip(min=1))[clusters.cluster_of]
    return centred


def as_leaf(cell: Cell, clusters: Clusters, nodes: Array, weights: Array, slopes: Array, odd: Array) -> VoxelField:
    """On each piece, its weight times the interpolant of the nodes, plus its slopes times the position."""
    affine = np.column_stack([weights, -(slopes * clusters.origins).sum(axis=1), slopes])
    affine[0] = 0
    # A piece that is joined to its odd image has the mean zero already.
    affine = np.where(clusters.touch(odd)[:, None], affine, _centred(cell, clusters, nodes, affine))
    parities = np.where(cell.varies & cell.mirrored, np.where(odd, ODD, EVEN), PERIODIC)
    on_grid, contacts = frozen(nodes[: cell.shape[0]]), cell.contacts
    loose = OwnCorners(contacts.loose, nodes.flat[contacts.corners]) if contacts else None
    return VoxelField(on_grid, cell.mixing, cell.subdivide, tuple(parities.tolist()), clusters.pieces, affine, loose)


def correctors(torus: Torus, cell: Cell, clusters: Clusters, loads: Array, nodes: Array) -> list[Function]:
    """For each unit mean field, from the nodal values for the rows of `loads`.

    What a cluster does not resist, it cancels with a linear function, and that needs no solve.
    """
    functions = []
    for mean_field in np.eye(loads.shape[1]):
        shares = loads @ mean_field
        unresisted = mean_field - shares @ loads
        slopes = np.array(
            [_cancelling(cell, span, unresisted if span.any() else mean_field) for span in clusters.spans]
        )
        is_solved_as_it_is = np.count_nonzero(shares) == 1 and shares.max() == 1
        own = nodes[shares.argmax()] if is_solved_as_it_is else np.tensordot(shares.astype(nodes.dtype), nodes, 1)
        for component, values in enumerate(own):
            odd = cell.odd_axes(cell.slopes_of(mean_field), component)
            weights, own_slopes = cell.step * clusters.percolates, cell.step * slopes[clusters.span_of, component]
            functions.append(Function(torus, as_leaf(cell, clusters, values, weights, own_slopes, odd)))
    return functions


def _cancelling(cell: Cell, span: Array, mean_field: Array) -> Array:
    """p x 3: the slopes of a linear function that is periodic on a cluster of this span, and has D u = -mean_field."""
    free = free_strains(cell.equation.derivative, span).reshape(len(mean_field), -1)
    in_space = (np.linalg.pinv(free) @ -mean_field).reshape(cell.components, -1)
    return without_rounding(in_space @ np.linalg.pinv(cell.metric))
