"""Grids for a job that is no linear elliptic problem: the first, and each next one from the decay of the solution."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node
from ...functions.expansion import resolving_sizes
from ...runtime.arrays import Array
from .resolution import Edge, Sizes, fast_sizes, grown

# Each grid cuts the energy beyond it by a factor between these, and aims at this share of the goal.
_LEAST_REDUCTION, _GREATEST_REDUCTION, _SHARE_OF_THE_GOAL = 0.03, 1e-8, 0.03
# Amplitudes fall ever more slowly, so a step beyond the first reduction counts on only this share of the fall seen.
_LONG_STEP, _SLOWING = 1e-4, 0.75
# An axis need not grow for an energy beyond it of this share of the goal.
_NEGLIGIBLE = 1e-5


def sizes_for_data(nodes: Sequence[Node], accuracy: float, for_mean: bool = False) -> Array:
    """They resolve each expression, as lines off any grid show."""
    sizes = [
        2 * node.extents + 1 if isinstance(node, Series) else resolving_sizes(node, accuracy, for_mean=for_mean)
        for node in nodes
    ]
    return np.max(sizes, axis=0)


def odd_and_fast(sizes: Sequence[int] | Array) -> Sizes:
    return fast_sizes([int(size) for size in sizes], np.zeros(len(sizes)))


def next_sizes(sizes: Sizes, edges: Sequence[Edge], goal: float, reach: Array, least: Array) -> Sizes:
    """`goal` is the energy that may lie beyond. Each axis gains its `reach`, to see a wave's next harmonic."""
    beyond = max(edge.beyond for edge in edges) or goal
    reduction = min(_LEAST_REDUCTION, max(_GREATEST_REDUCTION, _SHARE_OF_THE_GOAL * goal / beyond))
    slowing = _SLOWING if reduction < _LONG_STEP else 1.0
    wanted = grown(sizes, [edge._replace(fall=slowing * edge.fall) for edge in edges], reduction, _NEGLIGIBLE * goal)
    return odd_and_fast(np.maximum(np.maximum(wanted, least), sizes + 2 * reach))


def affordable(sizes: Sizes, wanted: Sizes, fits: Callable[[Sizes], bool]) -> Sizes | None:
    """`wanted`, or a grid half way there. A smaller step would make the change, and so the error, look small."""
    halfway = odd_and_fast([(old + new + 1) // 2 for old, new in zip(sizes, wanted)])
    options = [wanted, *([halfway] if math.prod(halfway) > 2 * math.prod(sizes) else [])]
    return next(filter(fits, options), None)
