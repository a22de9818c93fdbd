"""A structured mesh of simplices, fitted by moving the nearer node of each cut edge onto the interface.

Each box is split into the simplices of Kuhn: one for each order in which a path from its low corner to its high one can
take the axes. Afterwards the unmoved nodes of a simplex all lie in one region, and the error is of second order.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..sharp.cell_grid import CellGrid
from ..sharp.medium import SharpMedium, in_pieces

# These bisections find the nearer node; only the edge that moves it needs more.
_FIRST_BISECTIONS = 4


def kuhn_paths(rank: int) -> Array:
    """simplices x vertices: each vertex as a corner of the box, with one bit for each axis."""
    return np.array([np.cumsum([0, *(1 << axis for axis in order)]) for order in itertools.permutations(range(rank))])


def offset_of(corner: int, rank: int) -> Array:
    return corner >> np.arange(rank) & 1


class FittedMesh(NamedTuple):
    """A grid whose nodes have moved onto the interfaces.

    entries: the coefficient at each node, before it moved. moves: rank x nodes, in steps of the grid.
    keys, central: the simplices whose nodes have all moved, as node * simplices + number, and their central values.
    """

    entries: Array
    moves: Array
    is_moved: Array
    keys: Array
    central: Array


def fitted_mesh(medium: SharpMedium, grid: CellGrid, bisections: int) -> FittedMesh:
    entries, codes = np.empty((len(medium.problem.coefficient.entries), grid.count)), np.empty(grid.count, np.uint64)
    length = grid.shape[-1]

    def fill(start: int, stop: int) -> None:
        piece = slice(start * length, stop * length)
        entries[:, piece], codes[piece] = medium.at_once(grid.angles_of_rows(start, stop))

    in_pieces(fill, grid.count // length, length)
    moves, is_moved = _snapped(medium, grid, codes, bisections)
    return FittedMesh(entries, moves, is_moved, *_between_regions(medium, grid, moves, is_moved))


def _shifted(values: Array, grid: CellGrid, corner: int) -> Array:
    """At each node, the value at this corner of its box."""
    rank = len(grid.shape)
    return np.roll(values.reshape(grid.shape), tuple(-offset_of(corner, rank)), tuple(range(rank))).ravel()


def _crossings(
    medium: SharpMedium, grid: CellGrid, starts: Array, steps: Array, codes: Array, bisections: int
) -> Array:
    """`SharpMedium.crossings` for positions in the grid."""
    shares, steps = np.empty(len(codes)), np.broadcast_to(steps, starts.shape)

    def fill(start: int, stop: int) -> None:
        own = slice(start, stop)
        shares[own] = medium.crossings(grid.angles(starts[:, own]), grid.rates @ steps[:, own], codes[own], bisections)

    in_pieces(fill, len(codes))
    return shares


def _snapped(medium: SharpMedium, grid: CellGrid, codes: Array, bisections: int) -> tuple[Array, Array]:
    rank = len(grid.shape)
    # For each node, its nearest crossing so far: the distance, the edge's corner, and its place on the edge.
    distances = np.full(grid.count, np.inf, np.float32)
    corners, shares = np.zeros(grid.count, np.uint8), np.zeros(grid.count, np.float32)
    for corner in range(1, 2**rank):
        offset = offset_of(corner, rank)[:, None]
        cut = np.flatnonzero(codes != _shifted(codes, grid, corner))
        found = _crossings(medium, grid, grid.indices(cut), offset, codes[cut], _FIRST_BISECTIONS)
        lengths = np.minimum(found, 1 - found) * np.linalg.norm(grid.edges @ offset)
        for is_end, nodes in ((found < 0.5, cut), (found > 0.5, grid.neighbours(cut, offset))):
            wins = is_end & (lengths < distances[nodes])
            distances[nodes[wins]], corners[nodes[wins]], shares[nodes[wins]] = lengths[wins], corner, found[wins]
    moved = np.flatnonzero(corners)
    offsets = corners[moved] >> np.arange(rank)[:, None] & 1
    is_high, width = shares[moved] > 0.5, 0.5**_FIRST_BISECTIONS
    near = (shares[moved] - width / 2 - is_high) * offsets
    own = codes[grid.neighbours(moved, -offsets * is_high)]
    rest = _crossings(medium, grid, grid.indices(moved) + near, width * offsets, own, bisections - _FIRST_BISECTIONS)
    moves = np.zeros((rank, grid.count), np.float32)
    moves[:, moved] = near + rest * width * offsets
    return moves, corners > 0


def _between_regions(medium: SharpMedium, grid: CellGrid, moves: Array, is_moved: Array) -> tuple[Array, Array]:
    rank = len(grid.shape)
    paths, at_corners = kuhn_paths(rank), [_shifted(is_moved, grid, corner) for corner in range(2**rank)]
    keys, centres = [], []
    for number, path in enumerate(paths):
        nodes = np.flatnonzero(np.all([at_corners[corner] for corner in path], axis=0))
        offsets = [offset_of(corner, rank)[:, None] for corner in path]
        vertices = [offset + moves[:, grid.neighbours(nodes, offset)] for offset in offsets]
        keys.append(nodes * len(paths) + number)
        centres.append(grid.indices(nodes) + np.mean(vertices, axis=0))
    order = np.argsort(np.concatenate(keys))
    return np.concatenate(keys)[order], medium.at(grid.angles(np.concatenate(centres, axis=1)[:, order]))[0]
