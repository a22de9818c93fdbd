"""The regions within which an expression is smooth: a code for each point, which changes across a jump or a kink."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from .points import Points
from .tree import RULES, Node, Operation, fold, operations

# These give a whole number, and nothing else of their arguments shows in the result.
_STEPS = frozenset({"sign", "floor", "less", "less_equal", "and", "or"})
_SWITCHES = _STEPS | {"where", "abs", "min", "max", "turn"}
# An odd number with well mixed bits. Products wrap round.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# Added before mixing, so that a code of zero leaves a trace and the depth of a nesting shows.
_SALT = np.uint64(0xD1B54A32D192ED03)


def _joined(codes: Iterable[Array | None]) -> Array | None:
    total = None
    for code in codes:
        if code is not None:
            total = code if total is None else _scrambled(total) + code * _MIXER
    return total


def _scrambled(code: Array) -> Array:
    mixed = (code + _SALT) * _MIXER
    return mixed ^ (mixed >> np.uint64(29))


def _as_code(values: Array) -> Array:
    return np.asarray(values).astype(np.int64).view(np.uint64)


def _of_operation(part: Operation, arguments: list[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    values, codes = zip(*arguments)
    result = np.asarray(RULES[part.name](*values))
    if part.name in _STEPS:
        return result, _as_code(result)
    if part.name == "where":  # The branch that is not taken may jump as it likes.
        branches = [np.uint64(0) if code is None else code for code in codes[1:]]
        chosen = None if codes[1] is None and codes[2] is None else np.where(values[0], *branches)
        return result, _joined([_as_code(values[0] != 0), chosen])
    own = None
    if part.name == "abs" and not np.iscomplexobj(values[0]):
        own = _as_code(values[0] < 0)
    elif part.name in ("min", "max"):
        own = _as_code(np.argmax([value == result for value in np.broadcast_arrays(*values)], axis=0))
    elif part.name == "turn":  # A jump is found only between two regions, so the middle is a border too.
        own = _as_code(result < 0.5)
    return result, _joined([own, *codes])


def values_and_regions(nodes: Sequence[Node], points: Points) -> tuple[list[Array], Array]:
    """The values of each expression, and one code for all of them. They broadcast against the points."""

    def on_operation(part: Operation, arguments: list[Any]) -> Any:
        return arguments if part is whole else _of_operation(part, arguments)

    whole = Operation("add", tuple(nodes))  # So that what they share is evaluated once.
    with np.errstate(all="ignore"):
        found: Any = fold(whole, lambda leaf: (leaf.values(points), None), on_operation)
        values, codes = zip(*found)
        code = _joined(codes)
    return list(values), np.zeros((), np.uint64) if code is None else code


def smooth_parts(node: Node) -> list[Node]:
    """The largest parts with no switch in them whose values, and not only whose signs, reach the result."""
    if not operations(node) & _SWITCHES:
        return [node]
    assert isinstance(node, Operation)
    carried = () if node.name in _STEPS else node.arguments[1:] if node.name == "where" else node.arguments
    return [part for argument in carried for part in smooth_parts(argument)]
