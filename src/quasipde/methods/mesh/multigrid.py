"""The preconditioner of a network: one V-cycle of aggregation multigrid (Braess, 1995).

Pairs of nodes merge along each axis. The coarse operator is the Galerkin one, which is a network again and keeps every
void; halving it makes up for the steps in a piecewise constant correction. The cycle is symmetric and positive.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import reordering_kernel
from ...runtime.threads import in_parallel
from .network import Network

_COARSEST_NODES = 300
# Damped Jacobi steps: one on the finest grid, and on the others, where they cost little, the two of Chebyshev.
_FINE_DAMPING, _COARSE_DAMPINGS = (0.9,), (0.57, 1.7)
# An axis is left fine while its conductances are below this share of the largest, since Jacobi does not smooth it.
_WEAK_AXIS = 0.3
# Keeps the factorisation positive at any contrast.
_SHIFT = 1e-14


@reordering_kernel
def _restrict(start: int, stop: int, fine: Array, coarse: Array, lows: Array, highs: Array) -> None:
    """Sums over boxes. Box n of axis a runs from lows[a, n] up to highs[a, n]."""
    sums = np.empty(fine.shape[2], fine.dtype)
    for plane in range(start, stop):
        for line in range(coarse.shape[1]):
            sums[:] = 0
            for i in range(lows[0, plane], highs[0, plane]):
                for j in range(lows[1, line], highs[1, line]):
                    for k in range(len(sums)):
                        sums[k] += fine[i, j, k]
            for box in range(coarse.shape[2]):
                first, last = np.uint64(lows[2, box]), np.uint64(highs[2, box] - 1)
                coarse[plane, line, box] = sums[first] + sums[last] if last > first else sums[first]


@reordering_kernel
def _prolong(start: int, stop: int, fine: Array, coarse: Array, lows: Array, highs: Array) -> None:
    """Add to each node the value of its box."""
    values = np.empty(fine.shape[2], fine.dtype)
    for plane in range(start, stop):
        for line in range(coarse.shape[1]):
            for box in range(coarse.shape[2]):
                values[np.uint64(lows[2, box])] = values[np.uint64(highs[2, box] - 1)] = coarse[plane, line, box]
            for i in range(lows[0, plane], highs[0, plane]):
                for j in range(lows[1, line], highs[1, line]):
                    for k in range(len(values)):
                        fine[i, j, k] += values[k]


@reordering_kernel
def _multiply(start: int, stop: int, left: Array, right: Array, out: Array) -> None:
    left, right, out = left[start:stop], right[start:stop], out[start:stop]
    for i in range(len(out)):
        out[i] = left[i] * right[i]


def _box_starts(size: int, pinned: tuple[int, ...]) -> list[int]:
    """Pairs of nodes, with each pinned plane alone."""
    cuts = sorted({0, size, *pinned, *(plane + 1 for plane in pinned)})
    return [start for low, high in itertools.pairwise(cuts) for start in range(low, high, 2)]


class _Level:
    """A network, its smoother, and the boxes that are the nodes of the next."""

    def __init__(self, network: Network, dampings: Sequence[float]) -> None:
        self.network = network
        inverse = network.diagonal()
        np.divide(dampings[0], inverse, out=inverse, where=inverse > 0)
        network.clear_pinned(inverse)
        self.scales = [inverse, *(inverse * (damping / dampings[0]) for damping in dampings[1:])]
        self.spare = np.empty_like(inverse)
        paired = [_box_starts(size, pinned) for size, pinned in zip(network.shape, network.pinned)]
        step = network.size // (1 << 14) | 1
        strengths = [
            (network.weights[axis].ravel()[::step].mean() + np.finfo(inverse.dtype).tiny) * (len(paired[axis]) < size)
            for axis, size in enumerate(network.shape)
        ]
        self.is_merged = [strength >= _WEAK_AXIS * max(strengths) for strength in strengths]
        self.starts = [paired[a] if self.is_merged[a] else list(range(size)) for a, size in enumerate(network.shape)]
        self.lows, self.highs = np.zeros((2, 3, max(network.shape)), dtype=np.int64)
        for axis, starts in enumerate(self.starts):
            self.lows[axis, : len(starts)], self.highs[axis, : len(starts)] = starts, [*starts[1:], network.shape[axis]]
        self.coarse_b, self.coarse_x = np.empty((2, *map(len, self.starts)), inverse.dtype)

    def coarser(self) -> Network:
        weights = np.empty((3, *self.coarse_b.shape), self.coarse_b.dtype)
        for axis in range(3):
            lows = self.lows.copy()
            lows[axis] = self.highs[axis] - 1  # Only the edges that leave a box.
            self._transfer(_restrict, self.network.weights[axis], weights[axis], lows)
            weights[axis] /= 2 if self.is_merged[axis] else 1
        pinned = (tuple(map(starts.index, planes)) for starts, planes in zip(self.starts, self.network.pinned))
        return Network(weights, tuple(pinned))

    def _transfer(self, transfer: Callable[..., None], fine: Array, coarse: Array, lows: Array) -> None:
        in_parallel(transfer, len(coarse), 3 * fine.size, fine, coarse, lows, self.highs)

    def cycle(self, b: Array, out: Array, solve_coarse: Callable[[Array, Array], None]) -> None:
        # The steps go back and forth between two arrays, and their number is odd.
        x, other = self.spare, out
        in_parallel(_multiply, b.size, 2 * b.size, self.scales[0].ravel(), b.ravel(), x.ravel())
        for scale in self.scales[1:]:
            self.network.relax(x, b, scale, other)
            x, other = other, x
        self.network.residual(x, b, other)
        self._transfer(_restrict, other, self.coarse_b, self.lows)
        solve_coarse(self.coarse_b, self.coarse_x)
        self._transfer(_prolong, x, self.coarse_x, self.lows)
        for scale in self.scales[::-1]:
            self.network.relax(x, b, scale, other)
            x, other = other, x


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


def preconditioner(network: Network, exact: bool = False) -> Callable[[Array, Array], None]:
    """`precondition(r, out)`. A chain is always solved exactly, since that costs no more."""

    def built(network: Network, dampings: Sequence[float]) -> Callable[[Array, Array], None]:
        if exact or network.size <= _COARSEST_NODES or len(network.axes) <= 1:
            return _Factorised(network)
        level = _Level(network, dampings)
        return partial(level.cycle, solve_coarse=built(level.coarser(), _COARSE_DAMPINGS))

    return built(network, _FINE_DAMPING)
