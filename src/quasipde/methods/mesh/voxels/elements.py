"""Multilinear finite elements on the cell, for any equation and any coefficient.

On an element with coordinates t in [-1/2, 1/2]^3, a function is a sum of eight modes: the products of some of the t_j,
numbered by their bits. The nodal values give the modes by sums and differences (Haar's transform). Different products
are orthogonal, so the energy is a short list of terms, each two modes times one entry of the coefficient: 69 for an
isotropic solid, where the element's matrix has 576 entries. Elements are worked in batches, one element in each
lane of a vector.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, kernel, reordering_kernel
from ....runtime.intrinsics import upto
from ....runtime.simd import aligned_zeros, fma, load, splat, store, width
from ....runtime.threads import in_parallel
from ....solvers.cg import InnerProduct
from ..grid.cell import Cell
from ..grid.network import inner_product
from ..grid.slabs import Slab

_MODES = 8
# The modes and forces of this many elements fit the first cache.
BATCH = 64
# Each row of a batch's forces is led by the last force of the batch before.
LEAD = 16
ROW = LEAD + BATCH
# Keeps the rows of a buffer from competing for the same lines of the cache.
_SKEW = 16
_WORK_A_TERM = 2


class ElementTerms(NamedTuple):
    """An element's matrix: force `places[t, 0]` gains weights[t] times entry `places[t, 1]` and mode `places[t, 2]`."""

    places: Array
    weights: Array

    @classmethod
    def of(cls, cell: Cell, is_lumped: bool = False) -> "ElementTerms":
        """Lumped terms take their means at the corners, where the square of each factor is 1/4."""
        size, of_a_square = _MODES * cell.components, 4 if is_lumped else 12
        matrix = np.zeros((size, len(cell.couplings), size))
        constant_axes = sum(1 << axis for axis in np.flatnonzero(~cell.varies))
        for entry, a, j, b, k in np.argwhere(cell.couplings).tolist():
            # The slope along j of the mode `product + j` is the mode `product`, of mean square 1/12 for each factor.
            for product in (bits for bits in range(_MODES) if not bits & (1 << j | 1 << k)):
                first, second, factors = product | 1 << j, product | 1 << k, product.bit_count()
                if not (factors and (first | second) & constant_axes):
                    # The transform leaves a mode of n factors multiplied by 2^(3 - n).
                    weight = cell.couplings[entry, a, j, b, k] / of_a_square**factors / 4 ** (2 - factors)
                    matrix[_MODES * a + first, entry, _MODES * b + second] += weight
        return cls(np.ascontiguousarray(np.argwhere(matrix)), matrix[matrix != 0])


@kernel
def _pad(x: Array, i: int, out: Array) -> None:
    """Copy each component's plane i, with its first row and column repeated after the last."""
    n1, n2 = x.shape[2:]
    for a in range(len(x)):
        for j in range(n1 + 1):
            own, start = j if j < n1 else 0, np.uint64(j * (n2 + 1))
            for k in upto(n2):
                out[a, start + k] = x[a, i, own, k]
            out[a, start + np.uint64(n2)] = x[a, i, own, 0]


@kernel
def _unpad(padded: Array, out: Array, i: int) -> None:
    """The transpose of `_pad`."""
    n1, n2 = out.shape[2:]
    for a in range(len(out)):
        for j in range(n1):
            start = np.uint64(j * (n2 + 1))
            for k in upto(n2):
                out[a, i, j, k] = padded[a, start + k]
            out[a, i, j, 0] += padded[a, start + np.uint64(n2)]
        for k in range(n2 + 1):
            out[a, i, 0, k if k < n2 else 0] += padded[a, n1 * (n2 + 1) + k]


@kernel
def _look_up(labels: Array, entries: Array, out: Array) -> None:
    """The coefficient in the layout of a padded plane. It stays zero in the elements that the padding adds."""
    n1, n2 = labels.shape
    for entry in range(len(out)):
        for j in range(n1):
            start = np.uint64(j * (n2 + 1))
            for k in upto(n2):
                out[entry, start + k] = entries[labels[j, k], entry]


@inlined_kernel
def _haar(first: Any, second: Any) -> tuple[Any, Any]:
    return first + second, second - first


@inlined_kernel
def _face_modes(plane: Array, at: int, row: int) -> tuple[Any, Any, Any, Any]:
    """Of the four nodes from `at` on: the modes 1, t_1, t_2 and t_1 t_2."""
    near, near_slope = _haar(load(plane, at), load(plane, at + 1))
    far, far_slope = _haar(load(plane, at + row), load(plane, at + row + 1))
    return _haar(near, far) + _haar(near_slope, far_slope)


@kernel
def _to_modes(low: Array, high: Array, start: int, row: int, slopes: Array, modes: Array) -> None:
    """`slopes` are four times the mean slopes, as the transform scales them."""
    for a in range(len(low)):
        for k in range(0, BATCH, width(low)):
            at, place = a * low.shape[1] + start + k, _MODES * BATCH * a + k
            below, above = _face_modes(low, at, row), _face_modes(high, at, row)
            store(modes, place + BATCH, above[0] - below[0] + splat(slopes, 3 * a))
            store(modes, place + 2 * BATCH, above[1] + below[1] + splat(slopes, 3 * a + 1))
            store(modes, place + 3 * BATCH, above[1] - below[1])
            store(modes, place + 4 * BATCH, above[2] + below[2] + splat(slopes, 3 * a + 2))
            store(modes, place + 5 * BATCH, above[2] - below[2])
            store(modes, place + 6 * BATCH, above[3] + below[3])
            store(modes, place + 7 * BATCH, above[3] - below[3])


@inlined_kernel
def _multiply_add(factors: Any, array: Array, at: int, addends: Any) -> Any:
    """For four vectors."""
    return (
        fma(factors[0], load(array, at), addends[0]),
        fma(factors[1], load(array, at + width(array)), addends[1]),
        fma(factors[2], load(array, at + 2 * width(array)), addends[2]),
        fma(factors[3], load(array, at + 3 * width(array)), addends[3]),
    )


@kernel
def to_forces(modes: Array, values: Array, start: int, places: Array, weights: Array, forces: Array) -> None:
    """Four vectors at a time. Forces with no term stay as they are, which is zero; so does the constant mode."""
    lanes = width(modes)
    for k in range(0, BATCH, 4 * lanes):
        zero = load(modes, 0)
        sums = force = zero, zero, zero, zero
        for term in range(len(weights)):
            target, entry, weight = places[term, 0], places[term, 1], splat(weights, term)
            sums = _multiply_add((weight, weight, weight, weight), modes, places[term, 2] * BATCH + k, sums)
            ends_force = term + 1 == len(weights) or places[term + 1, 0] != target
            if ends_force or places[term + 1, 1] != entry:
                force = _multiply_add(sums, values, entry * values.shape[1] + start + k, force)
                sums = zero, zero, zero, zero
            if ends_force:
                for part in range(4):
                    store(forces, target * ROW + LEAD + k + part * lanes, force[part])
                force = zero, zero, zero, zero


@inlined_kernel
def _gathered(values: Array, even: int, odd: int, back: int) -> Any:
    """The transpose of `_haar` along an axis: each place has from its own element, and from the one `back` before."""
    return (load(values, even) - load(values, odd)) + (load(values, even - back) + load(values, odd - back))


@kernel
def _to_edges(forces: Array, start: int, waiting: Array, finished: Array) -> None:
    """The transposes along the last axis and the first. The low side joins what is `waiting` from the layer below."""
    for number in range(len(waiting)):
        mode = number // 2 * _MODES + number % 2 * 2
        for k in range(0, BATCH, width(forces)):
            place, at = mode * ROW + LEAD + k, number * waiting.shape[1] + start + k
            even = _gathered(forces, place, place + 4 * ROW, 1)
            odd = _gathered(forces, place + ROW, place + 5 * ROW, 1)
            store(finished, at, load(waiting, at) + (even - odd))
            store(waiting, at, even + odd)
    for mode in range(len(forces)):
        forces[mode, LEAD - 1] = forces[mode, -1]


@kernel
def _to_nodes(edges: Array, row: int, out: Array) -> None:
    """The transpose along the second axis. The edges start after a margin of zeros."""
    length = edges.shape[1]
    for a in range(len(out)):
        for k in range(0, out.shape[1], width(out)):
            even = 2 * a * length + _margin(row) + k
            store(out, a * out.shape[1] + k, _gathered(edges, even, even + length, row))


@inlined_kernel
def _margin(row: int) -> int:
    return (row // BATCH + 1) * BATCH


@inlined_kernel
def _padded_length(labels: Array) -> int:
    return (labels.shape[1] + 1) * (labels.shape[2] + 1) // BATCH * BATCH + 2 * BATCH + _SKEW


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
) -> float:
    """The forces on some planes of nodes, from the layers of elements on both sides of each. Returns x . out."""
    n0, n1, n2 = labels.shape
    length, margin = _padded_length(labels), _margin(n2 + 1)
    low, high = aligned_zeros(len(x), length, x), aligned_zeros(len(x), length, x)
    waiting = aligned_zeros(2 * len(x), margin + length, x)
    finished = aligned_zeros(2 * len(x), margin + length, x)
    values, nodal = aligned_zeros(entries.shape[1], length, x), aligned_zeros(len(x), length, x)
    modes, forces = aligned_zeros(_MODES * len(x), BATCH, x), aligned_zeros(_MODES * len(x), ROW, x)
    product = 0.0
    _pad(x, (start - 1) % n0, high)
    for layer in range(start - 1, stop):
        low, high = high, low
        _pad(x, (layer + 1) % n0, high)
        _look_up(labels[layer], entries, values)
        for first in range(0, n1 * (n2 + 1), BATCH):
            _to_modes(low, high, first, n2 + 1, slopes, modes)
            to_forces(modes, values, first, places, weights, forces)
            _to_edges(forces, margin + first, waiting, finished)
        if layer >= start:
            _to_nodes(finished, n2 + 1, nodal)
            _unpad(nodal, out, layer)
            for a in range(len(x)):
                product += inner_product(x[a, layer].ravel(), out[a, layer].ravel())
    return product


@kernel
def _add_work(forces: Array, modes: Array, start: int, sums: Array, at: int) -> None:
    """Add, lane by lane, the products of the forces with the modes from `start` on."""
    lanes = width(forces)
    total = load(sums, at)
    for mode in range(1, len(forces)):
        force, own = mode * ROW + LEAD, start + mode * BATCH
        of_mode = load(forces, force) * load(modes, own)
        for k in range(lanes, BATCH, lanes):
            of_mode = fma(load(forces, force + k), load(modes, own + k), of_mode)
        total = total + of_mode
    store(sums, at, total)


@reordering_kernel
def _energies(
    start: int, stop: int, labels: Array, entries: Array, places: Array, weights: Array, x: Array, slopes: Array,
    energies: Array,
) -> None:  # fmt: skip
    """Add the lower triangle, over some layers of elements, in double precision."""
    n0, n1, n2 = labels.shape
    loads, p = x.shape[:2]
    low, high = np.zeros((loads, p, _padded_length(labels))), np.zeros((loads, p, _padded_length(labels)))
    values = np.zeros((entries.shape[1], _padded_length(labels)))
    modes, forces = np.zeros((loads, _MODES * p, BATCH)), np.zeros((_MODES * p, ROW))
    lanes = width(forces)
    sums = np.zeros((loads, loads, lanes))
    for one in range(loads):
        _pad(x[one], start, high[one])
    for layer in range(start, stop):
        low, high = high, low
        sums[:] = 0
        _look_up(labels[layer], entries, values)
        for one in range(loads):
            _pad(x[one], (layer + 1) % n0, high[one])
        for first in range(0, n1 * (n2 + 1), BATCH):
            for one in range(loads):
                _to_modes(low[one], high[one], first, n2 + 1, slopes[one], modes[one])
                to_forces(modes[one], values, first, places, weights, forces)
                for other in range(one + 1):
                    _add_work(forces, modes, other * _MODES * p * BATCH, sums, (one * loads + other) * lanes)
        energies += sums.sum(axis=2)


class Elements:
    """The operator and the energy of multilinear elements on a cell."""

    def __init__(self, cell: Cell) -> None:
        self.cell, self._terms = cell, ElementTerms.of(cell)
        self._work = _WORK_A_TERM * len(self._terms.weights) * cell.labels.size

    def _medium(self, dtype: DTypeLike) -> tuple[Array, ...]:
        entries = np.ascontiguousarray(self.cell.entries, dtype)
        return self.cell.labels, entries, self._terms.places, self._terms.weights.astype(dtype)

    def apply(self, x: Array, out: Array, slopes: Array | None = None) -> InnerProduct:
        """The nodal forces of x, p x n0 x n1 x n2, plus a linear function of these slopes. Extra planes are left."""
        planes = self.cell.shape[0]
        scaled = np.zeros((len(x), 3), x.dtype) if slopes is None else (4 * slopes).astype(x.dtype)
        return InnerProduct(
            sum(in_parallel(_apply, planes, self._work, *self._medium(x.dtype), x, scaled, out, overlaps=True))
        )

    def energies(self, x: Array, slopes: Array, slab: Slab | None = None, weight: Array | None = None) -> Array:
        """The exact matrix of the mean energies of several such fields, with any `weight` for the cell's entries."""
        slab = slab or Slab.whole(self.cell.shape[0])
        labels, entries, places, weights = self._medium(float)
        entries = entries if weight is None else np.ascontiguousarray(weight, float)

        def of_layers(start: int, stop: int) -> Array:
            own = np.zeros((len(x), len(x)))
            _energies(start, stop, labels, entries, places, weights, x, 4 * slopes, own)
            return own

        lower = slab.sum(of_layers, len(x) * self._work)
        return (lower + np.tril(lower, -1).T) / self.cell.count
