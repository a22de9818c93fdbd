"""Multilinear finite elements on the cell, for any equation and any coefficient.

On an element with coordinates t in [-1/2, 1/2]^3, a function is a sum of eight modes: the products of some of the t_j,
numbered by their bits. The nodal values give the modes by sums and differences (Haar's transform). Different products
are orthogonal, so the energy is a short list of terms, each two modes times one entry of the coefficient: 78 for an
isotropic solid, where the element's matrix has 576 entries. Elements are worked in batches, which the compiler
vectorises.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel, reordering_kernel
from ...runtime.intrinsics import upto
from ...runtime.threads import in_parallel
from .cell import Cell

_MODES = 8
# The modes and forces of this many elements fit the first cache.
_BATCH = 128
_WORK_A_TERM = 2


class Terms(NamedTuple):
    """The force on the mode `places[t, 0]` gains weights[t] times entry `places[t, 2]` times mode `places[t, 1]`."""

    places: Array
    weights: Array

    @classmethod
    def of(cls, cell: Cell) -> "Terms":
        size = _MODES * cell.components
        matrix = np.zeros((size, size, len(cell.couplings)))
        constant_axes = sum(1 << axis for axis in np.flatnonzero(~cell.varies))
        for entry, a, j, b, k in np.argwhere(cell.couplings).tolist():
            # The slope along j of the mode `product + j` is the mode `product`, of mean square 1/12 for each factor.
            for product in (bits for bits in range(_MODES) if not bits & (1 << j | 1 << k)):
                first, second, factors = product | 1 << j, product | 1 << k, product.bit_count()
                if not (factors and (first | second) & constant_axes):
                    # The transform leaves a mode of n factors multiplied by 2^(3 - n).
                    weight = cell.couplings[entry, a, j, b, k] / 12**factors / 4 ** (2 - factors)
                    matrix[_MODES * a + first, _MODES * b + second, entry] += weight
        return cls(np.ascontiguousarray(np.argwhere(matrix)), matrix[matrix != 0])


@reordering_kernel
def _pad(plane: Array, out: Array) -> None:
    """Copy each component's plane of nodes, with its first row and column repeated after the last."""
    n1, n2 = plane.shape[1:]
    for a in range(len(plane)):
        for j in range(n1 + 1):
            row, start = plane[a, j % n1], np.uint64(j * (n2 + 1))
            for k in upto(n2):
                out[a, start + k] = row[k]
            out[a, start + np.uint64(n2)] = row[0]


@reordering_kernel
def _unpad(padded: Array, out: Array, i: int) -> None:
    """The transpose of `_pad`, into plane i."""
    n1, n2 = out.shape[2:]
    for a in range(len(out)):
        out[a, i] = 0
        for j in range(n1 + 1):
            row, start = out[a, i, j % n1], np.uint64(j * (n2 + 1))
            for k in upto(n2):
                row[k] += padded[a, start + k]
            row[0] += padded[a, start + np.uint64(n2)]


@kernel
def _look_up(labels: Array, entries: Array, out: Array) -> None:
    """The coefficient in the layout of a padded plane. It stays zero in the elements that the padding adds."""
    n1, n2 = labels.shape
    for entry in range(len(out)):
        for j in range(n1):
            start = np.uint64(j * (n2 + 1))
            for k in upto(n2):
                out[entry, start + k] = entries[labels[j, k], entry]


@reordering_kernel
def _to_modes(low: Array, high: Array, start: int, width: int, slopes: Array, modes: Array) -> None:
    here, beside, one = np.uint64(start), np.uint64(start + width), np.uint64(1)
    for a in range(len(low)):
        at = _MODES * a
        for j, row in enumerate((here, beside)):
            for k in upto(_BATCH):
                first, second = low[a, row + k], low[a, row + k + one]
                third, fourth = high[a, row + k], high[a, row + k + one]
                modes[at + 2 * j, k] = (first + second) + (third + fourth)
                modes[at + 2 * j + 1, k] = (third - first) + (fourth - second)
                modes[at + 2 * j + 4, k] = (second - first) + (fourth - third)
                modes[at + 2 * j + 5, k] = (fourth - third) - (second - first)
        for mode in (at, at + 1, at + 4, at + 5):
            for k in upto(_BATCH):
                first, second = modes[mode, k], modes[mode + 2, k]
                modes[mode, k], modes[mode + 2, k] = first + second, second - first
        for axis in range(3):
            slope = modes.dtype.type(4 * slopes[a, axis])
            if slope:
                for k in upto(_BATCH):
                    modes[at + (1 << axis), k] += slope


@reordering_kernel
def _to_forces(modes: Array, values: Array, start: int, places: Array, weights: Array, forces: Array) -> None:
    here = np.uint64(start)
    forces[:] = 0
    for term in range(len(weights)):
        target, mode, entry = np.uint64(places[term, 0]), np.uint64(places[term, 1]), np.uint64(places[term, 2])
        weight = forces.dtype.type(weights[term])
        for k in upto(_BATCH):
            forces[target, k] += weight * values[entry, here + k] * modes[mode, k]


@reordering_kernel
def _to_nodes(forces: Array, start: int, width: int, low: Array, high: Array) -> None:
    """Add the transpose of `_to_modes`."""
    for a in range(len(low)):
        at = _MODES * a
        for mode in (at, at + 1, at + 4, at + 5):
            for k in upto(_BATCH):
                first, second = forces[mode, k], forces[mode + 2, k]
                forces[mode, k], forces[mode + 2, k] = first - second, first + second
        for j in range(2):
            for side in range(2):
                row, sign = np.uint64(start + j * width + side), forces.dtype.type(2 * side - 1)
                for k in upto(_BATCH):
                    even = forces[at + 2 * j, k] + sign * forces[at + 2 * j + 4, k]
                    odd = forces[at + 2 * j + 1, k] + sign * forces[at + 2 * j + 5, k]
                    low[a, row + k] += even - odd
                    high[a, row + k] += even + odd


@inlined_kernel
def _padded_length(labels: Array) -> int:
    return (labels.shape[1] + 1) * (labels.shape[2] + 1) + _BATCH + 1


@reordering_kernel
def _apply(
    start: int,
    stop: int,
    labels: Array,
    entries: Array,
    places: Array,
    weights: Array,
    x: Array,
    slopes: Array,
    out: Array,
) -> None:
    """The forces on some planes of nodes, from the layers of elements on both sides of each."""
    n0, n1, n2 = labels.shape
    planes = np.zeros((4, len(x), _padded_length(labels)), x.dtype)
    low, high, low_forces, high_forces = planes[0], planes[1], planes[2], planes[3]
    values = np.zeros((entries.shape[1], _padded_length(labels)), x.dtype)
    modes, forces = np.empty((_MODES * len(x), _BATCH), x.dtype), np.empty((_MODES * len(x), _BATCH), x.dtype)
    _pad(x[:, start - 1], high)
    for layer in range(start - 1, stop):
        low, high, low_forces, high_forces = high, low, high_forces, low_forces
        high_forces[:] = 0
        _pad(x[:, (layer + 1) % n0], high)
        _look_up(labels[layer], entries, values)
        for first in range(0, n1 * (n2 + 1), _BATCH):
            _to_modes(low, high, first, n2 + 1, slopes, modes)
            _to_forces(modes, values, first, places, weights, forces)
            _to_nodes(forces, first, n2 + 1, low_forces, high_forces)
        if layer >= start:
            _unpad(low_forces, out, layer)


@reordering_kernel
def _energies(
    start: int, stop: int, labels: Array, entries: Array, places: Array, weights: Array, x: Array, slopes: Array
) -> Array:
    """The lower triangle, over some layers of elements, in double precision."""
    n0, n1, n2 = labels.shape
    loads, p = x.shape[:2]
    low, high = np.zeros((loads, p, _padded_length(labels))), np.zeros((loads, p, _padded_length(labels)))
    values = np.zeros((entries.shape[1], _padded_length(labels)))
    modes, forces = np.empty((loads, _MODES * p, _BATCH)), np.empty((_MODES * p, _BATCH))
    flat_modes, flat_forces = modes.reshape(loads, -1), forces.reshape(-1)
    energies = np.zeros((loads, loads))
    for load in range(loads):
        _pad(x[load, :, start], high[load])
    for layer in range(start, stop):
        low, high, of_layer = high, low, np.zeros((loads, loads))
        _look_up(labels[layer], entries, values)
        for load in range(loads):
            _pad(x[load, :, (layer + 1) % n0], high[load])
        for first in range(0, n1 * (n2 + 1), _BATCH):
            for load in range(loads):
                _to_modes(low[load], high[load], first, n2 + 1, slopes[load], modes[load])
                _to_forces(modes[load], values, first, places, weights, forces)
                for other in range(load + 1):
                    product = 0.0
                    for k in range(len(flat_forces)):
                        product += flat_forces[k] * flat_modes[other, k]
                    of_layer[load, other] += product
        energies += of_layer
    return energies


class Elements:
    def __init__(self, cell: Cell) -> None:
        self.cell, terms = cell, Terms.of(cell)
        self._medium = cell.labels, np.ascontiguousarray(cell.entries), *terms
        self._work = _WORK_A_TERM * len(terms.weights) * cell.labels.size

    def apply(self, x: Array, out: Array, slopes: Array | None = None) -> None:
        """The nodal forces of x, p x n0 x n1 x n2, plus a linear function of these slopes."""
        slopes = np.zeros((len(x), 3)) if slopes is None else slopes
        in_parallel(_apply, x.shape[1], self._work, *self._medium, x, slopes, out)

    def energies(self, x: Array, slopes: Array) -> Array:
        """The exact matrix of the mean energies of several such fields."""
        lower = np.sum(in_parallel(_energies, x.shape[2], len(x) * self._work, *self._medium, x, slopes), axis=0)
        return (lower + np.tril(lower, -1).T) / self.cell.count
