"""Which halo modes to admit: those whose squared residual exceeds a threshold, chosen for a goal.

The halo's residual is about the threshold times the number of modes near it, and the set's size is a power of that
residual. The constants were tuned for speed on the polynomial reference media; the bounds do not depend on them.
"""

import math
from dataclasses import dataclass

from .mode_set import ModeSet

_STRIDE = 1e-3  # The most that one round aims to cut |r|^2 by; further, its threshold would be a poor guess.
_WITHIN_ONE_ROUND = 30 * _STRIDE  # A goal this near is gone for at once.
_OVERSHOOT = 0.85  # It is overshot a little, so that one round does.
_LAST_STRIDE = 100 * _STRIDE  # What is left for the last round otherwise: the final set's size rests on its guess.
_USUAL_POWER = 0.4  # The set grows as this power of the residual's fall, until two rounds show the real one.
_GREATEST_POWER = 0.6
_FALL_OF_THE_POWER = 0.85  # The power falls as the set grows, so the one seen is scaled by this.
_SHORTFALL = 5  # After a round that left this many times its aim, the next must reach the growth expected.
_MOST_FORCED_GROWTH = 3.0

# In time, a round wants to cut |r|^2 by a factor between these.
_LONGEST_PACE = 1e-5
_SHORTEST_PACE = 1e-2
_WITHIN_ONE_LEAP = 1e-7  # A goal this near is gone for at once, since rounds cost more and more.
_OVERSHOOT_OF_A_LEAP = 0.3  # That last round should not miss.
_FOR_A_LONG_LEAP = 1.18  # The longer the leap, the less sure its aim: the goal is raised to this power.
# A round gains a power of its aim between these.
_LEAST_GAIN = 0.7
_GREATEST_GAIN = 1.1


def aim_of_round(goal: float) -> float:
    """By how much to cut |r|^2 in this round, if it has yet to fall by the factor `goal`."""
    return _OVERSHOOT * goal if goal > _WITHIN_ONE_ROUND else max(_STRIDE, goal / _LAST_STRIDE)


def foreseen_growth(goal: float) -> float:
    """The factor by which the set is expected to grow in the round that aims at `goal`."""
    return aim_of_round(goal) ** -_USUAL_POWER


@dataclass
class Marking:
    """The threshold for admitting a mode, which each round corrects from what the last one began with and aimed at."""

    threshold: float = 0.0
    least_growth: float = 1.0
    last_residual: float = 0.0
    last_size: int = 0
    last_aim: float = 0.0

    def update(self, modes: ModeSet, halo_residual: float, aim: float, largest: float) -> float:
        """Set the threshold that should leave a squared residual of `aim` in the halo. Returns the expected growth."""
        size, power = max(1, modes.size), _USUAL_POWER
        if self.last_residual > 2 * halo_residual:
            seen = math.log(size / self.last_size) / math.log(self.last_residual / halo_residual)
            power = min(_GREATEST_POWER, seen)
        growth = max(1.0, halo_residual / aim) ** (_FALL_OF_THE_POWER * power)
        fell_short = self.last_size > 0 and halo_residual > _SHORTFALL * self.last_aim
        self.last_residual, self.last_size, self.last_aim = halo_residual, size, aim
        self.least_growth = min(growth, _MOST_FORCED_GROWTH) if fell_short else 1.0
        near_threshold = min(halo_residual / self.threshold, modes.count) if self.threshold else halo_residual / largest
        self.threshold = min(aim / (near_threshold * growth), largest / 2)
        return growth


@dataclass
class Pace:
    """The aim of each round of growth in time.

    Relaxation foresees the spreading only roughly: a round that aims to cut the squared residual by a factor gains some
    power of it, which the rounds so far have shown.
    """

    power: float = 1.0
    expected: float = 0.0  # The bound for each unit of time that the last round should leave; 0 in a new window.
    last_bound: float = 1.0
    last_aim: float = 1.0

    def aim(self, bound: float, allowed: float, span: float) -> float:
        if self.expected:
            seen = 2 * math.log(bound / self.last_bound) / math.log(self.last_aim)
            self.power = min(max(seen, _LEAST_GAIN), _GREATEST_GAIN)
        goal = (allowed / bound) ** 2
        stride = min(max(_LONGEST_PACE, goal / _WITHIN_ONE_LEAP), _SHORTEST_PACE)
        cut = _OVERSHOOT_OF_A_LEAP * goal**_FOR_A_LONG_LEAP if goal > _WITHIN_ONE_LEAP else stride
        self.expected = math.sqrt(cut) * bound / span
        self.last_bound, self.last_aim = bound, cut ** (1 / self.power)
        return self.last_aim
