"""Where along a line an expression jumps, bends or peaks. Intervals find these, so no layer is too thin to be seen."""

import functools

import numpy as np

from ..expressions.tree import JUMPING, Node, Operation, walk
from ..runtime.arrays import Array
from .intervals import Interval, enclose_parts

_BRANCHES = 4
# A smooth part peaks within a segment if it may cover this share of its whole range there.
_SHARE_OF_A_PEAK = 0.5
# Intervals cannot decide a condition such as f > f. The search ends at this many segments for each of the first.
_MOST_SEGMENTS_A_STEP = 256


def _switches(part: Operation, own: Interval, arguments: list[Interval]) -> Array:
    """Whether the operation itself may jump or change its branch."""
    low, high = arguments[0]
    match part.name:
        case "where":  # Its condition is 0 in part of the segment only.
            return (low <= 0) & (high >= 0) & (high > low)
        case "turn":
            return own[1] - own[0] >= 1
        case "abs":
            return (low < 0) & (high > 0)
        case "max":
            return sum(1 * (top > own[0]) for _, top in arguments) > np.asarray(1)
        case "min":
            return sum(1 * (bottom < own[1]) for bottom, _ in arguments) > np.asarray(1)
    if part.name in JUMPING:
        return own[1] > own[0]
    is_bounded = functools.reduce(np.logical_and, (np.isfinite(top - bottom) for bottom, top in arguments))
    return is_bounded & ~np.isfinite(own[1] - own[0])


class _Search:
    def __init__(self, node: Node, origin: Array, rates: Array, negligible: float) -> None:
        self.node, self.origin, self.rates, self.negligible = node, origin, rates, negligible
        self.parts = [part for part in walk(node) if isinstance(part, Operation)]
        self.whole = enclose_parts(node, origin[None], np.full(len(origin), np.pi))

    def is_doubtful(self, starts: Array, width: float) -> Array:
        """Whether each segment may hold a feature that matters to the integral."""
        centres = self.origin + np.outer(starts + width / 2, self.rates)
        bounds = enclose_parts(self.node, centres, np.abs(self.rates) * width / 2)
        doubts: dict[int, Array] = {}
        for part in self.parts:
            arguments = [bounds[id(argument)] for argument in part.arguments]
            inherited = [doubts.get(id(argument), np.False_) for argument in part.arguments]
            if part.name == "where":  # The branch that is not taken may jump as it likes.
                inherited = [np.where(arguments[0][1] != 0, inherited[1], inherited[2])]
            (low, high), (lowest, highest) = bounds[id(part)], self.whole[id(part)]
            peaks = high - low > _SHARE_OF_A_PEAK * (highest - lowest)
            own = _switches(part, (low, high), arguments) | peaks
            doubts[id(part)] = functools.reduce(np.logical_or, inherited, own) & (high > low)
        low, high = bounds[id(self.node)]
        return np.broadcast_to(doubts[id(self.node)] & ((high - low) * width > self.negligible), len(starts))


def edges_along(node: Node, origin: Array, rates: Array, ticks: Array, negligible: float, finest: float) -> Array:
    """Values of t that enclose each feature tightly, on the line origin + t rates and between evenly spaced `ticks`.

    A segment is split until its integral is known to within `negligible`, or it is narrower than `finest`.
    """
    if not isinstance(node, Operation):
        return ticks[:0]
    search, width = _Search(node, origin, rates, negligible), float(ticks[-1] - ticks[0]) / (len(ticks) - 1)
    edges: list[Array] = []
    with np.errstate(invalid="ignore"):
        starts = ticks[:-1][search.is_doubtful(ticks[:-1], width)]
        while width > finest and 0 < len(starts) <= _MOST_SEGMENTS_A_STEP * len(ticks) / _BRANCHES:
            parts = starts[:, None] + width / _BRANCHES * np.arange(_BRANCHES)
            is_open = search.is_doubtful(parts.ravel(), width / _BRANCHES).reshape(parts.shape)
            settled = starts[~is_open.any(axis=1)]
            edges += [settled, settled + width]
            starts, width = parts[is_open], width / _BRANCHES
    return np.concatenate([*edges, starts, starts + width])
