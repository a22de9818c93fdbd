"""Carrying solutions along a line, for many eigenvalues at once: one in each lane of a vector.

The state is u and the flux p = a u'. With Im(eigenvalue) >= 0 and Im(p / u) < 0, the argument of u only falls, so the
sign changes of Im u count its half turns. The logarithm of u + i p / impedance then grows, in the mean, at the rate
(Lyapunov exponent) - i pi (count of states).
"""

import math

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, reordering_kernel

# The rows of the states. SIGN is (-1)^HALF_TURNS, and ANGLE the argument beyond those at the last block's end.
U_REAL, U_IMAG, P_REAL, P_IMAG, SIGN, HALF_TURNS, ANGLE, GROWTH = range(8)
ROWS = 8
DEGREE = 3
_LANES = 32
# For cosh(sqrt(s)) and sinh(sqrt(s)) / sqrt(s), to rounding while |s| is below 2.
_COSH = tuple(1 / math.factorial(2 * n) for n in range(10, -1, -1))
_SINH = tuple(1 / math.factorial(2 * n + 1) for n in range(10, -1, -1))


def first_states(count: int, impedance: float) -> Array:
    states = np.zeros((ROWS, count))
    states[U_IMAG], states[P_REAL], states[SIGN], states[ANGLE] = -0.5, -0.5 * impedance, 1, -np.pi / 2
    return states


@inlined_kernel
def _cubic(c0: float, c1: float, c2: float, c3: float, t: complex) -> complex:
    return ((c3 * t + c2) * t + c1) * t + c0


@reordering_kernel
def _step(polynomials: Array, t_real: Array, t_imag: Array, own: Array) -> None:
    """The exponential of the traceless matrix [[c, b], [d, -c]], whose entries are cubics in t."""
    c0, c1, c2, c3, b0, b1, b2, b3, d0, d1, d2, d3 = polynomials
    for k in range(_LANES):
        t = complex(t_real[k], t_imag[k])
        c, b, d = _cubic(c0, c1, c2, c3, t), _cubic(b0, b1, b2, b3, t), _cubic(d0, d1, d2, d3, t)
        s = c * c + b * d
        even, odd = 0j, 0j
        for n in range(len(_COSH)):
            even, odd = even * s + _COSH[n], odd * s + _SINH[n]
        u = complex(own[U_REAL * _LANES + k], own[U_IMAG * _LANES + k])
        p = complex(own[P_REAL * _LANES + k], own[P_IMAG * _LANES + k])
        u, p = even * u + odd * (c * u + b * p), even * p + odd * (d * u - c * p)
        own[U_REAL * _LANES + k], own[U_IMAG * _LANES + k] = u.real, u.imag
        own[P_REAL * _LANES + k], own[P_IMAG * _LANES + k] = p.real, p.imag
        has_turned = 1.0 * (u.imag * own[SIGN * _LANES + k] > 0)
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
    flat, t_real, t_imag, turns = np.ones(ROWS * _LANES), np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
    own = flat.reshape(ROWS, _LANES)
    for first in range(start * _LANES, stop * _LANES, _LANES):
        count, done = min(_LANES, len(t) - first), 0
        for k in range(_LANES):
            source = first + min(k, count - 1)
            t_real[k], t_imag[k] = t[source].real, t[source].imag
            for row in range(ROWS):
                own[row, k] = states[row, source]
        for block in range(len(ends)):
            for k in range(_LANES):
                turns[k] = own[HALF_TURNS, k]
            for step in range(done, ends[block]):
                _step(polynomials[step], t_real, t_imag, flat)
            done = ends[block]
            for k in range(_LANES):
                real = own[SIGN, k] * (own[U_REAL, k] - own[P_IMAG, k] / impedance)
                imag = own[SIGN, k] * (own[U_IMAG, k] + own[P_REAL, k] / impedance)
                size = math.sqrt(real * real + imag * imag)
                for row in range(SIGN):
                    own[row, k] /= size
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
