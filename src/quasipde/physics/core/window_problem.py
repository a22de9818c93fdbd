"""The eigenstates of H = (-div(a grad) + v) / rho in a box, with u = 0 on its edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...expressions.tree import Node, constant_value
from ...lattice.torus import Torus
from ...ranges.in_box import values_in_space
from ...ranges.seams import may_jump
from ...runtime.arrays import Array
from ...runtime.errors import InputError

LARGEST_VALUE = 1e100
# A value such as 0 / 0 is taken again this share of the window away.
_SIDESTEP = 1e-9


def describe_point(point: Sequence[float] | Array, box: Array) -> str:
    """To six digits of the window's size."""
    digits = 6 - np.floor(np.log10(np.ptp(box, axis=1))).astype(int)
    return ", ".join(f"{name} = {round(float(x), own) + 0.0:.12g}" for name, x, own in zip("xyz", point, digits))


@dataclass(frozen=True, eq=False)
class WindowProblem:
    """The `count` lowest states, or those nearest to the energy `near`. The expressions need not be quasiperiodic.

    coefficient: the entries (i, j) with i <= j that are not zero. A scalar is one expression on the whole diagonal.
    box: a row of the low and the high end for each axis.
    """

    torus: Torus
    coefficient: Mapping[tuple[int, int], Node]
    potential: Node
    density: Node
    box: Array
    count: int
    near: float | None

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def nodes(self) -> list[Node]:
        """The distinct ones."""
        return list(dict.fromkeys([*self.coefficient.values(), self.potential, self.density]))

    @cached_property
    def jumps(self) -> bool:
        return any(map(may_jump, self.nodes))

    @cached_property
    def coefficient_jumps(self) -> bool:
        return any(map(may_jump, self.coefficient.values()))

    @cached_property
    def is_diagonal(self) -> bool:
        return len(self.coefficient) == self.dim

    @cached_property
    def has_uniform_coefficient(self) -> bool:
        """Whether it is constant and diagonal, so that the kinetic energy is a sum over the axes."""
        return self.is_diagonal and all(constant_value(node) is not None for node in self.coefficient.values())

    def name_of(self, node: Node) -> str:
        return (
            "the density" if node is self.density else "the potential" if node is self.potential else "the coefficient"
        )

    def values(self, node: Node, coordinates: Sequence[Array], known: Mapping[Node, Array] | None = None) -> Array:
        """They broadcast against the coordinates. Raises InputError for one that the medium may not have."""
        values = values_in_space(node, self.torus, coordinates, known)
        if not np.abs(values).max() < LARGEST_VALUE:
            inwards = [x + _SIDESTEP * (low + 0.6 * (high - low) - x) for x, (low, high) in zip(coordinates, self.box)]
            values = np.where(np.isnan(values), values_in_space(node, self.torus, inwards), values)
            cure = "move or narrow the window, or bound the formula"
            self.require(~np.isnan(values), coordinates, f"{self.name_of(node)} is not defined", cure)
            trouble = f"{self.name_of(node)} is infinite, or above {LARGEST_VALUE:g},"
            self.require(np.abs(values) < LARGEST_VALUE, coordinates, trouble, cure)
        if node is self.density or any(node is self.coefficient[i, i] for i in range(self.dim)):
            trouble = f"{self.name_of(node)} is not positive"
            self.require(values > 1 / LARGEST_VALUE, coordinates, trouble, "it must be, in the whole window")
        return values

    def require(self, holds: Array, coordinates: Sequence[Array], trouble: str, cure: str) -> None:
        """Raises InputError that names a point at which it does not hold."""
        if not holds.all():
            holds, *arrays = np.broadcast_arrays(holds, *coordinates)
            point = [x.flat[holds.argmin()] for x in arrays]
            raise InputError(f"{trouble} at {describe_point(point, self.box)}; {cure}")
