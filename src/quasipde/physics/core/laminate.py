"""The effective coefficient of fine layers, which stands for a grid cell that an interface cuts.

With N = D(n) for the layers' normal n, the flux N^T C e across the layers is the same in each, and the field e differs
between them only by N times a vector. With G = (N^T C N)^-1 that gives

    C* = <C - C N G N^T C> + <C N G> <G>^-1 <G N^T C>.

For a scalar this is the harmonic mean across the layers and the arithmetic mean along them; for an isotropic solid it
is the average of Backus (1962).
"""

import numpy as np

from ...runtime.arrays import Array
from .pattern import Pattern, upper_triangle

# A cell seldom holds more phases than this, so each is worked out once.
_PHASES_REMEMBERED = 4


def scalar_laminate(values: Array, normals: Array, flatness: Array) -> list[Array]:
    """The upper triangle, from values as samples x cells.

    At a `flatness` below 1 the interface has a corner, where the cell tends to the geometric mean in all directions.
    """
    along = values.mean(axis=0)
    across = 1 / (1 / values).mean(axis=0)
    if len(normals) == 1:
        return [across]
    blend = (along / across) ** (0.5 - 0.5 * flatness)
    along, across = along / blend, across * blend
    return [(i == j) * along + (across - along) * normals[i] * normals[j] for i, j in upper_triangle(len(normals))]


def laminate(pattern: Pattern, derivative: Array, values: Array, normals: Array) -> list[Array]:
    """The upper triangle, from values as entries x samples x cells, and the derivative in the coefficient's basis."""
    matrices, weights, cells = _distinct_layers(pattern, values)
    across = np.tensordot(normals.T, derivative, 1)[cells]
    flux = matrices @ across
    compliance = np.linalg.inv(across.swapaxes(1, 2) @ flux)
    tilt = flux @ compliance
    starts = np.flatnonzero(np.diff(cells, prepend=-1))

    def mean(layers: Array) -> Array:
        return np.add.reduceat(weights[:, None, None] * layers, starts)

    mean_tilt = mean(tilt)
    in_plane = mean(matrices - tilt @ flux.swapaxes(1, 2))
    effective = in_plane + mean_tilt @ np.linalg.solve(mean(compliance), mean_tilt.swapaxes(1, 2))
    return [effective[:, i, j] for i, j in upper_triangle(pattern.size)]


def _distinct_layers(pattern: Pattern, values: Array) -> tuple[Array, Array, Array]:
    """The distinct matrices of each cell, their shares of it, and the cell of each, in order of the cells."""
    _, samples, cell_count = values.shape
    counts = np.zeros((samples, cell_count))
    uncounted = np.ones((samples, cell_count), dtype=bool)
    every_cell = np.arange(cell_count)
    for _ in range(_PHASES_REMEMBERED):
        first = uncounted.argmax(axis=0)
        same = uncounted & (values == values[:, first, every_cell][:, None]).all(axis=0)
        counts[first, every_cell] += same.sum(axis=0)
        uncounted &= ~same
        if not uncounted.any():
            break
    counts += uncounted
    cells, chosen = np.nonzero(counts.T)
    return pattern.dense(list(values[:, chosen, cells])), counts[chosen, cells] / samples, cells
