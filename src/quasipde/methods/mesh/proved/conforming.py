"""From convex pieces that tile the cell to a triangulation of the torus with no hanging node."""

from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import kernel
from ..enclosures.cutting import LINE, START, STOP, Pieces
from ..enclosures.machine import RESOLUTION

# Points of a line that are closer than this are one.
_SAME_POINT = RESOLUTION / 4
# Vertices lie on a grid of this step, so that their differences and their periodic images are exact.
_GRID = 2.0**-50
_AREA_OF_ROUNDING = 1e-9


class Tangled(Exception):
    """The signal that rounding has spoilt the triangulation, so that it proves nothing."""


class Triangles(NamedTuple):
    """Anticlockwise triangles. A corner's point is its vertex's, which lies in [0, 1) x [0, 1), plus whole periods."""

    points: Array
    vertices: Array


def connected_parts(count: int, first: Array, second: Array) -> Array:
    """A label for each of `count` things, the same for those that the pairs join."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    links = coo_matrix((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def triangulated(pieces: Pieces) -> tuple[Triangles, Array]:
    """The triangles, and the piece that each belongs to. A side gains every vertex that other pieces have on it."""
    corners, count = pieces.corners, len(pieces.corners)
    following = np.arange(1, count + 1)
    following[pieces.starts[1:] - 1] = pieces.starts[:-1]
    # Both ends of each side, in their order along the lines.
    lines, places = np.tile(corners[:, LINE], 2), np.concatenate([corners[:, START], corners[:, STOP]])
    order = np.lexsort((places, lines))
    at_corner = np.concatenate([np.arange(count), following])[order]
    is_same = (np.diff(lines[order]) == 0) & (np.diff(places[order]) <= _SAME_POINT)
    vertex_of_corner = connected_parts(count, at_corner[:-1][is_same], at_corner[1:][is_same])
    is_first = np.append(True, ~is_same)
    stations = np.empty(2 * count, dtype=np.int64)
    stations[order] = np.cumsum(is_first) - 1
    positions = np.empty((vertex_of_corner.max() + 1, 2))
    positions[vertex_of_corner] = np.rint(corners[:, :2] / _GRID) * _GRID % 1

    most = int(np.abs(stations[:count] - stations[count:]).sum())
    found = Triangles(np.empty((most, 3, 2)), np.empty((most, 3), dtype=np.int64))
    owners = np.empty(most, dtype=np.int64)
    vertex_of_station = vertex_of_corner[at_corner[is_first]]
    size = _triangulate(corners, pieces.starts, stations.reshape(2, -1), vertex_of_station, positions, found, owners)
    return Triangles(found.points[:size], found.vertices[:size]), owners[:size]


def areas(points: Array) -> Array:
    first, second = points[:, 1] - points[:, 0], points[:, 2] - points[:, 0]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def twin_sides(triangles: Triangles) -> Array:
    """sides x 2: the two places, 3 * triangle + corner, at which each side starts.

    Triangles that are all anticlockwise, pair up along their sides and have the cell's area cover the torus once.
    """
    starts, stops = triangles.vertices.ravel(), np.roll(triangles.vertices, -1, axis=1).ravel()
    keys = 2 * (np.minimum(starts, stops) * (starts.max() + 1) + np.maximum(starts, stops)) + (starts > stops)
    sizes = areas(triangles.points)
    if len(keys) % 2 or not sizes.min() > 0 or abs(sizes.sum() - 1) > _AREA_OF_ROUNDING:
        raise Tangled
    twins = np.argsort(keys).reshape(-1, 2)
    if (keys[twins[:, 0]] ^ keys[twins[:, 1]] != 1).any():
        raise Tangled
    return twins


@kernel
def _circumradius(points: Array, a: int, b: int, c: int) -> float:
    """Up to a factor. It bounds the error of interpolation, and is small for a needle but not for a flat triangle."""
    ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    vx, vy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
    area = ux * vy - uy * vx
    squares = (ux * ux + uy * uy) * (vx * vx + vy * vy) * ((ux - vx) ** 2 + (uy - vy) ** 2)
    return np.sqrt(squares) / area if area > 0 else np.inf


@kernel
def _best_apexes(points: Array, count: int, costs: Array, apexes: Array) -> None:
    """For each chord (i, j), the third corner of its triangle in the triangulation with the least sum of radii."""
    for gap in range(1, count):
        for i in range(count - gap):
            j = i + gap
            costs[i, j], apexes[i, j] = 0.0 if gap == 1 else np.inf, i + 1
            for k in range(i + 1, j):
                cost = costs[i, k] + costs[k, j] + _circumradius(points, i, k, j)
                if cost < costs[i, j]:
                    costs[i, j], apexes[i, j] = cost, k


@kernel
def _triangulate(
    corners: Array, starts: Array, stations: Array, vertex_at: Array, positions: Array, found: Triangles, owners: Array
) -> int:
    longest = 0
    for piece in range(len(starts) - 1):
        count = 0
        for corner in range(starts[piece], starts[piece + 1]):
            count += abs(stations[1, corner] - stations[0, corner])
        longest = max(longest, count)
    ring, points = np.empty(longest, dtype=np.int64), np.empty((longest, 2))
    costs, apexes = np.empty((longest, longest)), np.empty((longest, longest), dtype=np.int64)
    chords, size = np.empty((longest + 1, 2), dtype=np.int64), 0
    for piece in range(len(starts) - 1):
        count = 0
        for corner in range(starts[piece], starts[piece + 1]):
            first, last = stations[0, corner], stations[1, corner]
            for station in range(first, last, 1 if last > first else -1):
                vertex = vertex_at[station]
                if count == 0 or (vertex != ring[count - 1] and vertex != ring[0]):
                    ring[count] = vertex
                    for axis in range(2):
                        periods = np.rint(corners[corner, axis] - positions[vertex, axis])
                        points[count, axis] = positions[vertex, axis] + periods
                    count += 1
        _best_apexes(points, count, costs, apexes)
        chords[0, 0], chords[0, 1], waiting = 0, count - 1, 1
        while waiting:
            waiting -= 1
            i, j = chords[waiting, 0], chords[waiting, 1]
            if j - i < 2:
                continue
            k = apexes[i, j]
            for corner, place in enumerate((i, k, j)):
                found.vertices[size, corner] = ring[place]
                found.points[size, corner, 0], found.points[size, corner, 1] = points[place, 0], points[place, 1]
            owners[size] = piece
            size += 1
            chords[waiting, 1], chords[waiting + 1, 0], chords[waiting + 1, 1] = k, k, j
            waiting += 2
    return size
