"""The spectrum of a medium with no period, from random vectors in boxes of it (Weisse et al., 2006).

Most samples are taken on the coarsest grid. Each finer grid adds its mean difference from the one before, which has
little noise since both see the same box and the same vector (Giles, 2008). If the differences fall at first order or
faster, the last of them bounds what is left.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ....runtime.threads import in_parallel, thread_count
from ...outcome import FoundGap
from ...smoothing import (
    FINER,
    Measure,
    deviations_for,
    empty_ranges,
    moments_needed,
    spectral_functions,
    too_fine,
    with_counts,
    without_mirror_image,
)
from ...task import Task
from .box import Box
from .grids import first_step, has_constant_coefficient, on_grid

_STANDARD_ERRORS = 3.5
_FEWEST_BOXES = 4
# At the default tolerance a box has so many vectors and so many nodes. A finer one needs more samples, so it has more.
_USUAL_TOL = 5e-2
_VECTORS_A_BOX = 8
_VECTORS_FOR_A_DIFFERENCE = 2
_FEWEST_NODES = 1 << 15
_MOST_NODES_BY_CHOICE = 1 << 18
# Samples along each axis of a cell, in one, two and three dimensions. A coefficient that jumps needs twice as many.
_PARTS = 16, 3, 2
# The longest link is three steps.
_WALL = 3
_FEWEST_NODES_AN_AXIS = 24
# Shares of the tolerance: for the Chebyshev series, for the walls, and for the finest grid.
_SERIES_SHARE = 0.01
_WALL_SHARE = 0.1
_GRID_SHARE = 0.45
# Under the window sin^4, the share of the states that meet a wall is this times the dimension times (reach / side)^5.
_EXPOSURE = 20 * math.pi**4
# What a wall reflects mostly cancels. It changes their density by less than this share.
_OF_A_REFLECTION = 0.1
# In steps of single nodes, for each rank; this is some minutes. Sampling a point costs as much as so many.
_MOST_WORK = 1.5e12
_STEPS_A_SAMPLE = 400
_FIRST_ROUNDS_FORESEEN = 5
_BYTES_A_NODE = 120
_BYTES_A_NODE_AND_ENTRY = 32
_GAP_ACCURACY = 1e-4
_MOST_EXTENSIONS = 6


class _Level(NamedTuple):
    """The samples of one grid's difference from the one before: their measures, and boxes x vectors of values."""

    measures: list[Measure]
    values: list[Array]

    @property
    def variance(self) -> Array:
        """Of the mean. A few boxes may agree by chance, so it is at least what the vectors within them show."""
        values = np.array(self.values)
        within = values.var(axis=1, ddof=1).mean(axis=0) / values.shape[1] if values.shape[1] > 1 else 0
        return np.maximum(values.mean(axis=1).var(axis=0, ddof=1), within) / len(values)


class Sampling(ABC):
    """The mean of one quantity over boxes, on grids whose steps halve from level to level."""

    def __init__(self, task: Task[SpectralProblem]) -> None:
        self.task, self.problem = task, task.problem
        self.step, self.levels = first_step(task.problem), list[_Level]()
        self.parts = _PARTS[task.problem.dim - 1] * (1 if has_constant_coefficient(task.problem) else 2)
        self.at_probes = replace(task.problem, places=task.problem.probes)

    @abstractmethod
    def side(self, level: int) -> float: ...

    @abstractmethod
    def runs(self, level: int) -> float:
        """The steps in a box, for each moment."""

    @abstractmethod
    def moments(self, boxes: list[Box], steps: list[float], counts: list[int], seed: list[int]) -> list[Array]:
        """On each grid, the finest first: vectors x ... x moments."""

    @abstractmethod
    def smoothed(self, measure: Measure) -> Array: ...

    @abstractmethod
    def scales(self, values: Array) -> Array: ...

    def _nodes(self, level: int) -> int:
        """Along each axis of the level's finer grid."""
        from scipy.fft import next_fast_len

        chosen = min(_MOST_NODES_BY_CHOICE, _FEWEST_NODES * max(1.0, _USUAL_TOL / self.task.tol) ** 2)
        least = max(_FEWEST_NODES_AN_AXIS, (chosen if level == 0 else _FEWEST_NODES) ** (1 / self.problem.dim))
        wanted = max(self.side(level) / self.step * 2**level + 2 * _WALL, least)
        return 2 * next_fast_len(math.ceil(min(wanted, 1e12) / 2), real=True)

    def _work(self, level: int) -> float:
        """Of one box."""
        problem, step = self.problem, self.step / 2**level
        high = 6 * problem.dim * problem.ranges.fastest / step**2 + problem.ranges.summit
        count = moments_needed(problem, (problem.ranges.bottom, high), problem.span[1], problem.width, self.task.tol)
        each = self.runs(level) * count + _STEPS_A_SAMPLE * self.parts**problem.dim
        return float(self._nodes(level)) ** problem.dim * each

    def _bytes(self, level: int) -> float:
        entries = 0 if has_constant_coefficient(self.problem) else self.problem.dim**2
        return float(self._nodes(level)) ** self.problem.dim * (_BYTES_A_NODE + _BYTES_A_NODE_AND_ENTRY * entries)

    def _box(self, origin: Array, step: float, nodes: int, wall: int) -> Box:
        dim = self.problem.dim
        averages = on_grid(self.problem, origin, step * np.eye(dim), (nodes,) * dim, self.parts)
        return Box(self.problem, averages, wall, self.task.tol)

    def _sample(self, level: int, number: int) -> list[Array]:
        """The eigenvalues and weights of a box's measure on its grid, less that on the grid before."""
        problem, nodes, step = self.problem, self._nodes(level), self.step / 2**level
        origin = np.random.default_rng([level, number]).uniform(0, 2 * np.pi, problem.torus.axes)
        boxes = [self._box(origin, step, nodes, 2 * _WALL - 1 if level else _WALL)]
        boxes += [self._box(origin, 2 * step, nodes // 2, _WALL)] if level else []
        accuracy = _SERIES_SHARE * self.task.tol
        counts = [moments_needed(problem, box.interval, problem.span[1], problem.width, accuracy) for box in boxes]
        moments = self.moments(boxes, [step, 2 * step], counts, [level, number, 1])
        measures = [Measure.of_moments(sign * own, *box.interval) for sign, own, box in zip((1, -1), moments, boxes)]
        return [np.concatenate(own, axis=-1) for own in zip(*measures)]

    def _add_boxes(self, level: int, count: int) -> None:
        """So many as keep every thread of every rank at work, and no more, are made between two checkpoints."""
        task, team, own = self.task, self.task.team, self.levels[level]
        threads = min(team.allgather(int(min(thread_count(), task.max_memory // self._bytes(level)))))

        def of_boxes(numbers: range) -> list[Array]:
            mine = numbers[team.rank :: team.size]
            pieces = in_parallel(lambda a, b: [self._sample(level, n) for n in mine[a:b]], len(mine), _MOST_WORK)
            found = team.allgather([sample for piece in pieces for sample in piece])
            return [array for n in range(len(numbers)) for array in found[n % team.size][n // team.size]]

        stop = len(own.values) + count
        for first in range(len(own.values), stop, threads * team.size):
            numbers = range(first, min(stop, first + threads * team.size))
            arrays = task.ledger.recall((type(self).__name__, level, numbers), partial(of_boxes, numbers))
            for measure in map(Measure, arrays[::2], arrays[1::2]):
                own.measures.append(measure._replace(weights=measure.weights.mean(axis=0)))
                own.values.append(self.smoothed(measure))
            task.log.iterate(
                self._nodes(level) ** self.problem.dim, round(self.runs(level) * len(arrays[0]) * len(numbers))
            )

    def _foresee(self) -> None:
        problem, task = self.problem, self.task
        if (excess := max(map(self._bytes, (0, 1))) / task.max_memory) > 1:
            raise too_fine(problem, excess, problem.dim, "max_memory")
        work = _FIRST_ROUNDS_FORESEEN * _FEWEST_BOXES * (self._work(0) + self._work(1)) / task.team.size
        if work > _MOST_WORK:
            raise too_fine(problem, work / _MOST_WORK, problem.dim + 1, "any reasonable time")

    def _of_the_last_difference(self) -> float:
        """The share that is left. The order is above 1.6, unless a state dies out in a barrier within one step."""
        ranges, step = self.problem.ranges, self.step / 2 ** (len(self.levels) - 1)
        return 0.5 if (ranges.summit - ranges.bottom) * step**2 < ranges.slowest else 1.0

    def refine(self, further_error: Callable[[], float]) -> tuple[float, str | None]:
        """The error, and why that is above the tolerance."""
        self._foresee()
        task, spent = self.task, 0.0
        for level in range(2):
            self.levels.append(_Level([], []))
            self._add_boxes(level, _FEWEST_BOXES)
        while True:
            means = [np.mean(own.values, axis=(0, 1)) for own in self.levels]
            scales = self.scales(np.sum(means, axis=0))
            variances = np.array([own.variance for own in self.levels]) / scales**2
            of_the_grid = self._of_the_last_difference() * np.abs(means[-1]) / scales
            noise = _STANDARD_ERRORS * np.sqrt(variances.sum(axis=0))
            lasting = (_SERIES_SHARE + _WALL_SHARE) * task.tol + further_error()
            error = float((of_the_grid + noise).max()) + lasting
            task.log.note(self._nodes(len(self.levels) - 1) ** self.problem.dim, error)
            if error <= task.tol:
                return error, None
            if (of_the_grid - np.sqrt(variances[-1])).max() > _GRID_SHARE * task.tol:
                level, count = len(self.levels), _FEWEST_BOXES
            else:
                worst = variances.reshape(len(variances), -1).max(axis=1)
                # The last difference's noise also counts in the grid's error.
                worst[-1] *= 2
                costs = [len(own.values) * self._work(level) for level, own in enumerate(self.levels)]
                level = int(np.argmax(worst / costs))
                count = max(task.team.size, 2 * math.ceil(len(self.levels[level].values) / 4))
            spent += count * self._work(level) / task.team.size
            if self._bytes(level) > task.max_memory:
                return error, "a finer grid does not fit in max_memory; raise that, tol or width"
            if max(spent, spent * (float(noise.max()) / task.tol) ** 2) > _MOST_WORK:
                return error, "more samples of the medium would take too long; raise tol or width"
            self.levels += [_Level([], [])] * (level == len(self.levels))
            self._add_boxes(level, count)

    @property
    def measure(self) -> Measure:
        shares = [(own, 1 / len(level.measures)) for level in self.levels for own in level.measures]
        return Measure.together([own._replace(weights=share * own.weights) for own, share in shares])


def _window(box: Box, step: float, margin: float, ramp: float) -> Array:
    """It is 0 within `margin` of the walls, and rises as sin^4 over `ramp`."""
    nodes = box.shape[0]
    from_walls = step * np.minimum(np.arange(nodes) - (box.wall - 1), nodes - np.arange(nodes))
    ramp = min(ramp, float(from_walls.max()) - margin)
    along = np.sin(np.pi / 2 * ((from_walls - margin) / ramp).clip(0, 1)) ** 4
    return reduce(np.multiply.outer, [along] * len(box.shape))


def _on_coarser_grid(noise: Array) -> Array:
    """With the same long waves; white noise keeps its variance."""
    from scipy import fft

    half = len(noise) // 2
    kept = np.ix_(*[fft.fftfreq(half, 1 / half).astype(int)] * (noise.ndim - 1), np.arange(half // 2 + 1))
    return fft.irfftn(fft.rfftn(noise, norm="ortho")[kept], (half,) * noise.ndim, norm="ortho")


class SampledDensity(Sampling):
    """The density of states and the gaps. A smooth window keeps the walls out of the mean."""

    def _vectors(self, level: int) -> int:
        usual = _VECTORS_FOR_A_DIFFERENCE if level else _VECTORS_A_BOX
        return round(usual * min(2.0, max(1.0, _USUAL_TOL / self.task.tol)))

    def runs(self, level: int) -> float:
        return self._vectors(level) / 2  # Each step gives two moments.

    def side(self, level: int) -> float:
        problem, ranges = self.problem, self.problem.ranges
        # Half as far as a wave goes in the time 1 / width. None crosses a box at the medium's top speed.
        reach = problem.speed(1) * (ranges.typical / ranges.fastest) ** 0.25 / (2 * problem.width)
        side = reach * (_EXPOSURE * problem.dim * _OF_A_REFLECTION / (_WALL_SHARE * self.task.tol)) ** 0.2
        return side / 2**level  # A difference is small, and so is what the walls do to it.

    def moments(self, boxes: list[Box], steps: list[float], counts: list[int], seed: list[int]) -> list[Array]:
        generator, found = np.random.default_rng(seed), [list[Array]() for _ in boxes]
        window = _window(boxes[0], steps[0], 0, self.side(seed[0]) / 2)
        deviations = np.sqrt(boxes[0].averages.density * window / (window.sum() * steps[0] ** self.problem.dim))
        for _ in range(self._vectors(seed[0])):
            load = deviations * generator.standard_normal(window.shape)
            for box, count, own in zip(boxes, counts, found):
                own.append(box.moments(load if box is boxes[0] else _on_coarser_grid(load), count))
        return list(map(np.array, found))

    def smoothed(self, measure: Measure) -> Array:
        return measure.smoothed(self.problem.probes, self.problem.width, self.problem.by_frequency)

    def scales(self, values: Array) -> Array:
        return self.problem.scales(values)[:, None]

    def _density(self, problem: SpectralProblem) -> tuple[Array, float]:
        smoothed = partial(self.measure.smoothed, width=problem.width, by_frequency=problem.by_frequency)
        values, of_the_image = without_mirror_image(problem, smoothed)
        return values, float((of_the_image / problem.scales(values)).max())

    def run(self) -> tuple[Array, float, str | None]:
        error, failure = self.refine(lambda: self._density(self.at_probes)[1])
        return self._density(self.problem)[0], error, failure

    def gaps(self) -> list[FoundGap]:
        """From one box under a finer Gaussian, on the last grid but one, whose error the last has measured."""
        problem, level = self.problem, len(self.levels) - 2
        step, top = self.step / 2**level, problem.span[1] + 2 * problem.width
        box = self._box(np.zeros(problem.torus.axes), step, self._nodes(level), _WALL)
        window = _window(box, step, 0, self.side(level) / 2)
        deviations = np.sqrt(box.averages.density * window / (window.sum() * step**problem.dim))
        load = deviations * np.random.default_rng(0).standard_normal(box.shape)
        for _ in range(_MOST_EXTENSIONS):  # A gap at the top of the range is followed upwards.
            count = moments_needed(problem, box.interval, top, problem.width / FINER, _GAP_ACCURACY)
            measure = Measure.of_moments(box.moments(load, count), *box.interval)
            ranges = empty_ranges(problem, measure, top)
            if not ranges or ranges[-1][1] < math.inf:
                break
            top += max(top - ranges[-1][0], 10 * problem.width)
        gaps = with_counts(problem, measure, [own for own in ranges if own[1] < math.inf], _WALL_SHARE * self.task.tol)
        volume = window.sum() ** 2 / (window**2).sum() * step**problem.dim
        return [self._with_better_count(own, measure, volume) for own in gaps]

    def _with_better_count(self, gap: FoundGap, measure: Measure, volume: float) -> FoundGap:
        """All the samples give the smoothed count. The one box need only tell what the smoothing has changed."""
        problem = self.problem
        place = np.array([min((gap.low + gap.high) / 2, problem.span[1])])

        def count_of(own: Measure) -> float:
            return float(own.smoothed(place, problem.width, problem.by_frequency)[1, 0])

        means = [np.mean(list(map(count_of, level.measures))) for level in self.levels]
        top = int(np.searchsorted(problem.probes, place[0]))
        variance = sum(level.variance[1, top] for level in self.levels)
        # Each state's weight in the noise has the variance 2.
        nearby = float(measure.spread(place, problem.width, problem.by_frequency)[0]) * problem.width
        variance += 2 * (abs(gap.count - count_of(measure)) + abs(nearby)) / volume
        count = gap.count - count_of(measure) + float(sum(means))
        return gap._replace(count=count, error=gap.error + _STANDARD_ERRORS * math.sqrt(variance))


class SampledWaves(Sampling):
    """The spectral function. Within the time that the width allows, no wave from a wall reaches the window."""

    def __init__(self, task: Task[SpectralProblem]) -> None:
        super().__init__(task)
        assert self.problem.wave_vectors is not None
        self.vectors = self.problem.wave_vectors
        self.margin = self.problem.speed(1) * deviations_for(task.tol) / self.problem.width

    def side(self, level: int) -> float:
        return 3 * self.margin

    def runs(self, level: int) -> float:
        return 2 * len(self.vectors)

    def moments(self, boxes: list[Box], steps: list[float], counts: list[int], seed: list[int]) -> list[Array]:
        found = []
        for box, step, count in zip(boxes, steps, counts):
            window, places = _window(box, step, self.margin, math.inf), step * np.indices(box.shape)
            phases = (np.tensordot(vector, places, 1) for vector in self.vectors)
            found.append(np.array([[box.moments_of_wave(own, window, count) for own in phases]]))
        return found

    def smoothed(self, measure: Measure) -> Array:
        return measure.smoothed(self.problem.probes, self.problem.width, self.problem.by_frequency)[..., 0, :]

    def scales(self, values: Array) -> Array:
        return np.array(self.problem.spectral_scale(values))

    def _of_the_image(self) -> float:
        values, error = spectral_functions(self.at_probes, self.measure)
        return error / self.problem.spectral_scale(values)

    def run(self) -> tuple[Array, float, str | None]:
        error, failure = self.refine(self._of_the_image)
        return spectral_functions(self.problem, self.measure)[0], error, failure
