"""A periodic triangulation of the unit cell that knows nothing of the medium, refined by newest-vertex bisection.

A triangle is its three corners, anticlockwise, the newest first. All coordinates are binary fractions, and so exact.
"""

import numpy as np

from ....runtime.arrays import Array
from ..enclosures.cutting import COLUMNS, LINE, START, STOP

# A triangle this small is within a few hundred times the resolution of interfaces, and is not bisected.
_SMALLEST_SIDE = 2.0**-31


def first_triangles(counts: Array) -> Array:
    """Two in each of counts[0] x counts[1] rectangles. The counts are powers of two."""
    origins = np.indices(counts.tolist()).reshape(2, -1).T
    halves = np.array([[[1, 0], [1, 1], [0, 0]], [[0, 1], [0, 0], [1, 1]]])
    return ((origins[:, None, None] + halves) / counts).reshape(-1, 3, 2)


def _side_numbers(triangles: Array) -> Array:
    """Side k runs from corner k to the next. Two triangles share a side if they share its midpoint, on the torus."""
    middles = (triangles + np.roll(triangles, -1, axis=1)) / 2 % 1
    return np.unique(middles.view(complex).ravel(), return_inverse=True)[1].reshape(-1, 3)


def as_polygons(triangles: Array) -> Array:
    """In the form that `cut` takes."""
    steps = np.roll(triangles, -1, axis=1) - triangles
    direction = np.sign(np.where(steps[..., 0] != 0, steps[..., 0], steps[..., 1]))
    polygons = np.empty((len(triangles), 3, COLUMNS))
    polygons[..., :2], polygons[..., LINE] = triangles, _side_numbers(triangles)
    polygons[..., STOP] = direction * np.hypot(steps[..., 0], steps[..., 1]) / 2
    polygons[..., START] = -polygons[..., STOP]
    return polygons


def can_be_bisected(triangles: Array) -> Array:
    return np.abs(triangles[:, 1] - triangles[:, 2]).max(axis=1) > _SMALLEST_SIDE


def bisected(triangles: Array, is_marked: Array) -> tuple[Array, Array, Array]:
    """Bisect the marked triangles, and as many others as leave no hanging node.

    Returns the new triangles, the parent of each, and the number of bisections between the two.
    """
    sides = _side_numbers(triangles)
    is_split = np.zeros(sides.max() + 2, dtype=bool)  # The last stands for every new side.
    due = is_marked
    while due.any():
        is_split[sides[due, 1]] = True
        due = (is_split[sides[:, 0]] | is_split[sides[:, 2]]) & ~is_split[sides[:, 1]]
    parents, depths = np.arange(len(triangles)), np.zeros(len(triangles), dtype=np.int64)
    for _ in range(2):
        due = is_split[sides[:, 1]]
        newest, left, right = triangles[due].swapaxes(0, 1)
        middle = (left + right) / 2
        halves = [np.stack([middle, newest, left], axis=1), np.stack([middle, right, newest], axis=1)]
        triangles = np.concatenate([triangles[~due], *halves])
        new_sides = np.full((2 * len(middle), 3), -1)
        new_sides[:, 1] = np.concatenate([sides[due, 0], sides[due, 2]])
        sides = np.concatenate([sides[~due], new_sides])
        parents = np.concatenate([parents[~due], parents[due], parents[due]])
        depths = np.concatenate([depths[~due], depths[due] + 1, depths[due] + 1])
    return triangles, parents, depths
