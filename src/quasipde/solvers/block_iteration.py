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
# A direction whose square keeps no more than so many roundings is dependent on the others.
_DEPENDENT = 400
# One that keeps less than this share is orthogonalised again.
_WEAKENED = 1e-3


def row_products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def orthonormalised(vectors: Array, basis: Array) -> Array:
    """An orthonormal basis of what the vectors add to the orthonormal `basis` (Stathopoulos and Wu, 2002)."""
    limits = np.finfo(vectors.dtype)
    for _ in range(3):
        lengths = np.sqrt(row_products(vectors, vectors)).clip(min=limits.tiny**0.5)
        if len(basis):
            vectors = vectors - (vectors @ basis.T) @ basis
        squares, turns = np.linalg.eigh(vectors @ vectors.T / np.outer(lengths, lengths))
        kept = squares > _DEPENDENT * limits.eps
        vectors = (turns[:, kept] / np.sqrt(squares[kept]) / lengths[:, None]).T @ vectors
        if squares[kept].min(initial=1) > _WEAKENED:
            break
    return vectors


class BlockIteration:
    """The Ritz pairs that come first by `rank`, as many as the start has vectors, in that order.

    values, vectors: the Ritz pairs. residuals: the operator on the vectors, less values * vectors.
    """

    def __init__(self, operator: Callable[[Array], Array], start: Array, rank: Callable[[Array], Array]) -> None:
        self._operator, self._rank, self._width = operator, rank, len(start)
        room = _BLOCKS_IN_THE_BASIS * len(start)
        self._basis, self._images = np.empty((2, room, start.shape[1]), start.dtype)
        # The operator on the basis, of which only the lower triangle is kept.
        self._projected, self._size = np.zeros((room, room)), 0
        # The present and the previous Ritz vectors, as rows of coordinates in the basis.
        self._present = self._previous = np.zeros((0, room))
        self.extend(start)

    def extend(self, directions: Array) -> None:
        """One step, which searches along these directions too."""
        if self._size + len(directions) > len(self._basis):
            self._restart()
        old = self._size
        directions = orthonormalised(directions, self._basis[:old])
        size = self._size = old + len(directions)
        if size > old:
            self._basis[old:size], self._images[old:size] = directions, self._operator(directions)
        self._projected[old:size, :size] = self._images[old:size] @ self._basis[:size].T
        values, turns = np.linalg.eigh(self._projected[:size, :size])
        chosen = np.argsort(self._rank(values))[: self._width]
        self._previous, self._present = self._present, np.zeros((len(chosen), len(self._basis)))
        self._present[:, :size], self.values = turns[:, chosen].T, values[chosen]
        weights = self._present[:, :size].astype(self._basis.dtype)
        self.vectors, self.residuals = weights @ self._basis[:size], weights @ self._images[:size]
        for residual, value, vector in zip(self.residuals, self.values.tolist(), self.vectors):
            residual -= value * vector

    def images(self) -> Array:
        """The operator on the Ritz vectors. Unlike a sum with the residuals, it keeps entries that are tiny."""
        return np.asarray(self._present[:, : self._size] @ self._images[: self._size])

    def _restart(self) -> None:
        size = self._size
        kept, triangle = np.linalg.qr(np.concatenate([self._present, self._previous])[:, :size].T)
        self._size, lower = kept.shape[1], np.tril(self._projected[:size, :size])
        for array in (self._basis, self._images):
            array[: self._size] = kept.T.astype(array.dtype) @ array[:size]
        self._projected[: self._size, : self._size] = kept.T @ (lower + np.tril(lower, -1).T) @ kept
        self._present[:] = 0
        self._present[:, : self._size] = triangle[:, : len(self._present)].T
