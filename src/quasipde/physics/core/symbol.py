"""The symbol B(lambda), which takes a mode's p unknowns to the m components of its gradient or strain.

The equation's derivative turns the mode u exp(i lambda . x) into i D(lambda) u, with D an m x p matrix that is linear
in lambda. Write the mean coefficient as R R^T, and factor

    R^T D(lambda) = B U,    with B^T B = I and U upper triangular.

The unknown is then w = i U u, and its field is B w. In these coordinates the equation is B^H C B w = b with a mean C of
I, so its spectrum lies within that of C, whatever the small divisors and the units. For conduction B is the unit vector
along R^T lambda, and U is that vector's length.

A zero wave vector has no unknown: its B is zero and its U infinite.

With a term of order zero, D(lambda) has a last component 1. That component of the field is then i u and not u, which
changes no energy. But it is not real, so a method that stores one of each pair of modes must turn it back by -i.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import EPS, Array
from ...runtime.compiled import inlined_kernel
from ...runtime.intrinsics import upto


@dataclass(frozen=True, eq=False)
class Symbol:
    """The matrix R^T D(lambda). `derivative[j]` is the part that goes with lambda_j, and `derivative[3]` the constant.

    `to_user` takes a flux to the user's components.
    """

    derivative: Array
    to_user: Array

    @classmethod
    def of(cls, derivative: Array, basis: Array, root: Array, has_zero_order: bool = False) -> "Symbol":
        """From the equation's d x m x p derivative, and the coefficient's basis and R."""
        to_user = basis.T @ root
        padded = np.zeros((4, *derivative.shape[1:]))
        padded[: len(derivative)] = to_user.T @ derivative
        padded[3, -1] = root[-1, -1] * has_zero_order
        return cls(padded, to_user)

    @property
    def has_zero_order(self) -> bool:
        return bool(self.derivative[3].any())

    @property
    def size(self) -> int:
        """m."""
        return int(self.derivative.shape[1])

    @property
    def components(self) -> int:
        """p."""
        return int(self.derivative.shape[2])

    @property
    def unrolled(self) -> tuple[int, ...]:
        """p as a tuple's length, which Numba knows as it compiles: each p gets its own kernel, with no loop over it."""
        return (0,) * self.components

    @property
    def _unit_rows(self) -> Array:
        return self.to_user / np.linalg.norm(self.to_user, axis=1, keepdims=True)

    @property
    def condition(self) -> float:
        """What the change of coordinates multiplies a rounding error by."""
        return float(np.linalg.cond(self._unit_rows))

    @property
    def storage_rounding(self) -> float:
        """The relative change of a tensor, as a quadratic form, from rounding its entries in the user's components.

        It matters where large entries cancel there, as in a nearly incompressible solid.
        """
        cancellation = np.linalg.norm(np.abs(np.linalg.inv(self._unit_rows)) @ np.abs(self._unit_rows), 2) ** 2
        return 2 * EPS * float(cancellation - 1)

    def factorise(self, waves: Array) -> tuple[Array, Array]:
        """B (m x p x modes) and U (p x p x modes) for rows of wave vectors, by modified Gram-Schmidt."""
        bases = np.tensordot(self.derivative[: waves.shape[1]], waves, (0, 1)) + self.derivative[3, :, :, None]
        factors = np.zeros((self.components, self.components, len(waves)))
        for b in range(self.components):
            for a in range(b):
                factors[a, b] = (bases[:, a] * bases[:, b]).sum(axis=0)
                bases[:, b] -= factors[a, b] * bases[:, a]
            length = np.sqrt((bases[:, b] ** 2).sum(axis=0))
            factors[b, b] = np.where(length > 0, length, np.inf)
            bases[:, b] /= factors[b, b]
        return bases, factors

    def amplitudes(self, waves: Array, w: Array) -> Array:
        """u = -i U^-1 w, by back substitution. Both are columns x p x modes."""
        factors = self.factorise(waves)[1]
        u = -1j * w
        for a in reversed(range(self.components)):
            for b in range(a + 1, self.components):
                u[:, a] -= factors[a, b] * u[:, b]
            u[:, a] /= factors[a, a]
        return u


def to_right_side(factors: Array, source: Array) -> None:
    """Replace a source's amplitudes f (p x modes) by b = i U^-T f, by forward substitution."""
    source *= 1j
    for b in range(len(factors)):
        for a in range(b):
            source[b] -= factors[a, b] * source[a]
        source[b] /= factors[b, b]


@inlined_kernel
def orient(
    x: float, y: float, z: float, derivative: Array, unrolled: tuple, bases: Array, factors: Array, mode: int
) -> None:
    """`Symbol.factorise` for one wave vector: fill bases[mode], and factors[mode] unless that array is empty."""
    size = derivative.shape[1]
    for b in range(len(unrolled)):
        for i in upto(size):
            bases[mode, i, b] = derivative[0, i, b] * x + derivative[1, i, b] * y + derivative[2, i, b] * z
            bases[mode, i, b] += derivative[3, i, b]
        for a in range(b):
            overlap = 0.0
            for i in upto(size):
                overlap += bases[mode, i, a] * bases[mode, i, b]
            for i in upto(size):
                bases[mode, i, b] -= overlap * bases[mode, i, a]
            if len(factors):
                factors[mode, a, b] = overlap
        squared = 0.0
        for i in upto(size):
            squared += bases[mode, i, b] ** 2
        length = math.sqrt(squared) if squared > 0 else np.inf
        scale = 1 / length
        for i in upto(size):
            bases[mode, i, b] *= scale
        if len(factors):
            factors[mode, b, b] = length
