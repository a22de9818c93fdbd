"""Sampled sources on even grids.

Samples hold a Nyquist mode as a cosine, but the grid's unknown there is a sine (see Layout), so the grid of the samples
cannot answer that part of a source. Where it matters, the problem moves to a grid that can.
"""

from dataclasses import replace

import numpy as np

from ...functions.expression import Node, leaves, substitute
from ...functions.leaves import Samples
from ...functions.points import Grid, along
from ...functions.survey import finite_values
from ...problem import Problem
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


def _with_samples_as(node: Node, piecewise: bool) -> Node:
    samples = [leaf for leaf in leaves(node) if isinstance(leaf, Samples)]
    return substitute(node, {id(leaf): replace(leaf, piecewise=piecewise) for leaf in samples})


def with_room_for_source(problem: Problem, sizes: Array, tol: float) -> tuple[Problem, Array]:
    """The problem and the sizes on which to solve it. A size of 0 stands for an axis that is still free."""
    on_own_even_grid = (sizes == problem.sampled_sizes) & (sizes > 0) & (sizes % 2 == 0)
    if problem.source is None or not on_own_even_grid.any():
        return problem, sizes
    samples = [leaf for node in problem.entries.values() for leaf in leaves(node) if isinstance(leaf, Samples)]
    rough = any(leaf.is_rough for leaf in samples)
    threshold = _SHARE_THAT_MATTERS_WITH_JUMPS if rough else tol
    lacking = on_own_even_grid & (_nyquist_shares(problem.source, problem.sampled_sizes) > threshold)
    if not lacking.any():
        return problem, sizes
    problem = replace(problem, source=_with_samples_as(problem.source, piecewise=False))
    if not rough:
        return problem, sizes + lacking
    # The interpolant of a rough coefficient rings, perhaps below zero. Two points for each sample keep its shape.
    entries = {key: _with_samples_as(node, piecewise=True) for key, node in problem.entries.items()}
    return replace(problem, entries=entries), np.where(lacking, 2 * sizes, sizes)
