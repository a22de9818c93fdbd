"""Conduction: -div(a grad u) = f, for a scalar or a symmetric matrix a."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...expressions.tree import Node
from ...functions.function import Function, checked_dim, function
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..core.coefficient import Coefficient
from ..core.equation import Equation, Material, MatrixMaterial, is_sequence, is_sympy_matrix, square_rows


@dataclass(frozen=True)
class Conduction(Equation):
    """The equation of a scalar potential, whose flux is the coefficient times its gradient."""

    dim: int

    name = "conduction"
    tensor_letter = "A"
    flux_name = "flux"
    directional_name = "e . A* e"
    has_balanced_fluxes = True

    @property
    def derivative(self) -> Array:
        return np.eye(self.dim)[:, :, None]

    @property
    def labels(self) -> Sequence[str]:
        return "xyz"[: self.dim]

    def along(self, tensor: Array, directions: Array) -> Array:
        return np.einsum("pi,ij,pj->p", directions, tensor, directions)


class IsotropicConductor(Material):
    """A material given by one function, its conductivity."""

    def coefficient(self, nodes: Sequence[Node]) -> Coefficient:
        return Coefficient.scalar(nodes[0], self.equation.dim)

    def matrix(self) -> Sequence[Sequence[Function | None]]:
        span = range(self.equation.dim)
        return [[self.functions[0] if i == j else None for j in span] for i in span]

    def fields(self) -> dict[str, Function]:
        return {"coefficient": self.functions[0]}

    def stated(self) -> Function:
        return self.functions[0]


def conductor(coefficient: Any, dim: int | None, least_dim: int) -> Material:
    """Without `dim`, a scalar lives in the space of its last variable, or in that of `least_dim`."""
    if not is_sequence(coefficient) and not is_sympy_matrix(coefficient):
        scalar = function(coefficient, dim)
        dim = dim or max(scalar._torus.dim, least_dim)
        return IsotropicConductor(Conduction(int(dim)), (function(scalar, dim),))
    rows = square_rows(coefficient)
    if rows is None or not 1 <= len(rows) <= 3:
        cure = "; for sampled values use Function.from_samples" if isinstance(coefficient, np.ndarray) else ""
        cure = "; for a stiffness use Elastic(stiffness=...)" if rows and len(rows) == 6 else cure
        raise InputError(f"a matrix coefficient must be square, d rows of d entries with d = 1, 2 or 3{cure}")
    size = len(rows)
    if dim is not None and checked_dim(dim) != size:
        raise InputError(f"the coefficient is a {size} x {size} matrix but dim is {dim}; leave dim out")
    kind = IsotropicConductor if size == 1 else MatrixMaterial
    return kind(Conduction(size), tuple(function(entry, size) for row in rows for entry in row))
