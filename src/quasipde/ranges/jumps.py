"""Whether a function has jumps."""

from collections.abc import Callable

import numpy as np

from ..expressions.points import random_angles
from ..expressions.tree import JUMPING, Node, Operation, extents, is_opaque, operations, sampled_sizes, walk
from ..runtime.arrays import Array
from .intervals import enclose
from .survey import Survey, at_rows, survey

_RANDOM_LINES, _POINTS_A_LINE = 12, 512
# The roughest steps on the lines are bisected so often that a smooth function no longer changes across them.
_STEPS_FOLLOWED, _BISECTIONS = 32, 32
# What is left is a jump if it has this share of the function's variation, and is more than the rounding of its size.
_SMALLEST_JUMP, _ROUNDING = 1e-5, 1e-12
# The seams of mod are crossed on so many lines, since a jump may lie on a small part of one.
_LINES_ACROSS_SEAMS = 512
# That leaves the two sides a few roundings apart.
_BISECTIONS_AT_A_SEAM = 44
# A smaller step than this share of the variation is the function's slope across that distance.
_STEP_AT_A_SEAM = 1e-11


def may_hide_jumps(node: Node) -> bool:
    """Whether a callable, or a quotient whose pole is tamed as in atan(tan(x)), could jump with no comparison."""
    axes = len(extents(node))
    return is_opaque(node) or any(
        not np.isfinite(enclose(part, np.zeros((1, axes)), np.full(axes, np.pi))).all()
        for part in walk(node)
        if isinstance(part, Operation) and part.name in ("div", "pow", "tan")
    )


def has_jumps(node: Node, surveyed: Callable[[Node], Survey] | None = None) -> bool:
    """True if the formula says so, or if bisection along lines finds a step. `surveyed` may spare a second survey."""
    if operations(node) & JUMPING:
        return True
    if not may_hide_jumps(node) or sampled_sizes(node).any():
        return False
    rows = _lines_through((surveyed(node) if surveyed else survey(node, "the function")).landmarks)
    values = at_rows(node, rows.reshape(-1, rows.shape[2])).reshape(rows.shape[:2])
    steps = np.diff(values)
    third_differences = np.abs(2 * steps[:, 1:-1] - steps[:, :-2] - steps[:, 2:])
    roughest = np.argsort(third_differences, axis=None)[-_STEPS_FOLLOWED:]
    line, place = np.unravel_index(roughest, third_differences.shape)
    left, right = _bisected(node, rows[line, place + 1], rows[line, place + 2], _BISECTIONS)
    jump = np.abs(at_rows(node, left) - at_rows(node, right)).max()
    first = values[0, 0]
    return bool(jump > _SMALLEST_JUMP * np.abs(values - first).max() + _ROUNDING * abs(first))


def is_discontinuous(node: Node) -> bool:
    """As `has_jumps`, but a formula whose only jumps are those of mod may join up across every one of them.

    It may still have a kink there, so a method that can fit the seam does better to ask `has_jumps`.
    """
    if operations(node) & JUMPING != {"turn"} or may_hide_jumps(node):
        return has_jumps(node)
    rows = _lines_through(random_angles(_LINES_ACROSS_SEAMS, len(extents(node)), seed=3))
    flat = rows.reshape(-1, rows.shape[2])
    values = at_rows(node, flat)
    allowed = _STEP_AT_A_SEAM * np.abs(values - values[0]).max() + _ROUNDING * abs(values[0])
    for turn in (part for part in walk(node) if isinstance(part, Operation) and part.name == "turn"):
        line, place = np.nonzero(np.abs(np.diff(at_rows(turn, flat).reshape(rows.shape[:2]))) > 0.5)
        if not len(line):
            return True
        left, right = _bisected(turn, rows[line, place], rows[line, place + 1], _BISECTIONS_AT_A_SEAM)
        if np.abs(at_rows(node, left) - at_rows(node, right)).max() > allowed:
            return True
    return False


def _lines_through(landmarks: Array) -> Array:
    """Lines x points x axes. Each line has its middle at a random point, or at a feature that the survey found."""
    axes = landmarks.shape[1]
    middles = np.concatenate([random_angles(_RANDOM_LINES, axes, seed=1), landmarks])
    spans = random_angles(len(middles), axes, seed=2)
    starts = middles - spans * (_POINTS_A_LINE // 2) / (_POINTS_A_LINE - 1)
    return starts[:, None] + np.linspace(0, 1, _POINTS_A_LINE)[:, None] * spans[:, None]


def _bisected(node: Node, left: Array, right: Array, times: int) -> tuple[Array, Array]:
    """Bisect each segment, keeping the half over which the function changes more."""
    at_left, at_right = at_rows(node, left), at_rows(node, right)
    for _ in range(times):
        middle = (left + right) / 2
        at_middle = at_rows(node, middle)
        leftwards = np.abs(at_middle - at_left) > np.abs(at_middle - at_right)
        left = np.where(leftwards[:, None], left, middle)
        right = np.where(leftwards[:, None], middle, right)
        at_left = np.where(leftwards, at_left, at_middle)
        at_right = np.where(leftwards, at_middle, at_right)
    return left, right
