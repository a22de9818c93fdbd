"""How far each round of growth in time should aim. The bounds do not depend on it.

Relaxation foresees the spreading only roughly: a round that aims to cut the squared residual by a factor gains some
power of it, which the rounds so far have shown.
"""

import math

# A round wants to cut the squared residual by between the first two factors. A goal within the third is gone for at
# once, and overshot by the fourth: rounds cost more and more, so the last should be a long one, and should not miss.
_LONGEST_STRIDE, _SHORTEST_STRIDE, _WITHIN_ONE_ROUND, _OVERSHOOT = 1e-5, 1e-2, 1e-7, 0.3
# The longer the leap, the less sure its aim: the goal is raised to this power.
_FOR_A_LONG_LEAP = 1.18
_LEAST_POWER, _GREATEST_POWER = 0.7, 1.1


class Pace:
    """`wanted` is the bound that the last round was meant to leave."""

    def __init__(self) -> None:
        self.power, self.wanted = 1.0, 0.0
        self._last_bound = self._last_aim = 1.0

    def aim(self, bound: float, allowed: float, follows: bool) -> float:
        """`follows` says whether this bound is what the last round left."""
        if follows:
            seen = 2 * math.log(bound / self._last_bound) / math.log(self._last_aim)
            self.power = min(max(seen, _LEAST_POWER), _GREATEST_POWER)
        goal = (allowed / bound) ** 2
        stride = min(max(_LONGEST_STRIDE, goal / _WITHIN_ONE_ROUND), _SHORTEST_STRIDE)
        cut = _OVERSHOOT * goal**_FOR_A_LONG_LEAP if goal > _WITHIN_ONE_ROUND else stride
        self.wanted, self._last_bound, self._last_aim = math.sqrt(cut) * bound, bound, cut ** (1 / self.power)
        return self._last_aim
