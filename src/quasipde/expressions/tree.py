"""Expression trees over series, callables and samples. Whatever is a polynomial is kept as one series."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError
from . import series as algebra
from .leaf import Leaf, Node, Operation
from .points import Points
from .series import Series, TooManyTerms

MAX_POWER = 1000
_LARGEST_VALUE = 1e300
# A larger product stays unexpanded, and is sampled like any other smooth function.
_MOST_PAIRS = 3e6

T = TypeVar("T")


def _reduced(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


def _as_number(test: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda left, right: np.asarray(test(left, right), dtype=float)


def _turn(cosine: Array, sine: Array) -> Array:
    """The angle that has this cosine and sine, in turns from 0 up to 1."""
    turns = np.arctan2(sine, cosine) / (2 * np.pi)
    return np.where(turns < -EPS, turns + 1, np.maximum(turns, 0))


# Files of format 1 know none of these.
LATER_OPERATIONS = ("asin", "acos", "floor", "turn")
ELEMENTARY = (
    "sin",
    "cos",
    "tan",
    "exp",
    "log",
    "sqrt",
    "tanh",
    "sinh",
    "cosh",
    "atan",
    "abs",
    "sign",
    "asin",
    "acos",
    "floor",
)
RULES: dict[str, Callable[..., Any]] = {
    "add": _reduced(operator.add),
    "mul": _reduced(operator.mul),
    "div": np.divide,
    "pow": np.power,
    **{name: getattr(np, name) for name in ELEMENTARY},
    "turn": _turn,
    "min": _reduced(np.minimum),
    "max": _reduced(np.maximum),
    "where": np.where,
    "less": _as_number(np.less),
    "less_equal": _as_number(np.less_equal),
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
}
JUMPING = frozenset({"sign", "floor", "turn", "where", "less", "less_equal", "and", "or"})
_NEED_REAL = JUMPING - {"where"} | {"min", "max"}


def walk(node: Any) -> Iterator[Any]:
    """Every distinct node, arguments before their operation."""
    seen, stack = set(), [(node, False)]
    while stack:
        current, ready = stack.pop()
        if ready:
            yield current
        elif id(current) not in seen:
            seen.add(id(current))
            stack.append((current, True))
            if isinstance(current, Operation):
                stack.extend((argument, False) for argument in reversed(current.arguments))


def fold(node: Any, on_leaf: Callable[[Any], T], on_operation: Callable[[Operation, list[T]], T]) -> T:
    """Combine values from the leaves up, computing a shared branch once."""
    values: dict[int, T] = {}
    for part in walk(node):
        if isinstance(part, Operation):
            values[id(part)] = on_operation(part, [values[id(argument)] for argument in part.arguments])
        else:
            values[id(part)] = on_leaf(part)
    return values[id(node)]


def leaves(node: Node) -> list[Leaf]:
    return [part for part in walk(node) if not isinstance(part, Operation)]


def operations(node: Node) -> set[str]:
    return {part.name for part in walk(node) if isinstance(part, Operation)}


def is_real(node: Node) -> bool:
    return fold(node, lambda leaf: bool(leaf.real), lambda part, real: all(real) or part.name == "abs")


def extents(node: Node) -> Array:
    """The largest index written on each axis; 0 on an axis that the node ignores."""
    return np.max([leaf.extents for leaf in leaves(node)], axis=0)


def sampled_sizes(node: Node) -> Array:
    """On each axis, the grid size that the node's sampled data have; 0 where there are none."""
    return np.max([leaf.sampled_sizes for leaf in leaves(node)], axis=0)


def is_opaque(node: Node) -> bool:
    return any(leaf.is_opaque for leaf in leaves(node))


def remap(node: Node, mapping: Array) -> Node:
    if np.array_equal(mapping, np.eye(len(mapping))):
        return node
    return substitute(node, lambda leaf: leaf.remapped(mapping))


def substitute(node: Node, replacement: Callable[[Leaf], Node]) -> Node:
    """The expression with `replacement(leaf)` in place of each leaf."""
    return fold(node, replacement, lambda part, new: operate(part.name, new))


def evaluate(node: Node, points: Points) -> Array:
    """Values that broadcast against the points. Poles and domain errors give infinities and NaN."""
    with np.errstate(all="ignore"):
        return fold(
            node,
            lambda leaf: leaf.values(points),
            lambda part, values: np.asarray(RULES[part.name](*values)),
        )


def constant_like(node: Node, value: complex) -> Series:
    return Series.constant(value, len(extents(node)))


def negative(node: Node) -> Node:
    return operate("mul", [node, constant_like(node, -1)])


def is_zero(node: Node) -> bool:
    return isinstance(node, Series) and not len(node)


def constant_value(node: Node) -> complex | None:
    return node.mean if isinstance(node, Series) and node.is_constant else None


def operate(name: str, arguments: Sequence[Node]) -> Node:
    """The node for an operation, expanded into a series where it is a polynomial."""
    if name in _NEED_REAL and not all(map(is_real, arguments)):
        raise InputError("comparisons, sign, floor, mod, min and max need real arguments, not complex ones")
    if name in ("add", "mul"):
        return _gather(name, arguments)
    values = [constant_value(argument) for argument in arguments]
    if all(value is not None for value in values):
        with np.errstate(all="ignore"):
            value = complex(RULES[name](*(value if value.imag else value.real for value in np.array(values))))
        if not np.isfinite(value):
            raise InputError(f"'{name}' is given a constant outside its domain")
        return constant_like(arguments[0], value)
    if name == "div" and values[1] is not None:
        if not values[1]:
            raise InputError("division by zero")
        return _gather("mul", [arguments[0], constant_like(arguments[1], 1 / values[1])])
    if name == "where" and values[0] is not None:
        return arguments[1 if values[0] else 2]
    if name == "pow" and (exponent := values[1]) is not None:
        if abs(exponent) > MAX_POWER:
            raise InputError(f"the power {abs(exponent):g} is too large: the limit is {MAX_POWER}")
        if isinstance(arguments[0], Series) and exponent == abs(round(exponent.real)):
            with suppress(TooManyTerms):
                return _power(arguments[0], round(exponent.real))
    return Operation(name, tuple(arguments))


def _gather(name: str, arguments: Sequence[Node]) -> Node:
    polynomials = [part for part in arguments if isinstance(part, Series)]
    others: list[Node] = [part for part in arguments if not isinstance(part, Series)]
    if polynomials:
        if name == "add":
            merged = algebra.add(polynomials)
        else:
            merged = polynomials[0]
            for factor in polynomials[1:]:
                try:
                    merged = _finite_product(merged, factor)
                except TooManyTerms:
                    others.append(factor)
        if not others or (name == "mul" and is_zero(merged)):
            return merged
        if constant_value(merged) != (0 if name == "add" else 1):
            others.append(merged)
    return others[0] if len(others) == 1 else Operation(name, tuple(others))


def _finite_product(left: Series, right: Series) -> Series:
    if left.amplitude_sum * right.amplitude_sum > _LARGEST_VALUE:
        raise InputError("a product or power is too large: values must stay below 1e300")
    return algebra.multiply(left, right, _MOST_PAIRS)


def _power(base: Series, exponent: int) -> Series:
    if exponent < 2:
        return base if exponent else Series.constant(1, base.axes)
    root = _power(base, exponent // 2)
    square = _finite_product(root, root)
    return _finite_product(square, base) if exponent % 2 else square
