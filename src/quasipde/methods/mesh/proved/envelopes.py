"""Quadratic elements whose energy is proved to be at least that of the true medium.

Each element is made twice: for the conductivity a, and for its dual a / det(a), whose potential is the stream function.
On a small triangle, a lies between two linear functions. The dual of the lower one is convex, and so lies below its
own linear interpolant. Symmetric matrices are triples (xx, xy, yy).
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import EPS, Array
from ....runtime.compiled import kernel
from ....runtime.threads import in_parallel
from .affine import CENTRE, HIGH, LOW, RADIUS, SLOPE_X, SLOPE_Y
from .instructions import Program
from .machine import Machine, copy_rows, explore, machine_for, place

PRIMAL, DUAL = 0, 1
# An element's triangle is quartered at most this often, to follow a coefficient that varies within it.
_DEEPEST = 4
_WORK_AN_ELEMENT = 2000
# The moments and their Cholesky factor are rounded by less than this share of their diagonal.
_ROUNDING = 64 * EPS
# The mean over a triangle of the product of three barycentric coordinates.
_CUBIC_MEANS = np.array(
    [[[(1 + (i == j)) * (1 + (i == k) + (j == k)) / 60 for k in range(3)] for j in range(3)] for i in range(3)]
)
# The corners of a triangle's quarters, each as the two corners that it lies between.
_QUARTERS = np.array(
    [[[0, 0], [0, 1], [0, 2]], [[0, 1], [1, 1], [1, 2]], [[0, 2], [1, 2], [2, 2]], [[0, 1], [1, 2], [0, 2]]]
)

Matrix = tuple[float, float, float]


class Elements(NamedTuple):
    """Both have a first axis for PRIMAL and DUAL, and a second for the triangles.

    factors: the energy is the squared length of factor @ (values at the corners, then at the middles of the sides).
    hulls: a constant matrix above the coefficient. It is zero in a void, and infinite where no bound is known.
    """

    factors: Array
    hulls: Array


def elements_on(
    program: Program, points: Array, decisions: Array, pieces: Array, metric: Array, gap: float
) -> Elements:
    """`metric` takes gradients in the cell's coordinates to the coefficient's. `gap` is the relative width to aim for."""
    count = len(points)
    elements = Elements(np.zeros((2, count, 6, 6)), np.zeros((2, count, 3)))

    def fill(start: int, stop: int) -> None:
        _fill(machine_for(program), points, decisions, pieces, metric, gap, elements, start, stop)

    in_parallel(fill, count, _WORK_AN_ELEMENT * count)
    return elements


@kernel
def _dual(xx: float, xy: float, yy: float) -> Matrix:
    determinant = xx * yy * (1 - 4 * EPS) - xy * xy
    if not (xx > 0 and determinant > 0):
        return np.inf, 0.0, np.inf
    return xx / determinant, xy / determinant, yy / determinant


@kernel
def _raise_to(hull: Array, other: Matrix) -> None:
    """Make `hull` a matrix above both, by adding the positive part of their difference."""
    if other[0] + hull[0] == np.inf or (other[1] == 0 and hull[1] == 0):
        hull[0], hull[1], hull[2] = max(hull[0], other[0]), 0.0, max(hull[2], other[2])
        return
    xx, xy, yy = other[0] - hull[0], other[1] - hull[1], other[2] - hull[2]
    half_spread = math.hypot((xx - yy) / 2, xy)
    least, most = (xx + yy) / 2 - half_spread, (xx + yy) / 2 + half_spread
    if least >= 0:
        hull[0], hull[1], hull[2] = other
    elif most > 0:
        share = most / (2 * half_spread)
        hull[0] += share * (xx - least) + _ROUNDING * half_spread
        hull[1] += share * xy
        hull[2] += share * (yy - least) + _ROUNDING * half_spread


@kernel
def _constant_envelopes(cases: Array, count: int, hulls: Array) -> None:
    for side in range(2):
        hulls[side, 0], hulls[side, 1], hulls[side, 2] = (0.0, 0.0, 0.0) if count else (np.inf, 0.0, np.inf)
    for case in range(count):
        coupling = (cases[case, 1, LOW] + cases[case, 1, HIGH]) / 2
        spread = cases[case, 1, HIGH] - coupling
        upper = cases[case, 0, HIGH] + spread, coupling, cases[case, 2, HIGH] + spread
        _raise_to(hulls[PRIMAL], upper if upper[0] + upper[2] < np.inf else (np.inf, 0.0, np.inf))
        _raise_to(hulls[DUAL], _dual(cases[case, 0, LOW] - spread, coupling, cases[case, 2, LOW] - spread))


@kernel
def _plane_at(forms: Array, entry: int, points: Array, corner: int) -> float:
    return forms[entry, CENTRE] + forms[entry, SLOPE_X] * points[corner, 0] + forms[entry, SLOPE_Y] * points[corner, 1]


@kernel
def _envelopes(cases: Array, count: int, points: Array, hulls: Array, values: Array) -> float:
    """Fill sides x corners x 3 values of linear envelopes, and their constant hulls. Returns their relative gap."""
    _constant_envelopes(cases, count, hulls)
    forms = cases[0]
    for corner in range(3):
        xx, xy, yy = (
            _plane_at(forms, 0, points, corner),
            _plane_at(forms, 1, points, corner),
            _plane_at(forms, 2, points, corner),
        )
        radius_x, radius_y = forms[0, RADIUS] + forms[1, RADIUS], forms[2, RADIUS] + forms[1, RADIUS]
        dual = _dual(xx - radius_x, xy, yy - radius_y)
        values[PRIMAL, corner, 0], values[PRIMAL, corner, 1], values[PRIMAL, corner, 2] = (
            xx + radius_x,
            xy,
            yy + radius_y,
        )
        values[DUAL, corner, 0], values[DUAL, corner, 1], values[DUAL, corner, 2] = dual
    for side in range(2):
        traces = 0.0
        for corner in range(3):
            traces += values[side, corner, 0] + values[side, corner, 2]
        if count != 1 or not traces < 3 * (hulls[side, 0] + hulls[side, 2]):
            for corner in range(3):
                for entry in range(3):
                    values[side, corner, entry] = hulls[side, entry]
    product = 0.0
    for first in range(3):
        for second in range(3):
            product += (
                values[PRIMAL, first, 0] * values[DUAL, second, 2] + values[PRIMAL, first, 2] * values[DUAL, second, 0]
            )
            product -= 2 * values[PRIMAL, first, 1] * values[DUAL, second, 1]
    return product / 18 - 1


@kernel
def _add_moments(values: Array, part: Array, share: float, moments: Array) -> None:
    """Add the integrals of the envelope times two of the element's barycentric coordinates, over a part of it.

    `part` holds those coordinates at the part's corners. Row 2 * i + axis is that axis of the gradient at corner i.
    """
    for entry in range(3):
        if values[0, entry] == 0 and values[1, entry] == 0 and values[2, entry] == 0:
            continue
        for p in range(3):
            for q in range(3):
                weight = 0.0
                for r in range(3):
                    weight += share * _CUBIC_MEANS[p, q, r] * values[r, entry]
                for i in range(3):
                    for j in range(3):
                        moments[2 * i + entry // 2, 2 * j + (entry + 1) // 2] += weight * part[p, i] * part[q, j]


@kernel
def _write_factor(moments: Array, points: Array, metric: Array, slopes: Array, factor: Array) -> None:
    """The Cholesky factor of the moments, times the gradients of the shape functions at the corners."""
    for i in range(3):
        for j in range(3):
            moments[2 * j + 1, 2 * i] = moments[2 * i, 2 * j + 1]
    for row in range(6):
        moments[row, row] *= 1 + _ROUNDING
        for column in range(row, 6):
            for earlier in range(row):
                moments[row, column] -= moments[earlier, row] * moments[earlier, column]
            moments[row, column] = (
                np.sqrt(moments[row, row]) if column == row else moments[row, column] / moments[row, row]
            )
    twice_area = (points[1, 0] - points[0, 0]) * (points[2, 1] - points[0, 1])
    twice_area -= (points[1, 1] - points[0, 1]) * (points[2, 0] - points[0, 0])
    slopes[:] = 0.0
    for corner in range(3):
        following, last = (corner + 1) % 3, (corner + 2) % 3
        along_x, along_y = points[following, 1] - points[last, 1], points[last, 0] - points[following, 0]
        for axis in range(2):
            # The gradient of this corner's barycentric coordinate, times the root of the area.
            slope = (metric[axis, 0] * along_x + metric[axis, 1] * along_y) / np.sqrt(2 * twice_area)
            slopes[2 * corner + axis, corner] = 3 * slope
            slopes[2 * following + axis, corner] = slopes[2 * last + axis, corner] = -slope
            slopes[2 * following + axis, 3 + corner] = slopes[2 * last + axis, 3 + last] = 4 * slope
    for row in range(6):
        for node in range(6):
            for column in range(row, 6):
                factor[row, node] += moments[row, column] * slopes[column, node]


@kernel
def _fill(
    machine: Machine,
    points: Array,
    decisions: Array,
    pieces: Array,
    metric: Array,
    gap: float,
    elements: Elements,
    start: int,
    stop: int,
) -> None:
    parts, depths = np.zeros((3 * _DEEPEST + 2, 3, 3)), np.zeros(3 * _DEEPEST + 2, dtype=np.int64)
    part, corners, own = np.empty((3, 3)), np.empty((3, 2)), decisions[0].copy()
    hulls, values, moments, slopes = np.empty((2, 3)), np.empty((2, 3, 3)), np.empty((2, 6, 6)), np.empty((6, 6))
    for element in range(start, stop):
        moments[:] = 0.0
        parts[0] = 0.0
        parts[0, 0, 0] = parts[0, 1, 1] = parts[0, 2, 2] = 1.0
        depths[0], waiting = 0, 1
        while waiting:
            waiting -= 1
            depth = depths[waiting]
            copy_rows(parts[waiting], part)
            corners[:] = 0.0
            for corner in range(3):
                for other in range(3):
                    for axis in range(2):
                        corners[corner, axis] += part[corner, other] * points[element, other, axis]
            place(machine.points, machine.centre, corners, 3)
            copy_rows(decisions[pieces[element]], own)
            count = explore(machine, 3, own, False)[1]
            if (
                _envelopes(machine.cases, count, machine.points, hulls, values) > gap
                and count == 1
                and depth < _DEEPEST
            ):
                for quarter in range(4):
                    for corner in range(3):
                        first, second = _QUARTERS[quarter, corner, 0], _QUARTERS[quarter, corner, 1]
                        for other in range(3):
                            parts[waiting, corner, other] = (part[first, other] + part[second, other]) / 2
                    depths[waiting], waiting = depth + 1, waiting + 1
                continue
            for side in range(2):
                _raise_to(elements.hulls[side, element], (hulls[side, 0], hulls[side, 1], hulls[side, 2]))
                _add_moments(values[side], part, 0.25**depth, moments[side])
        for side in range(2):
            if 0 < elements.hulls[side, element, 0] < np.inf:
                _write_factor(moments[side], points[element], metric, slopes, elements.factors[side, element])
