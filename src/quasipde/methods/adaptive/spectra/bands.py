"""A periodic medium's bands, from dense matrices on plane waves. One zone then stands for all wave vectors."""

import math

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ...task import Task
from ...zone import Zone, shortest_periods
from ..packing import OutOfRoom
from .medium import WaveMedium
from .modes import Limits, ModeSet
from .refinement import Refinement

_BYTES_AN_ENTRY = 200
# An eigenvalue problem costs this many products of vectors for each cube of its size.
_WORK_A_CUBE = 1.0


def has_a_cell(problem: SpectralProblem) -> bool:
    return problem.is_periodic and np.count_nonzero(problem.extents) == problem.dim


class _Ball(ModeSet):
    """Every mode within the cutoff, even if no term of the medium leads to it."""

    def _closure(self, metric: Array, strengths: Array, radius: float) -> Array:
        projection, axes = self.medium.projection, self.medium.problem.extents > 0
        periods = shortest_periods(projection[:, axes])
        halves = np.floor(self.limits.cutoff * np.linalg.norm(periods, axis=0) / (2 * np.pi))
        if np.prod(2 * halves + 1) > self._most:
            raise OutOfRoom
        turns = np.indices(2 * halves.astype(int) + 1).reshape(len(halves), -1).T - halves
        waves = 2 * np.pi * turns @ np.linalg.inv(periods)
        waves = waves[np.linalg.norm(waves, axis=1) <= self.limits.cutoff]
        indices = np.zeros((len(waves), len(axes)), dtype=np.int64)
        indices[:, axes] = np.rint(np.linalg.solve(projection[:, axes], waves.T).T)
        return indices


class Bands(Refinement):
    """The refinement of the cutoff for the bands."""

    def __init__(self, task: Task[SpectralProblem], medium: WaveMedium) -> None:
        super().__init__(task, medium)
        self.dtype, self.periods = (
            np.float64,
            shortest_periods(self.problem.torus.projection[:, self.problem.extents > 0]),
        )
        self.waves = 2 * np.pi * np.linalg.inv(self.periods) @ medium.whitening.T

    def first_cutoff(self) -> float:
        return super().first_cutoff() + float(np.linalg.norm(self.waves)) / 2  # From the zone's centre to its corner.

    def modes_for(self, limits: Limits) -> ModeSet:
        modes = _Ball(self.medium, self.kinetic, limits, 0, self.task.max_memory)
        if _BYTES_AN_ENTRY * modes.size**2 > self.task.max_memory:
            raise OutOfRoom
        return modes

    def zone(self, modes: ModeSet) -> Zone:
        size = len(modes.indices)
        return Zone(self.task, self.periods, lambda turns: modes.matrices(turns @ self.waves), size, size, modes.limits)

    def work(self, modes: ModeSet) -> float:
        problem = self.problem
        points = problem.speed(1) / problem.width / np.linalg.norm(self.periods, axis=0)
        return _WORK_A_CUBE * math.prod(points.clip(min=6).tolist()) * float(modes.size) ** 3

    def compute(self, modes: ModeSet) -> Array:
        return self.zone(modes).rough_density()
