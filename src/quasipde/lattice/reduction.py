"""Lattice reduction (Lenstra, Lenstra and Lovasz, 1982) in double precision, after Schnorr and Euchner (1994)."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import Reluctant, kernel

# Lovasz's condition. Near 1 it gives the shortest vectors.
_DELTA = 0.99
# Size reduction leaves coefficients of at most 1/2; a little more keeps rounding from cycling it.
_ETA = 0.51
# A guard against such cycles; a reduction of 33 waves takes some thousands of steps.
_MOST_STEPS = 1_000_000
# So few rows take a millisecond or two without being compiled.
_FEW_ROWS = 7


def reduce_basis(rows: Array, factors: Array, reach: float) -> int:
    """Reduce `rows` in place, with the same row operations on the integers `factors`.

    Returns how many leading rows span every lattice vector no longer than `reach`.
    """
    return int(_reduce_reluctantly(len(rows) <= _FEW_ROWS, rows, factors, reach))


@kernel
def _reduce(rows: Array, factors: Array, reach: float) -> int:
    count, width = rows.shape
    orthogonal = np.zeros((count, width))  # The Gram-Schmidt vectors,
    squares = np.zeros(count)  # their squared lengths,
    mu = np.zeros(count)  # and the coefficients of row k on them.
    k = 0
    for _ in range(_MOST_STEPS):
        if k >= count:
            break
        for c in range(width):
            orthogonal[k, c] = rows[k, c]
        shortened = False
        for j in range(k - 1, -1, -1):
            projection = 0.0
            for c in range(width):
                projection += orthogonal[k, c] * orthogonal[j, c]
            projection /= squares[j]
            multiple = np.rint(projection) if abs(projection) > _ETA else 0.0
            mu[j] = projection - multiple
            for c in range(width):
                rows[k, c] -= multiple * rows[j, c]
                orthogonal[k, c] -= multiple * rows[j, c] + mu[j] * orthogonal[j, c]
            if multiple != 0:
                shortened = True
                for c in range(factors.shape[1]):
                    factors[k, c] -= np.int64(multiple) * factors[j, c]
        if shortened:
            continue  # Orthogonalise again from the shorter row, which loses fewer digits.
        squares[k] = 0.0
        for c in range(width):
            squares[k] += orthogonal[k, c] * orthogonal[k, c]
        if k > 0 and squares[k] < (_DELTA - mu[k - 1] * mu[k - 1]) * squares[k - 1]:
            for c in range(width):
                rows[k, c], rows[k - 1, c] = rows[k - 1, c], rows[k, c]
            for c in range(factors.shape[1]):
                factors[k, c], factors[k - 1, c] = factors[k - 1, c], factors[k, c]
            k -= 1
        else:
            k += 1
    # A vector that involves row j is at least as long as that row's Gram-Schmidt vector.
    while count > 0 and squares[count - 1] > reach**2:
        count -= 1
    return count


_reduce_reluctantly = Reluctant(_reduce)
