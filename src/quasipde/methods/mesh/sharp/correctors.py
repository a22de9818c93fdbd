"""Correctors on the medium's own torus, from nodal values on a periodic cell.

Each mode of the cell stands for the shortest mode of the torus that the cell's turns take to it.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ....functions.modes import Modes, Piece, with_mirror_images
from ....runtime.arrays import Array
from .cell_grid import CellGrid
from .medium import SharpMedium

_MOST_MODES = 40_000


def _short_modes(axes: int, reach: Array) -> Array:
    """One of each pair k and -k, shortest first. `reach` scales the axes."""
    ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
    # Unequal weights leave no two modes of the same length.
    weights = (1 + 1e-3 * np.sqrt(np.arange(2, axes + 2))) / reach**2
    squared_radius = (2 * _MOST_MODES / ball * np.sqrt(weights.prod())) ** (2 / axes)
    modes, squares = np.zeros((1, 0), dtype=np.int64), np.zeros(1)
    for weight in weights:
        most = int(math.sqrt(squared_radius / weight))
        steps = np.arange(-most, most + 1)
        rows, columns = np.nonzero(squares[:, None] + weight * steps**2 <= squared_radius)
        modes, squares = np.column_stack([modes[rows], steps[columns]]), squares[rows] + weight * steps[columns] ** 2
    later_half = slice(len(modes) // 2 + 1, None)  # They are in lexicographic order.
    return modes[later_half][np.argsort(squares[later_half])]


def lazy_modes(medium: SharpMedium, compute: Callable[[], tuple[Array, Array]]) -> Modes:
    """`compute` gives one of each pair of modes, and mean fields x p x modes amplitudes in the coefficient's basis."""
    problem = medium.problem

    @cache
    def pieces() -> list[Piece]:
        own, amplitudes = compute()
        indices = np.zeros((len(own), problem.torus.axes), dtype=np.int64)
        indices[:, medium.axes] = own
        halves = np.tensordot(problem.coefficient.basis.T, amplitudes, 1).reshape(count, len(own))
        return [with_mirror_images(indices, halves, join_parts=False)]

    count = problem.coefficient.size * problem.equation.components
    return Modes(problem.torus, count, True, pieces)


def _continued_into_holes(field: Array, is_material: Array) -> Array:
    """The nodes that no material holds take means of the others, over ever wider windows, so that no jump rings."""
    from scipy.ndimage import uniform_filter

    field, is_known, width = field * is_material, is_material, 3
    while not is_known.all() and is_known.any():
        sums, shares = (uniform_filter(each, width, mode="wrap") for each in (field, 1.0 * is_known))
        is_reached = ~is_known & (shares > 0.5 / width**field.ndim)
        field[is_reached] = sums[is_reached] / shares[is_reached]
        is_known, width = is_known | is_reached, width + 2
    return field


def modes_on_torus(medium: SharpMedium, grid: CellGrid, correctors: Array, is_material: Array) -> tuple[Array, Array]:
    """`correctors` is mean fields x p x nodes, in steps of the grid. `is_material` marks the nodes not in holes."""
    from scipy import fft

    modes = _short_modes(len(medium.axes), medium.problem.extents[medium.axes].clip(min=1.0))
    in_cell = modes @ grid.cell.turns
    kept = np.flatnonzero((2 * np.abs(in_cell) < grid.shape).all(axis=1) & in_cell.any(axis=1))
    places, opposite = (
        np.ravel_multi_index(tuple(sign * in_cell[kept].T), grid.shape, mode="wrap") for sign in (1, -1)
    )
    firsts = np.unique(np.minimum(places, opposite), return_index=True)[1]
    modes, places = modes[kept[firsts]], places[firsts]
    is_material = is_material.reshape(grid.shape)
    fields = (_continued_into_holes(field, is_material) for field in correctors.reshape(-1, *grid.shape))
    amplitudes = np.array([fft.fftn(field, norm="forward").ravel()[places] for field in fields])
    return modes, (grid.step * np.exp(-1j * modes @ grid.phases) * amplitudes).reshape(*correctors.shape[:2], -1)
