"""A Hermitian matrix on a set of modes with one entry for each term of a stencil, and its rows in the halo."""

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
            total += np.conj(entries[row, term]) * current[columns[row, term]]
        out[row] = factor * total - previous[row]


class StencilMatrix:
    """Member k's column has `entries[k]` in `rows[k]`, where the halo's rows come last. Both arrays are taken over."""

    def __init__(self, rows: Array, entries: Array, diagonal: Array, halo_size: int) -> None:
        from scipy import sparse

        size, terms = rows.shape
        outside = np.flatnonzero(rows >= size)
        members, leaking = outside // max(1, terms), entries.ravel()[outside]
        self._leak = sparse.csr_array((leaking, (rows.ravel()[outside] - size, members)), shape=(halo_size, size))
        # No row or column of the leak has a larger sum, so this bounds its norm.
        self.leak_size = terms * float(np.abs(leaking).max(initial=0))
        # Every row keeps its length, which spares the processor a guess at each.
        entries.ravel()[outside], rows.ravel()[outside] = 0, members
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
        """A real matrix is not made complex for complex columns."""
        if np.iscomplexobj(self._entries):
            return self._leak[rows] @ columns
        return (self._leak[rows] @ as_reals(columns)).view(columns.dtype)
