"""The mean of an expression over the torus, which is its mean over space."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..expressions.points import Grid, even_angles
from ..expressions.series import Series, TooManyTerms
from ..expressions.tree import Node, extents, leaves, sampled_sizes
from ..lattice.torus import Torus
from ..ranges.jumps import has_jumps
from ..ranges.survey import at_rows, finite_values
from ..runtime.arrays import EPS
from .antiderivatives import mean_along_the_line
from .expansion import MOST_GRID_POINTS, expand, resolving_sizes

# A smooth function is averaged on the finest of these grids that is affordable.
_ACCURACIES = (EPS, 1e-12, 1e-9, 1e-6)
_SINGLE_PRECISION = 1e-7
# A function with jumps is averaged at quasi-random points; the spread among the batches is the uncertainty.
_BATCHES, _POINTS_A_BATCH = 16, 1 << 16


def average(node: Node, torus: Torus | None = None) -> tuple[complex, float]:
    """The mean, and about how wrong it may be beyond rounding. Only an integral along the line needs the `torus`."""
    if isinstance(node, Series):
        return node.mean, node.rounding
    if along_the_line := mean_along_the_line(node, torus):
        return along_the_line
    starts = [leaf.first_node for leaf in leaves(node) if leaf.first_node is not None]
    if starts and not has_jumps(node) and sampled_sizes(node)[extents(node) > 0].all():
        return _over_elements(node, sampled_sizes(node).clip(min=1).tolist(), starts[0])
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


def _over_elements(node: Node, sizes: Sequence[int], first_node: float) -> tuple[complex, float]:
    """Two Gauss points an axis are exact for a product of two fields of a mesh; one is, for a single field."""
    spread = 0.5 / math.sqrt(3)
    shifts = (-spread, spread) if math.prod(sizes) <= MOST_GRID_POINTS else (0.0,)
    offsets = itertools.product([first_node + 0.5 + shift for shift in shifts], repeat=len(sizes))
    means, largest = zip(*(_on_grid(node, sizes, offset) for offset in offsets))
    return complex(np.mean(means)), _SINGLE_PRECISION * max(largest)


def _on_grid(node: Node, sizes: Sequence[int], offsets: Sequence[float] | None = None) -> tuple[complex, float]:
    """The mean and the largest modulus."""
    total, largest = 0j, 0.0
    for _, slab in Grid.whole(sizes, offsets).slabs():
        values = finite_values(node, slab, "the function")
        total += values.mean() * math.prod(slab.shape)
        largest = max(largest, float(np.abs(values).max()))
    return complex(total / math.prod(sizes)), largest
