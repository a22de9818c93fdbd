"""When CG has gone far enough on a mesh."""

import numpy as np
from numpy.typing import DTypeLike

from ....solvers.cg import Progress

# The residual is taken for noise at this many roundings of the load.
_ROUNDINGS = 8
# An island of a good conductor can hide an eigenvalue of about this over the contrast from the first iterations.
_HIDDEN_EIGENVALUE = 10.0
_WINDOW_SHARE = 5  # The gains are compared over one in so many of the iterations so far.
_SAFETY = 2.0  # Multiplies the forecast of the gains to come.
_NEGLIGIBLE = 1e-4


class StoppingRule:
    """A test of the error's energy, which is the sum of CG's gains to come (Hestenes and Stiefel, 1952, theorem 6:1).

    They are taken to fall as the last few have. No proof rests on this rule.
    """

    def __init__(self, energy: float, tolerance: float, dtype: DTypeLike, scale: float, contrast: float) -> None:
        """`energy` is that of the start, and `scale` its size with no corrector."""
        self.energy, self.scale = energy, scale
        self.noise = float(_ROUNDINGS * np.spacing(np.ones((), dtype))) ** 2
        self.tolerance = tolerance * min(1.0, _HIDDEN_EIGENVALUE / contrast)
        self.gains: list[float] = []

    def is_noise(self, progress: Progress) -> bool:
        return progress.rho <= self.noise * max(self.scale, abs(self.energy - progress.gain))

    def is_enough(self, step_gain: float) -> bool:
        self.gains.append(step_gain)
        # CG stalls now and then, the more so the longer it needs.
        window = 1 + len(self.gains) // _WINDOW_SHARE
        if len(self.gains) < 2 * window:
            return False
        recent, before = sum(self.gains[-window:]), sum(self.gains[-2 * window : -window])
        allowed = self.tolerance * abs(self.energy - sum(self.gains))
        if recent <= _NEGLIGIBLE * allowed:  # A load that is nothing but rounding gives gains that do not fall.
            return True
        return recent < before and _SAFETY * recent**2 / (before - recent) <= allowed
