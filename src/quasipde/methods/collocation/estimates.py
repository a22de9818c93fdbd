"""The discretisation error, estimated from a sequence of grids."""

import itertools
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
        return levels[0].iteration_error if max(levels[0].sizes) == 1 else math.inf  # Constants need one point.
    return _SAFETY * _distance(*levels[-2:]) + foreseen + levels[-1].iteration_error


def for_jumps(levels: list[Level], contrast: float, dim: int) -> tuple[float, float]:
    """The error, and the order in the cell size at which it falls.

    Convergence is erratic, so the error is extrapolated from each of several grids and the largest is taken.
    """
    # The slowest order of the energy, at a corner where four cells of a checkerboard meet.
    slowest = 1.0 if dim == 1 else min(1.0, 8 / math.pi * math.atan(contrast**-0.5))
    if len(levels) < (3 if slowest > 0.5 else 4):
        return math.inf, 1.0
    recent, last = levels[-5:], levels[-1]
    changes = np.array([max(_distance(*pair), 1e-300) for pair in itertools.pairwise(recent)])
    ratio = _refinement(*recent[-2:])
    seen = -np.polyfit(np.arange(len(changes)), np.log(changes), 1)[0] / math.log(ratio)
    if last.tensor is None:
        order = min(1.0, max(slowest, 2 * seen))
        change = max(changes[-1], changes[-2] / math.sqrt(ratio))
        return float(_SAFETY * change / math.sqrt(ratio**order - 1) + last.iteration_error), order / 2
    order = max(slowest, min(1.0, seen if slowest > 0.5 else 0.7 * seen))
    errors = [_distance(level, last) / (_refinement(level, last) ** order - 1) for level in levels[-4:-1]]
    # A periodic medium's few corners do not average out, and coarse grids can agree by luck: allow for more.
    cells = [size for size in last.sizes if size > 1]
    error = _SAFETY * max(errors)
    if 1 < len(cells) <= dim:
        error = 1.5 * error + 0.25 * (1 - 1 / contrast) ** 2 / min(cells)
    return error + last.iteration_error, order
