"""How far apart two grids must be for their difference to show an error, and how large that error then is.

Two grids that are nearly alike give nearly the same answer, right or wrong. So the spacing of the grids comes from the
data's own spectrum, which is measured off any grid. Where that falls exponentially, a few more points cut the error
tenfold, and the change exceeds what is left. Where it falls as a power p of the size, as at a kink, a step by the
ratio r leaves change / (r^p - 1). Such an error also depends on where the kink lies within a cell, so that two grids
can agree by luck. It takes three, and the larger of the two estimates counts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..ranges.decay import least_odd_size
from ..runtime.arrays import Array

SAFETY = 2.0
# On an axis whose spectrum falls fast, each grid cuts the data's error by this factor.
_CUT = 10
# The fall is slow if doubling the size gains fewer than this many bits. A kink gains 2, and one in the slope 3.
_FAST_ORDER = 5
# Below this order the spectrum has a plateau, as before a faint short wave.
_STEADY_ORDER = 0.75
_LOWEST_ORDER = 0.5  # That of a jump. No lower one is used.
_HIGHEST_ORDER = 2.0  # That of a kink. No higher one is relied on.
# Where the fall is slow, each grid has about this many times the points of the last.
_GROWTH_IN_POINTS = 4
_LEAST_RATIO = 1.3
_GREATEST_RATIO = 2.0
# The changes that a slow fall needs, and so one fewer than its grids.
SLOW_CHANGES = 2

Change = TypeVar("Change", float, Array)


def step_ratio(axes: int) -> float:
    """By how much each of so many axes grows from one grid to the next, if the error falls as a power of the size."""
    return min(_GREATEST_RATIO, max(_LEAST_RATIO, _GROWTH_IN_POINTS ** (1 / max(1, axes))))


def stepped(size: int, ratio: float) -> int:
    return max(size + 2, round(size * ratio))


def left_after(ratio: float, order: float) -> float:
    """The error of the finer of two grids, for each unit of the change between them."""
    return 1 / (ratio**order - 1)


@dataclass(frozen=True)
class Comparison:
    """The rule for spacing grids, from the error that the data alone would cause, where that is not `negligible`."""

    data_error: Callable[[int, int], float]  # Of an axis and its size.
    negligible: float

    def _order(self, axis: int, size: int) -> float:
        here = self.data_error(axis, size) if size > 1 else 0.0
        doubled = self.data_error(axis, 2 * size + 1) if here > self.negligible else 0.0
        return math.log2(here / doubled) if doubled else math.inf

    def slow_axes(self, sizes: Sequence[int]) -> list[int]:
        return [axis for axis, size in enumerate(sizes) if self._order(axis, size) < _FAST_ORDER]

    def is_steady(self, axis: int, size: int) -> bool:
        """Whether the modes beyond the grid go on falling as a power, so that the changes so far speak for them."""
        return _STEADY_ORDER <= self._order(axis, size) < _FAST_ORDER

    def next_sizes(self, sizes: Sequence[int], wanted: Sequence[int]) -> list[int]:
        """`wanted` follows from the solution's modes, as if they fell exponentially."""
        slow = self.slow_axes(sizes)
        return [
            stepped(size, step_ratio(len(slow))) if axis in slow else max(wanted[axis], self._cutting(axis, size))
            for axis, size in enumerate(sizes)
        ]

    def _cutting(self, axis: int, size: int) -> int:
        if size == 1:
            return 1
        goal = max(self.data_error(axis, size) / _CUT, self.negligible)
        return least_odd_size(lambda larger: self.data_error(axis, larger), goal)

    def error(self, grids: Sequence[Sequence[int]], changes: Sequence[Change], if_fast: float = SAFETY) -> Change:
        """The error of the last grid, from the changes that led to each grid but the first.

        `if_fast` multiplies the last change where no axis is slow.
        """
        slow = self.slow_axes(grids[-1])
        if not slow:
            return if_fast * changes[-1]
        if len(changes) < SLOW_CHANGES:
            return changes[-1] + math.inf
        earlier, last = (min(fine[axis] / coarse[axis] for axis in slow) for coarse, fine in (grids[-3:-1], grids[-2:]))
        if min(earlier, last) <= 1:
            return changes[-1] + math.inf
        order = float(np.clip(min(self._order(axis, grids[-1][axis]) for axis in slow), _LOWEST_ORDER, _HIGHEST_ORDER))
        # As for a fast fall, never less than the change itself.
        from_last = changes[-1] * max(1.0, left_after(last, order))
        from_earlier = changes[-2] * max(1.0, left_after(earlier, order)) / last**order
        return SAFETY * np.maximum(from_last, from_earlier)
