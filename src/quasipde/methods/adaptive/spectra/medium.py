"""The operator as one stencil, in coordinates in which its mean kinetic energy is |q|^2.

With s = rho^(-1/2), H is similar to -div(A grad) + V, where A = s^2 a and V = s^2 v - s div(a grad s) (Liouville).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....expressions.series import Series, TooManyTerms, common_modes
from ....expressions.tree import Node, constant_like, constant_value, operate
from ....functions.calculus import derivative
from ....functions.expansion import expand
from ....lattice.symmetry import isometries
from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import EPS, Array
from ....runtime.errors import InputError

# Amplitudes that agree to this share are equal.
_SAME = 1e-12
_MOST_TERMS = 20_000


def _liouville(problem: SpectralProblem) -> tuple[list[Node], Node]:
    """The entries of A, and V."""
    coefficient, density, torus = problem.coefficient, problem.density, problem.torus
    entries, potential = (
        [operate("div", [node, density]) for node in own] for own in (coefficient.entries, [problem.potential])
    )
    if constant_value(density) is None:
        root = operate("pow", [density, constant_like(density, -0.5)])
        for i, j, entry in coefficient.nonzero():
            flux = operate("mul", [entry, derivative(root, torus, j)])
            potential.append(operate("mul", [constant_like(root, -1), root, derivative(flux, torus, i)]))
    return entries, operate("add", potential)


@dataclass(frozen=True, eq=False)
class WaveMedium:
    """The terms of A and V that are not constant: their indices, their wave vectors and their amplitudes.

    whitening: takes a wave vector to these coordinates. mean: that of V.
    start: the series of rho^(1/2), of mean square 1, which a plane wave becomes.
    shift: about how far the terms that were left out may move an eigenvalue.
    """

    problem: SpectralProblem
    whitening: Array
    indices: Array
    waves: Array
    matrices: Array
    potentials: Array
    mean: float
    start: Series
    shift: float

    @classmethod
    def of(cls, problem: SpectralProblem, kinetic: float, allowed_shift: float) -> "WaveMedium":
        """For states with up to this kinetic energy."""
        entries, potential = _liouville(problem)
        sizes = [kinetic] * len(entries) + [max(abs(problem.ranges.bottom), abs(problem.ranges.summit), kinetic)]
        nodes = [*entries, potential]
        inexact = sum(not isinstance(node, Series) for node in nodes)
        try:
            series = [expand(node, allowed_shift / max(1, inexact) / size) for node, size in zip(nodes, sizes)]
            start = expand(operate("sqrt", [problem.density]), allowed_shift / sizes[-1] / 10)
            if sum(map(len, series)) > _MOST_TERMS:
                raise TooManyTerms
        except TooManyTerms:
            raise InputError(
                "the medium has no short Fourier series; make it smoother, or raise tol or width"
            ) from None
        pattern, mean = problem.coefficient.pattern, series[-1].mean.real
        root = np.linalg.cholesky(pattern.dense([own.mean.real for own in series[:-1]]))
        indices, columns = common_modes([own.select(own.signs != 0) for own in series])
        inverse = np.linalg.inv(root)
        matrices = inverse @ pattern.dense(list(columns[:-1])) @ inverse.T
        waves = problem.torus.wave_vectors(indices) @ root
        shift = allowed_shift * bool(inexact)
        return cls(problem, root.T, indices, waves, matrices, columns[-1], mean, start.scaled(1 / start.norm), shift)

    @cached_property
    def projection(self) -> Array:
        return self.whitening @ self.problem.torus.projection

    @cached_property
    def is_scalar(self) -> bool:
        isotropic = self.matrices[:, :1, :1] * np.eye(self.problem.dim)
        return bool(np.abs(self.matrices - isotropic).max(initial=0) <= _SAME * np.abs(self.matrices).max(initial=0))

    @cached_property
    def is_complex(self) -> bool:
        return any(np.abs(own.imag).max(initial=0) > 8 * EPS * np.abs(own).max(initial=0) for own in self._amplitudes)

    @property
    def _amplitudes(self) -> tuple[Array, ...]:
        return self.matrices, self.potentials, self.start.amplitudes

    @cached_property
    def stiffest(self) -> float:
        """A bound on the eigenvalues of A."""
        surveyed = 1.02 * self.problem.ranges.fastest * np.linalg.norm(np.linalg.inv(self.whitening), 2) ** 2
        return min(1 + float(np.linalg.norm(self.matrices, 2, axis=(1, 2)).sum()), max(1.0, surveyed))

    def strengths(self, kinetic: float) -> Array:
        """Of each term, between states of this kinetic energy."""
        lengths = math.sqrt(kinetic) + np.linalg.norm(self.waves, axis=1)
        return np.abs(self.potentials) + math.sqrt(kinetic) * lengths * np.abs(self.matrices).max(
            axis=(1, 2), initial=0
        )

    def features(self, q: Array) -> Array:
        """The functions of a mode's wave vector, along the last axis, that its couplings are linear in."""
        if not self.matrices.any():
            return q[..., :0]
        if self.is_scalar:
            return np.concatenate([q, (q * q).sum(axis=-1, keepdims=True)], axis=-1)
        rows, columns = np.triu_indices(q.shape[-1])
        return np.concatenate([q, q[..., rows] * q[..., columns]], axis=-1)

    @cached_property
    def couplings(self) -> Array:
        """(1 + features) x terms. Term s couples the mode of q to that of q - s by q . A_s (q - s) + V_s."""
        if not self.matrices.any():
            return self.potentials[None]
        rows, columns = np.triu_indices(1 if self.is_scalar else self.problem.dim)
        quadratic = self.matrices[:, rows, columns] * np.where(rows == columns, 1, 2)
        return np.vstack([self.potentials, -np.einsum("sij,sj->is", self.matrices, self.waves), quadratic.T])

    def rotations(self) -> Array:
        """Those that leave the integrand as it is, but for time reversal."""
        identity = np.eye(self.problem.dim)[None]
        if (moves := isometries(self.problem.torus, self.indices)) is None:
            return identity
        turns = self.whitening @ moves.in_space @ np.linalg.inv(self.whitening)
        turned = turns[:, None] @ self.matrices @ turns[:, None].swapaxes(2, 3)
        is_kept = np.abs(turns @ turns.swapaxes(1, 2) - identity).max(axis=(1, 2)) < _SAME
        for own, images in ((self.matrices, turned), (self.potentials, self.potentials)):
            differences = np.abs(own[moves.permutations] - images).reshape(len(turns), -1).max(axis=1)
            is_kept &= differences <= _SAME * np.abs(own).max()
        return turns[is_kept] if is_kept.any() else identity
