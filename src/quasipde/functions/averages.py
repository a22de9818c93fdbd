"""The mean of an expression over the torus, which is its mean over space."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..expressions.points import Grid, even_angles
from ..expressions.series import Series, TooManyTerms
from ..expressions.tree import Node, extents, sampled_sizes
from ..ranges.jumps import has_jumps
from ..ranges.survey import at_rows, finite_values
from ..runtime.arrays import EPS
from .expansion import MOST_GRID_POINTS, expand, resolving_sizes

# A smooth function is averaged on the finest of these grids that is affordable.
_ACCURACIES = (EPS, 1e-12, 1e-9, 1e-6)
# A function with jumps is averaged at quasi-random points; the spread among the batches is the uncertainty.
_BATCHES, _POINTS_A_BATCH = 16, 1 << 16


def average(node: Node) -> tuple[complex, float]:
    """The mean, and about how wrong it may be beyond rounding."""
    if isinstance(node, Series):
        return node.mean, node.rounding
    if not has_jumps(node):
        for accuracy in _ACCURACIES:
            sizes = resolving_sizes(node, accuracy, for_mean=True)
            if math.prod(sizes) <= 4 * MOST_GRID_POINTS or sampled_sizes(node).all():
                mean, largest = _on_grid(node, sizes)
                return mean, 4 * accuracy * largest
        with suppress(TooManyTerms):
            series = expand(node, _ACCURACIES[-1])
            return series.mean, _ACCURACIES[-1] * series.norm
    batches = np.split(even_angles(_BATCHES * _POINTS_A_BATCH, len(extents(node))), _BATCHES)
    values = np.array([at_rows(node, rows) for rows in batches])
    means = values.mean(axis=1)
    return complex(means.mean()), float(means.std() + np.abs(values).max() / _POINTS_A_BATCH)


def _on_grid(node: Node, sizes: Sequence[int]) -> tuple[complex, float]:
    """The mean and the largest modulus."""
    total, largest = 0j, 0.0
    for _, slab in Grid.whole(sizes).slabs():
        values = finite_values(node, slab, "the function")
        total += values.mean() * math.prod(slab.shape)
        largest = max(largest, float(np.abs(values).max()))
    return complex(total / math.prod(sizes)), largest
