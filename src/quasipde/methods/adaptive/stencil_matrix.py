"""A Hermitian matrix on a set of modes with one entry for each term of a stencil, and its rows in the halo."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import reordering_kernel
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


class StencilMatrix:
    """Member k's column has `entries[k]` in `rows[k]`. Both arrays are taken over.

    As in a link, a row is twice its number, plus one if it means the mirror image. The halo's rows come last.
    """

    def __init__(self, rows: Array, entries: Array, diagonal: Array, halo_size: int) -> None:
        from scipy import sparse

        size, terms = rows.shape
        outside = np.flatnonzero(rows >= 2 * size)
        members, leaking = outside // max(1, terms), entries.ravel()[outside]
        in_halo, mirrored = (rows.ravel()[outside] >> 1) - size, np.flatnonzero(rows.ravel()[outside] & 1)
        self._leak, self._mirrored_leak = (
            sparse.csr_array((leaking[own], (in_halo[own], members[own])), shape=(halo_size, size))
            for own in (slice(None), mirrored)
        )
        # No row or column of the leak has a larger sum, so this bounds its norm. The zero mode may reach a row twice.
        self.leak_size = (terms + 1) * float(np.abs(leaking).max(initial=0))
        # Every row keeps its length, which spares the processor a guess at each.
        entries.ravel()[outside], rows.ravel()[outside] = 0, 2 * members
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
        if np.iscomplexobj(images) and self._mirrored_leak.nnz:
            images.imag -= 2 * _product(self._mirrored_leak[rows], columns).imag
        return images


def _product(matrix: Any, columns: Array) -> Array:
    """A real sparse matrix is not made complex for complex columns."""
    return matrix @ columns if np.iscomplexobj(matrix) else (matrix @ as_reals(columns)).view(columns.dtype)
