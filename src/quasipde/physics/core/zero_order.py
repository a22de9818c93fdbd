"""Lower bounds on an operator with a term of order zero, -div(a grad u) + c u.

Where c touches zero the coefficient has no positive floor, but the operator has. Write c - <c> = div F. Then
<(c - <c>) u^2> = -2 <u F . grad u>, and with s^2 = <grad u . <a> grad u> and t^2 = <u^2>, for any theta from 0 to 1,

    <a |grad u|^2 + c u^2>  >=  g s^2 + (theta <c> + (1 - theta) min c) t^2 - 2 theta Phi s t,                 (1)

where a >= g <a>, and Phi bounds the length of <a>^(-1/2) F.
"""

import math
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series
from ...expressions.tree import Node, extents
from ...functions.averages import average
from ...lattice.torus import Torus
from ...ranges.floor import floor
from ...ranges.survey import survey
from ...runtime.arrays import Array
from .coefficient import Coefficient
from .pattern import ZERO, Pattern
from .stencil import Stencil

_THETAS = np.append(0, np.geomspace(1e-14, 1, 300))
_POINTS_FOR_A_MEAN = 256
# The least value of c is proved to within this share of the floor that the exact one would give.
_SLACK = 0.1


def with_last_entry(coefficient: Coefficient, node: Node) -> Coefficient:
    """The coefficient with one more row and column, and `node` on their diagonal."""
    numbers = np.pad(coefficient.pattern.numbers, (0, 1), constant_values=ZERO)
    numbers[-1, -1] = len(coefficient.entries)
    return Coefficient(Pattern(numbers), (*coefficient.entries, node), np.eye(len(numbers)), coefficient.name)


def least_value(series: Series, slack: float) -> float:
    """A proved lower bound, about `slack` below the minimum if that can be afforded."""
    half = series.select(series.signs > 0)
    bound, level = -2 * half.amplitude_sum, 4 * half.amplitude_sum
    for _ in range(2 if len(half) else 0):
        found = floor(half.indices, half.amplitudes[:, None, None] / level)
        bound = max(bound, (found.bound - 1) * level)
        if (found.lowest - 1) * level - bound <= slack:
            break
        # That search is relative to the least value, so lift it only just above zero.
        level = (1 - found.lowest) * level + 4 * slack
    return series.mean.real + bound - series.rounding


class ZeroOrder(NamedTuple):
    """The numbers in (1): g, the mean and the least value of c, and Phi."""

    floor: float
    mean: float
    least: float
    drift: float

    @classmethod
    def of(cls, torus: Torus, conductor: Coefficient, floor: float, node: Node, name: str) -> "ZeroOrder":
        """For a polynomial `least` is a crude bound. Else all are estimates."""
        rows = random_angles(1 if conductor.is_polynomial else _POINTS_FOR_A_MEAN, torus.axes)
        mean = Stencil.of(conductor).mean if conductor.is_polynomial else conductor.at_rows(rows).mean(axis=0)

        def lengths(indices: Array) -> Array:
            return np.linalg.norm(torus.wave_vectors(indices) @ np.linalg.cholesky(mean), axis=1)

        if isinstance(node, Series):
            waves = node.select(node.signs != 0)
            drift = float(np.sum(np.abs(waves.amplitudes) / lengths(waves.indices)))
            return cls(floor, node.mean.real, node.mean.real - waves.amplitude_sum - node.rounding, drift)
        found, own_mean = survey(node, name), average(node)[0].real
        longest = lengths(np.eye(torus.axes, dtype=np.int64)[extents(node) > 0]).min(initial=np.inf)
        return cls(floor, own_mean, found.lowest, (found.highest - found.lowest) / float(longest))

    @property
    def _levels(self) -> Array:
        return _THETAS * self.mean + (1 - _THETAS) * self.least

    @property
    def coercivity(self) -> float:
        """The operator is at least this many times that of the mean coefficients: the least eigenvalue of (1)."""
        level, coupling = self._levels / self.mean, _THETAS * self.drift / math.sqrt(self.mean)
        greater = (self.floor + level) / 2 + np.hypot((self.floor - level) / 2, coupling)
        return float(np.max((self.floor * level - coupling**2) / greater))

    @property
    def bottom(self) -> float:
        """No eigenvalue of the operator is lower: (1) at the worst s."""
        return float(np.max(self._levels - (_THETAS * self.drift) ** 2 / self.floor))

    def sharpened(self, node: Node) -> "ZeroOrder":
        if not isinstance(node, Series) or node.is_constant:
            return self
        slack = _SLACK * (self.mean * self._replace(least=0.0).coercivity if self.mean > 0 else self.mean - self.least)
        return self._replace(least=max(self.least, least_value(node, slack)))
