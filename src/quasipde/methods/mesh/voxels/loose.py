"""The forces and energies of the loose elements, whose corners the grid's kernels could not find."""

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, reordering_kernel
from ....runtime.simd import aligned_zeros
from ..grid.cell import Cell
from ..grid.contacts import CORNERS, SIDES
from .elements import BATCH, LEAD, ROW, ElementTerms, to_forces

# modes x corners: Haar's transform.
_HAAR = np.where(SIDES[:, None], 2.0 * SIDES - 1, 1.0).prod(axis=2)
_SLOPES = [1, 2, 4]  # The modes that are the slopes along the axes.
_SCALE_OF_A_SLOPE = 4  # The transform multiplies them by this.
_ELEMENTS_AT_ONCE = 1 << 12


@inlined_kernel
def _butterflies(values: Array, is_transposed: bool) -> None:
    """Haar's transform of each eight rows, in place. Its transpose differs by a sign."""
    sign = values.dtype.type(-1 if is_transposed else 1)
    for bit in (1, 2, 4):
        for low in range(len(values)):
            if not low & bit:
                first, second = values[low], values[low + bit]
                for k in range(BATCH):
                    first[k], second[k] = first[k] + sign * second[k], second[k] - sign * first[k]


@reordering_kernel
def _add_forces(
    corners: Array, labels: Array, entries: Array, places: Array, weights: Array, x: Array, slopes: Array, out: Array
) -> float:
    """`x` and `out` have a flat row for each component. Returns the energy."""
    modes, forces = aligned_zeros(CORNERS * len(x), BATCH, x), aligned_zeros(CORNERS * len(x), ROW, x)
    values, energy = aligned_zeros(entries.shape[1], BATCH, x), 0.0
    for first in range(0, len(labels), BATCH):
        count = min(BATCH, len(labels) - first)
        for k in range(count):
            for entry in range(len(values)):
                values[entry, k] = entries[labels[first + k], entry]
            for row in range(len(modes)):
                modes[row, k] = x[row // CORNERS, corners[first + k, row % CORNERS]]
        _butterflies(modes, False)
        for a in range(len(x)):
            for k in range(BATCH):
                modes[CORNERS * a, k] = 0
                for axis in range(3):
                    modes[CORNERS * a + (1 << axis), k] += slopes[a, axis]
        to_forces(modes, values, 0, places, weights, forces)
        of_batch = x.dtype.type(0)
        for row in range(len(modes)):
            for k in range(count):
                of_batch += modes[row, k] * forces[row, LEAD + k]
            for k in range(BATCH):
                modes[row, k] = forces[row, LEAD + k]
        energy += of_batch
        _butterflies(modes, True)
        for k in range(count):
            for row in range(len(modes)):
                out[row // CORNERS, corners[first + k, row % CORNERS]] += modes[row, k]
    return energy


class LooseElements:
    """The elements that have a copy of a node at a corner."""

    def __init__(self, cell: Cell) -> None:
        self.cell, self.corners = cell, cell.contacts.corners
        self.labels = cell.labels.flat[cell.contacts.loose]
        self._terms = ElementTerms.of(cell, is_lumped=cell.is_network)

    def add_forces(self, which: slice, x: Array, slopes: Array, out: Array) -> float:
        """Of some elements, lumped if the rest of the cell is. Returns their energy."""
        entries, weights = np.ascontiguousarray(self.cell.entries, x.dtype), self._terms.weights.astype(x.dtype)
        medium = self.corners[which], self.labels[which], entries, self._terms.places, weights
        scaled = (_SCALE_OF_A_SLOPE * slopes).astype(x.dtype)
        return _add_forces(*medium, x.reshape(len(x), -1), scaled, out.reshape(len(x), -1))

    def energies(self, x: Array, slopes: Array, weight: Array) -> Array:
        """Their exact part in `Elements.energies`."""
        terms, flat = ElementTerms.of(self.cell), x.reshape(*x.shape[:2], -1)
        total = np.zeros((len(x), len(x)))
        for first in range(0, len(self.labels), _ELEMENTS_AT_ONCE):
            own = slice(first, first + _ELEMENTS_AT_ONCE)
            values = flat[:, :, self.corners[own].T].astype(float)
            modes = _HAAR @ (values - values[:, :, :1])
            modes[:, :, _SLOPES] += _SCALE_OF_A_SLOPE * slopes[..., None]
            modes, entries = modes.reshape(len(x), -1, modes.shape[-1]), weight[self.labels[own]].T
            for (target, entry, source), factor in zip(terms.places, terms.weights):
                total += factor * (entries[entry] * modes[:, target]) @ modes[:, source].T
        return (total + total.T) / (2 * self.cell.count)
