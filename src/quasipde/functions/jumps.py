"""Whether a function has jumps."""

import numpy as np

from .expression import JUMPING, Node, Operation, extents, operations, walk
from .intervals import enclose
from .leaves import Parent
from .points import random_angles
from .survey import at_rows, sampled_sizes, survey


def may_hide_jumps(node: Node) -> bool:
    """Whether a callable, or a quotient whose pole is tamed as in atan(tan(x)), could jump with no comparison."""
    axes = len(extents(node))
    return any(
        isinstance(part, Parent)
        or (
            isinstance(part, Operation)
            and part.name in ("div", "pow", "tan")
            and not np.isfinite(enclose(part, np.zeros((1, axes)), np.full(axes, np.pi))).all()
        )
        for part in walk(node)
    )


def has_jumps(node: Node) -> bool:
    """True if the formula says so, or if bisection along lines finds a step."""
    if operations(node) & JUMPING:
        return True
    if not may_hide_jumps(node) or sampled_sizes(node).any():
        return False
    axes = len(extents(node))
    # Each line has its middle at a random point or at a feature that the survey found.
    middles = np.concatenate([random_angles(12, axes, seed=1), survey(node, "the function").landmarks])
    ends = random_angles(len(middles), axes, seed=2)
    starts = middles - ends * 256 / 511
    rows = (starts[:, None] + np.linspace(0, 1, 512)[:, None] * ends[:, None]).reshape(-1, axes)
    values = at_rows(node, rows)
    steps = np.diff(values.reshape(-1, 512))
    kinks = np.abs(2 * steps[:, 1:-1] - steps[:, :-2] - steps[:, 2:])
    line, place = np.unravel_index(np.argsort(kinks, axis=None)[-32:], kinks.shape)
    left, right = rows[512 * line + place + 1], rows[512 * line + place + 2]
    at_left, at_right = at_rows(node, left), at_rows(node, right)
    for _ in range(32):
        middle = (left + right) / 2
        at_middle = at_rows(node, middle)
        leftwards = np.abs(at_middle - at_left) > np.abs(at_middle - at_right)
        left, at_left = np.where(leftwards[:, None], left, middle), np.where(leftwards, at_left, at_middle)
        right, at_right = np.where(leftwards[:, None], middle, right), np.where(leftwards, at_middle, at_right)
    return bool(np.abs(at_left - at_right).max() > 1e-5 * np.abs(values - values[0]).max() + 1e-12 * abs(values[0]))
