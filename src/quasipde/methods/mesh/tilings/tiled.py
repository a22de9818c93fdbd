"""A medium that is the same in all tiles of one shape, with or without struts, and its tensor on a periodic tiling."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....expressions.leaf import Leaf
from ....expressions.tiling import TILINGS, TileDistance
from ....expressions.tree import RULES, Operation, constant_value, fold, walk
from ....lattice.approximants import Approximant
from ....lattice.rhombi import Rhombi, periodic_rhombi
from ....physics.core.certificate import relative_size
from ....runtime.arrays import Array
from ....solvers.dissection import schur_complement
from ..sharp.medium import SharpMedium
from .stars import star_energy
from .tiles import GRADING, Partition, condensed, unknowns_of

# Tiles whose sides have a cosine below this are the larger ones.
_LARGER_BELOW = 0.5
# The distance at which a tile's value along its sides is read.
_NEXT_TO_A_SIDE = 1e-100
# No point of a tile is further from its sides. Stars that reach so far leave nothing of the tiles.
_HALF_A_SIDE = 0.5
_CORNERS = 4
# These reverse the parts of a tensor that have two-fold and four-fold symmetry.
_TURNS = (np.pi / 2, np.pi / 4)
_ROUNDING = 1e-12


class Resolution(NamedTuple):
    """The elements' degree, and how many layers of them are graded towards a strut's border."""

    degree: int
    layers: int


@dataclass(frozen=True, eq=False)
class TiledMedium:
    """A medium that depends only on the signed distance from the nearest edge, and jumps only at the `borders`."""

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
            if isinstance(leaf, TileDistance):
                return distances
            return np.full_like(distances, (constant_value(leaf) or 0).real)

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

    @property
    def has_stars(self) -> bool:
        """Whether unlike tiles meet at the vertices. A field there goes as r^mu, and mu falls with the contrast."""
        return bool(np.ptp(self.along_the_sides, axis=1).any())

    @property
    def has_struts(self) -> bool:
        return bool((self.borders < _HALF_A_SIDE).any())

    def turning(self, angle: float) -> Array:
        """What a turn of the tiling's plane does to the components of a mean field."""
        derivative, frame = self.medium.problem.derivative, self.medium.frame
        dim, size = derivative.shape[:2]
        in_plane = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        turn = np.eye(dim) + frame.T @ (in_plane - np.eye(2)) @ frame
        of_slopes = derivative.swapaxes(0, 1).reshape(size, -1)
        of_unknown = turn if self.medium.problem.equation.is_vector else 1
        change = np.kron(turn, of_unknown) - np.eye(of_slopes.shape[1])  # A polarisation's strength does not turn.
        return np.eye(size) + of_slopes @ change @ np.linalg.pinv(of_slopes)

    def sides(self, degree: int) -> Partition:
        """Graded towards the vertices, to the width of any struts; and once more for a star that is clear of those."""
        layers = math.ceil(math.log(2 * self.borders.min(), GRADING)) + self.has_stars if self.has_struts else 0
        return Partition.symmetric(_HALF_A_SIDE * GRADING ** np.arange(1, layers + 1), degree)


class Tiles:
    """The condensed elements of a medium, or of its dual, at one resolution.

    They are a star for each vertex, if unlike tiles meet there, and what the stars leave of each tile, which without
    struts is nothing. Each kind of either is computed once.
    """

    def __init__(self, tiled: TiledMedium, resolution: Resolution, is_dual: bool = False) -> None:
        self.tiled, self.resolution, self.is_dual = tiled, resolution, is_dual
        self.derivative = tiled.medium.derivative
        self.sides = tiled.sides(resolution.degree)
        self.reach = float(self.sides.cuts[1]) if tiled.has_stars else 0.0
        self.units = tiled.units[list(itertools.combinations(range(len(tiled.units)), 2))]
        self.meshes = [self._mesh(units) for units in self.units]
        self._stars: dict[bytes, Array] = {}

    def _mesh(self, units: Array) -> tuple[Partition, Array]:
        """Of the tile with these sides, graded towards the struts' borders; and the coefficient in each element."""
        tiled, medium = self.tiled, self.tiled.medium
        area, sign = abs(np.linalg.det(units)), 1 if abs(units[0] @ units[1]) < _LARGER_BELOW else -1
        cuts, shares = [self.sides.cuts], GRADING ** np.arange(1, self.resolution.layers + 1)
        for border in tiled.borders[tiled.borders < area / 2] / area:
            cuts += [np.array([border]), border * (1 - shares), border + (0.5 - border) * shares]
        partition = Partition.symmetric(np.concatenate(cuts), self.resolution.degree)
        entries = tiled.entries(sign * area * np.minimum.outer(partition.depths, partition.depths))
        entries = medium.dual_entries(entries) if self.is_dual else entries
        return partition, medium.problem.coefficient.pattern.dense(list(entries))

    @cached_property
    def _condensed_tiles(self) -> list[Array]:
        return [
            abs(np.linalg.det(units))
            * condensed(
                partition, self.sides, self.reach, matrices, np.tensordot(np.linalg.inv(units).T, self.derivative, 1)
            )
            for units, (partition, matrices) in zip(self.units, self.meshes)
        ]

    @cached_property
    def _sectors(self) -> tuple[Array, Array]:
        """For each kind of tile and each of its corners: the two sides that leave it, counterclockwise, and the nodes
        of the tile along the star's outline from the first side to just before the second.
        """
        count, degree = self.sides.node_count, self.sides.degree
        nodes = np.arange(count**2).reshape(count, count)
        sides, paths = [], []
        for units, (along_a, along_b) in itertools.product(self.units, itertools.product((1, -1), repeat=2)):
            own, leaving = nodes[::along_a, ::along_b], units * [[along_a], [along_b]]
            if np.linalg.det(leaving) < 0:
                own, leaving = own.T, leaving[::-1]
            sides.append(leaving)
            paths.append(np.append(own[degree, :degree], own[degree:0:-1, degree]))
        return np.array(sides), np.array(paths)

    def _star(self, sectors: Array) -> Array:
        if (key := sectors.tobytes()) not in self._stars:
            outline = self.reach * self._sectors[0][sectors].cumsum(axis=1).reshape(-1, 2)
            matrices = np.repeat([self.meshes[kind][1][0, 0] for kind in sectors // _CORNERS], 2, axis=0)
            self._stars[key] = star_energy(outline, matrices, self.derivative, self.sides.degree)
        return self._stars[key]

    def _nodes(self, rhombi: Rhombi) -> Array:
        """The numbers of each tile's nodes round its rim. A side is known by its direction and its first vertex."""
        count = self.sides.node_count
        a, b = np.nonzero(self.sides.rim(self.reach))
        is_end_a, is_end_b = a % (count - 1) == 0, b % (count - 1) == 0
        first_inner, tiles = rhombi.vertices * (1 + len(self.tiled.units) * count), []
        for (i, j), corners in rhombi.corners.items():
            on_a_side = np.where(is_end_a, 0, 1 + i * count + a) + np.where(is_end_b, 0, 1 + j * count + b)
            tiles.append(rhombi.vertices * on_a_side + corners[:, a // (count - 1), b // (count - 1)])
        nodes = np.concatenate(tiles)
        nodes = np.where(is_end_a | is_end_b, nodes, first_inner + np.arange(nodes.size).reshape(nodes.shape))
        return np.unique(nodes, return_inverse=True)[1].reshape(nodes.shape)

    def _stars_of(self, rhombi: Rhombi, kinds: Array, nodes: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each vertex's matrix, unknowns and place."""
        (sides, paths), (_, size, p) = self._sectors, self.derivative.shape
        vertices = np.concatenate(list(rhombi.corners.values())).ravel()
        sectors = (_CORNERS * kinds[:, None] + np.arange(_CORNERS)).ravel()
        middles = sides.sum(axis=1)
        order = np.lexsort((np.arctan2(middles[:, 1], middles[:, 0])[sectors], vertices))
        sectors, tiles = sectors[order], order // _CORNERS
        place_on_the_rim = self.sides.rim(self.reach).cumsum() - 1
        outlines = nodes[tiles[:, None], place_on_the_rim[paths[sectors]]]
        for start, stop in itertools.pairwise([0, *np.bincount(vertices).cumsum()]):
            unknowns = unknowns_of(outlines[start:stop].reshape(1, -1), p, size)[0]
            yield self._star(sectors[start:stop]), unknowns, rhombi.places[tiles[start]]

    def anisotropy(self, tensor: Array) -> float:
        """How much a cell's tensor changes when it is turned; or 0, unless every phase is isotropic in the plane.

        The whole tiling's does not change, since five-fold and eight-fold symmetry make such a tensor isotropic.
        """
        phases = np.concatenate([matrices.reshape(-1, *tensor.shape) for _, matrices in self.meshes])
        sizes = np.abs(phases).max(axis=(1, 2), keepdims=True)
        turns = [self.tiled.turning(angle) for angle in _TURNS]
        if any((np.abs(turn.T @ phases @ turn - phases) > _ROUNDING * sizes).any() for turn in turns):
            return 0.0
        return max(relative_size(turn.T @ tensor @ turn - tensor, tensor) for turn in turns)

    def mean(self, rhombi: Rhombi) -> Array:
        total = 0.0
        for units, (partition, matrices), own in zip(self.units, self.meshes, rhombi.corners.values()):
            widths = np.diff(partition.cuts)
            total += len(own) * abs(np.linalg.det(units)) * np.einsum("a,b,abij->ij", widths, widths, matrices)
        return np.asarray(total) / rhombi.area

    def tensor(self, rhombi: Rhombi) -> Array:
        (_, size, p), nodes = self.derivative.shape, self._nodes(rhombi)
        kinds = np.repeat(np.arange(len(self.units)), [len(own) for own in rhombi.corners.values()])
        elements = list(self._stars_of(rhombi, kinds, nodes)) if self.reach else []
        if self.reach < _HALF_A_SIDE:
            elements += zip((self._condensed_tiles[kind] for kind in kinds), unknowns_of(nodes, p, size), rhombi.places)
        matrices, unknowns, places = zip(*elements)
        # The first node is kept, and then held at zero.
        energy = schur_complement(matrices, unknowns, np.array(places), np.arange(size + p))[:size, :size]
        return (energy + energy.T) / (2 * rhombi.area)
