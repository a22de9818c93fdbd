"""An even grid on a periodic cell, and where its nodes lie on the torus."""

import math
from dataclasses import dataclass

import numpy as np

from ....lattice.approximants import Approximant
from ....runtime.arrays import Array
from ..grid.cell import Shape


@dataclass(frozen=True, eq=False)
class CellGrid:
    """A grid on a cell: node i has the torus angles `phases + 2 pi turns @ (i / shape)`."""

    cell: Approximant
    shape: Shape
    phases: Array

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def rates(self) -> Array:
        return 2 * np.pi * self.cell.turns / self.shape

    @property
    def step(self) -> float:
        """The side of a cube of a box's volume."""
        return float(self.cell.size / self.count ** (1 / len(self.shape)))

    @property
    def edges(self) -> Array:
        """Of a box, as columns, in units of `step`."""
        return self.cell.sides / self.shape / self.step

    def indices(self, nodes: Array) -> Array:
        return np.array(np.unravel_index(nodes, self.shape))

    def angles(self, positions: Array) -> Array:
        return self.phases[:, None] + self.rates @ positions

    def angles_of_rows(self, start: int, stop: int) -> Array:
        """At every node of these rows along the last axis."""
        firsts = self.angles(self.indices(np.arange(start, stop) * self.shape[-1]))
        return (firsts[:, :, None] + self.rates[:, -1:, None] * np.arange(self.shape[-1])).reshape(len(firsts), -1)

    def neighbours(self, nodes: Array, offsets: Array) -> Array:
        return np.ravel_multi_index(tuple(self.indices(nodes) + offsets), self.shape, mode="wrap")
