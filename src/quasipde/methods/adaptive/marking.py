"""Which halo modes to admit: those whose squared residual exceeds a threshold, chosen for a goal.

The halo's residual is about the threshold times the number of modes near it, and the set's size is a power of that
residual. The constants were tuned for speed on the polynomial reference media; the bounds do not depend on them.
"""

import math
from typing import NamedTuple

from .mode_set import ModeSet

# The most by which one round aims to cut the squared residual; further, its threshold would be a poor guess.
_STRIDE = 1e-3
# A goal this near is gone for at once, and overshot a little so that one round does.
_WITHIN_ONE_ROUND, _OVERSHOOT = 30 * _STRIDE, 0.85
# Otherwise this much is left for the last round, which should be short: the final set's size rests on its guess.
_LAST_STRIDE = 100 * _STRIDE
# The size of the set grows as this power of the residual's fall, until two rounds show the real one; and at most so.
_USUAL_POWER, _GREATEST_POWER = 0.4, 0.6
# The power falls as the set grows, so the one seen is scaled by this.
_FALL_OF_THE_POWER = 0.85
# After a round that left this many times its aim, the next must reach the growth expected, up to the second factor.
_SHORTFALL, _MOST_FORCED_GROWTH = 5, 3.0


def aim_of_round(goal: float) -> float:
    """By how much to cut |r|^2 in this round, if it has yet to fall by the factor `goal`."""
    return _OVERSHOOT * goal if goal > _WITHIN_ONE_ROUND else max(_STRIDE, goal / _LAST_STRIDE)


def foreseen_growth(goal: float) -> float:
    """Of the set in that round."""
    return aim_of_round(goal) ** -_USUAL_POWER


class _Round(NamedTuple):
    halo_residual: float
    size: int
    aim: float


class Marking:
    def __init__(self) -> None:
        self.threshold, self.least_growth = 0.0, 1.0
        self.last_round: _Round | None = None

    def update(self, modes: ModeSet, halo_residual: float, aim: float, largest: float) -> float:
        """Set the threshold that should leave a squared residual of `aim` in the halo. Returns the expected growth."""
        last, size = self.last_round, max(1, modes.size)
        power = _USUAL_POWER
        if last and last.halo_residual > 2 * halo_residual:
            seen = math.log(size / last.size) / math.log(last.halo_residual / halo_residual)
            power = min(_GREATEST_POWER, seen)
        self.last_round = _Round(halo_residual, size, aim)
        growth = max(1.0, halo_residual / aim) ** (_FALL_OF_THE_POWER * power)
        fell_short = last is not None and halo_residual > _SHORTFALL * last.aim
        self.least_growth = min(growth, _MOST_FORCED_GROWTH) if fell_short else 1.0
        near_threshold = min(halo_residual / self.threshold, modes.count) if self.threshold else halo_residual / largest
        self.threshold = min(aim / (near_threshold * growth), largest / 2)
        return growth
