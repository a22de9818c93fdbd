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
def _count_in_halo(rows: Array, mask: int, counts: Array) -> None:
    for row in rows.ravel():
        if row >= 2 * len(rows) and row & mask == mask:
            counts[(row >> 1) - len(rows)] += 1


@kernel
def _sort_by_halo_rows(rows: Array, entries: Array, mask: int, places: Array, values: Array, columns: Array) -> None:
    """`places` starts as where each row of the halo begins, and moves on as the row fills."""
    for member in range(len(rows)):
        for term in range(rows.shape[1]):
            row = rows[member, term]
            if row >= 2 * len(rows) and row & mask == mask:
                place = places[(row >> 1) - len(rows)]
                values[place], columns[place] = entries[member, term], member
                places[(row >> 1) - len(rows)] += 1


def _leak(rows: Array, entries: Array, halo_size: int, only_mirrored: bool) -> Any:
    """The matrix's rows in the halo, by a counting sort."""
    from scipy import sparse

    index = np.int32 if rows.size < 2**31 else np.int64
    starts, mask = np.zeros(halo_size + 2, index), int(only_mirrored)
    # The counts go two places on: the sum moves each row's start back by one, and filling the row by another.
    _count_in_halo(rows, mask, starts[2:])
    np.cumsum(starts, out=starts)
    values, columns = np.empty(starts[-1], entries.dtype), np.empty(starts[-1], index)
    _sort_by_halo_rows(rows, entries, mask, starts[1:], values, columns)
    return sparse.csr_array((values, columns, starts[:-1]), (halo_size, len(rows)))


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
    """A sparse matrix in which member k's column has `entries[k]` in `rows[k]`. Both arrays are taken over.

    As in a link, a row is twice its number, plus one if it means the mirror image. The halo's rows come last.
    """

    def __init__(self, rows: Array, entries: Array, diagonal: Array, halo_size: int) -> None:
        self._leak = _leak(rows, entries, halo_size, only_mirrored=False)
        self._mirrored_leak = _leak(rows, entries, halo_size, only_mirrored=True) if (rows & 1).any() else None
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
