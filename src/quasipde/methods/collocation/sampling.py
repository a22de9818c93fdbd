"""The data on a block of the grid: point values, or averages over the cells where there are jumps."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...expressions.points import POINTS_IN_CACHE, Grid, Scattered
from ...expressions.tree import Node, Operation, extents, is_opaque, walk
from ...physics.core.laminate import laminate, scalar_laminate
from ...physics.core.pattern import Pattern, upper_triangle
from ...physics.core.problem import Problem
from ...ranges.intervals import enclose
from ...ranges.jumps import may_hide_jumps
from ...ranges.survey import finite_values
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel

# In cells: a plane leaves the centroids of its two sides at least this far apart.
_PLANE_DISTANCE = 0.42
# The lattice of points within a cell, by the number of axes: Fibonacci numbers in the plane and primes beyond it.
_POINTS_IN_THE_PLANE = 377  # There few cells are cut, and a corner's one cell weighs much.
_POINTS_IN_EVERY_PLANE_CELL = 89  # If every cell needs them.
_POINTS_UP_TO_FIVE_AXES = 61
_POINTS_BEYOND = 37
_SAMPLES_A_BATCH = 1 << 16
# With this share of its cells cut, a whole block costs less than those cells alone, because its cosines broadcast.
_MOSTLY_CUT = 0.15
_OPERATIONS_A_VALUE = 20.0
# Averaging a grid costs about this many times as much as sampling it.
_COST_OF_AVERAGING = 8
_TINY = 1e-100


def _varying(grid: Grid, reach: Array) -> Grid:
    """The block, one point thick along the axes that the data ignore."""
    return Grid(grid.sizes, tuple(block if k else block[:1] for block, k in zip(grid.block, reach)), grid.offsets)


def _by_slabs(
    grid: Grid, nodes: Sequence[Node], compute: Callable[[Grid], Iterable[Array]], count: int, cost: int, dtype: type
) -> list[Array]:
    """Temporaries stay small, and threads share the slabs unless a user's callable would run in them."""
    outputs: list[Array] = [np.empty(grid.shape, dtype=dtype) for _ in range(count)]
    slabs = list(grid.slabs(POINTS_IN_CACHE // cost))

    def fill(start: int, stop: int) -> None:
        for place, slab in slabs[start:stop]:
            for output, values in zip(outputs, compute(slab)):
                output[place] = values

    alone = any(map(is_opaque, nodes))
    in_parallel(fill, len(slabs), 0 if alone else _OPERATIONS_A_VALUE * cost * math.prod(grid.shape))
    return outputs


def point_values(node: Node, grid: Grid, name: str, dtype: type = float) -> Array:
    block = _varying(grid, extents(node))
    return _by_slabs(block, [node], lambda slab: [finite_values(node, slab, name)], 1, 1, dtype)[0]


@functools.cache
def _lattice(axes: int, count: int) -> Array:
    """Points of the unit cell, evenly spaced along every axis and far from each other: a lattice of Korobov (1959)."""

    def points(factor: int) -> Array:
        return np.outer(np.arange(count), [pow(factor, axis, count) for axis in range(axes)]) % count / count

    def roughness(factor: int) -> float:
        """The worst error of its quadrature, for functions with one derivative along each axis."""
        return float(np.prod(1 + 6 * (points(factor) ** 2 - points(factor) + 1 / 6), axis=1).sum().round(9))

    return points(min(range(2, count // 2), key=roughness))


def _cell_offsets(nodes: Sequence[Node], grid: Grid) -> Array:
    """In cells, from the centre. Each grid shifts the lattice its own way, so that no two share a bias."""
    axes = len(grid.sizes)
    if axes <= 2:
        count = _POINTS_IN_EVERY_PLANE_CELL if any(map(may_hide_jumps, nodes)) else _POINTS_IN_THE_PLANE
    else:
        count = _POINTS_UP_TO_FIVE_AXES if axes <= 5 else _POINTS_BEYOND
    offsets = (_lattice(axes, count) + np.random.default_rng(grid.sizes).uniform(size=axes)) % 1 - 0.5
    return np.concatenate([offsets, -offsets]) if axes <= 2 else offsets


def _within_cells(node: Node, centres: Sequence[Array], steps: Array, name: str) -> Array:
    """Values as steps x cells."""
    shape = np.broadcast_shapes(*(angle.shape for angle in centres))
    angles = tuple(angle + step.reshape(-1, *[1] * len(shape)) for angle, step in zip(centres, steps.T))
    values = finite_values(node, Scattered(angles), name)
    return np.broadcast_to(values, (len(steps), *shape)).reshape(len(steps), -1)


def _may_be_cut(nodes: Sequence[Node], slab: Grid) -> Array:
    """By interval arithmetic on the conditions, so that no layer is too thin to be noticed."""
    centres = np.stack(np.broadcast_arrays(*slab.angles), axis=-1).reshape(-1, len(slab.sizes))
    cut = np.zeros(len(centres), dtype=bool)
    for part in (part for node in nodes for part in walk(node)):
        if isinstance(part, Operation) and part.name in ("sign", "floor", "turn", "less", "less_equal"):
            low, high = enclose(part, centres, np.pi / np.array(slab.sizes))
            cut |= high - low >= 1
    return cut.reshape(slab.shape)


def _averaged(
    nodes: Sequence[Node], grid: Grid, name: str, mix: Callable[[list[Array]], Sequence[Array]], count: int, dtype: type
) -> list[Array]:
    """`mix` turns the nodes' values, as offsets x cells, into `count` averages. Uncut cells need only their centre."""
    steps = 2 * np.pi * _cell_offsets(nodes, grid) / grid.sizes
    batch, everywhere = _SAMPLES_A_BATCH // len(steps), any(map(may_hide_jumps, nodes))

    def mixed(centres: Sequence[Array], at: Array) -> Sequence[Array]:
        return mix([_within_cells(node, centres, at, name) for node in nodes])

    def compute(slab: Grid) -> Array:
        cut = np.ones(slab.shape, dtype=bool) if everywhere else _may_be_cut(nodes, slab)
        out = np.array(mixed(slab.angles, 0 * steps[:1])).reshape(count, *slab.shape)
        if cut.mean() > _MOSTLY_CUT:
            for place, part in slab.slabs(batch):
                averages = np.array(mixed(part.angles, steps)).reshape(count, *part.shape)
                np.copyto(out[:, *place], averages, where=cut[place])
            return out
        cells = np.argwhere(cut)
        for start in range(0, len(cells), batch):
            chosen = tuple(cells[start : start + batch].T)
            out[:, *chosen] = mixed([angle.ravel()[k] for angle, k in zip(slab.angles, chosen)], steps)
        return out

    reach = np.max([extents(node) for node in nodes], axis=0)
    return _by_slabs(_varying(grid, reach), nodes, compute, count, _COST_OF_AVERAGING, dtype)


def cell_means(node: Node, grid: Grid, name: str, dtype: type) -> Array:
    return _averaged([node], grid, name, lambda values: [values[0].mean(axis=0)], 1, dtype)[0]


class _Interfaces:
    """A finder of the interface in each cell, from the values at its lattice of points."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        offsets = _cell_offsets(problem.coefficient.entries, grid)
        # A least-squares fit corrects the lattice's own small anisotropy; 1/12 is an offset's variance.
        arms = np.linalg.pinv(offsets - offsets.mean(axis=0)) * len(offsets) / 12
        self.arms = (problem.coefficient.extents > 0)[:, None] * arms
        to_space = problem.torus.projection * grid.sizes
        self.to_space = to_space / np.abs(to_space).max()

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """From entries x points x cells, each cell's normal in space, and how flat its interface is, up to 1.

        The normal runs between the centroids of the high and the low values. Closer than a plane would leave them,
        they mean a corner.
        """
        deviations = values - values.mean(axis=1, keepdims=True)
        masses = np.abs(deviations).sum(axis=1)
        strongest = masses.argmax(axis=0)[None, None]
        moments = np.take_along_axis(self.arms @ deviations, strongest, axis=0)[0]
        between_centroids = 2 * moments / np.maximum(masses.max(axis=0), np.finfo(float).tiny)
        normals = self.to_space @ between_centroids
        lengths = np.sqrt((normals**2).sum(axis=0))
        normals = np.where(lengths > _TINY, normals / np.maximum(lengths, _TINY), math.sqrt(1 / len(normals)))
        return normals, np.minimum(1, (between_centroids**2).sum(axis=0) / _PLANE_DISTANCE**2)


def _laminates(problem: Problem, grid: Grid) -> list[Array]:
    """The upper triangle of each cell, taken as a laminate of its own content (Kabel, Merkert and Schneider, 2015)."""
    coefficient, pattern = problem.coefficient, problem.coefficient.pattern
    interfaces, upper = _Interfaces(problem, grid), upper_triangle(pattern.size)

    def mix(given: list[Array]) -> list[Array]:
        values = np.array(given)
        if values.shape[1] == 1:  # The cell's centre alone.
            return pattern.entries_at(upper, list(values[:, 0]), np.zeros(values.shape[2]))
        normals, flatness = interfaces(values)
        if pattern.is_scalar:
            return scalar_laminate(values[0], normals, flatness)
        return laminate(pattern, problem.derivative, values, normals)

    return _averaged(coefficient.entries, grid, coefficient.name, mix, len(upper), float)


def sampled_pattern(problem: Problem) -> Pattern:
    """That of the entries which `sample_coefficient` gives."""
    return Pattern.full(problem.coefficient.size) if _averages_cells(problem) else problem.coefficient.pattern


def _averages_cells(problem: Problem) -> bool:
    return problem.coefficient.jumps and not problem.is_sampled


def sample_coefficient(problem: Problem, grid: Grid) -> list[Array]:
    """Fresh arrays that broadcast against the block."""
    if _averages_cells(problem):
        return _laminates(problem, grid)
    return [point_values(node, grid, problem.coefficient.name) for node in problem.coefficient.entries]
