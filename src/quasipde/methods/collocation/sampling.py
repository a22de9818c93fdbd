"""The data on a block of the grid: point values, or averages over the cells where there are jumps."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...functions.expression import Node, extents, leaves
from ...functions.leaves import Parent
from ...functions.points import Grid, Scattered
from ...functions.survey import finite_values
from ...problem import Problem
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel

Fields = dict[tuple[int, int], Array]
_COEFFICIENT = "the coefficient"


def _varying(grid: Grid, reach: Array) -> Grid:
    """The block, one point thick along the axes that the data ignore."""
    return Grid(grid.sizes, tuple(block if k else block[:1] for block, k in zip(grid.block, reach)), grid.offsets)


def _by_slabs(
    grid: Grid, nodes: Sequence[Node], compute: Callable[[Grid], Sequence[Array]], count: int, cost: int, dtype: type
) -> list[Array]:
    """Temporaries stay small, and threads share the slabs unless a user's callable would run in them."""
    outputs = [np.empty(grid.shape, dtype=dtype) for _ in range(count)]
    slabs = list(grid.slabs((1 << 17) // cost))

    def fill(start: int, stop: int) -> None:
        for place, slab in slabs[start:stop]:
            for output, values in zip(outputs, compute(slab)):
                output[place] = values

    alone = any(isinstance(leaf, Parent) for node in nodes for leaf in leaves(node))
    in_parallel(fill, len(slabs), 0 if alone else 20.0 * cost * math.prod(grid.shape))
    return outputs


def point_values(node: Node, grid: Grid, name: str, dtype: type = float) -> Array:
    block = _varying(grid, extents(node))
    return _by_slabs(block, [node], lambda slab: [finite_values(node, slab, name)], 1, 1, dtype)[0]


@functools.cache
def _lattice(axes: int) -> Array:
    """Points of the unit cell, evenly spaced along every axis and far from each other: a Korobov lattice."""
    count = 127 if axes <= 2 else 61 if axes <= 4 else 31

    def points(factor: int) -> Array:
        return np.outer(np.arange(count), [pow(factor, axis, count) for axis in range(axes)]) % count / count

    def roughness(factor: int) -> float:
        return float(np.prod(1 + 6 * (points(factor) ** 2 - points(factor) + 1 / 6), axis=1).sum().round(9))

    return points(min(range(2, count // 2), key=roughness))


def _cell_offsets(grid: Grid) -> Array:
    """In cells, from the centre. Each grid shifts the lattice its own way, so that two grids share no bias."""
    shift = np.random.default_rng(grid.sizes).uniform(size=len(grid.sizes))
    return (_lattice(len(grid.sizes)) + shift) % 1 - 0.5


def _within_cells(node: Node, slab: Grid, offsets: Array, name: str) -> Array:
    """Values as offsets x cells."""
    steps = (2 * np.pi * offsets / slab.sizes).T.reshape(len(slab.sizes), len(offsets), *[1] * len(slab.sizes))
    values = finite_values(node, Scattered(tuple(angle + step for angle, step in zip(slab.angles, steps))), name)
    return np.broadcast_to(values, (len(offsets), *slab.shape)).reshape(len(offsets), -1)


def cell_means(node: Node, grid: Grid, name: str, dtype: type) -> Array:
    offsets = _cell_offsets(grid)

    def compute(slab: Grid) -> list[Array]:
        return [_within_cells(node, slab, offsets, name).mean(axis=0).reshape(slab.shape)]

    return _by_slabs(_varying(grid, extents(node)), [node], compute, 1, len(offsets), dtype)[0]


def _laminates(problem: Problem, grid: Grid) -> Fields:
    """Each cell as a laminate of its own content: harmonic across the interface, arithmetic along it."""
    dim, offsets = problem.dim, _cell_offsets(grid)
    reach = np.max([extents(node) for node in problem.entries.values()], axis=0)
    # A least-squares plane through a cell's values gives the interface's normal, here already taken to R^d.
    fit = np.linalg.pinv(offsets - offsets.mean(axis=0))
    to_normal = (problem.torus.projection * (reach > 0) * grid.sizes) @ fit
    to_normal /= np.abs(to_normal).max()
    upper = [(i, j) for i in range(dim) for j in range(i, dim)]

    def compute(slab: Grid) -> list[Array]:
        values = {key: _within_cells(node, slab, offsets, _COEFFICIENT) for key, node in problem.entries.items()}
        slopes = np.array([to_normal @ (entry - entry[0]) for entry in values.values()])
        steepest = np.abs(slopes).sum(axis=1).argmax(axis=0)
        normal = np.take_along_axis(slopes, steepest[None, None], axis=0)[0]
        length = np.hypot.reduce(np.abs(normal), axis=0)
        normal = np.where(length > 0, normal / np.where(length > 0, length, 1), math.sqrt(1 / dim))
        if problem.scalar:
            along, across = values[0, 0].mean(axis=0), 1 / (1 / values[0, 0]).mean(axis=0)
            mixed = [(i == j) * along + (across - along) * normal[i] * normal[j] for i, j in upper]
        else:
            mixed = _matrix_laminate(values, normal, upper)
        return [entry.reshape(slab.shape) for entry in mixed]

    nodes = list(problem.entries.values())
    return dict(zip(upper, _by_slabs(_varying(grid, reach), nodes, compute, len(upper), len(offsets), float)))


def _matrix_laminate(values: Fields, normal: Array, upper: list[tuple[int, int]]) -> list[Array]:
    span = range(len(normal))
    flux = [sum(values.get((min(i, j), max(i, j)), 0) * normal[j] for j in span) for i in span]
    across = sum(flux[i] * normal[i] for i in span)
    harmonic, tilts = 1 / np.mean(1 / across, axis=0), [np.mean(flux[i] / across, axis=0) for i in span]
    return [
        np.mean(values.get((i, j), 0) - flux[i] * (flux[j] / across), axis=0) + harmonic * tilts[i] * tilts[j]
        for i, j in upper
    ]


def averages_cells(problem: Problem) -> bool:
    return problem.coefficient_jumps and not problem.sampled_sizes.any()


def sample_coefficient(problem: Problem, grid: Grid) -> Fields:
    """Fresh arrays that broadcast against the block. One entry alone is a scalar coefficient."""
    if averages_cells(problem):
        return _laminates(problem, grid)
    return {key: point_values(node, grid, _COEFFICIENT) for key, node in problem.entries.items()}
