"""A periodic tiling by rhombi of exact shape, from de Bruijn's multigrid with integer normals.

Family j has the lines offsets[j] + normals[j] . s = integer, in the unit square of s. Each crossing of two lines is a
tile. A vertex is a row K of integers that count the lines on one side of it, and lies at K @ units.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, unique_rows

# Any shift that puts no vertex on a side of the cell.
_GENERIC_SHIFT = np.array([0.318309886, 0.577215665])


class Rhombi(NamedTuple):
    """For each pair of directions i < j, tiles x 2 x 2 numbers of the vertices at a units[i] + b units[j].

    `places` has each tile's place in the unit square, in the same order.
    """

    corners: dict[tuple[int, int], Array]
    places: Array
    vertices: int
    area: float


def periodic_rhombi(units: Array, normals: Array, offsets: Array) -> Rhombi | None:
    """None if the normals are so far from the unit vectors that tiles would overlap."""
    sides, steps = units.T @ normals, np.eye(len(units), dtype=np.int64)
    found, all_places = {}, []
    for i, j in itertools.combinations(range(len(units)), 2):
        pair = [i, j]
        if round(np.linalg.det(normals[pair])) * np.linalg.det(units[pair]) * np.linalg.det(sides) < 0:
            return None
        lines, places = _crossings(normals[pair], offsets[pair])
        all_places.append(places)
        lowest = np.floor(offsets + places @ normals.T).astype(np.int64)
        lowest[:, pair] = lines - 1
        found[i, j] = lowest[:, None, None] + np.array([[0 * steps[i], steps[j]], [steps[i], steps[i] + steps[j]]])
    rows = np.concatenate(list(found.values())).reshape(-1, len(units))
    cells = np.floor(rows @ units @ np.linalg.inv(sides).T + _GENERIC_SHIFT).astype(np.int64)
    distinct, numbers = unique_rows(rows - cells @ normals.T)
    by_pair = np.split(numbers.reshape(-1, 2, 2), np.cumsum([len(tiles) for tiles in found.values()])[:-1])
    return Rhombi(
        dict(zip(found, by_pair)), np.concatenate(all_places), len(distinct), float(abs(np.linalg.det(sides)))
    )


def _crossings(normals: Array, offsets: Array) -> tuple[Array, Array]:
    """Of two families within the unit square: the numbers of the two lines, and the place."""
    if not round(np.linalg.det(normals)):
        return np.zeros((0, 2), dtype=np.int64), np.zeros((0, 2))
    lows, highs = offsets + normals.clip(max=0).sum(axis=1), offsets + normals.clip(min=0).sum(axis=1)
    spans = (np.arange(int(np.ceil(low)), int(np.ceil(high))) for low, high in zip(lows, highs))
    lines = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2)
    places = np.linalg.solve(normals, (lines - offsets).T).T
    is_inside = (np.floor(places) == 0).all(axis=1)
    return lines[is_inside], places[is_inside]
