"""Whether a function has kinks: places where it is continuous, but its slope or a later derivative is not."""

from collections.abc import Iterator

import numpy as np

from ..expressions.points import Lines, random_angles
from ..expressions.tree import JUMPING, Node, Operation, constant_value, extents, is_opaque, leaves, negative, operate
from ..runtime.errors import InputError
from .survey import finite_values, survey

# A function touches a value if it comes within this share of its own range, which is as near as the search gets.
_TOUCHING = 1e-6
# A callable is sampled on so many lines along each axis, at so many points.
_LINES, _POINTS_A_LINE = 6, 1 << 12
# Its amplitudes fall slowly if the top octave holds these shares of the squares in the octave before, and of all.
_SHARE_OF_THE_OCTAVE_BEFORE, _SHARE_ABOVE_ROUNDING = 2.0**-9, 1e-26


def has_kinks(node: Node) -> bool:
    """True if abs, min or max changes its branch, or a root or an arc reaches the end of its domain.

    A callable shows no formula, so its spectrum decides.
    """
    if any(leaf.is_kinked for leaf in leaves(node)):
        return True
    return any(map(_is_kinked, _carried(node))) or (is_opaque(node) and _falls_slowly(node))


def _carried(node: Node) -> Iterator[Operation]:
    """The operations whose values reach the result, and not only through a comparison."""
    seen, stack = set(), [node]
    while stack:
        part = stack.pop()
        if isinstance(part, Operation) and id(part) not in seen:
            seen.add(id(part))
            yield part
            stack += part.arguments[1:] if part.name == "where" else () if part.name in JUMPING else part.arguments


def _is_kinked(part: Operation) -> bool:
    first = part.arguments[0]
    match part.name:
        case "abs" | "sqrt":
            return _reaches(first, 0)
        case "pow":
            exponent = constant_value(part.arguments[1])
            return not (exponent is not None and exponent.real.is_integer()) and _reaches(first, 0)
        case "asin" | "acos":
            return _reaches(first, 1) or _reaches(first, -1)
        case "min" | "max":
            return any(
                _reaches(operate("add", [one, negative(other)]), 0)
                for place, one in enumerate(part.arguments)
                for other in part.arguments[:place]
            )
    return False


def _reaches(node: Node, value: float) -> bool:
    try:
        found = survey(node, "the function")
    except InputError:  # It has a pole or leaves its domain, which the whole tames or avoids.
        return True
    margin = _TOUCHING * (found.highest - found.lowest)
    return found.lowest - margin <= value <= found.highest + margin


def _falls_slowly(node: Node) -> bool:
    reach = extents(node)
    anchors = random_angles(_LINES, len(reach))
    for axis in np.flatnonzero(reach).tolist():
        values = finite_values(node, Lines(anchors, axis, _POINTS_A_LINE), "the function")
        power = np.abs(np.fft.fft(np.broadcast_to(values, (_LINES, _POINTS_A_LINE)))) ** 2
        indices = np.abs(np.fft.fftfreq(_POINTS_A_LINE))
        top, before = (power[:, (indices > low) & (indices <= 2 * low)].sum() for low in (1 / 4, 1 / 8))
        if top > max(_SHARE_OF_THE_OCTAVE_BEFORE * before, _SHARE_ABOVE_ROUNDING * power.sum()):
            return True
    return False
