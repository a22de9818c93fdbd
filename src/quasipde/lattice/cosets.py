"""Sorting modes into those that a medium's waves can carry into each other."""

import numpy as np

from ..runtime.arrays import Array


def cosets(generators: Array, indices: Array) -> tuple[Array, Array]:
    """For each row of indices: a remainder that its whole coset shares, and the multiples of `generators` taken off it.

    Euclid's algorithm brings the generators to echelon form, which makes the remainder unique.
    """
    count, axes = generators.shape
    rows = np.hstack([generators, np.eye(count, dtype=np.int64)])
    rest = np.hstack([indices, np.zeros((len(indices), count), dtype=np.int64)])
    for axis in range(axes):
        while np.count_nonzero(rows[:, axis]) > 1:
            least = int(np.argmin(np.where(rows[:, axis], np.abs(rows[:, axis]), np.inf)))
            quotients = rows[:, axis] // rows[least, axis] * (np.arange(len(rows)) != least)
            rows = rows - np.outer(quotients, rows[least])
        for pivot in rows[rows[:, axis] != 0]:
            rest = rest - np.outer(rest[:, axis] // pivot[axis], pivot)
        rows = rows[rows[:, axis] == 0]
    return rest[:, :axes], -rest[:, axes:]
