"""Affine arithmetic on a convex polygon.

A form says that a function lies within RADIUS of the plane CENTRE + (SLOPE_X, SLOPE_Y) . p at each point p of the
polygon, and also between LOW and HIGH. The radius falls as the square of the polygon's size. It includes rounding,
except that a constant (LOW = HIGH) is whatever double precision makes it.
"""

import math

import numpy as np

from ....runtime.arrays import EPS, Array
from ....runtime.compiled import kernel
from . import instructions as op

CENTRE = 0
SLOPE_X = 1
SLOPE_Y = 2
RADIUS = 3
LOW = 4
HIGH = 5
FORM_SIZE = 6
_ROUNDING = 2 * EPS
# Where the second derivatives of tanh and atan are extreme.
_BEND_OF_TANH = math.atanh(1 / math.sqrt(3))
_BEND_OF_ATAN = 1 / math.sqrt(3)

Form = tuple[float, float, float, float, float, float]


@kernel
def constant(value: float) -> Form:
    if not math.isfinite(value):
        return 0.0, 0.0, 0.0, np.inf, -np.inf, np.inf
    return value, 0.0, 0.0, 0.0, value, value


@kernel
def tightened(form: Form, points: Array, count: int) -> Form:
    """Each of a form's two enclosures is cut down to the other, and both are widened by their rounding."""
    centre, slope_x, slope_y, radius, low, high = form
    if low == high:
        return constant(low)
    low = low - _ROUNDING * abs(low) if low < np.inf else -np.inf
    high = high + _ROUNDING * abs(high) if high > -np.inf else np.inf
    least, most = np.inf, -np.inf
    for corner in range(count):
        rise = slope_x * points[corner, 0] + slope_y * points[corner, 1]
        least, most = min(least, rise), max(most, rise)
    radius += _ROUNDING * (abs(centre) + most - least + radius)
    if radius < np.inf:
        low, high = max(low, centre + least - radius), min(high, centre + most + radius)
        low, high = min(low, high), max(low, high)  # They cross only under a guess that no point bears out.
    if radius <= (high - low) / 2 and radius < np.inf:
        return centre, slope_x, slope_y, radius, low, high
    if high - low < np.inf:
        return (low + high) / 2, 0.0, 0.0, (high - low) / 2 + _ROUNDING * abs(low + high), low, high
    return 0.0, 0.0, 0.0, np.inf, low, high


@kernel
def linear(offset: float, slope_x: float, slope_y: float, x: float, y: float) -> Form:
    """About the point (x, y)."""
    if slope_x == 0 and slope_y == 0:
        return constant(offset)
    rounding = _ROUNDING * (abs(offset) + abs(slope_x * x) + abs(slope_y * y))
    return offset + slope_x * x + slope_y * y, slope_x, slope_y, rounding, -np.inf, np.inf


@kernel
def _combined(
    a: Form, of_a: float, b: Form, of_b: float, offset: float, radius: float, low: float, high: float
) -> Form:
    """of_a * a + of_b * b + offset, give or take `radius`, which is known to lie between `low` and `high`."""
    first, second = of_a * a[CENTRE], of_b * b[CENTRE]
    radius += abs(of_a) * a[RADIUS] + abs(of_b) * b[RADIUS] + EPS * (abs(first) + abs(second) + abs(offset))
    slope_x, slope_y = of_a * a[SLOPE_X] + of_b * b[SLOPE_X], of_a * a[SLOPE_Y] + of_b * b[SLOPE_Y]
    return first + second + offset, slope_x, slope_y, radius, low, high


@kernel
def added(a: Form, b: Form) -> Form:
    return _combined(a, 1.0, b, 1.0, 0.0, 0.0, a[LOW] + b[LOW], a[HIGH] + b[HIGH])


@kernel
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@kernel
def multiplied(a: Form, b: Form) -> Form:
    ends = _times(a[LOW], b[LOW]), _times(a[LOW], b[HIGH]), _times(a[HIGH], b[LOW]), _times(a[HIGH], b[HIGH])
    middle_a, middle_b = (a[LOW] + a[HIGH]) / 2, (b[LOW] + b[HIGH]) / 2
    remainder = (a[HIGH] - a[LOW]) * (b[HIGH] - b[LOW]) / 4
    return _combined(a, middle_b, b, middle_a, -middle_a * middle_b, remainder, min(ends), max(ends))


@kernel
def greater(a: Form, b: Form, points: Array, count: int) -> Form:
    """max(a, b) = b + max(a - b, 0), and the last lies between its chord and a parallel through the origin."""
    low, high = max(a[LOW], b[LOW]), max(a[HIGH], b[HIGH])
    excess = tightened(_combined(a, 1.0, b, -1.0, 0.0, 0.0, a[LOW] - b[HIGH], a[HIGH] - b[LOW]), points, count)
    if excess[LOW] >= 0:
        return a
    if excess[HIGH] <= 0:
        return b
    share = excess[HIGH] / (excess[HIGH] - excess[LOW])
    half_gap = -share * excess[LOW] / 2
    return _combined(a, share, b, 1 - share, half_gap, half_gap, low, high)


@kernel
def fraction(a: Form) -> Form:
    """Without this, 1e-6 + mod(f, 1) could not be shown to be positive where f may be a whole number."""
    low, high = min(max(a[LOW], 0.0), 1 - EPS), max(min(a[HIGH], 1.0), EPS)
    return a if a[LOW] == a[HIGH] else (a[CENTRE], a[SLOPE_X], a[SLOPE_Y], a[RADIUS], low, high)


@kernel
def _value_and_bend(kind: int, x: float, exponent: float) -> tuple[float, float]:
    """A function and its second derivative."""
    if kind == op.POW:
        if exponent == 2:
            return x * x, 2.0
        return x**exponent, _times(exponent * (exponent - 1), x ** (exponent - 2))
    if kind == op.COS:
        return math.cos(x), -math.cos(x)
    if kind == op.EXP:
        return math.exp(x), math.exp(x)
    if kind == op.LOG:
        return np.log(x), -1 / (x * x)
    if kind == op.TANH:
        return math.tanh(x), -2 * math.tanh(x) / math.cosh(x) ** 2
    if kind == op.SINH:
        return math.sinh(x), math.sinh(x)
    if kind == op.COSH:
        return math.cosh(x), math.cosh(x)
    if kind == op.ATAN:
        return math.atan(x), -2 * x / (1 + x * x) ** 2
    return np.arcsin(x), x / (1 - x * x) ** 1.5


@kernel
def _turning_points(kind: int, low: float) -> tuple[float, float]:
    """Between the ends of an interval, the function and its second derivative are extreme only here."""
    if kind == op.COS:
        first = np.ceil(low / math.pi) * math.pi
        return first, first + math.pi
    if kind == op.TANH:
        return -_BEND_OF_TANH, _BEND_OF_TANH
    if kind == op.ATAN:
        return -_BEND_OF_ATAN, _BEND_OF_ATAN
    return 0.0, 0.0


@kernel
def applied(kind: int, a: Form, exponent: float) -> Form:
    """A function differs from its chord by -f'' (x - low) (high - x) / 2."""
    low, high = a[LOW], a[HIGH]
    # The formula is real, so whatever of the interval lies outside the function's domain is an overestimate.
    if kind == op.LOG or (kind == op.POW and exponent != np.floor(exponent)):
        low, high = max(low, 0.0), max(high, 0.0)
    elif kind == op.ASIN:
        low, high = min(max(low, -1.0), 1.0), min(max(high, -1.0), 1.0)
    if kind == op.COS and not high - low < 2 * math.pi:
        return 0.0, 0.0, 0.0, 1.0, -1.0, 1.0
    if kind == op.POW and exponent < 0 and low < 0 <= high:
        return constant(np.inf)
    at_low, least_bend = _value_and_bend(kind, low, exponent)
    if low == high:
        return constant(at_low)
    at_high, most_bend = _value_and_bend(kind, high, exponent)
    least, most = min(at_low, at_high), max(at_low, at_high)
    least_bend, most_bend = min(least_bend, most_bend, 0.0), max(least_bend, most_bend, 0.0)
    for point in _turning_points(kind, low):
        if low < point < high:
            value, bend = _value_and_bend(kind, point, exponent)
            least, most = min(least, value), max(most, value)
            least_bend, most_bend = min(least_bend, bend), max(most_bend, bend)
    slope, sag = (at_high - at_low) / (high - low), (high - low) ** 2 / 16
    radius = sag * (most_bend - least_bend) + _ROUNDING * (abs(at_low) + abs(at_high) + abs(slope * low))
    offset = at_low - slope * low - sag * (most_bend + least_bend)
    return _combined(a, slope, constant(0.0), 0.0, offset, radius, least, most)
