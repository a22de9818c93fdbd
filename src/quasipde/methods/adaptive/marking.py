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


def aim_of_round(goal: float) -> float:
    """By how much to cut |r|^2 in this round, if it has yet to fall by the factor `goal`."""
    return _OVERSHOOT * goal if goal > _WITHIN_ONE_ROUND else max(_STRIDE, goal / _LAST_STRIDE)


class _Round(NamedTuple):
    halo_residual: float
    size: int


class Marking:
    def __init__(self) -> None:
        self.threshold = 0.0
        self.last_round: _Round | None = None

    def update(self, modes: ModeSet, halo_residual: float, aim: float, largest: float) -> float:
        """Set the threshold that should leave a squared residual of `aim` in the halo. Returns the expected growth."""
        last, size = self.last_round, max(1, modes.size)
        power = _USUAL_POWER
        if last and last.halo_residual > 2 * halo_residual:
            seen = math.log(size / last.size) / math.log(last.halo_residual / halo_residual)
            power = min(_GREATEST_POWER, seen)
        self.last_round = _Round(halo_residual, size)
        growth = max(1.0, halo_residual / aim) ** (_FALL_OF_THE_POWER * power)
        near_threshold = min(halo_residual / self.threshold, modes.count) if self.threshold else halo_residual / largest
        self.threshold = min(aim / (near_threshold * growth), largest / 2)
        return growth
