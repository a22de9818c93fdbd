"""Interval arithmetic for expressions over boxes of the torus. An interval that says nothing is the whole line."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from .expression import RULES, Leaf, Node, Operation, fold
from .floor import cosine_range
from .series import Series

Interval = tuple[Any, Any]
_ANYTHING = (-np.inf, np.inf)


def _unless(doubtful: Array, interval: Interval) -> Interval:
    return np.where(doubtful, -np.inf, interval[0]), np.where(doubtful, np.inf, interval[1])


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


def _rising(name: str) -> Callable[..., Interval]:
    return lambda *xs: (RULES[name](*(x[0] for x in xs)), RULES[name](*(x[1] for x in xs)))


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in ("add", "min", "max", "exp", "log", "sqrt", "tanh", "sinh", "atan", "sign")},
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


def _of_leaf(leaf: Leaf, centres: Array, widths: Array) -> Interval:
    if not isinstance(leaf, Series) or not leaf.real:
        return _ANYTHING
    mean = np.float64(leaf.mean.real)
    if leaf.is_constant:
        return mean, mean
    indices, amplitudes = leaf.indices[leaf.signs > 0], leaf.amplitudes[leaf.signs > 0]
    phases, spreads, sizes = centres @ indices.T + np.angle(amplitudes), np.abs(indices) @ widths, 2 * abs(amplitudes)
    low, high = cosine_range(phases, spreads)
    central = np.cos(phases) @ sizes
    drift = np.abs((np.sin(phases) * sizes) @ indices) @ widths + sizes @ spreads**2 / 2
    return mean + np.maximum(low @ sizes, central - drift), mean + np.minimum(high @ sizes, central + drift)


def _of_operation(operation: Operation, arguments: list[Interval]) -> Interval:
    low, high = _RULES[operation.name](*arguments)
    return _unless(np.isnan(low) | np.isnan(high), (low, high))


def enclose(node: Node, centres: Array, widths: Array) -> tuple[Array, Array]:
    """Bounds on the boxes with these centres and half-widths."""
    with np.errstate(all="ignore"):
        low, high = fold(node, lambda leaf: _of_leaf(leaf, centres, widths), _of_operation)
    return np.broadcast_to(low, len(centres)), np.broadcast_to(high, len(centres))
