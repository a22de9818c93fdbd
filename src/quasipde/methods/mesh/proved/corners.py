"""Elements for the points where straight interfaces meet.

There the potential varies as r^mu, and mu falls as the root of the contrast: at a checkerboard of 1 000, a hundredth of
the energy lies within 1e-25 of the corner. So a small block round the corner is replaced by a fan of triangles. Along
each ray the potential is a sum of powers r^mu, with mu = ..., 2, 1, 1/2, 1/4, ..., and across the rays it is quadratic.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from .conforming import Triangles
from .envelopes import DUAL, PRIMAL
from .machine import RESOLUTION

# Neighbours that differ by less than this factor make too weak a corner to need a fan.
_JUMP = 1.5
# Two interfaces that leave a vertex make a corner unless their unit vectors cancel to within this.
_BEND = 0.05
# Blocks are tried down to this size; and a fan has at most this many triangles.
_SMALLEST_BLOCK = 1e-9
_MOST_RAYS = 400
# Where at most three phases meet, mu is at least 1/2.
_MILD_CORNER = 3
_FASTEST_POWER = 16
# The Gram matrix of the powers is factorised to better than this.
_ROUNDING = 1e-9
_GAUSS_POINTS = 3


class Fan(NamedTuple):
    """The first corner of each triangle is the fan's centre.

    replaced: the triangles whose place it takes. parents: for each of its own, the one of those that had its outer side.
    """

    triangles: Triangles
    hulls: Array
    replaced: Array
    parents: Array
    slowest_power: float


def _ratios(primal: Array, dual: Array) -> Array:
    """The mean eigenvalue of one conductivity over another, from the first and the dual of the second."""
    with np.errstate(invalid="ignore"):
        return (primal[:, 0] * dual[:, 2] + primal[:, 2] * dual[:, 0]) / 2 - primal[:, 1] * dual[:, 1]


def fans_of(mesh: Triangles, twins: Array, hulls: Array, is_doubtful: Array, counts: Array, gap: float) -> list[Fan]:
    """`counts` are those of the first triangles. Within each sector of a fan the medium varies by less than `gap`."""
    left, right = (twins // 3).T
    is_uniform = ~is_doubtful & ~(_ratios(*hulls) > _JUMP)
    contrasts = np.fmax(*(_ratios(hulls[PRIMAL, a], hulls[DUAL, b]) for a, b in ((left, right), (right, left))))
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
            if not len(inside) or (np.abs(local - middle / counts) > size / counts + RESOLUTION).any():
                break  # The block is smaller than the triangles here.
            size /= 2
            if is_taken[inside].any() or is_doubtful[inside].any():
                continue
            block = Triangles(local, mesh.vertices[inside])
            is_outer = ~np.isin(neighbours.reshape(-1, 3)[inside], inside)
            fan = _fan(block, is_outer, hulls[:, inside], vertex, positions[vertex], phases[vertex])
            if len(fan.parents) <= _MOST_RAYS and not (_ratios(*fan.hulls) > 1 + gap).any():
                fans.append(fan._replace(replaced=inside, parents=inside[fan.parents]))
                is_taken[inside] = True
                break
    return fans


def _fan(block: Triangles, is_outer: Array, hulls: Array, vertex: int, centre: Array, phases: int) -> Fan:
    parents, first = np.nonzero(is_outer)
    places = parents[:, None], np.column_stack([first, first, (first + 1) % 3])
    points, vertices = block.points[places], block.vertices[places]
    points[:, 0], vertices[:, 0] = centre, vertex
    own_middles, own_widths = _sectors(points - centre)
    middles, widths = _sectors(block.points - centre)
    overlaps = np.abs(np.angle(own_middles[:, None] / middles)) < own_widths[:, None] + widths
    overlaps[np.arange(len(parents)), parents] = True
    own = np.array([_above_all(each, overlaps) for each in hulls])
    traces = own[PRIMAL, :, 0] + own[PRIMAL, :, 2], own[DUAL, :, 0] + own[DUAL, :, 2]
    contrast = math.prod(float(trace[np.isfinite(trace)].max(initial=0)) for trace in traces)
    is_mild = phases <= _MILD_CORNER and (own[PRIMAL, :, 0] == own[PRIMAL, :, 2]).all()
    slowest = 1 / 4 if is_mild else 1 / math.sqrt(max(contrast, 16))
    return Fan(Triangles(points, vertices), own, np.zeros(0), parents, slowest)


def _sectors(points: Array) -> tuple[Array, Array]:
    """The direction of each triangle from the origin, as a complex number, and half the angle that it fills.

    The angle leaves out what lies within the resolution of its edges.
    """
    corners = points[..., 0] + 1j * points[..., 1]
    middles = corners.sum(axis=1)
    with np.errstate(divide="ignore"):
        margins = 2 * RESOLUTION / np.abs(corners)
    angles = np.angle(corners / middles[:, None])
    least, most = (angles + margins).min(axis=1), (angles - margins).max(axis=1)
    least, most = least.clip(max=np.pi), most.clip(min=-np.pi)
    return middles * np.exp(0.5j * (least + most)), (most - least) / 2


def _above_all(matrices: Array, is_member: Array) -> Array:
    """For each row of `is_member`, a matrix above those that it marks."""
    highs = np.where(is_member[:, :, None], matrices, -np.inf).max(axis=1)
    spread = (highs[:, 1] - np.where(is_member, matrices[:, 1], np.inf).min(axis=1)) / 2
    return highs + spread[:, None] * [1, -1, 1]


@cache
def _radial_functions(count: int) -> tuple[Array, Array]:
    """The functions f and r f', in an orthonormal basis for the measure dr / r.

    The first is r. The others are differences of neighbouring powers, and vanish at both ends of the ray.
    """
    powers = _FASTEST_POWER / 2.0 ** np.arange(count)
    root = np.linalg.cholesky(1 / (powers[:, None] + powers)).T
    functions = np.column_stack([powers == 1, np.diff(np.eye(count), axis=1)])
    return root @ functions, root @ (powers[:, None] * functions)


def further_functions(radii: Array, count: int) -> Array:
    """The values of the radial functions after the first, at these shares of a ray."""
    return np.diff(radii[:, None] ** (_FASTEST_POWER / 2.0 ** np.arange(count + 1)), axis=1)


def fan_factors(fan: Fan, side: int, metric: Array) -> Array:
    """Triangles x rows x columns, as `Elements.factors`. Those of voids and of unbounded sectors are zero.

    The first column is the centre's value. For each radial function there follow those of the outer side's ends and middle.
    """
    values, rates = _radial_functions(math.ceil(math.log2(_FASTEST_POWER / fan.slowest_power)) + 1)
    places, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    t = (1 + places) / 2
    shapes = np.column_stack([(1 - t) * (1 - 2 * t), t * (2 * t - 1), 4 * t * (1 - t)])
    shape_slopes = np.column_stack([4 * t - 3, 4 * t - 1, 4 - 8 * t])
    points, hulls = fan.triangles.points, fan.hulls[side]
    start, along = points[:, 1] - points[:, 0], points[:, 2] - points[:, 1]
    rays = start[:, None] + t[:, None] * along[:, None]
    twice_areas = start[:, 0] * along[:, 1] - start[:, 1] * along[:, 0]
    is_live = (hulls[:, 0] > 0) & (hulls[:, 0] < np.inf)
    roots = np.zeros((len(hulls), 2, 2))
    roots[is_live] = np.linalg.cholesky(hulls[is_live][:, [[0, 1], [1, 2]]]).swapaxes(1, 2)
    # The gradient is (r du/dr times the outer side, less du/dt times the ray), turned by a right angle, over r and area.
    turned = roots @ metric @ np.array([[0, 1], [-1, 0]]) * np.sqrt((1 + _ROUNDING) / twice_areas)[:, None, None]
    radial = np.einsum("eab,eb,kf,gn->egakfn", turned, along, rates, shapes)
    angular = np.einsum("eab,egb,kf,gn->egakfn", turned, rays, values, shape_slopes, optimize=True)
    factors = (radial - angular) * np.sqrt(weights / 2)[:, None, None, None, None]
    factors = factors.reshape(len(hulls), -1, 3 * len(values))
    return np.concatenate([-factors[:, :, :3].sum(axis=2, keepdims=True), factors], axis=2)
