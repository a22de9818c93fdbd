"""A medium that is the same in all tiles of one shape, with or without struts, and its tensor on a periodic tiling."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....expressions.leaf import Leaf
from ....expressions.tiling import TILINGS, TileDistance
from ....expressions.tree import RULES, Operation, constant_value, fold, walk
from ....lattice.approximants import Approximant
from ....lattice.rhombi import Rhombi, periodic_rhombi
from ....runtime.arrays import Array
from ....solvers.dissection import schur_complement
from .medium import SharpMedium
from .solving import dual_entries
from .tiles import GRADING, Partition, condensed, on_the_rim, unknowns_of

# Tiles whose sides have a cosine below this are the larger ones.
_LARGER_BELOW = 0.5
# The distance at which a tile's value along its sides is read.
_NEXT_TO_A_SIDE = 1e-100


class Resolution(NamedTuple):
    degree: int
    layers: int


@dataclass(frozen=True, eq=False)
class TiledMedium:
    """Its value depends on the signed distance from the nearest edge alone, and jumps only at the `borders`."""

    medium: SharpMedium
    leaf: TileDistance
    borders: Array

    @classmethod
    def found_in(cls, medium: SharpMedium) -> "TiledMedium | None":
        parts = [part for node in medium.nodes for part in walk(node)]
        varying = [part for part in parts if not isinstance(part, Operation) and constant_value(part) is None]
        first = varying[0]
        if not isinstance(first, TileDistance) or first.to_vertex:
            return None
        if any(not isinstance(leaf, TileDistance) or leaf.record() != first.record() for leaf in varying):
            return None
        comparisons = (part for part in parts if isinstance(part, Operation) and part.name == "less")
        limits = [constant_value(part.arguments[1]) for part in comparisons]
        tiled = cls(medium, first, np.unique([limit.real for limit in limits if limit and limit.real > 0]))
        # Where a whole tile is void, others may touch at a point, which these elements would join.
        return tiled if tiled.along_the_sides.any(axis=0).all() or tiled.is_cut_apart else None

    @property
    def is_cut_apart(self) -> bool:
        """Whether void struts leave each tile an island."""
        return len(self.borders) > 0 and not self.along_the_sides.any() and self.medium.rank == self.medium.problem.dim

    def entries(self, distances: Array) -> Array:
        def of_leaf(leaf: Leaf) -> Array:
            return (
                distances
                if isinstance(leaf, TileDistance)
                else np.full_like(distances, (constant_value(leaf) or 0).real)
            )

        with np.errstate(all="ignore"):
            values = [fold(node, of_leaf, lambda part, given: RULES[part.name](*given)) for node in self.medium.nodes]
        return self.medium.entries_from(values)

    @cached_property
    def along_the_sides(self) -> Array:
        return self.entries(np.array([_NEXT_TO_A_SIDE, -_NEXT_TO_A_SIDE]))

    @cached_property
    def mixing(self) -> Array:
        return self.leaf.mixing[:, self.medium.axes]

    @cached_property
    def units(self) -> Array:
        """The tiles' sides, in the medium's frame."""
        waves = self.mixing @ self.medium.waves.T
        return waves / np.linalg.norm(waves, axis=1, keepdims=True)

    def rhombi(self, cell: Approximant, phases: Array) -> Rhombi | None:
        offsets = TILINGS[self.leaf.name].offsets + self.mixing @ phases / (2 * np.pi)
        return periodic_rhombi(self.units, self.mixing @ cell.turns, offsets)

    def sides(self, resolution: Resolution) -> Partition:
        """Graded towards the vertices: all the way if unlike tiles meet there, else to the width of the struts."""
        to_struts = math.ceil(math.log(2 * self.borders.min(initial=0.5), GRADING))
        layers = to_struts + resolution.layers * bool(np.ptp(self.along_the_sides, axis=1).any())
        return Partition.symmetric(0.5 * GRADING ** np.arange(1, layers + 1), resolution.degree)

    def _tile(self, pair: tuple[int, int], resolution: Resolution, is_dual: bool) -> tuple[Array, Array]:
        """Its condensed matrix, and its integral of the coefficient."""
        units, sides = self.units[list(pair)], self.sides(resolution)
        area, sign = abs(np.linalg.det(units)), 1 if abs(units[0] @ units[1]) < _LARGER_BELOW else -1
        cuts, shares = [sides.cuts], GRADING ** np.arange(1, resolution.layers + 1)
        for border in self.borders[self.borders < area / 2] / area:
            cuts += [np.array([border]), border * (1 - shares), border + (0.5 - border) * shares]
        partition = Partition.symmetric(np.concatenate(cuts), resolution.degree)
        widths = np.diff(partition.cuts)
        depths = 0.5 - np.abs(partition.cuts[:-1] + widths / 2 - 0.5)
        entries = self.entries(sign * area * np.minimum.outer(depths, depths))
        entries = dual_entries(self.medium, entries) if is_dual else entries
        matrices = area * self.medium.problem.coefficient.pattern.dense(list(entries))
        derivative = np.tensordot(np.linalg.inv(units).T, self.medium.derivative, 1)
        return condensed(partition, sides, matrices, derivative), np.einsum("a,b,abij->ij", widths, widths, matrices)

    def tiles(self, resolution: Resolution, is_dual: bool = False) -> "Tiles":
        pairs = list(itertools.combinations(range(len(self.units)), 2))
        matrices, integrals = zip(*(self._tile(pair, resolution, is_dual) for pair in pairs))
        return Tiles(
            np.array(matrices), np.array(integrals), self.sides(resolution).node_count, self.medium.derivative.shape[2]
        )


class Tiles(NamedTuple):
    """For each pair of directions, a condensed matrix and the coefficient's integral."""

    matrices: Array
    integrals: Array
    count_on_a_side: int
    components: int

    def mean(self, rhombi: Rhombi) -> Array:
        return np.tensordot([len(own) for own in rhombi.corners.values()], self.integrals, 1) / rhombi.area

    def _nodes(self, rhombi: Rhombi) -> Array:
        """The numbers of each tile's nodes round its rim. A side is known by its direction and its first vertex."""
        count, tiles = self.count_on_a_side, []
        inner = np.arange(count - 2)
        for (i, j), corners in rhombi.corners.items():
            nodes = np.zeros((len(corners), count, count), dtype=np.int64)
            nodes[:, :: count - 1, :: count - 1] = corners
            nodes[:, 1:-1, :: count - 1] = rhombi.vertices * (1 + i * count + inner[:, None]) + corners[:, None, 0]
            nodes[:, :: count - 1, 1:-1] = rhombi.vertices * (1 + j * count + inner) + corners[:, :, :1]
            tiles.append(nodes[:, on_the_rim(count)])
        return np.unique(np.concatenate(tiles), return_inverse=True)[1].reshape(-1, 4 * (count - 1))

    def tensor(self, rhombi: Rhombi) -> Array:
        size = self.integrals.shape[1]
        matrices = [matrix for matrix, own in zip(self.matrices, rhombi.corners.values()) for _ in own]
        unknowns = unknowns_of(self._nodes(rhombi), self.components, size)
        # The first vertex is kept, and then held at zero.
        energy = schur_complement(matrices, unknowns, rhombi.places, np.arange(size + self.components))[:size, :size]
        return (energy + energy.T) / (2 * rhombi.area)
