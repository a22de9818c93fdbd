"""A periodic network of conductances on a grid: the seven-point operator.

Every term is a conductance times a difference, so a constant gives exactly zero, in single precision too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, kernel, reordering_kernel
from ....runtime.simd import element, load, prefetch_at, store, width
from ....runtime.threads import in_parallel
from ....solvers.cg import InnerProduct
from .cell import Shape
from .slabs import Slab

_WORK_A_NODE = 8
# The weights are asked for this many nodes before they are used.
_AHEAD = 512


def _outflow_by(read: Callable[..., Any]) -> Callable[..., Any]:
    """The same formula for a vector of nodes and for a single one."""

    @inlined_kernel
    def outflow(
        x: Array, weights: Array, at: tuple[int, ...], edges: tuple[int, ...], k: int, left: int, right: int
    ) -> Any:
        here = read(x, at[0] + k)
        total = read(weights, edges[0] + k) * (here - read(x, at[1] + k))
        total = total + read(weights, edges[1] + k) * (here - read(x, at[2] + k))
        total = total + read(weights, edges[2] + k) * (here - read(x, at[3] + k))
        total = total + read(weights, edges[3] + k) * (here - read(x, at[4] + k))
        total = total + read(weights, edges[4] + k) * (here - read(x, at[0] + right))
        return total + read(weights, edges[4] + left) * (here - read(x, at[0] + left))

    return outflow


_outflows = _outflow_by(load)
_outflow = _outflow_by(element)


@kernel
def apply_to_plane(
    weights: Array, i: int, x: Array, below: int, here: int, above: int, out: Array, soon: tuple[Array, Array]
) -> None:
    """Plane i of A x, flat. Its three planes of values have these numbers in x.

    Plane i + 2 of the arrays `soon` is fetched meanwhile, so that the memory works while the processor does.
    """
    n0, n1, n2 = weights.shape[1:]
    lanes, plane, nodes = width(x), n1 * n2, n0 * n1 * n2
    own, under = i * plane, (i - 1 if i else n0 - 1) * plane
    # The first row, the inner rows and the last each go as one long row, with the wrong neighbours at the rows' ends.
    first = 0
    while first < n1:
        stop = n1 - 1 if 0 < first < n1 - 1 else first + 1
        row, after, before = first * n2, (first + 1) % n1 * n2, (first - 1) % n1 * n2
        at = here * plane + row, above * plane + row, below * plane + row, here * plane + after, here * plane + before
        edges = own + row, under + row, nodes + own + row, nodes + own + before, 2 * nodes + own + row
        end = (stop - first) * n2 - 1
        if end > lanes:
            for start in range(1, end, lanes):
                k = min(start, end - lanes)  # The last vector overlaps the one before.
                for ahead in (edges[0], edges[2], edges[4]):
                    prefetch_at(weights, ahead + k + _AHEAD)
                prefetch_at(soon[0], own + 2 * plane + row + k)
                prefetch_at(soon[1], own + 2 * plane + row + k)
                store(out, row + k, _outflows(x, weights, at, edges, k, k - 1, k + 1))
        else:
            for k in range(1, end):
                out[row + k] = _outflow(x, weights, at, edges, k, k - 1, k + 1)
        for k in range(0, end, n2):
            last = k + n2 - 1
            out[np.uint64(row + k)] = _outflow(x, weights, at, edges, k, last, k + 1)
            out[np.uint64(row + last)] = _outflow(x, weights, at, edges, last, last - 1, k)
        first = stop


@reordering_kernel
def inner_product(left: Array, right: Array) -> float:
    """Of one plane, so that its own precision will do."""
    total = left.dtype.type(0)
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@kernel
def _apply_to_planes(start: int, stop: int, weights: Array, x: Array, out: Array) -> float:
    product = 0.0
    for i in range(start, stop):
        apply_to_plane(weights, i, x, (i - 1) % len(x), i, (i + 1) % len(x), out[i], (x, x))
        product += inner_product(x[i], out[i])
    return product


@kernel
def _face_weights(start: int, stop: int, labels: Array, resistances: Array, weights: Array) -> None:
    n0, n1, n2 = labels.shape
    for i in range(start, stop):
        for j in range(n1):
            row, above, beside = labels[i, j], labels[(i + 1) % n0, j], labels[i, (j + 1) % n1]
            for k in range(n2):
                own = row[k]
                weights[0, i, j, k] = 2 / (resistances[own, 0] + resistances[above[k], 0])
                weights[1, i, j, k] = 2 / (resistances[own, 1] + resistances[beside[k], 1])
                weights[2, i, j, k] = 2 / (resistances[own, 2] + resistances[row[k + 1 if k + 1 < n2 else 0], 2])


@kernel
def _edge_weights(start: int, stop: int, labels: Array, table: Array, weights: Array) -> None:
    n1, n2 = labels.shape[1:]
    for i in range(start, stop):
        for j in range(n1):
            own, beside, below, across = labels[i, j], labels[i, j - 1], labels[i - 1, j], labels[i - 1, j - 1]
            before_0 = table[own[-1], 0] + table[beside[-1], 0]
            before_1 = table[own[-1], 1] + table[below[-1], 1]
            for k in range(n2):
                pair_0 = table[own[k], 0] + table[beside[k], 0]
                pair_1 = table[own[k], 1] + table[below[k], 1]
                weights[0, i, j, k] = (before_0 + pair_0) / 4
                weights[1, i, j, k] = (before_1 + pair_1) / 4
                around = table[own[k], 2] + table[beside[k], 2] + table[below[k], 2] + table[across[k], 2]
                weights[2, i, j, k] = around / 4
                before_0, before_1 = pair_0, pair_1


@dataclass(frozen=True, eq=False)
class Network:
    """A grid of conductances. `weights[a]` joins each node to the next along axis a, whose planes `pinned[a]` are 0.

    Every rank has all the weights. If the network is `shared`, a rank has only its slab of each vector.
    """

    weights: Array
    pinned: tuple[tuple[int, ...], ...] = ((), (), ())
    shared: Slab | None = None

    @classmethod
    def of_centres(cls, labels: Array, conductances: Array, dtype: DTypeLike) -> "Network":
        """Finite volumes: a node in each element, and across each face two half elements in series."""
        with np.errstate(divide="ignore"):
            return cls._built(_face_weights, labels, 1 / conductances, dtype)

    @classmethod
    def of_corners(cls, labels: Array, conductances: Array, dtype: DTypeLike) -> "Network":
        """Lumped multilinear elements: a node at each corner, and along each edge four quarter elements in parallel."""
        return cls._built(_edge_weights, labels, conductances, dtype)

    @classmethod
    def _built(cls, fill: Callable[..., None], labels: Array, table: Array, dtype: DTypeLike) -> "Network":
        weights = np.empty((3, *labels.shape), dtype)
        in_parallel(fill, len(labels), _WORK_A_NODE * labels.size, labels, np.ascontiguousarray(table), weights)
        return cls(weights)

    @property
    def shape(self) -> Shape:
        return self.weights.shape[1:]

    @cached_property
    def slab(self) -> Slab:
        return self.shared or Slab.whole(self.shape[0])

    @property
    def size(self) -> int:
        return self.weights[0].size

    @property
    def axes(self) -> list[int]:
        """Those on which an edge joins two different nodes."""
        return [axis for axis, size in enumerate(self.shape) if size > 1]

    def clear_pinned(self, values: Array) -> None:
        for axis, planes in enumerate(self.pinned):
            values.swapaxes(0, axis)[list(planes)] = 0

    def is_pinned(self, nodes: Array) -> Array:
        """For some flat numbers."""
        return np.any([np.isin(*each) for each in zip(np.unravel_index(nodes, self.shape), self.pinned)], axis=0)

    def apply(self, x: Array, out: Array) -> InnerProduct:
        planes = self.shape[0]
        flat = x.reshape(planes, -1), out.reshape(planes, -1)
        self.slab.fetch_ghosts(x)
        return InnerProduct(self.slab.sum(_apply_to_planes, _WORK_A_NODE * self.size, self.weights, *flat))
