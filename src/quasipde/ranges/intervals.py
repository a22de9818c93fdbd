"""Interval arithmetic for expressions over boxes of the torus (Moore, 1966), without directed rounding.

An interval that says nothing is the whole line.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..expressions.series import cosine_range
from ..expressions.tree import RULES, Node, Operation, fold, walk
from ..runtime.arrays import Array

Interval = tuple[Array, Array]


def _unless(undefined: Array, interval: Interval) -> Interval:
    return np.where(undefined, -np.inf, interval[0]), np.where(undefined, np.inf, interval[1])


def _hull(*values: Array) -> Interval:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _magnitude(x: Interval) -> Interval:
    return np.maximum(0, np.maximum(x[0], -x[1])), np.maximum(-x[0], x[1])


def _product(x: Interval, y: Interval) -> Interval:
    return _hull(*(a * b for a in x for b in y))


def _reciprocal(x: Interval) -> Interval:
    return _unless((x[0] <= 0) & (x[1] >= 0), (1 / x[1], 1 / x[0]))


def _cosine(x: Interval, shift: float = 0.0) -> Interval:
    return cosine_range((x[0] + x[1]) / 2 + shift, (x[1] - x[0]) / 2)


def _power(x: Interval, y: Interval) -> Interval:
    if np.ndim(y[0]) == 0 and y[0] == y[1] and float(y[0]).is_integer():
        base = x if y[0] % 2 else _magnitude(x)
        positive = (np.power(base[0], abs(y[0])), np.power(base[1], abs(y[0])))
        return _reciprocal(positive) if y[0] < 0 else positive
    return _unless(x[0] < 0, _hull(*(np.power(a, b) for a in x for b in y)))


def _truth(x: Interval) -> Interval:
    low, high = _magnitude(x)
    return 1.0 * (low > 0), 1.0 * (high > 0)


def _where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    surely, possibly = _truth(condition)
    either = _hull(*yes, *no)
    low, high = (np.where(surely, yes[end], np.where(possibly, either[end], no[end])) for end in (0, 1))
    return low, high


def _turn(cosine: Interval, sine: Interval) -> Interval:
    low, high = _hull(*(RULES["turn"](first, second) for first in cosine for second in sine))
    may_jump = (sine[0] <= 0) & (sine[1] >= 0) & (cosine[1] >= 0)
    return np.where(may_jump, 0.0, low), np.where(may_jump, 1.0, high)


def _rising(name: str) -> Callable[..., Interval]:
    return lambda *xs: (RULES[name](*(x[0] for x in xs)), RULES[name](*(x[1] for x in xs)))


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in ("add", "min", "max", "exp", "log", "sqrt", "tanh", "sinh", "atan", "sign")},
    **{name: _rising(name) for name in ("floor", "asin")},
    "acos": lambda x: (np.acos(x[1]), np.acos(x[0])),
    "turn": _turn,
    "mul": lambda *xs: functools.reduce(_product, xs),
    "div": lambda x, y: _product(x, _reciprocal(y)),
    "pow": _power,
    "abs": _magnitude,
    "cosh": lambda x: _rising("cosh")(_magnitude(x)),
    "cos": _cosine,
    "sin": lambda x: _cosine(x, -np.pi / 2),
    "tan": lambda x: _product(_cosine(x, -np.pi / 2), _reciprocal(_cosine(x))),
    "where": _where,
    "less": lambda x, y: (1.0 * (x[1] < y[0]), 1.0 * (x[0] < y[1])),
    "less_equal": lambda x, y: (1.0 * (x[1] <= y[0]), 1.0 * (x[0] <= y[1])),
    "and": lambda x, y: _rising("min")(_truth(x), _truth(y)),
    "or": lambda x, y: _rising("max")(_truth(x), _truth(y)),
}


def enclose_operation(operation: Operation, arguments: list[Interval]) -> Interval:
    low, high = _RULES[operation.name](*arguments)
    return _unless(np.isnan(low) | np.isnan(high), (low, high))


def enclose(node: Node, centres: Array, widths: Array) -> tuple[Array, Array]:
    """Bounds on the boxes with these centres and half-widths."""
    with np.errstate(all="ignore"):
        low, high = fold(node, lambda leaf: leaf.enclosure(centres, widths), enclose_operation)
    return np.broadcast_to(low, len(centres)), np.broadcast_to(high, len(centres))


def enclose_parts(node: Node, centres: Array, widths: Array) -> dict[int, Interval]:
    """As `enclose`, for every part of the expression, by its `id`."""
    found: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for part in walk(node):
            if isinstance(part, Operation):
                found[id(part)] = enclose_operation(part, [found[id(argument)] for argument in part.arguments])
            else:
                found[id(part)] = part.enclosure(centres, widths)
    return found
