"""A nonlinear law: an energy density W(y, e) of the gradient e, with its flux dW/de and its Hessian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import (
    JUMPING,
    RULES,
    Node,
    Operation,
    constant_like,
    constant_value,
    extents,
    fold,
    leaves,
    substitute,
)
from ...expressions.variable import Variable
from ...functions.calculus import partial_derivative
from ...ranges.survey import at_rows
from ...runtime.arrays import EPS, Array
from .pattern import Pattern, upper_triangle

SIZE = "g"
COMPONENTS = ("gx", "gy", "gz")
UNKNOWNS = (SIZE, *COMPONENTS)
# The size of a zero gradient. Its cube is still a number, and a smooth law is there what it is at zero.
LEAST_SIZE = 1e-60
_LARGEST_PLAIN_POWER = 8
_PERTURBATION = 2 * EPS


class Local(NamedTuple):
    """A law's values at some points: W, the flux as d x points, and the Hessian's triangle as entries x points."""

    energy: Array
    flux: Array
    hessian: Array


def variables_of(node: Node) -> set[str]:
    return {leaf.name for leaf in leaves(node) if isinstance(leaf, Variable)}


def _power(base: Array, exponent: Array) -> Array:
    """A few products are many times as quick as the library's power."""
    if np.ndim(exponent) or exponent != round(float(exponent)) or not 0 < exponent <= _LARGEST_PLAIN_POWER:
        return np.power(base, exponent)
    return reduce(np.multiply, [base] * round(float(exponent)))


@dataclass(frozen=True, eq=False)
class EnergyLaw:
    """An energy density: an expression on a torus, with the variables g, gx, gy and gz."""

    node: Node
    dim: int

    @cached_property
    def is_radial(self) -> bool:
        return variables_of(self.node) <= {SIZE}

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.full(self.dim)

    @cached_property
    def _derivatives(self) -> list[Node]:
        """W, then its first derivatives, then its second: in g if that is all it has, else in the components."""
        if self.is_radial:
            slope = partial_derivative(self.node, SIZE)
            return [self.node, slope, partial_derivative(slope, SIZE)]
        names, axes = COMPONENTS[: self.dim], len(extents(self.node))
        squares = [Operation("mul", (Variable(name, axes),) * 2) for name in names]
        size = Operation("sqrt", (Operation("add", (*squares, Series.constant(LEAST_SIZE**2, axes))),))
        energy = substitute(self.node, lambda leaf: size if variables_of(leaf) == {SIZE} else leaf)
        flux = [partial_derivative(energy, name) for name in names]
        return [energy, *flux, *(partial_derivative(flux[i], names[j]) for i, j in upper_triangle(self.dim))]

    @cached_property
    def _split(self) -> tuple[Operation, list[Node]]:
        """The derivatives as one tree, whose largest parts without a variable are numbers or places in a list."""
        data: dict[int, Node] = {}

        def as_argument(part: Node, own: Any) -> Any:
            if own is not None:
                return own
            if (value := constant_value(part)) is not None:
                return np.float64(value.real)
            data.setdefault(id(part), part)
            return list(data).index(id(part))

        def of_operation(part: Operation, arguments: list[Any]) -> Operation | None:
            if part is not whole and all(own is None for own in arguments):
                return None
            return Operation(part.name, tuple(map(as_argument, part.arguments, arguments)))

        whole = Operation("all", tuple(self._derivatives))
        tree = fold(whole, lambda leaf: leaf.name if isinstance(leaf, Variable) else None, of_operation)
        return tree, list(data.values())

    @property
    def data(self) -> list[Node]:
        """The functions of space in it, which need be sampled only once."""
        return self._split[1]

    def _evaluate(self, data: Sequence[Array], variables: Mapping[str, Array], is_perturbed: bool) -> list[Array]:
        rng = np.random.default_rng(0) if is_perturbed else None

        def of_leaf(leaf: Any) -> Any:
            return variables[leaf] if isinstance(leaf, str) else data[leaf] if isinstance(leaf, int) else leaf

        def of_operation(part: Operation, values: list[Any]) -> Any:
            if part.name == "all":
                return values
            value = (_power if part.name == "pow" else RULES[part.name])(*values)
            return (
                value * (1 + _PERTURBATION * rng.normal(size=np.shape(value)))
                if rng and part.name not in JUMPING
                else value
            )

        return fold(self._split[0], of_leaf, of_operation)

    def at(self, data: Sequence[Array], gradient: Array, caution: float = 0.0, is_perturbed: bool = False) -> Local:
        """From the values of `data`, and d x points of gradients. A value outside the law's domain gives NaN.

        A softening law's tangent overshoots. With a `caution` of 1, its secant is taken instead (Kacanov, 1959).
        If it `is_perturbed`, each operation errs at random by more than it rounds, which shows any cancellation.
        """
        dim, count = gradient.shape
        with np.errstate(all="ignore"):
            if not self.is_radial:
                derivatives = self._evaluate(data, dict(zip(COMPONENTS, gradient)), is_perturbed)
                found = np.array([np.broadcast_to(values, count) for values in derivatives])
                return Local(found[0], found[1 : 1 + dim], found[1 + dim :])
            size = np.maximum(np.sqrt(np.einsum("ip,ip->p", gradient, gradient)), LEAST_SIZE)
            energy, slope, curvature = self._evaluate(data, {SIZE: size}, is_perturbed)
            secant, direction = slope / size, gradient / size
            excess = curvature - secant
            if caution:
                excess -= caution * np.minimum(excess, 0)
            if dim == 1:
                return Local(np.broadcast_to(energy, count), secant * gradient, (secant + excess)[None])
            hessian = np.empty((len(self.pattern.places), count))
            for entry, (i, j) in zip(hessian, self.pattern.places):
                np.multiply(excess * direction[i], direction[j], out=entry)
                if i == j:
                    entry += secant
            return Local(np.broadcast_to(energy, count), secant * gradient, hessian)

    def data_at(self, rows: Array) -> list[Array]:
        return [at_rows(node, rows, "the energy") for node in self.data]

    def frozen_at(self, gradient: Array) -> Node:
        """W as a function of space alone."""
        values = dict(zip(COMPONENTS, gradient.tolist())) | {SIZE: float(np.linalg.norm(gradient))}
        return substitute(
            self.node, lambda leaf: constant_like(leaf, values[leaf.name]) if isinstance(leaf, Variable) else leaf
        )
