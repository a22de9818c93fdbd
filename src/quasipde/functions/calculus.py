"""Derivatives of expressions along the directions of R^d."""

import math

from ..expressions.in_space import SpatialLeaf, is_quasiperiodic
from ..expressions.leaf import Leaf
from ..expressions.series import Series, TooManyTerms
from ..expressions.tree import JUMPING, Node, Operation, constant_like, fold, is_real, is_zero, operate, operations
from ..expressions.variable import Variable
from ..lattice.torus import Torus
from ..ranges.jumps import is_discontinuous
from ..runtime.arrays import EPS
from ..runtime.errors import InputError
from .expansion import expand

_NOT_SMOOTH = "this function has jumps or is too rough to differentiate; use a smooth one"


def derivative(node: Node, torus: Torus, direction: int) -> Node:
    def of_leaf(leaf: Leaf) -> Node:
        if isinstance(leaf, SpatialLeaf):
            return leaf.derivative(direction)
        if (own := leaf.slope(torus.projection[direction])) is not None:
            return own
        if leaf.first_node is not None:
            raise InputError('a field of a mesh has only one derivative; for a series, use method="collocation"')
        if leaf.is_piecewise:
            raise InputError(_NOT_SMOOTH)
        try:
            series = expand(leaf, EPS)
        except TooManyTerms:
            raise InputError(_NOT_SMOOTH) from None
        amplitudes = 1j * torus.wave_vectors(series.indices)[:, direction] * series.amplitudes
        kept = amplitudes != 0
        return Series(series.indices[kept], amplitudes[kept], series.real, EPS * float(abs(amplitudes).sum()))

    if operations(node) & JUMPING and (not is_quasiperiodic(node) or is_discontinuous(node)):
        raise InputError(_NOT_SMOOTH)
    return fold(node, of_leaf, _chain_rule)


def partial_derivative(node: Node, name: str) -> Node:
    """In a variable. Across a switch it is that of the branch taken; whether the branches join is the caller's care."""

    def of_leaf(leaf: Leaf) -> Node:
        return constant_like(leaf, float(isinstance(leaf, Variable) and leaf.name == name))

    def of_operation(part: Operation, slopes: list[Node]) -> Node:
        if part.name == "where" and not all(map(is_zero, slopes[1:])):
            return operate("where", [part.arguments[0], *slopes[1:]])
        if part.name in JUMPING or all(map(is_zero, slopes)):
            return constant_like(part, 0)
        return _chain_rule(part, slopes)

    return fold(node, of_leaf, of_operation)


def _chain_rule(node: Operation, slopes: list[Node]) -> Node:
    def do(name: str, *arguments: Node | float) -> Node:
        return operate(name, [constant_like(node, a) if isinstance(a, int | float) else a for a in arguments])

    parts = node.arguments
    u = parts[0]
    match node.name:
        case "add":
            return do("add", *slopes)
        case "mul":
            return do("add", *(do("mul", slope, *parts[:i], *parts[i + 1 :]) for i, slope in enumerate(slopes)))
        case "div":
            return do("div", do("add", slopes[0], do("mul", -1, node, slopes[1])), parts[1])
        case "pow":
            by_base = do("mul", parts[1], do("pow", u, do("add", parts[1], -1)), slopes[0])
            return by_base if is_zero(slopes[1]) else do("add", by_base, do("mul", node, do("log", u), slopes[1]))
        case "min" | "max":
            slope = slopes[0]
            for part, other in zip(parts[1:], slopes[1:]):
                slope = do(
                    "where", do("less", part, node) if node.name == "max" else do("less", node, part), slope, other
                )
            return slope
        case "turn":  # Of a cosine and a sine, between its seams.
            turning = do("add", do("mul", u, slopes[1]), do("mul", -1, parts[1], slopes[0]))
            return do("div", turning, math.tau)
        case "abs" if not is_real(u):
            raise InputError("the modulus of a complex function cannot be differentiated; write it in real terms")
    outer = {
        "sin": lambda: do("cos", u),
        "cos": lambda: do("mul", -1, do("sin", u)),
        "tan": lambda: do("add", 1, do("mul", node, node)),
        "exp": lambda: node,
        "log": lambda: do("div", 1, u),
        "sqrt": lambda: do("div", 0.5, node),
        "tanh": lambda: do("add", 1, do("mul", -1, node, node)),
        "sinh": lambda: do("cosh", u),
        "cosh": lambda: do("sinh", u),
        "atan": lambda: do("div", 1, do("add", 1, do("mul", u, u))),
        "asin": lambda: do("pow", do("add", 1, do("mul", -1, u, u)), -0.5),
        "acos": lambda: do("mul", -1, do("pow", do("add", 1, do("mul", -1, u, u)), -0.5)),
        "abs": lambda: do("sign", u),
    }
    return do("mul", outer[node.name](), slopes[0])
