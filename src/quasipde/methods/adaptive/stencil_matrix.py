"""A Hermitian matrix on a set of modes with one entry for each term of a stencil, and its rows in the halo."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import kernel, reordering_kernel
from ...runtime.intrinsics import upto
from ...runtime.threads import in_parallel
from ...solvers.chebyshev import as_reals

_WORK_AN_ENTRY = 8


@reordering_kernel
def _step(
    start: int, stop: int, columns: Array, entries: Array, diagonal: Array, centre: float, factor: float,
    current: Array, previous: Array, out: Array,
) -> None:  # fmt: skip
    for row in range(np.uint64(start), np.uint64(stop)):
        total = (diagonal[row] - centre) * current[row]
        for term in upto(columns.shape[1]):
            value = current[np.uint32(columns[row, term] >> 1)]
            total += np.conj(entries[row, term]) * (np.conj(value) if columns[row, term] & 1 else value)
        out[row] = factor * total - previous[row]


@kernel
def _by_halo_rows(rows: Array, entries: Array, halo_size: int, mask: int) -> tuple[Array, Array, Array]:
    """A counting sort of the entries in the halo whose row has the bits of `mask`: their values, columns and starts."""
    size, starts = len(rows), np.zeros(halo_size + 2, np.int64)
    for row in rows.ravel():
        if row >= 2 * size and row & mask == mask:
            starts[(row >> 1) - size + 2] += 1
    for place in range(halo_size + 1):
        starts[place + 1] += starts[place]
    values, columns = np.empty(starts[-1], entries.dtype), np.empty(starts[-1], np.int64)
    for member in range(size):
        for term in range(rows.shape[1]):
            row = rows[member, term]
            if row >= 2 * size and row & mask == mask:
                # Each row's start moves on as it fills, and ends as the next row's.
                place = starts[(row >> 1) - size + 1]
                values[place], columns[place] = entries[member, term], member
                starts[(row >> 1) - size + 1] += 1
    return values, columns, starts[:-1]


@kernel
def _drop_halo(rows: Array, entries: Array) -> float:
    """Returns the largest entry dropped. Every row keeps its length, which spares the processor a guess at each."""
    largest = 0.0
    for member in range(len(rows)):
        for term in range(rows.shape[1]):
            if rows[member, term] >= 2 * len(rows):
                largest = max(largest, abs(entries[member, term]))
                rows[member, term], entries[member, term] = 2 * member, 0
    return largest


class StencilMatrix:
    """Member k's column has `entries[k]` in `rows[k]`. Both arrays are taken over.

    As in a link, a row is twice its number, plus one if it means the mirror image. The halo's rows come last.
    """

    def __init__(self, rows: Array, entries: Array, diagonal: Array, halo_size: int) -> None:
        from scipy import sparse

        def leak(mask: int) -> Any:
            return sparse.csr_array(_by_halo_rows(rows, entries, halo_size, mask), (halo_size, len(rows)))

        self._leak, self._mirrored_leak = leak(0), leak(1) if (rows & 1).any() else None
        # No row or column of the leak has a larger sum, so this bounds its norm. The zero mode may reach a row twice.
        self.leak_size = (rows.shape[1] + 1) * _drop_halo(rows, entries)
        self._columns, self._entries, self._diagonal = rows.view(np.uint32), entries, diagonal

    def highest(self) -> float:
        """Gershgorin's bound on the eigenvalues."""
        return float(np.max(self._diagonal + np.abs(self._entries) @ np.ones(self._entries.shape[1])))

    def step(self, centre: float, factor: float, current: Array, previous: Array, out: Array) -> None:
        """out = factor (matrix - centre) current - previous."""
        matrix = self._columns, self._entries, self._diagonal, centre, factor
        in_parallel(
            _step, len(out), _WORK_AN_ENTRY * self._entries.size, *matrix, current, previous, out, overlaps=True
        )

    def times(self, u: Array) -> Array:
        u = np.ascontiguousarray(u, np.result_type(u, self._entries))
        out = np.zeros_like(u)
        self.step(0.0, 1.0, u, out, out)
        return out

    def into_halo(self, rows: slice, columns: Array) -> Array:
        images = _product(self._leak[rows], columns)
        # `_leak` has the entries that reach mirror images too. Their part z must become conj(z) = z - 2i Im z.
        if np.iscomplexobj(images) and self._mirrored_leak is not None:
            images.imag -= 2 * _product(self._mirrored_leak[rows], columns).imag
        return images


def _product(matrix: Any, columns: Array) -> Array:
    """A real sparse matrix is not made complex for complex columns."""
    return matrix @ columns if np.iscomplexobj(matrix) else (matrix @ as_reals(columns)).view(columns.dtype)
