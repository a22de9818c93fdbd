"""A periodic network of conductances on a grid: the seven-point operator.

Every term is a conductance times a difference, so a constant gives exactly zero, in single precision too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...runtime.arrays import Array
from ...runtime.compiled import kernel, reordering_kernel
from ...runtime.threads import in_parallel
from .cell import Shape

# What a sweep writes: A x, or b - A x, or the Jacobi step x + scale (b - A x).
_PRODUCT, _RESIDUAL, _JACOBI = range(3)
_WORK_A_NODE = 8


@reordering_kernel
def _add_edges(out: Array, x: Array, other: Array, weights: Array) -> None:
    for k in range(len(out)):
        out[k] += weights[k] * (x[k] - other[k])


@reordering_kernel
def _along_rows(out: Array, x: Array, weights: Array, length: int) -> None:
    """The edges of the last axis, for one plane: first as if it were one long row, then the true ends of the rows."""
    inner, here, before, after, ahead = out[1:-1], x[1:], x, x[2:], weights[1:]
    for k in range(len(inner)):
        inner[k] = ahead[k] * (here[k] - after[k]) + weights[k] * (here[k] - before[k])
    for first in range(0, len(out), length):
        last = first + length - 1
        if length == 1:
            out[first] = 0
            continue
        around = weights[last] * (x[first] - x[last])
        out[first] = weights[first] * (x[first] - x[first + 1]) + around
        out[last] = weights[last - 1] * (x[last] - x[last - 1]) - around


@reordering_kernel
def _sweep(
    start: int, stop: int, weights: Array, x: Array, b: Array, scale: Array, out: Array, row: int, mode: int
) -> None:
    """The arrays come with each plane flat."""
    for i in range(start, stop):
        plane, here = out[i], x[i]
        _along_rows(plane, here, weights[2, i], row)
        if row < len(plane):
            across = weights[1, i]
            _add_edges(plane[:-row], here, here[row:], across)
            _add_edges(plane[row:], here[row:], here, across)
            _add_edges(plane[-row:], here[-row:], here, across[-row:])
            _add_edges(plane[:row], here, here[-row:], across[-row:])
        _add_edges(plane, here, x[(i + 1) % len(x)], weights[0, i])
        _add_edges(plane, here, x[i - 1], weights[0, i - 1])
        given, factor = b[i], scale[i]
        if mode == _RESIDUAL:
            for k in range(len(plane)):
                plane[k] = given[k] - plane[k]
        elif mode == _JACOBI:
            for k in range(len(plane)):
                plane[k] = here[k] + factor[k] * (given[k] - plane[k])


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
    """`weights[a, i, j, k]` joins a node to the next along axis a. The planes `pinned[a]` of that axis stay at zero."""

    weights: Array
    pinned: tuple[tuple[int, ...], ...] = ((), (), ())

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

    def diagonal(self) -> Array:
        total = np.zeros(self.shape, self.weights.dtype)
        for axis in self.axes:
            sums, weights = total.swapaxes(0, axis), self.weights[axis].swapaxes(0, axis)
            sums += weights
            sums[1:] += weights[:-1]
            sums[0] += weights[-1]
        return total

    def _sweep(self, x: Array, b: Array, scale: Array, out: Array, mode: int) -> None:
        planes = self.shape[0]
        flat = (array.reshape(planes, -1) for array in (x, b, scale, out))
        weights = self.weights.reshape(3, planes, -1)
        in_parallel(_sweep, planes, _WORK_A_NODE * self.size, weights, *flat, self.shape[2], mode)

    def apply(self, x: Array, out: Array) -> None:
        self._sweep(x, x, x, out, _PRODUCT)

    def residual(self, x: Array, b: Array, out: Array) -> None:
        self._sweep(x, b, b, out, _RESIDUAL)

    def relax(self, x: Array, b: Array, scale: Array, out: Array) -> None:
        self._sweep(x, b, scale, out, _JACOBI)
