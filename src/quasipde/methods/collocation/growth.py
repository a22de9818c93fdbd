"""Grids for a task that is no linear elliptic problem: the first, and each next one from the decay of the solution."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node, sampled_sizes
from ...functions.expansion import decays_of
from ...ranges.decay import least_odd_size
from ...runtime.arrays import Array
from .resolution import Edge, Sizes, grown

# Each grid cuts the energy beyond it by a factor between these.
_LEAST_REDUCTION = 0.03
_GREATEST_REDUCTION = 1e-8
_SHARE_OF_THE_GOAL = 0.03  # What it aims at.
_LONG_STEP = 1e-4  # A reduction beyond this makes a step long.
_SLOWING = 0.75  # Amplitudes fall ever more slowly, so a long step counts on only this share of the fall seen.
_NEGLIGIBLE = 1e-5  # An axis need not grow for an energy beyond it of this share of the goal.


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


def sizes_for_goal(sizes: Sizes, edges: Sequence[Edge], goal: float, least: Array) -> list[int]:
    """The next grid on the way to an energy beyond it of `goal`."""
    beyond = max(edge.beyond for edge in edges) or goal
    reduction = min(_LEAST_REDUCTION, max(_GREATEST_REDUCTION, _SHARE_OF_THE_GOAL * goal / beyond))
    slowing = _SLOWING if reduction < _LONG_STEP else 1.0
    asked = grown(sizes, [edge._replace(fall=slowing * edge.fall) for edge in edges], reduction, _NEGLIGIBLE * goal)
    return np.maximum(asked, least).tolist()
