"""The limit of a sequence of fitted meshes, and how wrong it may be."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..grid.gauge import Gauge, between
from .solving import MeshSolution

# Convergence is taken to be no slower than this ratio of successive changes; slower still gives no estimate.
_SLOWEST = 0.92
_OF_THE_CORRECTION = 0.6  # This share of the extrapolation's correction counts as error.
_OF_THE_DISAGREEMENT = 2.0  # So does this multiple of the disagreement between the two guesses at the order.
_LEAST_OF_THE_GAP = 0.03  # At least this share of the gap between the bounds counts as error.
_OF_A_SLOW_GAP = 1.0  # The share for each unit by which the gaps' ratio exceeds that of second order.
_OF_THE_GAP = 0.6  # Without extrapolation, this share of the gap counts as error.
_OF_THE_CHANGE = 2.0  # The bounds hold for the mesh's polygons, and move by this multiple of the changes to come.
_RISE_OF_A_STEADY_RATIO = 0.03  # Convergence is steady if the ratio of changes rises by less than this.
_OF_A_STEADY_CORRECTION = 0.15  # Only this share of the correction then counts as error.


class MeshLevel(NamedTuple):
    """The tensor on one mesh; and in the plane the relative distance between its bounds."""

    tensor: Array
    gap: float | None

    @classmethod
    def of(cls, solved: MeshSolution) -> "MeshLevel":
        if solved.lower is None:
            return cls(solved.upper, None)
        tensor, error = between(solved.lower, solved.upper)
        return cls(tensor, 2 * error)


class Extrapolation(NamedTuple):
    """An estimate of the meshes' limit. The error falls by `ratio` from one mesh to the next."""

    tensor: Array
    error: float
    ratio: float


def _ratio(earlier: Array, later: Array, gauge: Gauge) -> float:
    first, second = gauge.relative(earlier), gauge.relative(later)
    return float(np.vdot(first, second) / (np.vdot(first, first) or 1.0))


def steady_limit(levels: Sequence[MeshLevel], refinement: float, gauge: Gauge) -> Extrapolation | None:
    """If the last four meshes near second order from below, the limit lies between two extrapolations.

    Richardson's, at second order, then falls short; and Aitken's, at the order seen, goes too far.
    """
    if len(levels) < 4:
        return None
    second_order = refinement**-2
    first, earlier, later = (fine.tensor - coarse.tensor for coarse, fine in itertools.pairwise(levels[-4:]))
    before, ratio = _ratio(first, earlier, gauge), _ratio(earlier, later, gauge)
    if not second_order - _RISE_OF_A_STEADY_RATIO < ratio < min(before + _RISE_OF_A_STEADY_RATIO, 1 / refinement):
        return None
    richardson, aitken = (each / (1 - each) for each in (second_order, ratio))
    error = gauge.size(later) * (abs(aitken - richardson) + _OF_A_STEADY_CORRECTION * aitken)
    error += gauge.size(later - ratio * earlier) + _LEAST_OF_THE_GAP * (levels[-1].gap or 0.0)
    return Extrapolation(levels[-1].tensor + (richardson + aitken) / 2 * later, error, ratio)


def extrapolated(levels: Sequence[MeshLevel], refinement: float, gauge: Gauge, locking: float) -> Extrapolation:
    """From the last three meshes, each `refinement` times as fine as the one before.

    `locking` times the last change is added to the error.
    """
    second_order = refinement**-2
    if len(levels) < 3:
        return Extrapolation(levels[-1].tensor, math.inf, second_order)
    earlier, later = (fine.tensor - coarse.tensor for coarse, fine in itertools.pairwise(levels[-3:]))
    ratio = min(max(_ratio(earlier, later, gauge), second_order), _SLOWEST)
    tensor, before, gap = levels[-1].tensor, levels[-2].gap, levels[-1].gap
    # The rate at which the bounds close is a second guess at the order. Without them, it is second order.
    closing = min(max(gap / before, second_order), _SLOWEST) if gap and before else second_order
    factor, expected = ratio / (1 - ratio), closing / (1 - closing)
    # The last change may be small by luck, so the one before is heard too.
    change = max(gauge.size(later), second_order * gauge.size(earlier))
    error = change * (_OF_THE_CORRECTION * factor + _OF_THE_DISAGREEMENT * abs(factor - expected) + locking)
    # Each change should foretell the next; what it misses is the fitting's noise.
    error += gauge.size(later - ratio * earlier)
    if not gap:
        return Extrapolation(tensor + factor * later, error, ratio)
    error += gap * max(_LEAST_OF_THE_GAP, _OF_A_SLOW_GAP * (closing - second_order))
    bracketed = _OF_THE_GAP * gap + _OF_THE_CHANGE * max(1.0, factor) * change
    if bracketed < error:
        return Extrapolation(tensor, bracketed, closing)
    return Extrapolation(tensor + factor * later, error, max(ratio, closing))
