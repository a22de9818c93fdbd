"""The spectral function of plane waves, with a proved error for sums of waves.

Let u(t) = exp(-i t H_S) e on the set S, and let r(t) be the norm of what H takes from u(t) out of S. Duhamel's formula,
used twice, bounds the error of e . u(t) by the integral of r(s) r(s') over s + s' <= t. With b_n the norm that leaves S
from T_n(H_S) e, and since the squares of the Bessel functions sum to 1, r(t)^2 is at most twice the sum of b_n^2 over
the n for which J_n is not yet negligible. The spectral function is the transform of e . u(t) under a Gaussian.
"""

import math
from contextlib import suppress

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ...smoothing import Measure, moments_needed, spectral_functions
from ...task import Task
from ..packing import OutOfRoom
from .medium import WaveMedium
from .modes import Limits, ModeSet
from .refinement import ROUNDINGS, SERIES_SHARE, Refinement

_TIMES = 64
# J_n(x) is below rounding for n beyond x plus this many cube roots of x, plus this many.
_CUBE_ROOTS = 12
_FURTHER_ORDERS = 20
# A proof is worth this much work, or this many times that of the estimate.
_WORK_FOR_A_PROOF = 3e10
_TIMES_THE_ESTIMATE = 30


class PlaneWaves(Refinement):
    """The refinement of the spectral function."""

    def __init__(self, task: Task[SpectralProblem], medium: WaveMedium) -> None:
        super().__init__(task, medium)
        assert self.problem.wave_vectors is not None
        self.vectors = self.problem.wave_vectors @ medium.whitening.T
        self.radius = float(np.linalg.norm(self.vectors, axis=1).max())
        self.dtype, self.of_the_image = np.float64, 0.0

    def first_cutoff(self) -> float:
        return max(
            super().first_cutoff(),
            1.001 * self.radius + float(np.linalg.norm(self.medium.waves, axis=1).min(initial=0)),
        )

    def modes_for(self, limits: Limits, has_halo: bool = False) -> ModeSet:
        return ModeSet(self.medium, self.kinetic, limits, self.radius, self.task.max_memory, has_halo)

    def _moment_count(self, modes: ModeSet) -> int:
        problem, (low, high) = self.problem, modes.interval
        if modes.has_halo:
            return 2 * int(_orders((high - low) / 2 * self._last_time))
        return moments_needed(
            problem, modes.interval, problem.span[1], problem.width, 1e-3 * SERIES_SHARE * self.task.tol
        )

    @property
    def _last_time(self) -> float:
        return (self.deviations + 1.5) / self.problem.width

    def work(self, modes: ModeSet) -> float:
        return modes.work(len(self.vectors), self._moment_count(modes) / 2, self.dtype) * (1 + modes.has_halo)

    def _values_and_leaks(self, modes: ModeSet) -> tuple[Array, Array]:
        team, count = self.task.team, self._moment_count(modes)
        own = np.array_split(self.vectors, team.size)[team.rank]

        def shared() -> list[Array]:
            found = team.allgather(modes.moments(own, count, self.dtype) if len(own) else None)
            return list(map(np.concatenate, zip(*filter(None, found))))

        moments, leaks = self.task.ledger.recall(("plane waves", modes.limits, modes.has_halo), shared)
        self.task.log.iterate(modes.size, count // 2)
        values, of_the_image = spectral_functions(self.problem, Measure.of_moments(moments, *modes.interval))
        self.of_the_image = of_the_image / self.problem.spectral_scale(values)
        return values, leaks

    def compute(self, modes: ModeSet) -> Array:
        return self._values_and_leaks(modes)[0]

    def relative(self, change: Array, values: Array) -> float:
        return float(np.abs(change).max()) / self.problem.spectral_scale(values)

    def further_error(self) -> float:
        return super().further_error() + self.of_the_image

    def _bound(self, modes: ModeSet, leaks: Array) -> float:
        """From wave vectors x steps of squares. r rises, so its values at the steps' ends bound the integrals."""
        from scipy.special import erfc

        width, (low, high) = self.problem.width, modes.interval
        times, step = np.linspace(0, self._last_time, _TIMES + 1, retstep=True)
        orders = _orders((high - low) / 2 * times[1:]).astype(int).clip(max=leaks.shape[1])
        r = np.sqrt(2 * np.cumsum(leaks, axis=1)[:, orders - 1])
        errors = np.array([np.cumsum(np.convolve(own, own)[:_TIMES]) for own in r]) * step**2
        within = step * errors.clip(max=2) @ np.exp(-((width * times[:-1]) ** 2) / 2)
        beyond = math.sqrt(2 * math.pi) * erfc(width * times[-1] / math.sqrt(2)) / width
        # The series of twice that length errs by less than the same tail.
        rounding = ROUNDINGS * leaks.shape[1] * np.finfo(float).eps / width
        return float((within.max() + 2 * beyond) / math.pi + rounding)

    def proved(self, estimated: ModeSet) -> tuple[Array, float] | None:
        """The values on a larger set, and a bound on their error within the tolerance; if that can be afforded."""
        problem, limits = self.problem, estimated.limits
        if problem.by_frequency or self.medium.shift or len(self.medium.start) > 1:
            return None
        allowed = max(_WORK_FOR_A_PROOF, _TIMES_THE_ESTIMATE * self.work(estimated))
        with suppress(OutOfRoom):
            while (allowed := allowed - self.work(modes := self.modes_for(limits, has_halo=True))) > 0:
                values, leaks = self._values_and_leaks(modes)
                bound, scale = self._bound(modes, leaks.sum(axis=1)), problem.spectral_scale(values)
                if bound <= self.task.tol * (scale - bound):
                    return values, bound / (scale - bound)
                parts = [self._bound(modes, own) > self.task.tol * scale / 3 for own in leaks.swapaxes(0, 1)]
                limits = Limits(
                    limits.cutoff * (1.15 if parts[0] or not parts[1] else 1), limits.reach * (1.3 if parts[1] else 1)
                )
        return None


def _orders(arguments: Array | float) -> Array:
    return np.ceil(arguments + _CUBE_ROOTS * np.cbrt(arguments) + _FURTHER_ORDERS)
