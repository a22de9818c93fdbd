"""Interval arithmetic on trees, over many boxes at once.

Rounding is not directed. It moves an interface by about 1e-15, which the oracles' slack covers.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .trees import Tree

Interval = tuple[np.ndarray, np.ndarray]


def _increasing(function: Callable[..., np.ndarray], *arguments: Interval) -> Interval:
    return function(*(own[0] for own in arguments)), function(*(own[1] for own in arguments))


def _product(first: Interval, second: Interval) -> Interval:
    a, b, c, d = (left * right for left in first for right in second)
    return np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(np.maximum(a, b), np.maximum(c, d))


def _absolute(argument: Interval) -> Interval:
    low, high = argument
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _cosine(angle: Interval, delay: float = 0.0) -> Interval:
    start, end = angle[0] - delay, angle[1] - delay
    first, last = np.cos(start), np.cos(end)
    has_crest = np.floor(start / (2 * np.pi)) != np.floor(end / (2 * np.pi))
    has_trough = np.floor(start / (2 * np.pi) + 0.5) != np.floor(end / (2 * np.pi) + 0.5)
    return np.where(has_trough, -1, np.minimum(first, last)), np.where(has_crest, 1, np.maximum(first, last))


def _remainder(argument: Interval, modulus: Interval) -> Interval:
    """For a positive constant modulus."""
    (low, high), period = argument, modulus[0]
    whole = np.floor(low / period)
    wraps = whole != np.floor(high / period)
    return np.where(wraps, 0, low - whole * period), np.where(wraps, period, high - whole * period)


def _ordered(test: Callable[..., np.ndarray], smaller: Interval, larger: Interval) -> Interval:
    """A condition is 1 where it holds and 0 elsewhere, so its interval says "surely" and "perhaps"."""
    return 1.0 * test(smaller[1], larger[0]), 1.0 * test(smaller[0], larger[1])


def _choice(condition: Interval, inside: Interval, outside: Interval) -> Interval:
    surely, perhaps = condition[0] > 0, condition[1] > 0
    return (
        np.where(surely, inside[0], np.where(perhaps, np.minimum(inside[0], outside[0]), outside[0])),
        np.where(surely, inside[1], np.where(perhaps, np.maximum(inside[1], outside[1]), outside[1])),
    )


_RULES: dict[str, Callable[..., Interval]] = {
    "+": partial(_increasing, np.add),
    "-": lambda first, second: (first[0] - second[1], first[1] - second[0]),
    "*": _product,
    "&": partial(_increasing, np.minimum),
    "|": partial(_increasing, np.maximum),
    "<": partial(_ordered, np.less),
    "<=": partial(_ordered, np.less_equal),
    ">": lambda first, second: _ordered(np.less, second, first),
    ">=": lambda first, second: _ordered(np.less_equal, second, first),
    "abs": _absolute,
    "cos": _cosine,
    "exp": partial(_increasing, np.exp),
    "floor": partial(_increasing, np.floor),
    "max": partial(_increasing, np.maximum),
    "min": partial(_increasing, np.minimum),
    "mod": _remainder,
    "sign": partial(_increasing, np.sign),
    "sin": partial(_cosine, delay=np.pi / 2),
    "sqrt": partial(_increasing, np.sqrt),
    "square": lambda argument: _increasing(np.square, _absolute(argument)),
    "where": _choice,
}


def _enclose(tree: Tree, box: list[Interval]) -> Interval:
    if tree.name == "axis":
        return box[int(tree.value)]
    if not tree.arguments:
        value = np.float64(np.pi if tree.name == "pi" else tree.value)
        return value, value
    return _RULES[tree.name](*(_enclose(argument, box) for argument in tree.arguments))


def enclose(tree: Tree, box: list[Interval]) -> Interval:
    """Bounds on the values within boxes. `box[i]` has the starts and the ends along axis i, and the axes broadcast."""
    shape = np.broadcast_shapes(*(np.shape(start) for start, _ in box))
    low, high = _enclose(tree, box)
    return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def evaluate(tree: Tree, points: np.ndarray) -> np.ndarray:
    """The values at points, which have a row for each axis."""
    return enclose(tree, [(row, row) for row in points])[0]
