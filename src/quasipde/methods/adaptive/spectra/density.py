"""The density of states and the gaps, from the integral over wave vectors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ...outcome import FoundGap
from ...smoothing import FINER, Measure, deviations_for, empty_ranges, moments_needed, with_counts, without_mirror_image
from ...task import Log, Task
from .medium import WaveMedium
from .modes import Limits, ModeSet
from .quadrature import Quadrature
from .refinement import SERIES_SHARE, Level, Refinement

_RINGS_IN_A_CUTOFF = 12
# Shares of the tolerance: for the quadrature, and for the rings that are not computed again on larger sets.
_QUADRATURE_SHARE = 0.12
_SETTLED_SHARE = 0.2
# What is left of such a ring's error is taken to be this many times its last change.
_CHANGES_TO_COME = 3
# The first quadrature is exact up to this share of the distance that no wave can travel.
_FIRST_DISTANCE = 0.4
_FURTHER = 1.2
# Each ring has so many copies of its moments, and so many numbers for each wave vector.
_COPIES = 24
_NUMBERS_A_WAVE_VECTOR = 3
_GAP_ACCURACY = 3e-4
_MOST_EXTENSIONS = 8


class _Ring(NamedTuple):
    """A ring of wave vectors on its last set: its measure, its values, and their last two changes."""

    limits: Limits
    measure: Measure
    values: Array
    changes: tuple[float, float]


class Density(Refinement):
    """The refinement of the density of states. Outer rings of wave vectors weigh little, and settle on small sets."""

    def __init__(self, task: Task[SpectralProblem], medium: WaveMedium) -> None:
        super().__init__(task, medium)
        speed = self.problem.speed(self.deviations) * np.linalg.norm(np.linalg.inv(medium.whitening), 2)
        self.safe_distance = float(speed * deviations_for(SERIES_SHARE * task.tol / 8) / self.problem.width)
        self.of_the_quadrature = self.of_the_image = self.of_the_settled = 0.0
        self.may_settle = False
        self._use(self.safe_distance * (_FIRST_DISTANCE if self.reach_axes else 1))

    def _use(self, distance: float) -> None:
        self.distance, self.rings, self.settled = distance, dict[int, _Ring](), set[int]()
        self.quadrature = Quadrature(self.medium, distance, self.first_cutoff() / _RINGS_IN_A_CUTOFF)
        self.points = cache(self.quadrature.points)

    def cutoff_is_settled(self, level: Level) -> Level:
        """Waves are slower than their bound, so fewer wave vectors will do. Larger sets only scatter them more."""
        values, before = level.values, math.inf
        while self.distance < self.safe_distance:
            coarser, distance = values, self.distance
            # On a line the trials would cost more than they save.
            self._use(min(self.safe_distance, _FURTHER * distance if self.problem.dim > 1 else math.inf))
            values = self.compute(level.modes)
            change = self.relative(values - coarser, values)
            # The error falls like a Gaussian in the distance, once it has begun to.
            self.of_the_quadrature = change * (min(2.0, 3 * change / before) if 0 < before < math.inf else 2.0)
            if self.of_the_quadrature <= _QUADRATURE_SHARE * self.task.tol:
                break
            before, self.of_the_quadrature = change, 0.0
        self.may_settle = True
        return Level(level.modes, values)

    def _open_rings(self, cutoff: float) -> list[int]:
        return [number for number in range(math.ceil(cutoff / self.quadrature.ring)) if number not in self.settled]

    def modes_for(self, limits: Limits) -> ModeSet:
        radius = (1 + max(self._open_rings(limits.cutoff))) * self.quadrature.ring
        radius = min(limits.cutoff, radius) if self.may_settle else limits.cutoff
        return ModeSet(self.medium, self.kinetic, limits, radius, self.task.max_memory)

    def memory(self, modes: ModeSet) -> float:
        cutoff = modes.limits.cutoff
        numbers = _COPIES * self._moment_count(modes) + _NUMBERS_A_WAVE_VECTOR * self.quadrature.count(cutoff)
        return 8 * numbers * math.ceil(cutoff / self.quadrature.ring)

    def _moment_count(self, modes: ModeSet) -> int:
        from scipy.fft import next_fast_len

        problem, accuracy = self.problem, SERIES_SHARE * self.task.tol / 3
        count = moments_needed(problem, modes.interval, problem.span[1], problem.width, accuracy)
        return 2 * next_fast_len(count // 2, real=True)

    def work(self, modes: ModeSet) -> float:
        radii = np.array(self._open_rings(modes.limits.cutoff)) * self.quadrature.ring
        count = sum(self.quadrature.count(own + self.quadrature.ring) - self.quadrature.count(own) for own in radii)
        return modes.work(math.ceil(count), self._moment_count(modes) / 2, self.dtype)

    def _moments(self, modes: ModeSet, groups: Sequence[tuple[Array, Array]], count: int) -> Array:
        """A row for each group of wave vectors and weights."""
        team, (vectors, weights) = self.task.team, map(np.concatenate, zip(*groups))
        numbers = np.repeat(np.arange(len(groups)), [len(own[1]) for own in groups])
        is_within = np.linalg.norm(vectors, axis=1) <= modes.limits.cutoff
        own, moments = np.array_split(np.flatnonzero(is_within), team.size)[team.rank], np.zeros((len(groups), count))
        if len(own):
            shares = weights[own, None] * (numbers[own, None] == np.arange(len(groups)))
            moments[:] = modes.moments(vectors[own], count, self.dtype, shares)[0]
        self.task.log.iterate(modes.size, count // 2)
        return team.sum(moments)

    def compute(self, modes: ModeSet) -> Array:
        problem, numbers, count = self.problem, self._open_rings(modes.limits.cutoff), self._moment_count(modes)
        groups, name = list(map(self.points, numbers)), ("rings", self.distance, modes.limits, numbers)
        (moments,) = self.task.ledger.recall(name, lambda: [self._moments(modes, groups, count)])
        measure = Measure.of_moments(moments, *modes.interval)
        smoothed = measure.smoothed(problem.probes, problem.width, problem.by_frequency)
        values = smoothed.sum(axis=0) + sum(self.rings[number].values for number in self.settled)
        scales = problem.scales(values)[:, None]
        for number, weights, own in zip(numbers, measure.weights, smoothed):
            changes = math.inf, math.inf
            if self.may_settle:
                before = self.rings[number]
                changes = before.changes[1], float((np.abs(own - before.values) / scales).max())
            self.rings[number] = _Ring(modes.limits, measure._replace(weights=weights), own, changes)
        of_the_image = without_mirror_image(replace(problem, places=problem.probes), self._smoothed)[1]
        self.of_the_image = float(np.max(of_the_image / problem.scales(values)))
        self._settle(numbers)
        return values

    def _settle(self, numbers: list[int]) -> None:
        """From the outermost ring inwards."""
        for number in reversed(numbers[1:]):
            before, last = self.rings[number].changes
            error = _CHANGES_TO_COME * max(last, before / 10)
            # Each ring may take only a part of what is left, so that the larger ones find room later.
            if not error <= (_SETTLED_SHARE * self.task.tol - self.of_the_settled) / 3:
                break
            self.settled.add(number)
            self.of_the_settled += error

    def further_error(self) -> float:
        return super().further_error() + self.of_the_quadrature + self.of_the_image + self.of_the_settled

    def _by_limits(self) -> dict[Limits, list[int]]:
        groups: dict[Limits, list[int]] = {}
        for number, ring in self.rings.items():
            groups.setdefault(ring.limits, []).append(number)
        return groups

    def _smoothed(self, places: Array) -> Array:
        total = Measure.together([ring.measure for ring in self.rings.values()])
        return total.smoothed(places, self.problem.width, self.problem.by_frequency)

    def density(self) -> Array:
        return without_mirror_image(self.problem, self._smoothed)[0]

    def gaps(self) -> list[FoundGap]:
        """One dense ray of wave vectors rules most gaps out. A gap at the top of the range is followed upwards."""
        self.task = replace(self.task, log=Log())  # The run is over, and its progress with it.
        problem, top = self.problem, self.problem.span[1] + 2 * self.problem.width
        for _ in range(_MOST_EXTENSIONS):
            ray = self._fine_measure(self.rings[0].limits, self._ray(top), top)
            if not empty_ranges(problem, ray, top):
                return []
            groups = {limits: map(self.points, numbers) for limits, numbers in self._by_limits().items()}
            points = {limits: tuple(map(np.concatenate, zip(*own))) for limits, own in groups.items()}
            measure = Measure.together([self._fine_measure(*own, top) for own in points.items()])
            ranges = empty_ranges(problem, Measure.together([measure, ray]), top)
            if not ranges or ranges[-1][1] < math.inf:
                break
            top += max(top - ranges[-1][0], 10 * problem.width)
        return with_counts(problem, measure, [own for own in ranges if own[1] < math.inf], self.task.tol)

    def _ray(self, top: float) -> tuple[Array, Array]:
        """In a direction with no symmetry, and with a small share of the weight of all wave vectors."""
        dim, step = self.problem.dim, self.quadrature.step / FINER
        radii = np.arange(step / 2, math.sqrt(self.problem.kinetic_energy(top, 2)), step)
        direction = np.sqrt(np.arange(2, dim + 2) / np.arange(2, dim + 2).sum())
        weights = radii ** (dim - 1) / np.sum(radii ** (dim - 1)) * self.problem.uniform_scales[1] / FINER
        return radii[:, None] * direction, weights

    def _fine_measure(self, limits: Limits, points: Sequence[Array], top: float) -> Measure:
        problem, (vectors, weights) = self.problem, points
        growth = math.sqrt(max(1.0, problem.kinetic_energy(top, 2) / self.kinetic))
        limits, radius = limits._replace(cutoff=growth * limits.cutoff), np.linalg.norm(vectors, axis=1).max(initial=0)
        modes = ModeSet(self.medium, self.kinetic, limits, radius, self.task.max_memory)
        count = moments_needed(problem, modes.interval, top, problem.width / FINER, _GAP_ACCURACY)
        return Measure.of_moments(self._moments(modes, [(vectors, weights)], count)[0], *modes.interval)
