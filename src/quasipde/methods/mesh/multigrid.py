"""The preconditioner of a network: one V-cycle of aggregation multigrid (Braess, 1995).

Pairs of nodes merge along each axis. The coarse operator is the Galerkin one, which is a network again and keeps every
void; halving it makes up for the steps in a piecewise constant correction. The cycle is symmetric and positive.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.threads import in_parallel
from ...solvers.cg import InnerProduct
from .cycle import descend, inverse_diagonal, relax, restrict
from .network import Network

_COARSEST_NODES = 300
# The Jacobi steps on each grid. Coarser grids cost little and take more, damped as Chebyshev's polynomials ask.
_DAMPINGS = [(0.9,), (0.6, 2.2), (0.52, 0.68, 1.3, 4.0)]
# An axis is left fine while its conductances are below this share of the largest, since Jacobi does not smooth it.
_WEAK_AXIS = 0.15
# Keeps the factorisation positive at any contrast.
_SHIFT = 1e-14
_WEIGHTS_GLIMPSED, _WORK_A_NODE = 1 << 12, 16

Precondition = Callable[[Array, Array], InnerProduct | None]


def _box_starts(size: int, pinned: tuple[int, ...]) -> list[int]:
    """Pairs of nodes, with each pinned plane alone."""
    cuts = sorted({0, size, *pinned, *(plane + 1 for plane in pinned)})
    return [start for low, high in itertools.pairwise(cuts) for start in range(low, high, 2)]


def _merged_axes(network: Network, counts: Sequence[int]) -> list[bool]:
    """`counts` are the boxes that each axis would have."""
    step = network.size // _WEIGHTS_GLIMPSED | 1
    means = network.weights.reshape(3, -1)[:, ::step].mean(axis=1, dtype=float) + np.finfo(float).tiny
    strengths = means * np.less(counts, network.shape)
    return (strengths >= _WEAK_AXIS * strengths.max()).tolist()


class Level:
    """A network, its smoother, and the boxes that are the nodes of the next."""

    def __init__(self, network: Network, dampings: Sequence[float], boost: float) -> None:
        self.network, self.planes, self.dampings, self.boost = network, network.shape[0], dampings, boost
        dtype = network.weights.dtype
        scale = np.empty(network.shape, dtype)
        self._run(inverse_diagonal, self.planes, network.weights, dampings[0], scale)
        network.clear_pinned(scale)
        self.scale = scale.reshape(self.planes, -1)
        self.between = np.empty((2 * len(dampings) - 2, *self.scale.shape), dtype)
        paired = [_box_starts(size, pinned) for size, pinned in zip(network.shape, network.pinned)]
        self.is_merged = _merged_axes(network, list(map(len, paired)))
        self.starts = [paired[a] if self.is_merged[a] else list(range(size)) for a, size in enumerate(network.shape)]
        self.boxes = np.zeros((2, 3, max(network.shape)), dtype=np.int64)
        for axis, starts in enumerate(self.starts):
            self.boxes[:, axis, : len(starts)] = starts, np.subtract([*starts[1:], network.shape[axis]], 1)
        self.coarse_b, self.coarse_x = np.empty((2, *map(len, self.starts)), dtype)

    def _run(self, task: Callable[..., Any], planes: int, *arguments: Any) -> list[Any]:
        return in_parallel(task, planes, _WORK_A_NODE * self.network.size, *arguments, overlaps=True)

    def coarser(self) -> Network:
        weights = np.empty((3, *self.coarse_b.shape), self.coarse_b.dtype)
        for axis, fine in enumerate(self.network.weights.reshape(3, self.planes, -1)):
            boxes = self.boxes.copy()
            boxes[0, axis] = boxes[1, axis]  # Only the edges that leave a box.
            self._run(restrict, len(self.coarse_b), fine, self.network.shape[2], boxes, weights[axis])
            weights[axis] /= 2 if self.is_merged[axis] else 1
        pinned = (tuple(map(starts.index, planes)) for starts, planes in zip(self.starts, self.network.pinned))
        return Network(weights, tuple(pinned))

    def cycle(
        self, b: Array, out: Array, solve_coarse: Precondition, run: Callable[..., list[Any]] | None = None
    ) -> InnerProduct:
        """`run` shares each pass's planes in another way than among the threads."""
        run = run or self._run
        b, operator = b.reshape(self.planes, -1), (self.network.weights, self.scale)
        targets = iter([*self.between, out.reshape(b.shape)])

        def smoothed(x: Array, damping: float, correction: Array) -> tuple[Array, float]:
            target = next(targets)
            factors = damping / self.dampings[0], self.boost
            return target, sum(run(relax, self.planes, *operator, x, b, self.boxes, correction, *factors, target))

        x, no_correction = b[:0], self.coarse_x[:0]
        for damping in self.dampings[1:]:
            x, _ = smoothed(x, damping, no_correction)
        run(descend, len(self.coarse_b), *operator, x, b, self.boxes, self.coarse_b)
        solve_coarse(self.coarse_b, self.coarse_x)
        x, product = smoothed(x, self.dampings[-1], self.coarse_x)
        for damping in self.dampings[-2::-1]:
            x, product = smoothed(x, damping, no_correction)
        return InnerProduct(product)


class _Factorised:
    """The exact solution, by sparse LU. One node of each cluster is held at zero, unless a pinned one is in it."""

    def __init__(self, network: Network) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        nodes = np.arange(network.size).reshape(network.shape)
        following = np.array([np.roll(nodes, -1, axis) for axis in range(3)])
        is_edge = (network.weights > 0) & (following != nodes)
        ends = np.broadcast_to(nodes, following.shape)[is_edge], following[is_edge]
        edges = sparse.csr_array((network.weights[is_edge].astype(float), ends), shape=(network.size,) * 2)
        edges = edges + edges.T
        diagonal = edges.sum(axis=1)
        is_free = np.ones(network.size, dtype=bool)
        network.clear_pinned(is_free.reshape(network.shape))
        clusters = connected_components(edges, directed=False)[1]
        by_strength = np.lexsort((-diagonal, is_free))
        is_free[by_strength[np.unique(clusters[by_strength], return_index=True)[1]]] = False
        self.free = np.flatnonzero(is_free)
        matrix = (sparse.diags_array(diagonal * (1 + _SHIFT)) - edges).tocsr()[self.free][:, self.free].tocsc()
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self.factors = splu(matrix, **symmetric) if len(self.free) else None

    def __call__(self, b: Array, out: Array) -> None:
        out.fill(0)
        if self.factors:
            out.reshape(-1)[self.free] = self.factors.solve(b.ravel()[self.free].astype(float))


def has_levels(network: Network) -> bool:
    """A chain is always solved exactly, since that costs no more."""
    return network.size > _COARSEST_NODES and len(network.axes) > 1


def level_of(network: Network, depth: int = 0, boost: float = 0.0) -> Level:
    return Level(network, _DAMPINGS[min(depth, len(_DAMPINGS) - 1)], boost)


def hierarchy(network: Network, depth: int = 0, boost: float = 0.0) -> tuple[Level, Precondition]:
    """The network's own level, and the cycle on all the coarser ones."""
    level = level_of(network, depth, boost)
    coarser = level.coarser()
    return level, _cycle(*hierarchy(coarser, depth + 1)) if has_levels(coarser) else _Factorised(coarser)


def _cycle(level: Level, solve_coarse: Precondition) -> Precondition:
    return partial(level.cycle, solve_coarse=solve_coarse)


def preconditioner(network: Network, exact: bool = False, boost: float = 0.0) -> Precondition:
    """`precondition(r, out)`.

    `boost` adds so many Jacobi steps, for an operator that is softer than the network in its shortest waves.
    """
    return _cycle(*hierarchy(network, boost=boost)) if has_levels(network) and not exact else _Factorised(network)


def by_component(networks: Sequence[Network], exact: bool = False, boost: float = 0.0) -> Precondition:
    """For an unknown with a network for each of its components."""
    blocks = [preconditioner(network, exact, boost) for network in networks]

    def precondition(r: Array, out: Array) -> InnerProduct | None:
        def of_components(start: int, stop: int) -> list[InnerProduct | None]:
            return [blocks[a](r[a], out[a]) for a in range(start, stop)]

        # Side by side, one component's coarse grids, which cannot be shared, overlap another's fine one.
        products = list(itertools.chain(*in_parallel(of_components, len(r), _WORK_A_NODE * r.size)))
        return None if None in products else InnerProduct(sum(filter(None, products)))

    return precondition
