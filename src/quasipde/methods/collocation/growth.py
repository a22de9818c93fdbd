"""Grids for a task that is no linear elliptic problem: the first, and each next one from the decay of the solution."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node, sampled_sizes
from ...functions.expansion import decays_of
from ...ranges.decay import least_odd_size
from ...runtime.arrays import Array
from ..comparison import Comparison
from .resolution import Edge, Sizes, fast_sizes, grown

# Each grid cuts the energy beyond it by a factor between these, and aims at this share of the goal.
_LEAST_REDUCTION, _GREATEST_REDUCTION, _SHARE_OF_THE_GOAL = 0.03, 1e-8, 0.03
# Amplitudes fall ever more slowly, so a step beyond the first reduction counts on only this share of the fall seen.
_LONG_STEP, _SLOWING = 1e-4, 0.75
# An axis need not grow for an energy beyond it of this share of the goal.
_NEGLIGIBLE = 1e-5


class DataSpectra:
    """The spectra of some expressions, as lines off any grid show them down to `accuracy`."""

    def __init__(self, nodes: Sequence[Node], accuracy: float) -> None:
        exact = [2 * node.extents + 1 if isinstance(node, Series) else sampled_sizes(node) for node in nodes]
        self.least_sizes = np.max(exact, axis=0).clip(min=1)
        measured = [decays_of(node, accuracy) for node in nodes if not isinstance(node, Series)]
        self.decays = [[own[axis] for own in measured if axis in own] for axis in range(len(self.least_sizes))]

    def left_out(self, axis: int, size: int) -> float:
        """The root mean square of the modes beyond the grid."""
        return max((decay.left_out(size) for decay in self.decays[axis]), default=0.0)

    def aliased(self, axis: int, size: int) -> float:
        """The largest amplitude that the grid could take for the mean."""
        return max((decay.peak(size) for decay in self.decays[axis]), default=0.0)

    def unseen(self, axis: int, size: int) -> float:
        """What the modes beyond the grid can do: the largest at first order, and all of them at second."""
        return self.aliased(axis, (size + 1) // 2) + self.left_out(axis, size) ** 2

    def sizes_for(self, measure: Callable[[int, int], float], accuracy: float) -> Array:
        """`measure` is one of the three above."""
        share = accuracy / len(self.decays)
        sizes = [
            least_odd_size(partial(measure, axis), share) + 2 if own else 1 for axis, own in enumerate(self.decays)
        ]
        return np.maximum(sizes, self.least_sizes)


def odd_and_fast(sizes: Sequence[int] | Array) -> Sizes:
    return fast_sizes([int(size) for size in sizes], np.zeros(len(sizes)))


def next_sizes(
    sizes: Sizes, edges: Sequence[Edge], goal: float, reach: Array, least: Array, comparison: Comparison
) -> Sizes:
    """`goal` is the energy that may lie beyond. Each axis gains its `reach`, to see a wave's next harmonic."""
    beyond = max(edge.beyond for edge in edges) or goal
    reduction = min(_LEAST_REDUCTION, max(_GREATEST_REDUCTION, _SHARE_OF_THE_GOAL * goal / beyond))
    slowing = _SLOWING if reduction < _LONG_STEP else 1.0
    wanted = grown(sizes, [edge._replace(fall=slowing * edge.fall) for edge in edges], reduction, _NEGLIGIBLE * goal)
    apart = comparison.next_sizes(sizes, np.maximum(wanted, least).tolist())
    return odd_and_fast(np.maximum(apart, sizes + 2 * reach))


def affordable(sizes: Sizes, wanted: Sizes, fits: Callable[[Sizes], bool]) -> Sizes | None:
    """`wanted`, or a grid half way there. A smaller step would make the change, and so the error, look small."""
    halfway = odd_and_fast([(old + new + 1) // 2 for old, new in zip(sizes, wanted)])
    options = [wanted, *([halfway] if math.prod(halfway) > 2 * math.prod(sizes) else [])]
    return next(filter(fits, options), None)
