"""Carrying solutions along a line, for many eigenvalues at once: one in each lane of a vector.

The state is u and the flux p = a u'. With Im(eigenvalue) >= 0 and Im(p / u) < 0, the argument of u only falls, so the
sign changes of Im u count its half turns. The logarithm of u + i p / impedance then grows, in the mean, at the rate
(Lyapunov exponent) - i pi (count of states).
"""

import math
from typing import Any

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, reordering_kernel
from ....runtime.simd import fma, load, splat, store

# The rows of the states. SIGN is (-1)^HALF_TURNS, and ANGLE the argument beyond those at the last block's end.
U_REAL, U_IMAG, P_REAL, P_IMAG, SIGN, HALF_TURNS, ANGLE, GROWTH = range(8)
ROWS = 8
DEGREE = 3
_LANES = 32
# The Taylor coefficients of cosh(sqrt(s)) and sinh(sqrt(s)) / sqrt(s), from the highest; enough while |s| is below 2.
_SERIES = np.array([[1 / math.factorial(2 * n + odd) for odd in (0, 1)] for n in range(9, -1, -1)])

Complex = tuple[Any, Any]


def first_states(count: int, u: float, p: complex) -> Array:
    """u is positive, and p imaginary."""
    states = np.zeros((ROWS, count))
    states[U_REAL], states[P_IMAG], states[SIGN] = u, p.imag, 1
    return states


@inlined_kernel
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], fma(a[0], b[1], a[1] * b[0])


@inlined_kernel
def _times_plus(a: Complex, b: Complex, c: Complex) -> Complex:
    return fma(a[0], b[0], c[0]) - a[1] * b[1], fma(a[0], b[1], fma(a[1], b[0], c[1]))


@inlined_kernel
def _horner(value: Complex, t: Complex, addend: Any) -> Complex:
    return fma(value[0], t[0], addend) - value[1] * t[1], fma(value[0], t[1], value[1] * t[0])


@inlined_kernel
def _cubic(polynomials: Array, at: int, t: Complex) -> Complex:
    leading = splat(polynomials, at + 3)
    linear = fma(leading, t[0], splat(polynomials, at + 2)), leading * t[1]
    return _horner(_horner(linear, t, splat(polynomials, at + 1)), t, splat(polynomials, at))


@inlined_kernel
def _step(polynomials: Array, step: int, series: Array, places: Array, own: Array) -> None:
    """The exponential of the traceless matrix [[c, b], [d, -c]], whose entries are cubics in t."""
    for k in range(0, _LANES, 8):
        t, at = (load(places, k), load(places, _LANES + k)), 3 * (DEGREE + 1) * step
        c, b, d = _cubic(polynomials, at, t), _cubic(polynomials, at + 4, t), _cubic(polynomials, at + 8, t)
        s, zero = _times_plus(c, c, _times(b, d)), t[0] - t[0]
        even, odd = (splat(series, 0), zero), (splat(series, 1), zero)
        for n in range(1, len(series)):
            even, odd = _horner(even, s, splat(series, 2 * n)), _horner(odd, s, splat(series, 2 * n + 1))
        u = load(own, U_REAL * _LANES + k), load(own, U_IMAG * _LANES + k)
        p = load(own, P_REAL * _LANES + k), load(own, P_IMAG * _LANES + k)
        of_u, of_p = _times_plus(c, u, _times(b, p)), _times_plus((zero - c[0], zero - c[1]), p, _times(d, u))
        new_u, new_p = _times_plus(even, u, _times(odd, of_u)), _times_plus(even, p, _times(odd, of_p))
        store(own, U_REAL * _LANES + k, new_u[0])
        store(own, U_IMAG * _LANES + k, new_u[1])
        store(own, P_REAL * _LANES + k, new_p[0])
        store(own, P_IMAG * _LANES + k, new_p[1])
    for k in range(_LANES):
        has_turned = 1.0 * (own[U_IMAG * _LANES + k] * own[SIGN * _LANES + k] > 0)
        own[HALF_TURNS * _LANES + k] += has_turned
        own[SIGN * _LANES + k] *= 1 - 2 * has_turned


@reordering_kernel
def carry(
    start: int, stop: int, polynomials: Array, ends: Array, weights: Array, impedance: float, t: Array, states: Array,
    sums: Array,
) -> None:  # fmt: skip
    """Take groups of `_LANES` states through the steps. Block j ends before step `ends[j]`.

    Each row of `sums` gains each block's change of the logarithm, times its weight in that row of `weights`.
    """
    flat, places, turns, series = np.ones(ROWS * _LANES), np.zeros((2, _LANES)), np.zeros(_LANES), _SERIES.copy()
    own = flat.reshape(ROWS, _LANES)
    for first in range(start * _LANES, stop * _LANES, _LANES):
        count, done = min(_LANES, len(t) - first), 0
        for k in range(_LANES):
            source = first + min(k, count - 1)
            places[0, k], places[1, k] = t[source].real, t[source].imag
            for row in range(ROWS):
                own[row, k] = states[row, source]
        for block in range(len(ends)):
            for k in range(_LANES):
                turns[k] = own[HALF_TURNS, k]
            for step in range(done, ends[block]):
                _step(polynomials, step, series, places, flat)
            done = ends[block]
            for k in range(_LANES):
                real = own[SIGN, k] * (own[U_REAL, k] - own[P_IMAG, k] / impedance)
                imag = own[SIGN, k] * (own[U_IMAG, k] + own[P_REAL, k] / impedance)
                size = math.sqrt(real * real + imag * imag)
                for row in range(SIGN):
                    own[row, k] *= 1 / size
                if k < count and len(weights):
                    angle, growth = math.atan2(real, -imag) - np.pi / 2, math.log(size)
                    change = complex(growth, angle - own[ANGLE, k] - np.pi * (own[HALF_TURNS, k] - turns[k]))
                    own[ANGLE, k], own[GROWTH, k] = angle, own[GROWTH, k] + growth
                    for row in range(len(weights)):
                        sums[row, first + k] += weights[row, block] * change
        for k in range(count):
            for row in range(ROWS):
                states[row, first + k] = own[row, k]


def groups_of(count: int) -> int:
    return -(-count // _LANES)
