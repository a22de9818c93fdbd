"""Quadratic elements whose energy is proved to be at least that of the true medium.

Each element is made twice: for the conductivity a, and for its dual a / det(a), whose potential is the stream function.
On a small triangle, a lies between two linear functions, and the dual of the lower one is integrated from above.
Symmetric matrices are triples (xx, xy, yy).
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import EPS, Array
from ....runtime.compiled import kernel
from ....runtime.threads import in_parallel
from ..enclosures.affine import CENTRE, HIGH, LOW, RADIUS, SLOPE_X, SLOPE_Y
from ..enclosures.instructions import Program
from ..enclosures.machine import Machine, copy_rows, explore, machine_for, place

PRIMAL = 0
DUAL = 1
# An element's triangle is quartered at most this often, to follow a coefficient that varies within it.
_DEEPEST = 4
_WORK_AN_ELEMENT = 2000
# The moments and their Cholesky factor are rounded by less than this share of their diagonal.
_ROUNDING = 64 * EPS
# Radon's rule, which has positive weights and is exact to degree five: barycentric coordinates, and weights.
_ORBITS = [((6 + sign * math.sqrt(15)) / 21, (155 + sign * math.sqrt(15)) / 1200) for sign in (-1, 1)]
_PLACES = np.vstack([np.full(3, 1 / 3), *(share + (1 - 3 * share) * np.eye(3) for share, _ in _ORBITS)])
_WEIGHTS = np.array([9 / 40, *(weight for _, weight in _ORBITS for _ in range(3))])
_POINTS = len(_WEIGHTS)
# The series for the dual is used while the coefficient strays from its mean by less than this share.
_MOST_STRAY = 0.5
# The corners of a triangle's quarters, each as the two corners that it lies between.
_QUARTERS = np.array(
    [[[0, 0], [0, 1], [0, 2]], [[0, 1], [1, 1], [1, 2]], [[0, 2], [1, 2], [2, 2]], [[0, 1], [1, 2], [0, 2]]]
)

Matrix = tuple[float, float, float]


class ElementFactors(NamedTuple):
    """The elements' energies. Both arrays have a first axis for PRIMAL and DUAL, and a second for the triangles.

    factors: the energy is the squared length of factor @ (values at the corners, then at the middles of the sides).
    hulls: a constant matrix above the coefficient. It is zero in a void, and infinite where no bound is known.
    """

    factors: Array
    hulls: Array


def elements_on(
    program: Program, points: Array, decisions: Array, pieces: Array, metric: Array, gap: float
) -> ElementFactors:
    """`metric` takes gradients in the cell's coordinates to the coefficient's. `gap` is the width to aim for."""
    count = len(points)
    elements = ElementFactors(np.zeros((2, count, 6, 6)), np.zeros((2, count, 3)))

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
def _plane_at(forms: Array, x: float, y: float, outwards: float) -> Matrix:
    """The upper linear envelope at a point if `outwards` is 1, and the lower one if it is -1."""
    xx = forms[0, CENTRE] + forms[0, SLOPE_X] * x + forms[0, SLOPE_Y] * y
    xy = forms[1, CENTRE] + forms[1, SLOPE_X] * x + forms[1, SLOPE_Y] * y
    yy = forms[2, CENTRE] + forms[2, SLOPE_X] * x + forms[2, SLOPE_Y] * y
    return (
        xx + outwards * (forms[0, RADIUS] + forms[1, RADIUS]),
        xy,
        yy + outwards * (forms[2, RADIUS] + forms[1, RADIUS]),
    )


@kernel
def _mean_ratio(matrix: Matrix, dual: Matrix) -> float:
    """The mean eigenvalue of a matrix relative to the one that has this dual."""
    return (matrix[0] * dual[2] + matrix[2] * dual[0]) / 2 - matrix[1] * dual[1]


@kernel
def _sample_planes(forms: Array, points: Array, values: Array) -> None:
    """Values at the points of the rule, with which it integrates from above.

    With a = m (1 + d) about its mean m, the inverse is a cubic in d plus d^4 / a. The rule is exact for the cubic times
    the square of a gradient, and the rest is added at its greatest. Where d is large, the inverse is convex and so lies
    below its linear interpolant.
    """
    mean = _dual(*_plane_at(forms, points[:3, 0].sum() / 3, points[:3, 1].sum() / 3, -1.0))
    stray = 0.0
    for corner in range(3):
        lower = _plane_at(forms, points[corner, 0], points[corner, 1], -1.0)
        ratio = _mean_ratio(lower, mean)
        product = (lower[0] * lower[2] - lower[1] ** 2) * (mean[0] * mean[2] - mean[1] ** 2)
        own = abs(ratio - 1) + math.sqrt(max(ratio * ratio - product, 0.0))
        stray = max(stray, own) if own < np.inf else np.inf
    for point in range(_POINTS):
        x = y = xx = xy = yy = 0.0
        for corner in range(3):
            share = _PLACES[point, corner]
            x, y = x + share * points[corner, 0], y + share * points[corner, 1]
            if stray >= _MOST_STRAY:
                dual = _dual(*_plane_at(forms, points[corner, 0], points[corner, 1], -1.0))
                xx, xy, yy = xx + share * dual[0], xy + share * dual[1], yy + share * dual[2]
        if stray < _MOST_STRAY:
            dual, rest = _dual(*_plane_at(forms, x, y, -1.0)), stray**4 / (1 - stray)
            xx, xy, yy = dual[0] + rest * mean[0], dual[1] + rest * mean[1], dual[2] + rest * mean[2]
        values[PRIMAL, point, 0], values[PRIMAL, point, 1], values[PRIMAL, point, 2] = _plane_at(forms, x, y, 1.0)
        values[DUAL, point, 0], values[DUAL, point, 1], values[DUAL, point, 2] = xx, xy, yy


@kernel
def _envelopes(cases: Array, count: int, points: Array, hulls: Array, values: Array) -> float:
    """Fill the sides x points x 3 values for the rule, and their constant hulls. Returns their mean relative gap."""
    _constant_envelopes(cases, count, hulls)
    if count == 1:
        _sample_planes(cases[0], points, values)
    for side in range(2):
        trace = 0.0
        for point in range(_POINTS):
            trace += _WEIGHTS[point] * (values[side, point, 0] + values[side, point, 2])
        if count != 1 or not trace < hulls[side, 0] + hulls[side, 2]:
            for point in range(_POINTS):
                for entry in range(3):
                    values[side, point, entry] = hulls[side, entry]
    gap = -1.0
    for point in range(_POINTS):
        upper = values[PRIMAL, point, 0], values[PRIMAL, point, 1], values[PRIMAL, point, 2]
        dual = values[DUAL, point, 0], values[DUAL, point, 1], values[DUAL, point, 2]
        gap += _WEIGHTS[point] * _mean_ratio(upper, dual)
    return gap


@kernel
def _add_moments(values: Array, part: Array, share: float, moments: Array) -> None:
    """Add the integrals of the envelopes times two of the element's barycentric coordinates, over a part of it.

    `part` holds those coordinates at the part's corners. Row 2 * i + axis is that axis of the gradient at corner i.
    """
    for point in range(_POINTS):
        a, b, c = _PLACES[point, 0], _PLACES[point, 1], _PLACES[point, 2]
        at = (
            a * part[0, 0] + b * part[1, 0] + c * part[2, 0],
            a * part[0, 1] + b * part[1, 1] + c * part[2, 1],
            a * part[0, 2] + b * part[1, 2] + c * part[2, 2],
        )
        for i in range(3):
            for j in range(i, 3):
                weight = share * _WEIGHTS[point] * at[i] * at[j]
                for side in range(2):
                    moments[side, 2 * i, 2 * j] += weight * values[side, point, 0]
                    moments[side, 2 * i, 2 * j + 1] += weight * values[side, point, 1]
                    moments[side, 2 * i + 1, 2 * j + 1] += weight * values[side, point, 2]


@kernel
def _write_factor(moments: Array, points: Array, metric: Array, slopes: Array, factor: Array) -> None:
    """The Cholesky factor of the moments, times the gradients of the shape functions at the corners."""
    for i in range(3):
        for j in range(i + 1, 3):
            moments[2 * i + 1, 2 * j] = moments[2 * i, 2 * j + 1]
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
    elements: ElementFactors,
    start: int,
    stop: int,
) -> None:
    parts, depths = np.zeros((3 * _DEEPEST + 2, 3, 3)), np.zeros(3 * _DEEPEST + 2, dtype=np.int64)
    part, corners, own = np.empty((3, 3)), np.empty((3, 2)), decisions[0].copy()
    hulls, values, moments, slopes = np.empty((2, 3)), np.zeros((2, _POINTS, 3)), np.empty((2, 6, 6)), np.empty((6, 6))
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
            own_gap = _envelopes(machine.cases, count, machine.points, hulls, values)
            if own_gap > gap and count == 1 and depth < _DEEPEST:
                for quarter in range(4):
                    for corner in range(3):
                        first, second = _QUARTERS[quarter, corner, 0], _QUARTERS[quarter, corner, 1]
                        for other in range(3):
                            parts[waiting, corner, other] = (part[first, other] + part[second, other]) / 2
                    depths[waiting], waiting = depth + 1, waiting + 1
                continue
            for side in range(2):
                _raise_to(elements.hulls[side, element], (hulls[side, 0], hulls[side, 1], hulls[side, 2]))
            _add_moments(values, part, 0.25**depth, moments)
        for side in range(2):
            if 0 < elements.hulls[side, element, 0] < np.inf:
                _write_factor(moments[side], points[element], metric, slopes, elements.factors[side, element])
