"""The density of states and the gaps, from the integral over wave vectors."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ...outcome import FoundGap
from ...smoothing import FINER, Measure, empty_ranges, moments_needed, with_counts, without_mirror_image
from ...task import Task
from .medium import WaveMedium
from .modes import Limits, ModeSet
from .quadrature import Quadrature
from .refinement import SERIES_SHARE, Refinement

_RINGS_IN_A_CUTOFF = 12
# Outer rings that together hold this share of the tolerance are not computed again on larger sets.
_SETTLED_SHARE = 0.05
# Levels are compared at no more than this many of the places.
_MOST_PROBES = 512
# Gaps are first sought with one in so many wave vectors, which is enough to rule most of them out.
_STRIDE = 12
_GAP_ACCURACY = 3e-4
_MOST_EXTENSIONS = 8


class Density(Refinement):
    """The refinement of the density of states. Each ring of wave vectors keeps its own measure."""

    def __init__(self, task: Task[SpectralProblem], medium: WaveMedium) -> None:
        super().__init__(task, medium)
        problem = self.problem
        speed = problem.speed(self.deviations) * np.linalg.norm(np.linalg.inv(medium.whitening), 2)
        ring = self.first_cutoff() / _RINGS_IN_A_CUTOFF
        self.quadrature = Quadrature(medium, speed * self.deviations / problem.width, ring)
        self.points = cache(self.quadrature.points)
        places = np.unique(problem.places)
        self.probes = places[np.unique(np.linspace(0, len(places) - 1, _MOST_PROBES).astype(int))]
        self.rings: dict[int, tuple[Measure, Array]] = {}
        self.settled: set[int] = set()
        self.of_the_image = self.of_the_settled = 0.0

    def _open_rings(self, cutoff: float) -> list[int]:
        return [number for number in range(math.ceil(cutoff / self.quadrature.ring)) if number not in self.settled]

    def modes_for(self, limits: Limits) -> ModeSet:
        radius = min(limits.cutoff, (1 + max(self._open_rings(limits.cutoff))) * self.quadrature.ring)
        return ModeSet(self.medium, self.kinetic, limits, radius, self.task.max_memory)

    def _moment_count(self, modes: ModeSet) -> int:
        problem = self.problem
        return moments_needed(
            problem, modes.interval, problem.span[1], problem.width, SERIES_SHARE * self.task.tol / 10
        )

    def work(self, modes: ModeSet) -> float:
        radii = np.array(self._open_rings(modes.limits.cutoff)) * self.quadrature.ring
        count = sum(self.quadrature.count(own + self.quadrature.ring) - self.quadrature.count(own) for own in radii)
        return modes.work(math.ceil(count), self._moment_count(modes) / 2, self.dtype)

    def _measure(self, modes: ModeSet, vectors: Array, weights: Array, count: int) -> Measure:
        team, is_within = self.task.team, np.linalg.norm(vectors, axis=1) <= modes.limits.cutoff
        own = np.array_split(np.flatnonzero(is_within), team.size)[team.rank]
        moments = modes.moments(vectors[own], count, self.dtype, weights[own])[0][0] if len(own) else np.zeros(count)
        self.task.log.iterate(modes.size, count // 2 * len(own))
        return Measure.of_moments(team.sum(moments), *modes.interval)

    def compute(self, modes: ModeSet) -> Array:
        problem, numbers, count = self.problem, self._open_rings(modes.limits.cutoff), self._moment_count(modes)
        measures = [self._measure(modes, *self.points(number), count) for number in numbers]
        together = Measure(measures[0].eigenvalues, np.array([own.weights for own in measures]))
        smoothed = together.smoothed(self.probes, problem.width, problem.by_frequency)
        self.rings |= dict(zip(numbers, zip(measures, smoothed)))
        values = np.sum([own for _, own in self.rings.values()], axis=0)
        self._settle(modes, values)
        of_the_image = without_mirror_image(replace(problem, places=self.probes), self._smoothed)[1]
        self.of_the_image = float(np.max(of_the_image / problem.scales(values)))
        self.of_the_settled = sum(self.relative(self.rings[number][1], values) for number in self.settled)
        return values

    def _settle(self, modes: ModeSet, values: Array) -> None:
        """Only whole rings beyond all the states' own wave vectors."""
        ring, room = self.quadrature.ring, _SETTLED_SHARE * self.task.tol
        self.settled = set()
        for number in sorted(self.rings, reverse=True):
            if (number + 1) * ring <= modes.limits.cutoff:
                room -= self.relative(self.rings[number][1], values)
                if room < 0 or number * ring < math.sqrt(self.kinetic):
                    break
                self.settled.add(number)

    def relative(self, change: Array, values: Array) -> float:
        return float((np.abs(change).max(axis=1) / self.problem.scales(values)).max())

    def further_error(self) -> float:
        return super().further_error() + self.of_the_image + self.of_the_settled

    def _smoothed(self, places: Array) -> Array:
        by_level: dict[int, Measure] = {}
        for measure, _ in self.rings.values():
            key = hash(measure.eigenvalues.tobytes())
            by_level[key] = measure._replace(
                weights=measure.weights + (by_level[key].weights if key in by_level else 0)
            )
        return np.sum(
            [own.smoothed(places, self.problem.width, self.problem.by_frequency) for own in by_level.values()], axis=0
        )

    def density(self) -> Array:
        return without_mirror_image(self.problem, self._smoothed)[0]

    def gaps(self, limits: Limits) -> list[FoundGap]:
        """A gap at the top of the range is followed upwards, with a larger cutoff."""
        problem, top = self.problem, self.problem.span[1] + 2 * self.problem.width
        for _ in range(_MOST_EXTENSIONS):
            for stride in (_STRIDE, 1):
                measure, support = self._fine_measures(limits, top, stride)
                if not (ranges := empty_ranges(problem, support, top)):
                    return []
            if ranges[-1][1] < math.inf:
                break
            top += max(top - ranges[-1][0], 10 * problem.width)
        return with_counts(problem, measure, [own for own in ranges if own[1] < math.inf], self.task.tol)

    def _fine_measures(self, limits: Limits, top: float, stride: int) -> tuple[Measure, Measure]:
        """That of the quadrature; and that with a dense ray added, which fills the spaces between its wave vectors."""
        problem, quadrature = self.problem, self.quadrature
        growth = math.sqrt(max(1.0, problem.kinetic_energy(top, 2) / self.kinetic))
        radius = growth * min(limits.cutoff, min(self.settled, default=math.inf) * quadrature.ring)
        modes = ModeSet(
            self.medium, self.kinetic, Limits(growth * limits.cutoff, limits.reach), radius, self.task.max_memory
        )
        vectors, weights = map(np.concatenate, zip(*map(self.points, range(math.ceil(radius / quadrature.ring)))))
        chosen = np.flatnonzero(np.linalg.norm(vectors, axis=1) <= radius)[::stride]
        count = moments_needed(problem, modes.interval, top, problem.width / FINER, _GAP_ACCURACY)
        measure = self._measure(modes, vectors[chosen], stride * weights[chosen], count)
        radii = np.arange(0.5, radius * FINER / quadrature.step) * quadrature.step / FINER
        direction = np.sqrt(np.arange(2, problem.dim + 2) / np.arange(2, problem.dim + 2).sum())
        shells = radii ** (problem.dim - 1) / np.sum(radii ** (problem.dim - 1)) * weights.sum()
        ray = self._measure(modes, radii[:, None] * direction, shells / FINER, count)
        return measure, measure._replace(weights=measure.weights + ray.weights)
