"""The preconditioner of a network: one V-cycle of aggregation multigrid (Braess, 1995).

Pairs of nodes merge along each axis. The coarse operator is the Galerkin one, which is a network again and keeps every
void; halving it makes up for the steps in a piecewise constant correction. The cycle is symmetric and positive.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ....runtime.arrays import Array
from ....runtime.threads import in_parallel
from ....solvers.cg import InnerProduct
from .cycle import descend, inverse_diagonal, relax, restrict
from .network import Network
from .slabs import Slab

_COARSEST_NODES = 300
# The Jacobi steps on each grid. Coarser grids cost little and take more, damped as Chebyshev's polynomials ask.
_DAMPINGS = [(0.9,), (0.6, 2.2), (0.52, 0.68, 1.3, 4.0)]
# An axis is left fine while its conductances are below this share of the largest, since Jacobi does not smooth it.
_WEAK_AXIS = 0.15
# Keeps the factorisation positive at any contrast.
_SHIFT = 1e-14
_WEIGHTS_SAMPLED = 1 << 12
_WORK_A_NODE = 16

Precondition = Callable[[Array, Array], InnerProduct | None]
# The conductance of each edge, and the flat numbers of its two nodes.
Edges = tuple[Array, Array, Array]


def _box_starts(network: Network, axis: int) -> list[int]:
    """Pairs of nodes, with each pinned plane alone, and none shared by two ranks."""
    pinned, ends = network.pinned[axis], network.slab.cuts if axis == 0 else (0, network.shape[axis])
    cuts = sorted({*ends, *pinned, *(plane + 1 for plane in pinned)})
    return [start for low, high in itertools.pairwise(cuts) for start in range(low, high, 2)]


def _merged_axes(network: Network, counts: Sequence[int]) -> list[bool]:
    """`counts` are the boxes that each axis would have."""
    step = network.size // _WEIGHTS_SAMPLED | 1
    means = network.weights.reshape(3, -1)[:, ::step].mean(axis=1, dtype=float) + np.finfo(float).tiny
    strengths = means * np.less(counts, network.shape)
    return (strengths >= _WEAK_AXIS * strengths.max()).tolist()


class _Level:
    """A network, its smoother, and the boxes that are the nodes of the `coarser` network."""

    def __init__(self, network: Network, dampings: Sequence[float], boost: float) -> None:
        self.network, self.dampings, self.boost = network, dampings, boost
        self.slab, self.work = network.slab, _WORK_A_NODE * network.size
        dtype, planes = network.weights.dtype, network.shape[0]
        scale = np.empty(network.shape, dtype)
        self.slab.run(inverse_diagonal, self.work, network.weights, dampings[0], scale)
        network.clear_pinned(scale)
        self.slab.fetch_ghosts(scale)
        self.scale = scale.reshape(planes, -1)
        self.between = np.empty((2 * len(dampings) - 2, *self.scale.shape), dtype)

        paired = [_box_starts(network, axis) for axis in range(3)]
        is_merged = _merged_axes(network, list(map(len, paired)))
        starts = [paired[axis] if is_merged[axis] else list(range(size)) for axis, size in enumerate(network.shape)]
        self.boxes = np.zeros((2, 3, max(network.shape)), dtype=np.int64)
        for axis, own in enumerate(starts):
            self.boxes[:, axis, : len(own)] = own, np.subtract([*own[1:], network.shape[axis]], 1)
        self.coarse_b, self.coarse_x = np.empty((2, *map(len, starts)), dtype)
        self.coarse_slab = Slab(self.slab.team, tuple(np.searchsorted(starts[0], self.slab.cuts).tolist()))
        pinned = tuple(tuple(map(own.index, held)) for own, held in zip(starts, network.pinned))
        shared = self.coarse_slab.if_worth_sharing(self.coarse_b.shape)
        self.coarser = Network(self._coarse_weights(is_merged), pinned, shared)

    def _coarse_weights(self, is_merged: Sequence[bool]) -> Array:
        weights = np.empty((3, *self.coarse_b.shape), self.coarse_b.dtype)
        for axis, fine in enumerate(self.network.weights.reshape(3, *self.scale.shape)):
            boxes = self.boxes.copy()
            boxes[0, axis] = boxes[1, axis]  # Only the edges that leave a box.
            self.coarse_slab.run(restrict, self.work, fine, self.network.shape[2], boxes, weights[axis])
            self.coarse_slab.join(weights[axis])
            weights[axis] /= 2 if is_merged[axis] else 1
        return weights

    def cycle(self, b: Array, out: Array, solve_coarse: Precondition) -> InnerProduct:
        """Smooth, correct on the coarser network, and smooth again in reverse order."""
        b, operator = b.reshape(self.scale.shape), (self.network.weights, self.scale)
        targets = iter([*self.between, out.reshape(b.shape)])

        def smoothed(x: Array, damping: float, correction: Array) -> tuple[Array, float]:
            target = next(targets)
            arguments = *operator, x, b, self.boxes, correction, damping / self.dampings[0], self.boost, target
            return target, sum(self.slab.run(relax, self.work, *arguments, overlaps=True))

        self.slab.fetch_ghosts(b)
        x, no_correction = b[:0], self.coarse_x[:0]
        for damping in self.dampings[1:]:
            x, _ = smoothed(x, damping, no_correction)
            self.slab.fetch_ghosts(x)
        self.coarse_slab.run(descend, self.work, *operator, x, b, self.boxes, self.coarse_b, overlaps=True)
        if not self.coarser.slab.is_shared:
            self.coarse_slab.join(self.coarse_b)
        solve_coarse(self.coarse_b, self.coarse_x)
        self.coarser.slab.fetch_ghosts(self.coarse_x)
        x, product = smoothed(x, self.dampings[-1], self.coarse_x)
        for damping in self.dampings[-2::-1]:
            self.slab.fetch_ghosts(x)
            x, product = smoothed(x, damping, no_correction)
        return InnerProduct(self.slab.team.sum(product))


def edges_of(network: Network) -> Edges:
    nodes = np.arange(network.size).reshape(network.shape)
    following = np.array([np.roll(nodes, -1, axis) for axis in range(3)])
    is_edge = (network.weights > 0) & (following != nodes)
    return network.weights[is_edge].astype(float), np.broadcast_to(nodes, following.shape)[is_edge], following[is_edge]


class Factorised:
    """The exact solution, by sparse LU. One node of each cluster is held at zero, unless a pinned one is in it."""

    def __init__(self, edges: Edges, is_pinned: Array, slab: Slab) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        self.slab = slab
        graph = sparse.csr_array((edges[0], edges[1:]), shape=(len(is_pinned),) * 2)
        graph = graph + graph.T
        diagonal, is_free = graph.sum(axis=1), ~is_pinned
        clusters = connected_components(graph, directed=False)[1]
        by_strength = np.lexsort((-diagonal, is_free))
        is_free[by_strength[np.unique(clusters[by_strength], return_index=True)[1]]] = False
        self.free = np.flatnonzero(is_free)
        matrix = (sparse.diags_array(diagonal * (1 + _SHIFT)) - graph).tocsr()[self.free][:, self.free].tocsc()
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self.factors = splu(matrix, **symmetric) if len(self.free) else None

    def __call__(self, b: Array, out: Array) -> None:
        self.slab.join(b)
        out.fill(0)
        if self.factors:
            out.reshape(-1)[self.free] = self.factors.solve(b.ravel()[self.free].astype(float))


def is_factorised(network: Network) -> bool:
    """Whether solving it exactly costs no more than a cycle, as for a chain."""
    return network.size <= _COARSEST_NODES or len(network.axes) <= 1


def preconditioner(network: Network, exact: bool = False, boost: float = 0.0, depth: int = 0) -> Precondition:
    """`precondition(r, out)`.

    `boost` adds so many Jacobi steps, for an operator that is softer than the network in its shortest waves.
    """
    if exact or is_factorised(network):
        return Factorised(edges_of(network), network.is_pinned(np.arange(network.size)), network.slab)
    level = _Level(network, _DAMPINGS[min(depth, len(_DAMPINGS) - 1)], boost)
    return partial(level.cycle, solve_coarse=preconditioner(level.coarser, depth=depth + 1))


def by_component(networks: Sequence[Network], exact: bool = False, boost: float = 0.0) -> Precondition:
    """For an unknown with a network for each of its components."""
    return side_by_side([preconditioner(network, exact, boost) for network in networks])


def side_by_side(blocks: Sequence[Precondition]) -> Precondition:
    """From one preconditioner for each component."""

    def precondition(r: Array, out: Array) -> InnerProduct | None:
        def of_components(start: int, stop: int) -> list[InnerProduct | None]:
            return [blocks[a](r[a], out[a]) for a in range(start, stop)]

        # Side by side, one component's coarse grids, which cannot be shared, overlap another's fine one.
        products = list(itertools.chain(*in_parallel(of_components, len(r), _WORK_A_NODE * r.size)))
        return None if None in products else InnerProduct(sum(filter(None, products)))

    return precondition
