"""The paper's stiffness matrix Q = A o W on the modes -N/2 <= k < N/2, in storage proportional to their number."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from ..expressions.points import Grid
from ..expressions.series import Series
from ..expressions.tree import Node
from ..functions.modes import summed
from ..physics.core.ellipticity import not_positive
from ..physics.core.problem import Problem
from ..ranges.survey import finite_values
from ..runtime.arrays import EPS, Array
from ..runtime.compiled import reordering_kernel
from ..runtime.errors import InputError, unknown
from ..runtime.threads import in_parallel

PRECONDITIONERS = ("frobenius", "jacobi", "none")
# With more diagonals than this, the same product is quicker as a convolution by FFT.
_MOST_DIAGONALS = 200


def sampled_amplitudes(node: Node, sizes: tuple[int, ...], name: str) -> tuple[Array, Array]:
    """The positions and values of the non-zero discrete Fourier coefficients."""
    if isinstance(node, Series):
        positions, places = np.unique(np.ravel_multi_index(node.indices.T, sizes, mode="wrap"), return_inverse=True)
        return positions, summed(node.amplitudes, places, len(positions))
    spectrum = fft.fftn(np.broadcast_to(finite_values(node, Grid.whole(sizes), name), sizes), norm="forward").ravel()
    positions = np.flatnonzero(np.abs(spectrum) > EPS / 4 * np.abs(spectrum).max())
    return positions, spectrum[positions]


@reordering_kernel
def _sweep(
    start: int, stop: int, sizes: Array, shifts: Array, stencil: Array, waves: Array, u: Array, out: Array
) -> None:
    """out = Q u on whole lines of the last axis; with an empty u, the squared norms of Q's rows instead."""
    length, dim = sizes[-1], waves.shape[1]
    for line in range(start, stop):
        first = line * length
        out[first : first + length] = 0
        for term in range(len(shifts)):
            source, rest, stride = 0, line, length
            for axis in range(len(sizes) - 2, -1, -1):
                source += (rest - shifts[term, axis]) % sizes[axis] * stride
                rest, stride = rest // sizes[axis], stride * sizes[axis]
            place = -shifts[term, -1] % length
            for row in range(first, first + length):
                column = np.uint64(source + place)
                place = place + 1 if place + 1 < length else 0
                if dim == 1:
                    entry = stencil[term, 0, 0] * (waves[np.uint64(row), 0] * waves[column, 0])
                else:
                    entry = 0j
                    for i in range(dim):
                        for j in range(dim):
                            entry += stencil[term, i, j] * (waves[np.uint64(row), i] * waves[column, j])
                out[np.uint64(row)] += entry * (u[column] if len(u) else entry.conjugate())


class Stiffness(LinearOperator):
    """The D x D matrix Q. Position 0 is the zero mode, whose row and column are zero: without them Q is regular."""

    def __init__(self, problem: Problem, sizes: tuple[int, ...]) -> None:
        super().__init__(complex, (math.prod(sizes),) * 2)
        self._sizes, self._size_array = sizes, np.array(sizes)
        coefficient = problem.coefficient
        if coefficient.pattern.is_scalar and not problem.ellipticity.proved:
            lowest = float(finite_values(coefficient.entries[0], Grid.whole(sizes), coefficient.name).min())
            if lowest <= 0:
                raise not_positive(coefficient, lowest * np.eye(problem.dim), "at a point of the grid")
        parts = [(i, j, *sampled_amplitudes(node, sizes, coefficient.name)) for i, j, node in coefficient.nonzero()]
        self._diagonals = np.unique(np.concatenate([positions for _, _, positions, _ in parts]))
        self._stencil = np.zeros((len(self._diagonals), problem.dim, problem.dim), dtype=complex)
        for i, j, positions, values in parts:
            self._stencil[np.searchsorted(self._diagonals, positions), i, j] = values
        self._shifts = np.ascontiguousarray(self.index(self._diagonals))
        indices = self.index(np.arange(self.shape[0]))
        self._waves = np.ascontiguousarray(problem.torus.wave_vectors(indices))
        noise = 8 * EPS * np.abs(indices) @ np.abs(problem.torus.projection).sum(axis=0)
        self._waves[np.abs(self._waves).sum(axis=1) <= noise] = 0
        self._samples: Array | None = None

    def position(self, index: Sequence[int] | Array) -> Array:
        """The paper's conversion of a tensor index, or rows of them, to a place in the vector."""
        return np.asarray(np.ravel_multi_index(np.asarray(index).T, self._sizes, mode="wrap"))[()]

    def index(self, position: int | Array) -> Array:
        """The inverse of `position`: the index with -N/2 <= k < N/2."""
        residues = np.stack(np.unravel_index(position, self._sizes), axis=-1)
        return np.where(2 * residues >= self._size_array, residues - self._size_array, residues)

    def entry(self, row: int, column: int) -> complex:
        diagonal = self.position(self.index(row) - self.index(column))
        term = int(np.searchsorted(self._diagonals, diagonal))
        if term == len(self._diagonals) or self._diagonals[term] != diagonal:
            return 0j
        return complex(self._waves[row] @ self._stencil[term] @ self._waves[column])

    def tosparse(self) -> sparse.csr_array:
        places, axes = np.arange(self.shape[0]), tuple(range(len(self._sizes)))
        columns = np.array([np.roll(places.reshape(self._sizes), shift, axes).ravel() for shift in self._shifts])
        values = np.einsum("ri,sij,srj->sr", self._waves, self._stencil, self._waves[columns])
        matrix = sparse.csr_array((values.ravel(), (np.tile(places, len(columns)), columns.ravel())), self.shape)
        matrix.eliminate_zeros()
        return matrix

    def toarray(self) -> Array:
        """Full storage: every entry of A times the entry of W."""
        matrix, indices = np.zeros(self.shape, dtype=complex), self.index(np.arange(self.shape[0]))
        amplitudes = self._amplitudes()
        for start in range(0, len(matrix), step := 1 + (1 << 16) // len(matrix)):
            rows = slice(start, start + step)
            diagonals = self.position(indices[rows, None] - indices).T
            for i, j in np.argwhere(self._stencil.any(axis=0)):
                matrix[rows] += amplitudes[diagonals, i, j] * np.outer(self._waves[rows, i], self._waves[:, j])
        return matrix

    def preconditioner(self, kind: str = "frobenius") -> Array:
        """The diagonal of M: q_jj / |Q e_j|^2, which minimises |QM - I|_F; 1 / q_jj for "jacobi"; or ones."""
        if kind not in PRECONDITIONERS:
            raise unknown("preconditioner", kind, PRECONDITIONERS)
        diagonal = np.einsum("ri,ij,rj->r", self._waves, self._stencil[0].real, self._waves)
        present = diagonal > 0
        if kind == "frobenius":
            # Q is Hermitian, so its rows and columns have the same norms.
            norms = np.empty(self.shape[0], dtype=complex)
            self._by_diagonals(np.zeros(0, dtype=complex), norms)
            if not np.isfinite(norms).all() or not norms[present].all():
                raise InputError(
                    "the squares of Q's entries leave the range of doubles; change the units, or use jacobi"
                )
            return diagonal / np.where(present, norms.real, np.inf)
        return present / np.where(present & (kind == "jacobi"), diagonal, 1)

    def _amplitudes(self) -> Array:
        amplitudes = np.zeros((self.shape[0], *self._stencil.shape[1:]), dtype=complex)
        amplitudes[self._diagonals] = self._stencil
        return amplitudes

    def _by_diagonals(self, u: Array, out: Array) -> None:
        work = 3 * self._stencil.size * len(out)
        arrays = (self._size_array, self._shifts, self._stencil, self._waves, u, out)
        in_parallel(_sweep, len(out) // self._sizes[-1], work, *arrays)

    def _by_transforms(self, u: Array, out: Array) -> None:
        axes, dim = tuple(range(len(self._sizes))), self._waves.shape[1]
        if self._samples is None:
            self._samples = fft.ifftn(
                self._amplitudes().reshape(*self._sizes, dim, dim), axes=axes, norm="forward"
            ).real
        gradient = fft.ifftn((self._waves * u[:, None]).reshape(*self._sizes, dim), axes=axes)
        flux = fft.fftn(np.einsum("...ij,...j->...i", self._samples, gradient), axes=axes)
        np.einsum("ri,ri->r", self._waves, flux.reshape(-1, dim), out=out)

    def _apply(self, u: Array, out: Array) -> None:
        (self._by_diagonals if len(self._shifts) <= _MOST_DIAGONALS else self._by_transforms)(u, out)

    def _matvec(self, u: Array) -> Array:
        out = np.empty(self.shape[0], dtype=complex)
        self._apply(np.array(u, dtype=complex).ravel(), out)
        return out

    def _adjoint(self) -> "Stiffness":
        return self
