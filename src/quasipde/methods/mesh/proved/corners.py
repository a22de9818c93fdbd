"""Finds the points where straight interfaces meet, and replaces a small block round each by a fan of triangles.

There the potential varies as r^mu, and mu falls as the root of the contrast: at a checkerboard of 1 000, a hundredth of
the energy lies within 1e-25 of the corner. No mesh could follow that, but the elements of rays.py do.
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..enclosures.machine import RESOLUTION
from .conforming import Triangles, areas
from .envelopes import DUAL, PRIMAL
from .rays import Powers, powers_for

# Neighbours that differ by less than this factor make too weak a corner to need a fan.
_JUMP = 1.5
# Two interfaces that leave a vertex make a corner unless their unit vectors cancel to within this.
_BEND = 0.05
# Blocks are tried down to this size; and a fan has at most this many triangles.
_SMALLEST_BLOCK = 1e-9
_MOST_RAYS = 2000
# Triangles within a block cover it if their area is its own to within this share.
_COVERED = 1e-3


class Fan(NamedTuple):
    """Triangles round a corner of the interfaces, which is the first corner of each.

    replaced: the triangles whose place it takes. parents: for each of its own, the one that had its outer side.
    """

    triangles: Triangles
    hulls: Array
    replaced: Array
    parents: Array
    powers: Powers


def _mean_ratios(primal: Array, dual: Array) -> Array:
    """The mean eigenvalue of one conductivity over another, from the first and the dual of the second."""
    with np.errstate(invalid="ignore"):
        return (primal[:, 0] * dual[:, 2] + primal[:, 2] * dual[:, 0]) / 2 - primal[:, 1] * dual[:, 1]


def fans_of(
    mesh: Triangles, twins: Array, hulls: Array, is_doubtful: Array, counts: Array, metric: Array, gap: float
) -> list[Fan]:
    """`counts` are those of the first triangles. Within each sector of a fan the medium varies by less than `gap`."""
    left, right = (twins // 3).T
    is_uniform = ~is_doubtful & ~(_mean_ratios(*hulls) > _JUMP)
    contrasts = np.fmax(*(_mean_ratios(hulls[PRIMAL, a], hulls[DUAL, b]) for a, b in ((left, right), (right, left))))
    jumps = twins[(contrasts > _JUMP) & is_uniform[left] & is_uniform[right]].ravel()
    vertices, points = mesh.vertices.ravel(), mesh.points.reshape(-1, 2)
    steps = (np.roll(mesh.points, -1, axis=1).reshape(-1, 2)[jumps] - points[jumps]) * counts
    steps /= np.linalg.norm(steps, axis=1)[:, None]
    phases = np.bincount(vertices[jumps], minlength=vertices.max() + 1)
    bends = np.hypot(*(np.bincount(vertices[jumps], step, len(phases)) for step in steps.T))
    is_corner = (phases > 2) | ((phases == 2) & (bends > _BEND))
    is_corner[mesh.vertices[is_doubtful]] = False
    if not is_corner.any():
        return []
    from scipy.spatial import cKDTree

    positions, neighbours = np.empty((len(phases), 2)), np.empty(len(vertices), dtype=np.int64)
    positions[vertices], neighbours[twins] = points % 1, twins[:, ::-1] // 3
    tree = cKDTree(mesh.points.mean(axis=1) % 1 * counts % counts, boxsize=counts)
    corners = np.flatnonzero(is_corner)
    fans, is_taken = [], np.zeros(len(is_doubtful), dtype=bool)
    # A block must not hold a second corner, nor leave that no room for its own.
    places = positions[corners] * counts
    rooms = cKDTree(places, boxsize=counts).query(places, k=2, p=np.inf)[0][:, 1]
    for vertex, room in zip(corners, rooms):
        size = 2.0 ** math.floor(math.log2(min(1.0, max(room / 2, _SMALLEST_BLOCK))))
        while size > _SMALLEST_BLOCK:
            middle = np.rint(positions[vertex] * counts / size) * size
            inside = np.sort(tree.query_ball_point(middle % counts, size, p=np.inf)).astype(np.int64)
            local = mesh.points[inside] - np.rint(mesh.points[inside, :1] - middle / counts)
            is_covered = math.isclose(areas(local).sum(), np.prod(2 * size / counts), rel_tol=_COVERED)
            if not is_covered or (np.abs(local - middle / counts) > size / counts + RESOLUTION).any():
                break  # The block is smaller than the triangles here.
            size /= 2
            if is_taken[inside].any() or is_doubtful[inside].any():
                continue
            block = Triangles(local, mesh.vertices[inside])
            is_outer = ~np.isin(neighbours.reshape(-1, 3)[inside], inside)
            if np.count_nonzero(is_outer) > _MOST_RAYS:
                continue
            fan = _fan(block, is_outer, hulls[:, inside], int(vertex), positions[vertex])
            if areas(fan.triangles.points).min() > 0 and not (_mean_ratios(*fan.hulls) > 1 + gap).any():
                powers = powers_for(fan.hulls, phases[vertex], metric, counts, gap)
                fans.append(fan._replace(replaced=inside, parents=inside[fan.parents], powers=powers))
                is_taken[inside] = True
                break
    return fans


def _fan(block: Triangles, is_outer: Array, hulls: Array, vertex: int, centre: Array) -> Fan:
    parents, first = np.nonzero(is_outer)
    places = parents[:, None], np.column_stack([first, first, (first + 1) % 3])
    points, vertices = block.points[places], block.vertices[places]
    points[:, 0], vertices[:, 0] = centre, vertex
    rays, members = _overlaps(points - centre, block.points - centre)
    rays, members = np.append(rays, np.arange(len(parents))), np.append(members, parents)
    own = np.array([_above_all(each[members], rays) for each in hulls])
    return Fan(Triangles(points, vertices), own, np.zeros(0), parents, ())


def _overlaps(fan: Array, others: Array) -> tuple[Array, Array]:
    """The pairs of a fan's triangle and another that lie in the same direction from the origin.

    What lies within the resolution of a triangle's edges does not count.
    """
    starts = np.arctan2(fan[:, 1, 1], fan[:, 1, 0])
    order = np.argsort(starts)
    corners = others[..., 0] + 1j * others[..., 1]
    middles = corners.sum(axis=1)
    with np.errstate(divide="ignore"):
        margins = 2 * RESOLUTION / np.abs(corners)
    angles = np.angle(middles)[:, None] + np.angle(corners / middles[:, None])
    turns = (starts[order] + 2 * np.pi * np.arange(-1, 2)[:, None]).ravel()
    firsts = np.searchsorted(turns, (angles + margins).min(axis=1)) - 1
    counts = (np.searchsorted(turns, (angles - margins).max(axis=1)) - firsts).clip(min=0)
    members = np.repeat(np.arange(len(others)), counts)
    steps = np.arange(len(members)) - (np.cumsum(counts) - counts)[members]
    return order[(firsts[members] + steps) % len(fan)], members


def _above_all(matrices: Array, groups: Array) -> Array:
    """For each group, a matrix above those in it."""
    order = np.argsort(groups, kind="stable")
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    highs = np.maximum.reduceat(matrices[order], firsts)
    spread = (highs[:, 1] - np.minimum.reduceat(matrices[order, 1], firsts)) / 2
    return highs + spread[:, None] * [1, -1, 1]
