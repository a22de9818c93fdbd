"""Making a flux exactly divergence-free, by sending each element's imbalance to a root along a spanning tree.

The tree keeps to the best conductors (Prim's algorithm, with the conductances in classes), so the correction is cheap
in energy and never enters a void. It grows by whole runs of one phase along the rows, which keeps it in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....physics.core.voxels import VOID
from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, kernel, reordering_kernel
from ....runtime.intrinsics import prefetch, upto
from ....runtime.simd import prefetch_at
from ..grid.cell import Shape
from ..grid.network import Network
from ..grid.slabs import Slab
from .fluxes import Flux

# A link is 2 * axis, plus 1 if the parent comes before the node, plus _AROUND if it lies across the cell's face.
_AROUND = 6
_ROOT = 12
_CLASS_WIDTH = 8.0  # Edges of one class differ by up to this factor.
_CLASSES = 48
# A node's state is the class of the best edge that has reached it, or one of these.
_UNSEEN = 254
_ATTACHED = 255
_NODES_A_CALL = 1 << 22
_AHEAD = 48


class _Frontier(NamedTuple):
    """The nodes that wait, in one circular list for each class. The lists' heads follow the nodes in the arrays."""

    states: Array
    following: Array
    preceding: Array
    thresholds: Array


@inlined_kernel
def _unlist(following: Array, preceding: Array, node: int) -> None:
    following[preceding[node]], preceding[following[node]] = following[node], preceding[node]


@inlined_kernel
def _offer(frontier: _Frontier, links: Array, node: int, link: int, weight: float) -> None:
    """Let a node wait for an edge of this weight, unless it has as good a one."""
    states, following, preceding, thresholds = frontier
    rank = 0
    while weight < thresholds[rank]:
        rank += 1
    if rank < states[node]:
        if states[node] != _UNSEEN:
            _unlist(following, preceding, node)
        head = len(states) + rank
        following[preceding[head]], preceding[node] = node, preceding[head]
        following[node], preceding[head] = head, node
        states[node], links[node] = rank, link


@kernel
def _grow(
    frontier: _Frontier,
    labels: Array,
    weights: Array,
    shape: Shape,
    links: Array,
    order: Array,
    count: int,
    scanned: int,
    limit: int,
) -> tuple[int, int]:
    """Attach nodes until `order` has `limit` or all. A new cluster starts at the first node from `scanned` on."""
    states, following, preceding, _ = frontier
    nodes, strides = len(labels), (shape[1] * shape[2], shape[2], 1)
    while count < limit:
        head = nodes
        while head < len(following) and following[head] == head:
            head += 1
        if head < len(following):
            entry = int(following[head])
        else:
            while scanned < nodes and (states[scanned] == _ATTACHED or labels[scanned] == VOID):
                scanned += 1
            if scanned == nodes:
                break
            entry = scanned
        row = entry - entry % shape[2]
        first = last = entry
        while first > row and labels[first - 1] == labels[entry] and states[first - 1] != _ATTACHED:
            first -= 1
        while last + 1 < row + shape[2] and labels[last + 1] == labels[entry] and states[last + 1] != _ATTACHED:
            last += 1
        for node in range(first, last + 1):
            if states[node] != _UNSEEN:
                _unlist(following, preceding, node)
            states[node] = _ATTACHED
            if node != entry:
                links[node] = 4 + (node > entry)
            # Parents come first: the entry, the nodes before it in reverse, and then those after it.
            order[count + (entry - node if node <= entry else node - first)] = node
        count += last + 1 - first
        for link in range(6):
            # The neighbours whose parent, by this link, is in the run.
            axis, is_after = link // 2, link % 2
            start, stop = (first, last) if axis < 2 else (last, last) if is_after else (first, first)
            is_around = start // strides[axis] % shape[axis] == (shape[axis] - 1 if is_after else 0)
            shift = strides[axis] * (1 if is_after else -1) * (1 - shape[axis] if is_around else 1)
            offered = -1
            for node in range(start, stop + 1):
                other = node + shift
                if labels[other] != offered:  # One offer serves a whole run.
                    offered = labels[other]
                    weight = weights[axis, node if is_after else other]
                    if states[other] != _ATTACHED and offered != VOID and weight > 0:
                        _offer(frontier, links, other, link + _AROUND * is_around, weight)
    return count, scanned


@kernel
def _gather(order: Array, links: Array, shifts: Array, weights: Array, excess: Array) -> float:
    """Add each node's excess to its parent's, from the leaves on. Returns the energy of that flux."""
    energy = 0.0
    for place in range(len(order) - 1, -1, -1):
        node, soon = order[place], np.int64(order[max(0, place - _AHEAD)])
        prefetch(excess, soon)
        prefetch(links, soon)
        prefetch_at(weights, 2 * len(links) + soon)
        link = links[node]
        if link != _ROOT:
            parent = node + shifts[link]
            excess[parent] += excess[node]
            energy += excess[node] ** 2 / weights[link % _AROUND // 2, parent if link % 2 else node]
    return energy


@reordering_kernel
def _add_corrections(start: int, links: Array, excess: Array, flux: Array) -> None:
    n0, n1, n2 = links.shape
    for plane in range(flux.shape[1]):
        i = start + plane
        for j in range(n1):
            for axis in range(3):
                forward, backward = np.uint8(2 * axis), np.uint8(2 * axis + 1)
                for k in range(n2):
                    link = links[i, j, k]
                    is_used = (link == forward) | (link == forward + _AROUND)
                    flux[axis, plane, j, k] -= excess[i, j, k] * is_used
                next_i, next_j, step = (i + (axis == 0)) % n0, (j + (axis == 1)) % n1, np.uint64(axis == 2)
                for k in upto(n2 - step):
                    link = links[next_i, next_j, k + step]
                    is_used = (link == backward) | (link == backward + _AROUND)
                    flux[axis, plane, j, k] += excess[next_i, next_j, k + step] * is_used
            if links[i, j, 0] == 5 + _AROUND:
                flux[2, plane, j, -1] += excess[i, j, 0]


class SpanningTree:
    """A tree of the elements that are not void. If the network has pinned planes, their nodes are the first roots."""

    def __init__(self, network: Network, labels: Array) -> None:
        self.weights, nodes = network.weights.reshape(3, -1), labels.size
        index = np.int32 if nodes + _CLASSES < 2**31 else np.int64
        thresholds = float(self.weights.max()) / _CLASS_WIDTH ** np.arange(1.0, _CLASSES + 1)
        thresholds[-1] = 0
        following, preceding = np.empty((2, nodes + _CLASSES), dtype=index)
        following[nodes:] = preceding[nodes:] = np.arange(nodes, nodes + _CLASSES)
        frontier = _Frontier(np.full(nodes, _UNSEEN, dtype=np.uint8), following, preceding, thresholds)
        self.links, order = np.full(labels.shape, _ROOT, dtype=np.uint8), np.empty(nodes, dtype=index)
        strides = np.repeat([labels[0].size, labels.shape[2], 1], 2) * np.tile([1, -1], 3)
        self.shifts = np.concatenate([strides, strides * (1 - np.repeat(labels.shape, 2))])
        self._offer_electrodes(network, frontier)
        count = scanned = 0
        while scanned < nodes:
            arrays = labels.reshape(-1), self.weights, labels.shape, self.links.reshape(-1), order
            count, scanned = _grow(frontier, *arrays, count, scanned, count + _NODES_A_CALL)
        self.order = order[:count]

    def _offer_electrodes(self, network: Network, frontier: _Frontier) -> None:
        """A pinned plane is the last of its axis, so the first plane hangs on it across the cell's face."""
        for axis in (axis for axis, planes in enumerate(network.pinned) if planes):
            for plane, edges, link in ((0, -1, 2 * axis + 1 + _AROUND), (-2, -2, 2 * axis)):
                indices = [np.arange(size) for size in network.shape]
                indices[axis] = indices[axis][[plane]]
                nodes = np.ravel_multi_index(np.ix_(*indices), network.shape).ravel()
                _offer_all(
                    frontier, self.links.reshape(-1), nodes, link, network.weights[axis].take(edges, axis).ravel()
                )

    def balanced(self, flux: Flux, excess: Array, dtype: DTypeLike, slab: Slab) -> tuple[Flux, float]:
        """The flux without its imbalance, and the energy of the correction, which is kept in this precision.

        `excess` is that imbalance, on the slab. It is overwritten.
        """
        slab.join(excess)  # The tree's branches wander through all the slabs.
        energy = 0.0
        for stop in range(len(self.order), 0, -_NODES_A_CALL):
            nodes = self.order[max(0, stop - _NODES_A_CALL) : stop]
            energy += _gather(nodes, self.links.reshape(-1), self.shifts, self.weights, excess.reshape(-1))
        links, to_parents = self.links, np.empty(excess.shape, dtype)
        to_parents[slab.planes] = excess[slab.planes]
        slab.fetch_ghosts(to_parents)

        def corrected(start: int, stop: int) -> Array:
            values = flux(start, stop)
            _add_corrections(start, links, to_parents, values)
            return values

        return corrected, energy


@kernel
def _offer_all(frontier: _Frontier, links: Array, nodes: Array, link: int, weights: Array) -> None:
    for number in range(len(nodes)):
        if weights[number] > 0:
            _offer(frontier, links, nodes[number], link, weights[number])
