"""What an equation states: its derivative, and how the user's material becomes its coefficient."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...expressions.tree import Node
from ...functions.function import Function, FunctionLike, combined, function
from ...lattice.torus import Torus
from ...runtime.arrays import Array
from .coefficient import Coefficient
from .ellipticity import Ellipticity, check_ellipticity
from .pattern import upper_triangle

Row = tuple[Function, ...]
Matrix = tuple[Row, ...]


class Equation(ABC):
    """A linear equation -D^T C D u = f in `dim` dimensions: its derivative, its capabilities and its fields' names."""

    name: ClassVar[str]
    tensor_letter: ClassVar[str]
    flux_name: ClassVar[str]
    # What `along` gives.
    directional_name: ClassVar[str]
    # None if D u is not worth showing beside the flux.
    gradient_name: ClassVar[str | None] = None
    source_name: ClassVar[str] = "the source"
    # Whether D u has one more component, which is u itself. The mean of u is then an unknown too.
    has_zero_order: ClassVar[bool] = False
    # Whether u is a vector of space. It then turns with the medium, a source can have a torque, and elements can lock.
    is_vector: ClassVar[bool] = False
    # Whether the flux is a vector of space that balances the source alone. Such fluxes bound the energy from below.
    has_balanced_fluxes: ClassVar[bool] = False
    # Whether the last component of a mean field is the strength of a polarisation, which is C's last column.
    has_polarisation: ClassVar[bool] = False

    dim: int

    @property
    @abstractmethod
    def derivative(self) -> Array:
        """d x m x p: component i of D u is the sum of derivative[j, i, a] du_a / dx_j."""

    @property
    @abstractmethod
    def labels(self) -> Sequence[str]:
        """The names of the m components."""

    @property
    def components(self) -> int:
        """p."""
        return int(self.derivative.shape[2])

    @property
    def multiplicities(self) -> Array:
        """How many entries of the flux's full tensor each of its m components stands for."""
        return np.abs(self.derivative).sum(axis=(0, 2))

    @property
    def settings(self) -> dict[str, str]:
        """The arguments, other than `dim`, that make this equation again."""
        return {}

    @property
    def scalar(self) -> "Equation":
        """An equation in the same space that has balanced fluxes."""
        return self

    @abstractmethod
    def along(self, tensor: Array, directions: Array) -> Array:
        """What an effective tensor amounts to along each row of unit directions."""

    def ellipticity(self, coefficient: Coefficient, torus: Torus) -> Ellipticity:
        """Raises InputError if the coefficient does not suit this equation."""
        return check_ellipticity(coefficient)

    def moduli(self, tensor: Array) -> dict[str, float] | None:
        """The usual constants of an effective tensor, if the field has such."""
        return None

    def engineering_constants(self, tensor: Array) -> dict[str, float] | None:
        """Its constants along the axes, if the field has such."""
        return None

    def summary(self, tensor: Array, error: float, is_known: bool) -> list[tuple[str, str]]:
        """What to print below an effective tensor that has this relative error; unless `is_known`, only a guess."""
        return []

    def gradient(self, u: Sequence[Function]) -> list[Function]:
        """D u."""
        slopes = [function(component, self.dim).grad() for component in u]
        rows = self.derivative.swapaxes(0, 1)
        return [total(slopes[a][j] for j, a in np.argwhere(row)) for row in rows]

    def divergence(self, flux: Sequence[Function]) -> list[Function]:
        """D^T of a flux."""
        slopes = [function(component, self.dim).grad() for component in flux]
        return [
            combined("add", *(slopes[i][j] for j, i in np.argwhere(part)))
            for part in np.moveaxis(self.derivative, 2, 0)
        ]


@dataclass(frozen=True, eq=False)
class Material(ABC):
    """The functions that the user gave for a coefficient, and the equation that they belong to."""

    equation: Equation
    functions: Row

    @abstractmethod
    def coefficient(self, nodes: Sequence[Node]) -> Coefficient:
        """From the functions' expressions on one torus. Raises InputError if they describe no such material."""

    def check(self, nodes: Sequence[Node]) -> None:  # noqa: B027
        """Raise NotPositive where these values are unsound in a way that the coefficient does not show."""

    def is_void(self, values: Array) -> Array:
        """For each column of the functions' values, whether nothing is there."""
        return np.count_nonzero(values, axis=0) == 0

    @abstractmethod
    def matrix(self) -> Sequence[Sequence[Function | None]]:
        """C in the user's components, with None for zero."""

    @abstractmethod
    def fields(self) -> dict[str, Function]:
        """The functions by the names that pictures and exports give them."""

    @abstractmethod
    def stated(self) -> object:
        """The material as the user would give it."""

    def on(self, torus: Torus, nodes: Sequence[Node]) -> Self:
        """With these expressions for its functions. One that is given twice stays one function."""
        distinct = {id(node): Function(torus, node) for node in nodes}
        return replace(self, functions=tuple(distinct[id(node)] for node in nodes))

    def flux(self, gradient: Sequence[Function]) -> list[Function]:
        return [total(c * part for c, part in zip(row, gradient) if c is not None) for row in self.matrix()]


@dataclass(frozen=True, eq=False)
class MatrixMaterial(Material):
    """A material given by every entry of C, row by row."""

    name: ClassVar[str] = "the coefficient"

    def coefficient(self, nodes: Sequence[Node]) -> Coefficient:
        return Coefficient.symmetric(nodes, self.name)

    def matrix(self) -> Matrix:
        size = math.isqrt(len(self.functions))
        return tuple(self.functions[start : start + size] for start in range(0, size**2, size))

    def fields(self) -> dict[str, Function]:
        rows = self.matrix()
        return {f"coefficient_{i + 1}{j + 1}": rows[i][j] for i, j in upper_triangle(len(rows))}

    def stated(self) -> object:
        return self.matrix()


def total(terms: Iterable[Function]) -> Function:
    first, *others = terms
    return combined("add", first, *others) if others else first


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def square_rows(matrix: Any) -> list[list[FunctionLike]] | None:
    """The rows of a square nested list, array or SymPy matrix; None for anything else."""
    rows = matrix.tolist() if is_sympy_matrix(matrix) else matrix
    if not is_sequence(rows) or not all(is_sequence(row) and len(row) == len(rows) for row in rows):
        return None
    return [list(row) for row in rows]


def is_sympy_matrix(value: object) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.MatrixBase)
