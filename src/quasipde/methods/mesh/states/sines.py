"""The operator on a sine series, collocated on an even grid. It needs a uniform coefficient and density.

For a smooth potential it takes about half the points an axis that elements do. Where a state meets a wall, its error
falls only as the fourth power of the step.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ....expressions.points import along
from ....physics.core.window_problem import WindowProblem
from ....runtime.arrays import Array
from ....solvers.block_iteration import row_products
from .element_grid import ElementGrid
from .nodal_data import within_elements

_NUMBERS_IN_CACHE = 1 << 15


def _sines(places: Array, terms: int) -> Array:
    """A row for each place in [0, 1]."""
    return math.sqrt(2) * np.sin(np.pi * np.outer(places, np.arange(1, terms + 1)))


def _transformed(matrices: Sequence[Array], values: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        values = within_elements(matrix, values, axis + 1)
    return values


class SineSeries:
    """A vector is a row of the amplitudes of `shape` orthonormal sines. At these sizes, matrices beat the FFT."""

    def __init__(self, problem: WindowProblem, shape: Sequence[int], dtype: type = np.float64) -> None:
        self.problem, self.shape, self.size = problem, tuple(shape), math.prod(shape)
        sides, places = np.ptp(problem.box, axis=1), [np.arange(1, size + 1) / (size + 1) for size in shape]
        points = [
            along(low + side * own, axis, len(shape))
            for axis, (low, side, own) in enumerate(zip(problem.box[:, 0], sides, places))
        ]
        self._transforms: list[Array] = [
            (_sines(own, len(own)) / math.sqrt(len(own) + 1)).astype(dtype) for own in places
        ]
        density = problem.values(problem.density, points)
        self._levels: Array = (problem.values(problem.potential, points) / density).astype(dtype)
        speeds = [problem.values(problem.coefficient[axis, axis], points) / density for axis in range(len(shape))]
        lines = (
            speed * (np.pi / side * np.arange(1, size + 1)) ** 2 for speed, side, size in zip(speeds, sides, shape)
        )
        self._kinetic = reduce(np.add.outer, lines).ravel().astype(dtype)
        self.largest = float(self._kinetic.max() + np.abs(self._levels).max())

    def apply(self, vectors: Array) -> Array:
        out = vectors * self._kinetic
        step = 1 + _NUMBERS_IN_CACHE // self.size
        for piece in (slice(start, start + step) for start in range(0, len(vectors), step)):
            values = _transformed(self._transforms, vectors[piece].reshape(-1, *self.shape))
            values *= self._levels
            out[piece] += _transformed(self._transforms, values).reshape(-1, self.size)
        return out

    def energies(self, vectors: Array) -> Array:
        return row_products(vectors, self.apply(vectors)) / row_products(vectors, vectors)

    def preconditioner(self, height: float) -> tuple[Callable[[Array], Array], float]:
        inverse = 1 / (self._kinetic + float(height))
        return lambda residuals: residuals * inverse, 1.0

    def random_vectors(self, count: int, rng: np.random.Generator) -> Array:
        return (
            rng.standard_normal((count, self.size), self._kinetic.dtype)
            / (1 + 8 * self._kinetic / self._kinetic.mean()) ** 2
        )

    def taken_from(self, coarser: "SineSeries", vectors: Array) -> Array:
        padding = [(0, 0), *((0, new - old) for new, old in zip(self.shape, coarser.shape))]
        return (
            np.pad(vectors.reshape(-1, *coarser.shape), padding)
            .reshape(len(vectors), -1)
            .astype(self._kinetic.dtype, copy=False)
        )

    def on_elements(self, grid: ElementGrid, vectors: Array) -> Array:
        """That grid's vectors, of any length."""
        places = ((grid.nodes(axis) - low) / (high - low) for axis, (low, high) in enumerate(self.problem.box))
        matrices = [_sines(own, size) for own, size in zip(places, self.shape)]
        return (_transformed(matrices, vectors.reshape(-1, *self.shape)) * grid.root_mass).reshape(len(vectors), -1)
