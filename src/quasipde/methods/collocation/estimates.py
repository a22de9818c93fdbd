"""The discretisation error, estimated from a sequence of grids."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...physics.core.certificate import relative_size
from ...runtime.arrays import Array
from ..comparison import SAFETY, Comparison, left_after

# The heuristics below were calibrated on 27 media with known answers.
# The grids that the order is fitted to, and the ones that the error is extrapolated from.
_GRIDS_FITTED, _GRIDS_EXTRAPOLATED = 5, 3
# Below this order a corner dominates; the order seen on coarse grids is then too hopeful, and one more grid is needed.
_SLOW_ORDER, _TRUST_IN_A_SLOW_ORDER = 0.5, 0.7
# A periodic medium's few corners do not average out, and coarse grids can agree by luck. So it takes a larger factor,
# and this multiple of the cell size.
_PERIODIC_SAFETY, _PERIODIC_FLOOR = 1.5, 0.25
# Where phases meet at a point, this multiple of the cell size to the slowest order is there whatever the grids say.
_CONTACT_FLOOR = 0.75
# On a line only the few cut cells err, by the spacing of the points that average them.
_CELL_AVERAGES_FLOOR = 0.01
# The steep gradient of a poor phase rings on in a good one, between the points. Beyond this contrast that dominates.
_RINGING_CONTRAST = 10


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


def estimate_without_jumps(levels: list[Level], comparison: Comparison, foreseen: float) -> float:
    if len(levels) < 2:
        return levels[0].iteration_error if max(levels[0].sizes) == 1 else math.inf  # Constants need one point.
    changes = [_distance(*pair) for pair in itertools.pairwise(levels)]
    return float(comparison.error([level.sizes for level in levels], changes)) + foreseen + levels[-1].iteration_error


class Convergence(NamedTuple):
    """The error, and the order in the cell size at which it falls."""

    error: float
    order: float


def _order_seen(levels: Sequence[Level]) -> tuple[Array, float]:
    """The changes from grid to grid, and the order of a straight line through their logarithms."""
    changes = np.array([max(_distance(*pair), np.finfo(float).tiny) for pair in itertools.pairwise(levels)])
    slope = np.polyfit(np.arange(len(changes)), np.log(changes), 1)[0]
    return changes, -slope / math.log(_refinement(*levels[-2:]))


def estimate_across_jumps(levels: list[Level], contrast: float, dim: int, has_contacts: bool) -> Convergence:
    """Convergence is erratic, so the error is extrapolated from each of several grids and the largest is taken."""
    # The slowest order of the energy, at a corner where four cells of a checkerboard meet (Kellogg, 1974).
    slowest = 1.0 if dim == 1 else min(1.0, 8 / math.pi * math.atan(contrast**-0.5))
    is_slow = slowest <= _SLOW_ORDER
    if len(levels) < _GRIDS_EXTRAPOLATED + is_slow:
        return Convergence(math.inf, 1.0)
    last = levels[-1]
    changes, seen = _order_seen(levels[-_GRIDS_FITTED:])
    if last.tensor is None:  # The energy norm of the error is the root of its energy.
        energy_order = min(1.0, max(slowest, 2 * seen))
        ratio = _refinement(*levels[-2:])
        change = max(changes[-1], changes[-2] / math.sqrt(ratio))
        error = SAFETY * change * math.sqrt(left_after(ratio, energy_order))
        if sum(size > 1 for size in last.sizes) > 1:
            error *= math.sqrt(max(1.0, contrast / _RINGING_CONTRAST))
        return Convergence(float(error + last.iteration_error), energy_order / 2)
    order = max(slowest, min(1.0, _TRUST_IN_A_SLOW_ORDER * seen if is_slow else seen))
    earlier = levels[-1 - _GRIDS_EXTRAPOLATED : -1]
    error = SAFETY * max(_distance(level, last) * left_after(_refinement(level, last), order) for level in earlier)
    cells = [size for size in last.sizes if size > 1]
    if 1 < len(cells) <= dim:
        error = _PERIODIC_SAFETY * error + _PERIODIC_FLOOR * (1 - 1 / contrast) ** 2 / min(cells)
    if len(cells) == 1:
        error += _CELL_AVERAGES_FLOOR * (1 - 1 / contrast) / cells[0]
    if has_contacts:
        error += _CONTACT_FLOOR * (1 - 1 / contrast) ** 2 * min(cells, default=1) ** -slowest
        order = slowest
    return Convergence(error + last.iteration_error, order)
