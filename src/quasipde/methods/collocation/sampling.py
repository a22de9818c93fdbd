"""The data on a block of the grid: point values, or averages over the cells where there are jumps."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...functions.expression import Node, Operation, extents, leaves, walk
from ...functions.intervals import enclose
from ...functions.jumps import may_hide_jumps
from ...functions.leaves import Parent
from ...functions.points import Grid, Scattered
from ...functions.survey import finite_values
from ...problem import Problem
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel

Fields = dict[tuple[int, int], Array]
_COEFFICIENT = "the coefficient"
# In cells: a plane leaves the centroids of its two sides at least this far apart.
_PLANE_DISTANCE = 0.42


def _varying(grid: Grid, reach: Array) -> Grid:
    """The block, one point thick along the axes that the data ignore."""
    return Grid(grid.sizes, tuple(block if k else block[:1] for block, k in zip(grid.block, reach)), grid.offsets)


def _by_slabs(
    grid: Grid, nodes: Sequence[Node], compute: Callable[[Grid], Iterable[Array]], count: int, cost: int, dtype: type
) -> list[Array]:
    """Temporaries stay small, and threads share the slabs unless a user's callable would run in them."""
    outputs: list[Array] = [np.empty(grid.shape, dtype=dtype) for _ in range(count)]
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
def _lattice(axes: int, count: int) -> Array:
    """Points of the unit cell, evenly spaced along every axis and far from each other: a Korobov lattice."""

    def points(factor: int) -> Array:
        return np.outer(np.arange(count), [pow(factor, axis, count) for axis in range(axes)]) % count / count

    def roughness(factor: int) -> float:
        return float(np.prod(1 + 6 * (points(factor) ** 2 - points(factor) + 1 / 6), axis=1).sum().round(9))

    return points(min(range(2, count // 2), key=roughness))


def _cell_offsets(nodes: Sequence[Node], grid: Grid) -> Array:
    """In cells, from the centre. Each grid shifts the lattice its own way, so that no two share a bias."""
    axes = len(grid.sizes)
    # In the plane few cells are cut, and a corner's one cell weighs much: spend more points, placed symmetrically.
    count = (89 if any(map(may_hide_jumps, nodes)) else 377) if axes <= 2 else 61 if axes <= 5 else 37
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
        if isinstance(part, Operation) and part.name in ("sign", "less", "less_equal"):
            cut |= np.not_equal(*enclose(part, centres, np.pi / np.array(slab.sizes)))
    return cut.reshape(slab.shape)


def _averaged(
    nodes: Sequence[Node], grid: Grid, name: str, mix: Callable[[list[Array]], Sequence[Array]], count: int, dtype: type
) -> list[Array]:
    """`mix` turns the nodes' values, as offsets x cells, into `count` averages. Uncut cells need only their centre."""
    steps = 2 * np.pi * _cell_offsets(nodes, grid) / grid.sizes
    batch, everywhere = (1 << 16) // len(steps), any(map(may_hide_jumps, nodes))

    def mixed(centres: Sequence[Array], at: Array) -> Sequence[Array]:
        return mix([_within_cells(node, centres, at, name) for node in nodes])

    def compute(slab: Grid) -> Array:
        cut = np.ones(slab.shape, dtype=bool) if everywhere else _may_be_cut(nodes, slab)
        out = np.array(mixed(slab.angles, 0 * steps[:1])).reshape(count, *slab.shape)
        if cut.mean() > 0.15:  # A whole block costs less a cell, because its cosines broadcast.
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
    return _by_slabs(_varying(grid, reach), nodes, compute, count, 8, dtype)


def cell_means(node: Node, grid: Grid, name: str, dtype: type) -> Array:
    return _averaged([node], grid, name, lambda values: [values[0].mean(axis=0)], 1, dtype)[0]


def _laminates(problem: Problem, grid: Grid) -> Fields:
    """Each cell as a laminate of its own content: harmonic across the interface, arithmetic along it."""
    dim, nodes = problem.dim, list(problem.entries.values())
    # A least-squares fit corrects the lattice's own small anisotropy; 1/12 is an offset's variance.
    offsets, varies = _cell_offsets(nodes, grid), np.max([extents(node) for node in nodes], axis=0) > 0
    arms = varies[:, None] * np.linalg.pinv(offsets - offsets.mean(axis=0)) * len(offsets) / 12
    to_space = problem.torus.projection * grid.sizes
    to_space = to_space / np.abs(to_space).max()
    upper = [(i, j) for i in range(dim) for j in range(i, dim)]

    def mix(given: list[Array]) -> list[Array]:
        values = dict(zip(problem.entries, given))
        means = [entry.mean(axis=0) for entry in given]
        if problem.scalar:
            along, across = means[0], 1 / (1 / given[0]).mean(axis=0)
        if len(given[0]) == 1:
            plain = {(i, i): means[0] for i in range(dim)} if problem.scalar else dict(zip(values, means))
            return [plain.get(key, 0 * means[0]) for key in upper]
        # The line between the centroids of the high and the low values is normal to the interface.
        deviations = np.array([entry - mean for entry, mean in zip(given, means)])
        masses = np.abs(deviations).sum(axis=1)
        strongest = masses.argmax(axis=0)[None, None]
        moments = np.take_along_axis(arms @ deviations, strongest, axis=0)[0]
        line = 2 * moments / np.maximum(masses.max(axis=0), 1e-300)
        normal = to_space @ line
        length = np.sqrt((normal**2).sum(axis=0))
        normal = np.where(length > 1e-100, normal / np.maximum(length, 1e-100), math.sqrt(1 / dim))
        if not problem.scalar:
            return _matrix_laminate(values, normal, upper)
        if dim > 1:
            # Centroids closer than a plane would leave them mean a corner, where the cell tends to be isotropic.
            skew = (along / across) ** (0.5 - 0.5 * np.minimum(1, (line**2).sum(axis=0) / _PLANE_DISTANCE**2))
            along, across = along / skew, across * skew
        return [across if dim == 1 else (i == j) * along + (across - along) * normal[i] * normal[j] for i, j in upper]

    return dict(zip(upper, _averaged(nodes, grid, _COEFFICIENT, mix, len(upper), float)))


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
