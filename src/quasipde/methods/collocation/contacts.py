"""Whether two parts of one phase meet at a point or along an edge, as the squares of a checkerboard do.

Grids then agree with each other long before they are right. Round such a contact, a small circle crosses good and poor
material twice each, however small it is; round a thin layer or a neck, only until it is smaller than that.
"""

import itertools
import math

import numpy as np

from ...expressions.points import Scattered, random_angles
from ...expressions.tree import evaluate
from ...physics.core.problem import Problem
from ...runtime.arrays import Array

_POINTS = 192  # Along each side of a window.
_ZOOM = 12  # Each window is this many times narrower than the last.
_ZOOMS = 3
_CANDIDATES = 3  # The places in a window that are followed.
_RING = ((2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (-1, 2), (-2, 2), (-2, 1))
_LEAST_CONTRAST = 3


def has_point_contacts(problem: Problem) -> bool:
    axes = np.flatnonzero(problem.coefficient.extents).tolist()
    centre = random_angles(1, problem.torus.axes)[0]
    # A little more than a period, so that no contact lies on the window's edge alone.
    return any(_persists(problem, centre, pair, 2.2 * np.pi, _ZOOMS) for pair in itertools.combinations(axes, 2))


def _persists(problem: Problem, centre: Array, axes: tuple[int, int], width: float, zooms: int) -> bool:
    steps, angles = width * (np.arange(_POINTS) / _POINTS - 0.5), [np.array(angle) for angle in centre]
    angles[axes[0]], angles[axes[1]] = centre[axes[0]] + steps[:, None], centre[axes[1]] + steps
    diagonal = [node for i, j, node in problem.coefficient.nonzero() if i == j]
    values = math.prod(np.abs(evaluate(node, Scattered(tuple(angles)))) ** (1 / len(diagonal)) for node in diagonal)
    field = np.broadcast_to(values, (_POINTS, _POINTS))
    offsets = [*_RING, *((-i, -j) for i, j in _RING)]
    ring = np.array([field[2 + i : _POINTS - 2 + i, 2 + j : _POINTS - 2 + j] for i, j in offsets])
    highest, lowest = ring.max(axis=0), ring.min(axis=0)
    is_good = ring > np.sqrt(highest * lowest)
    found = np.argwhere(((is_good != np.roll(is_good, 1, 0)).sum(axis=0) >= 4) & (highest > _LEAST_CONTRAST * lowest))
    if not zooms:
        return len(found) > 0
    for place in found[:: len(found) // _CANDIDATES + 1]:
        nearer = centre.copy()
        nearer[list(axes)] += steps[place + 2]
        if _persists(problem, nearer, axes, width / _ZOOM, zooms - 1):
            return True
    return False
