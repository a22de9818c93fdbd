"""A real series of a few modes at millions of points. The library's cosine does not use the vector units; this does."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel

if TYPE_CHECKING:
    from .series import Series

# Taylor's series of sin(2 pi t) / t in t^2, highest power first. It is exact to rounding for |t| <= 1/4.
_TAYLOR = tuple((-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(11)))


@kernel
def _add_cosine(angles: Array, shift: float, size: float, total: Array) -> None:
    for point in range(len(total)):
        turns = (angles[point] + shift) * (0.5 / math.pi)
        t = 0.25 - abs(turns - np.rint(turns))
        value = 0.0
        for weight in _TAYLOR:
            value = value * (t * t) + weight
        total[point] += size * t * value


def sum_cosines(series: Series, angles: Sequence[Array]) -> Array:
    """The angles are flat, and of one length on the axes that the series uses."""
    total = np.full(max(map(len, angles)), series.mean.real)
    half = series.signs > 0
    for index, amplitude in zip(series.indices[half].tolist(), series.amplitudes[half].tolist()):
        first, *others = (angle if k == 1 else k * angle for k, angle in zip(index, angles) if k)
        _add_cosine(np.ascontiguousarray(sum(others, first)), cmath.phase(amplitude), 2 * abs(amplitude), total)
    return total
