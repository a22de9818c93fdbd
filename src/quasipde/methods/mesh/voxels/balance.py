"""A source must balance on each cluster: no net source or force, and no torque about an axis that it can turn on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ..grid.cell import Cell
from ..grid.clusters import Clusters
from .fields import cluster_sums, element_slabs
from .sources import MeshSource

# An imbalance within this many times the source's own uncertainty is taken for none.
_MARGIN = 4


class Balance:
    """The test that a source balances on each cluster."""

    def __init__(self, cell: Cell, clusters: Clusters) -> None:
        self.cell, self.clusters = cell, clusters
        _, pieces, centres = zip(*element_slabs(cell, clusters))
        self.pieces = np.concatenate(pieces)
        self.counts = self._sums(None).clip(min=1)
        may_turn = cell.equation.is_vector and clusters.has_void
        self.arms = (
            [along - self._spread(self._sums(along) / self.counts) for along in np.concatenate(centres, axis=1)]
            if may_turn
            else []
        )

    def _sums(self, values: Array | None) -> Array:
        return cluster_sums(self.clusters, self.pieces, values)

    def _spread(self, of_clusters: Array) -> Array:
        return of_clusters[self.clusters.cluster_of][self.pieces]

    def checked(self, components: Sequence[MeshSource], sizes: Array) -> tuple[list[MeshSource], float]:
        """The source less what rounding left of its means, and the largest torque that is left, relative to its size.

        `sizes` is the root mean square of the whole source in each element.
        """
        name = self.cell.equation.source_name
        totals = self._sums(sizes)
        allowed = _MARGIN * max(source.noise for source in components)
        balanced = []
        for source in components:
            net = self._sums(source.means)
            self._refuse(np.abs(net) > allowed * totals, f"{name} does not sum to zero", "subtract its mean there")
            excess = self._spread(net / self.counts)
            nodes = source.nodes - self.cell.contacts.to_nodes(excess)
            balanced.append(replace(source, means=source.means - excess, nodes=nodes))
        if not self.arms:
            return balanced, 0.0
        torques = self._torques(balanced) / (
            self._sums(sizes * (1 + np.linalg.norm(self.arms, axis=0))) + np.finfo(float).tiny
        )
        self._refuse(torques > allowed, f"{name} has a torque", "that cluster is free to turn, so balance it")
        return balanced, float(torques.max())

    def _torques(self, components: Sequence[MeshSource]) -> Array:
        """For each cluster, the work on the rotations that are periodic on it."""
        cell, clusters = self.cell, self.clusters
        moments = [
            [self._sums(f.means * arm + moment) for arm, moment in zip(self.arms, f.first_moments)] for f in components
        ]
        in_space = np.einsum("lj,ajc->cal", np.linalg.pinv(cell.metric), np.array(moments))
        torques = np.zeros(len(in_space))
        for number, span in enumerate(clusters.spans):
            across = np.eye(len(span)) - span
            own = in_space[clusters.span_of == number]
            torques[clusters.span_of == number] = np.abs(across @ (own - own.swapaxes(1, 2)) @ across).max(axis=(1, 2))
        return torques

    def _refuse(self, is_unbalanced: Array, finding: str, cure: str) -> None:
        if not is_unbalanced.any():
            return
        element = np.unravel_index(self._spread(is_unbalanced).argmax(), self.cell.shape)
        index = self.cell.index_in_samples(np.array(element) // self.cell.subdivide)
        raise InputError(
            f"{finding} on the cluster of material at index {index} of the samples, so there is no solution; {cure}"
        )
