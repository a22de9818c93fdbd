"""Sampled sources on even grids.

Samples hold a Nyquist mode as a cosine, but the grid's unknown there is a sine (see Layout), so the grid of the samples
cannot answer that part of a source. Where it matters, the problem moves to a grid that can.
"""

from collections.abc import Sequence

import numpy as np

from ...expressions.points import Grid, along
from ...expressions.tree import Node, leaves, substitute
from ...physics.core.problem import Problem
from ...ranges.survey import finite_values
from ...runtime.arrays import Array

# Across the jumps of a sampled coefficient, a smaller share of the source is lost in the discretisation error.
_SHARE_THAT_MATTERS_WITH_JUMPS = 0.1
# Any angle will do on an axis without samples, unless a formula vanishes there.
_GENERIC_OFFSET = 0.2137


def _nyquist_shares(source: Node, sampled_sizes: Array) -> Array:
    """For each axis, the root mean square of the source's Nyquist plane over that of the source."""
    grid = Grid.whole(sampled_sizes.clip(min=1).tolist(), np.where(sampled_sizes, 0, _GENERIC_OFFSET).tolist())
    even_axes = [axis for axis, size in enumerate(grid.sizes) if size % 2 == 0]
    planes = {axis: np.zeros((*grid.sizes[:axis], 1, *grid.sizes[axis + 1 :]), complex) for axis in even_axes}
    norm = 0.0
    for place, slab in grid.slabs() if even_axes else ():
        values = np.broadcast_to(finite_values(source, slab, "the source"), slab.shape)
        norm = np.hypot(norm, _norm(values))
        for axis, plane in planes.items():
            signs = along((-1.0) ** np.array(slab.block[axis]), axis, len(grid.sizes))
            on_plane = tuple(slice(None) if other == axis else part for other, part in enumerate(place))
            plane[on_plane] += (signs * values).sum(axis=axis, keepdims=True)
    shares = np.zeros(len(grid.sizes))
    for axis, plane in planes.items():
        shares[axis] = _norm(plane) / np.sqrt(grid.sizes[axis]) / (norm or 1.0)
    return shares


def _norm(values: Array) -> float:
    largest = float(np.abs(values).max())
    return largest * float(np.linalg.norm(values / largest)) if largest else 0.0


def _with_samples_as(nodes: Sequence[Node], piecewise: bool) -> list[Node]:
    return [substitute(node, lambda leaf: leaf.between_samples(piecewise)) for node in nodes]


def with_room_for_source(problem: Problem, sizes: Array, tol: float) -> tuple[Problem, Array]:
    """The problem and the sizes on which to solve it. A size of 0 stands for an axis that is still free."""
    on_own_even_grid = (sizes == problem.sampled_sizes) & (sizes > 0) & (sizes % 2 == 0)
    sources, entries = problem.loading.sources, problem.coefficient.entries
    if not sources or not on_own_even_grid.any():
        return problem, sizes
    rough = any(leaf.is_rough for node in entries for leaf in leaves(node))
    shares = np.max([_nyquist_shares(source, problem.sampled_sizes) for source in sources], axis=0)
    lacking = on_own_even_grid & (shares > (_SHARE_THAT_MATTERS_WITH_JUMPS if rough else tol))
    if not lacking.any():
        return problem, sizes
    interpolated_sources = _with_samples_as(sources, piecewise=False)
    if not rough:
        return problem.approximated(entries, interpolated_sources), sizes + lacking
    # The interpolant of a rough coefficient rings, perhaps below zero. Two points for each sample keep its shape.
    doubled = np.where(lacking, 2 * sizes, sizes)
    return problem.approximated(_with_samples_as(entries, piecewise=True), interpolated_sources), doubled
