"""Several eigenpairs of a symmetric operator at once, by a block Davidson iteration.

A restart keeps the last two sets of Ritz vectors, as LOBPCG does (Knyazev, 2001; Stathopoulos, 2007). SciPy's `lobpcg`
cannot seek both ends of a spectrum or stop on an energy's error, and ARPACK's single vector misses copies in a cluster.
Vectors are rows.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Array

_BLOCKS_IN_THE_BASIS = 4
# The blocks that an iteration holds at once: the basis, its images, and the work space.
BLOCKS_HELD = 2 * _BLOCKS_IN_THE_BASIS + 6
# A direction that keeps less than this share of its square is dependent on the others.
_DEPENDENT = 1e-13
# One that keeps less than this is orthogonalised again.
_WEAKENED = 1e-3


def row_products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def orthonormalised(vectors: Array, basis: Array) -> Array:
    """An orthonormal basis of what the vectors add to the orthonormal `basis` (Stathopoulos and Wu, 2002)."""
    for _ in range(3):
        lengths = np.sqrt(row_products(vectors, vectors)).clip(min=np.finfo(float).tiny ** 0.5)
        if len(basis):
            vectors = vectors - (vectors @ basis.T) @ basis
        squares, turns = np.linalg.eigh(vectors @ vectors.T / np.outer(lengths, lengths))
        kept = squares > _DEPENDENT
        vectors = (turns[:, kept] / np.sqrt(squares[kept]) / lengths[:, None]).T @ vectors
        if squares[kept].min(initial=1) > _WEAKENED:
            break
    return vectors


class BlockIteration:
    """The Ritz pairs that come first by `rank`, as many as the start has vectors, in that order.

    values, vectors: the Ritz pairs. images: the operator on the vectors. residuals: images - values * vectors.
    """

    def __init__(self, operator: Callable[[Array], Array], start: Array, rank: Callable[[Array], Array]) -> None:
        self._operator, self._rank, self._width = operator, rank, len(start)
        self._basis, self._images = np.empty((2, _BLOCKS_IN_THE_BASIS * len(start), start.shape[1]))
        self._projected = np.zeros((0, 0))
        # The present and the previous Ritz vectors, as rows of coordinates in the basis.
        self._present = self._previous = np.zeros((0, 0))
        self.extend(start)

    def extend(self, directions: Array) -> None:
        """One step, which searches along these directions too."""
        if len(self._projected) + len(directions) > len(self._basis):
            self._restart()
        old = len(self._projected)
        directions = orthonormalised(directions, self._basis[:old])
        size = old + len(directions)
        if size > old:
            self._basis[old:size], self._images[old:size] = directions, self._operator(directions)
        self._projected = np.pad(self._projected, (0, size - old))
        self._projected[old:] = self._images[old:size] @ self._basis[:size].T
        values, turns = np.linalg.eigh(self._projected)
        chosen = np.argsort(self._rank(values))[: self._width]
        self._previous, self._present = np.pad(self._present, [(0, 0), (0, size - old)]), turns[:, chosen].T.copy()
        self.values = values[chosen]
        self.vectors, self.images = self._present @ self._basis[:size], self._present @ self._images[:size]
        self.residuals = self.vectors * -self.values[:, None]
        self.residuals += self.images

    def _restart(self) -> None:
        size, width = len(self._projected), len(self._present)
        kept = np.linalg.qr(np.concatenate([self._present, self._previous]).T)[0].T
        kept[:width] = self._present
        for array, first in ((self._basis, self.vectors), (self._images, self.images)):
            array[width : len(kept)] = kept[width:] @ array[:size]
            array[:width] = first
        # Only the lower triangle is kept up to date.
        self._projected = kept @ (np.tril(self._projected) + np.tril(self._projected, -1).T) @ kept.T
        self._present = np.eye(width, len(kept))
