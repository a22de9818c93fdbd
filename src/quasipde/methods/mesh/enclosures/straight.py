"""The straight lines on which a trigonometric polynomial in two angles vanishes, as factors.

sin(x) sin(y) is stored as a sum of two cosines. No enclosure of that sum could show that its zero lines cross, and at
high contrast the tensor depends on just that.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array

# Beyond these, finding the roots would cost more than it saves.
_MOST_TERMS = 64
_HIGHEST_DEGREE = 256
# A root is tried if it lies this near the unit circle, and accepted if the remainder is this small.
_NEAR_THE_CIRCLE = 1e-7
_REMAINDER = 2e-14
# Roots that are closer may be one double root, split by rounding. They stay in the quotient.
_DISTINCT = 1e-6


class WaveSum(NamedTuple):
    """The real sum of amplitude * exp(i index . angles). The indices may be halves of whole numbers."""

    indices: Array
    amplitudes: Array


class StraightFactor(NamedTuple):
    """The factor 2 sin((normal . angles - phase) / 2)."""

    normal: Array
    phase: float


def straight_factors(waves: WaveSum) -> tuple[list[StraightFactor], WaveSum]:
    """The factors, and the quotient by all of them."""
    lines: list[StraightFactor] = []
    if waves.indices.shape[1] > 2 or not 1 < len(waves.indices) <= _MOST_TERMS:
        return lines, waves
    for normal in _directions(waves.indices):
        found, waves = _factors_along(waves, normal)
        lines.extend(found)
    return lines, waves


def _directions(indices: Array) -> list[Array]:
    """A factor's normal joins the first index, which is a corner of their convex hull, to another."""
    first = indices[np.lexsort(indices.T)[0]]
    steps = np.rint(indices - first).astype(np.int64)
    steps = steps[steps.any(axis=1)]
    return list(np.unique(steps // np.gcd.reduce(steps, axis=1)[:, None], axis=0))


def _factors_along(waves: WaveSum, normal: Array) -> tuple[list[StraightFactor], WaveSum]:
    """The terms fall into rows parallel to `normal`. Each row is a polynomial, and a factor is a root of them all."""
    across = np.rint(2 * waves.indices @ [-normal[1], normal[0]])
    along = waves.indices @ normal / (normal @ normal)
    starts, rows = [], []
    for value in np.unique(across):
        members = np.flatnonzero(across == value)
        first = members[along[members].argmin()]
        powers = np.rint(along[members] - along[first]).astype(int)
        if not 0 < powers.max() <= _HIGHEST_DEGREE:
            return [], waves
        row = np.zeros(powers.max() + 1, dtype=complex)
        row[powers] = waves.amplitudes[members]
        starts.append(waves.indices[first])
        rows.append(row)
    allowed = _REMAINDER * np.abs(waves.amplitudes).sum()
    phases = [
        phase
        for phase in _simple_roots(min(rows, key=len))
        if all(abs(np.polyval(row[::-1], np.exp(1j * phase))) <= allowed * len(row) for row in rows)
    ]
    if not phases:
        return [], waves
    indices = [
        start + (power + len(phases) / 2) * normal
        for start, row in zip(starts, rows)
        for power in range(len(row) - len(phases))
    ]
    amplitudes = np.concatenate([_quotient(row, phases) for row in rows])
    kept = np.abs(amplitudes) > _REMAINDER * np.abs(amplitudes).max()
    return [StraightFactor(normal, phase) for phase in phases], WaveSum(np.array(indices)[kept], amplitudes[kept])


def _simple_roots(row: Array) -> list[float]:
    """The angles of those on the unit circle."""
    roots = np.roots(row[::-1])
    distances = np.abs(roots[:, None] - roots) + np.eye(len(roots))
    roots = roots[(np.abs(np.abs(roots) - 1) < _NEAR_THE_CIRCLE) & (distances.min(axis=1) > _DISTINCT)]
    roots = roots - np.polyval(row[::-1], roots) / np.polyval(np.polyder(row[::-1]), roots)
    return np.angle(roots).tolist()


def _quotient(row: Array, phases: list[float]) -> Array:
    """By division of values on the unit circle, far from the roots: repeated deflation would lose digits."""
    count = len(row) - len(phases)
    spacing = 2 * np.pi / count
    taken = np.sort(np.mod(phases, spacing))
    start, stop = max(itertools.pairwise([*taken, taken[0] + spacing]), key=lambda pair: pair[1] - pair[0])
    shift = (start + stop) / 2
    angles = shift + spacing * np.arange(count)
    factors = math.prod(2 * np.sin((angles - phase) / 2) * np.exp(0.5j * angles) for phase in phases)
    values = np.polyval(row[::-1], np.exp(1j * angles)) / factors
    return np.fft.fft(values, norm="forward") * np.exp(-1j * shift * np.arange(count))
