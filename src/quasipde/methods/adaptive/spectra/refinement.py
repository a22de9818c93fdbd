"""Growing the two limits of the set of modes, until further modes change the spectrum by less than the tolerance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ...smoothing import deviations_for, lasting_cause, too_fine
from ...task import Task
from ..packing import OutOfRoom, no_room_for_modes
from .medium import WaveMedium
from .modes import Limits, ModeSet, reach_metric

# Shares of the tolerance: for the medium's series, and for each of the Chebyshev series and the quadrature.
_MEDIUM_SHARE = 0.1
SERIES_SHARE = 0.03
_CUTOFF_SHARE = 0.3
_FIRST_REACH = 4.0
_GROWTH = Limits(cutoff=1.06, reach=1.08)
# A larger set must have this many times the modes, or its change would say nothing.
_MORE_MODES = Limits(cutoff=1.2, reach=1.4)
_CUTOFF, _REACH = range(2)
# While a change is above this, the reach is far from enough, and grows by double steps.
_FAR = 0.05
# The changes are taken to fall geometrically, no faster than by the first ratio. Above the second they do not fall.
_LEAST_RATIO = 1 / 3
_STALLED_RATIO = 0.9
# In products of vectors for each rank, which is some minutes. A run is foreseen to take this many of its first level.
MOST_WORK = 1e12
_LEVELS_FORESEEN = 40
_MOST_LEVELS = 60
_MOST_TRIALS = 14
# Single precision serves down to this tolerance.
_LEAST_SINGLE_TOL = 5e-5
ROUNDINGS = 100


def wave_medium(task: Task[SpectralProblem]) -> WaveMedium:
    problem = task.problem
    # An eigenvalue changes by this much across a width, among the places that matter most.
    step = problem.width * (problem.span[1] + problem.width if problem.by_frequency else 1)
    return WaveMedium.of(problem, problem.kinetic_energy(problem.span[1], 2), _MEDIUM_SHARE * task.tol * step)


class Level(NamedTuple):
    """The values on one set, in units of their scales."""

    modes: ModeSet
    values: Array


class Refinement(ABC):
    """The growth of the set for one quantity."""

    def __init__(self, task: Task[SpectralProblem], medium: WaveMedium) -> None:
        self.task, self.medium, self.problem = task, medium, task.problem
        self.deviations = deviations_for(SERIES_SHARE * task.tol)
        self.kinetic = self.problem.kinetic_energy(self.problem.span[1], self.deviations)
        self.dtype: type[np.floating] = np.float32 if task.tol >= _LEAST_SINGLE_TOL else np.float64
        metric = reach_metric(medium, self.kinetic)
        self.reach_axes = int(np.linalg.matrix_rank(metric, 1e-9 * np.abs(metric).max())) if metric.any() else 0

    @abstractmethod
    def modes_for(self, limits: Limits) -> ModeSet: ...

    @abstractmethod
    def work(self, modes: ModeSet) -> float: ...

    @abstractmethod
    def compute(self, modes: ModeSet) -> Array: ...

    def relative(self, change: Array, values: Array) -> float:
        return float((np.abs(change).max(axis=1) / self.problem.scales(values)).max())

    def memory(self, modes: ModeSet) -> float:
        """The bytes that `compute` takes beside the set."""
        return 0.0

    def further_error(self) -> float:
        """What is wrong with the last values, beside their set."""
        of_medium = _MEDIUM_SHARE * bool(self.medium.shift)
        return (of_medium + 2 * SERIES_SHARE) * self.task.tol + ROUNDINGS * float(np.finfo(self.dtype).eps)

    def first_cutoff(self) -> float:
        """It holds every state that matters; and the modes that any term would take them to, unless that is faint."""
        medium, problem = self.medium, self.problem
        softest = problem.ranges.slowest / np.linalg.norm(medium.whitening, 2) ** 2
        lengths = np.linalg.norm(medium.waves, axis=1)
        order = np.argsort(-lengths)
        shifts = np.cumsum((medium.strengths(self.kinetic) ** 2 / lengths**2)[order])
        step = problem.width * (problem.span[1] if problem.by_frequency else 1)
        longest = lengths[order][shifts > _MEDIUM_SHARE * self.task.tol * step].max(initial=0)
        return (
            max(math.sqrt(self.kinetic / min(1.0, math.sqrt(softest))), math.sqrt(self.kinetic) / 2 + longest) * 1.001
        )

    def cutoff_is_settled(self, level: Level) -> Level:
        """The level from which the reach is to grow."""
        return level

    def _larger(self, modes: ModeSet, which: int, steps: int) -> ModeSet:
        limits = list(modes.limits)
        # The modes go as this power of the limit, so most of the growth needs no trial.
        power = self.problem.dim if which == _CUTOFF else self.reach_axes
        limits[which] *= _MORE_MODES[which] ** (steps / power)
        for _ in range(_MOST_TRIALS):
            larger = self.modes_for(Limits(*limits))
            if larger.size >= _MORE_MODES[which] ** 0.7 * modes.size:
                break
            limits[which] *= _GROWTH[which]
        return larger

    def _grown(self, level: Level, which: int, is_enough: Callable[[float], bool]) -> tuple[Level, float, str | None]:
        """The first level whose error from this limit is small enough; or the last, and why there are no more."""
        task, changes, error = self.task, list[float](), math.inf
        rounding = ROUNDINGS * float(np.finfo(self.dtype).eps)
        far = max(_FAR, 100 * task.tol) if which == _REACH else math.inf
        for _ in range(_MOST_LEVELS):
            try:
                modes = self._larger(level.modes, which, 2 if changes and changes[-1] > far else 1)
            except OutOfRoom:
                return level, error, no_room_for_modes(task.max_memory)
            if self.memory(modes) > task.max_memory:
                return level, error, no_room_for_modes(task.max_memory)
            if self.work(modes) / task.team.size > MOST_WORK:
                return level, error, "more modes would take too long; raise width or tol"
            before, level = level, Level(modes, self.compute(modes))
            changes.append(self.relative(level.values - before.values, level.values))
            error = _remainder(changes, rounding)
            task.log.note(modes.size, error + self.further_error())
            if which == _CUTOFF and self.reach_axes and is_enough(error + changes[-1]):
                return before, error + changes[-1], None  # The smaller set is then cheaper to grow.
            if is_enough(error) or error < rounding:
                return level, error, None
        return level, error, "more modes do not make the spectrum settle; raise width or tol"

    @cached_property
    def first_modes(self) -> ModeSet:
        try:
            return self.modes_for(Limits(self.first_cutoff(), _FIRST_REACH))
        except OutOfRoom:
            raise InputError("not even the fewest modes of this spectrum fit in max_memory; raise it") from None

    def run(self) -> tuple[Level, float, str | None]:
        """The last level, its error, and why that is above the tolerance.

        What the cutoff leaves out is local, and a short reach shows it. So that is settled first, while sets are small.
        """
        task, modes, has_terms = self.task, self.first_modes, bool(len(self.medium.indices))
        if (excess := self.work(modes) * (_LEVELS_FORESEEN if has_terms else 1) / task.team.size / MOST_WORK) > 1:
            raise too_fine(self.problem, excess, self.problem.dim + 1, "any reasonable time")
        if (excess := 4 * self.memory(modes) / task.max_memory) > 1:
            raise too_fine(self.problem, excess, 1, "max_memory")
        level, error, failure = Level(modes, self.compute(modes)), 0.0, None
        if has_terms:
            share = _CUTOFF_SHARE if self.reach_axes else 1.5 * _CUTOFF_SHARE
            level, error, failure = self._grown(level, _CUTOFF, lambda own: own <= share * task.tol)
        if self.reach_axes and not failure:

            def is_enough(own: float) -> bool:
                return own <= max(task.tol - error - self.further_error(), task.tol / 10)

            level, of_the_reach, failure = self._grown(self.cutoff_is_settled(level), _REACH, is_enough)
            error += of_the_reach
        elif self.reach_axes:
            error = math.inf
        error += self.further_error()
        return level, error, None if error <= task.tol else failure or lasting_cause(self.problem)


def _remainder(changes: list[float], rounding: float) -> float:
    """The sum of the changes to come."""
    if len(changes) < 2:
        return math.inf
    before, last = changes[-2:]
    if max(before, last) < rounding:
        return last
    ratio = max(_LEAST_RATIO, last / max(before, rounding))
    # One change may be small by chance, so it is not taken to have fallen more than a hundredfold.
    return max(last, before / 100) * ratio / (1 - ratio) if ratio < _STALLED_RATIO else 10 * max(before, last)
