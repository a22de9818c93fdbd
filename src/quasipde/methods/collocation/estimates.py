"""The discretisation error, estimated from a sequence of grids."""

import math
from dataclasses import dataclass

import numpy as np

from ..job import relative_size

_SAFETY = 2.0


@dataclass(frozen=True)
class Level:
    """One solved grid. With a source there is no tensor, and `moved` is the distance from the grid before."""

    sizes: list[int]
    tensor: list[list[float]] | None
    moved: float
    iteration_error: float


def _distance(coarse: Level, fine: Level) -> float:
    if coarse.tensor is None or fine.tensor is None:
        return fine.moved
    return relative_size(np.array(coarse.tensor) - fine.tensor, np.array(fine.tensor))


def _refinement(coarse: Level, fine: Level) -> float:
    return min((new / old for old, new in zip(coarse.sizes, fine.sizes) if new > old), default=1.0)


def for_smooth_data(levels: list[Level], foreseen: float) -> float:
    """Each grid is chosen to cut the error severalfold, so the last change is about the error of the grid before."""
    if len(levels) < 2:
        return math.inf
    return _SAFETY * _distance(*levels[-2:]) + foreseen + levels[-1].iteration_error


def for_jumps(levels: list[Level], contrast: float, dim: int) -> tuple[float, float]:
    """The error, and the order in the cell size at which it falls.

    Convergence is erratic, so the error is extrapolated from each of several grids and the largest is taken.
    """
    if len(levels) < 3:
        return math.inf, 1.0
    last = levels[-1]
    # The slowest order of the energy, at a corner where four cells of a checkerboard meet.
    slowest = 1.0 if dim == 1 else min(1.0, 8 / math.pi * math.atan(contrast**-0.5))
    older, newer, ratio = _distance(*levels[-3:-1]), _distance(*levels[-2:]), _refinement(*levels[-2:])
    if last.tensor is None:
        seen = 2 * math.log(older / newer) / math.log(ratio) if older and newer else 1.0
        order = min(1.0, max(slowest, seen))
        return 1.3 * max(newer, older / ratio**0.5) / math.sqrt(ratio**order - 1) + last.iteration_error, order / 2
    seen = math.log(older / newer) / math.log(ratio) if older and newer else 1.0
    steady = _distance(levels[-3], last) > max(older, newer)
    order = min(1.0, max(slowest, seen if steady else 0.5))
    errors = [_distance(level, last) / (_refinement(level, last) ** order - 1) for level in levels[-4:-1]]
    return _SAFETY * max(errors) + last.iteration_error, order
