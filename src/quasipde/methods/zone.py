"""The density of states and the gaps of a periodic medium, from its bands on the Brillouin zone.

Wave vectors are given here by their phases across the periods, in turns.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..lattice.reduction import reduce_basis
from ..physics.core.spectral_problem import SpectralProblem
from ..runtime.arrays import Array
from ..runtime.threads import in_parallel
from .outcome import FoundGap
from .smoothing import Measure, deviations_for, too_fine, without_mirror_image
from .task import Task

QUADRATURE_SHARE = 0.3
# The wave vectors along each axis are a multiple of this, so that they include the corners of the usual zones.
_MULTIPLE = 6
_MORE_POINTS = 1.4
_ENTRIES_AT_ONCE = 1 << 18
# In cubes of the matrices' size, for each rank; this is some minutes.
_MOST_WORK = 5e11
# The step, in turns, of the differences that give the bands' slopes.
_NUDGE = 0.05
_ZOOMS = 12


def shortest_periods(waves: Array) -> Array:
    """Both have a vector in each column."""
    periods = 2 * np.pi * np.linalg.inv(waves)
    reduce_basis(periods, np.eye(len(waves), dtype=np.int64), math.inf)
    return periods.T


def highest_place(task: Task[SpectralProblem]) -> float:
    """Bands above it do not matter."""
    problem = task.problem
    return max(problem.span[1], problem.lowest_place) + deviations_for(task.tol / 100) * problem.width


class Sample(NamedTuple):
    """One of each pair of opposite wave vectors of a lattice, with their weights and their eigenvalues."""

    turns: Array
    weights: Array
    eigenvalues: Array


@dataclass(frozen=True, eq=False)
class Zone:
    """`matrices` gives a Hermitian matrix of that `size` for each row of turns; its lowest `count` bands are wanted."""

    task: Task[SpectralProblem]
    periods: Array
    matrices: Callable[[Array], Array]
    size: int
    count: int
    name: object

    def eigenvalues(self, turns: Array) -> Array:
        def of_pieces(start: int, stop: int) -> list[Array]:
            return [np.linalg.eigvalsh(self.matrices(own))[:, : self.count] for own in pieces[start:stop]]

        pieces = np.array_split(turns - np.rint(turns), 1 + len(turns) * self.size**2 // _ENTRIES_AT_ONCE)
        found = in_parallel(of_pieces, len(pieces), 10 * len(turns) * self.size**3)
        return np.concatenate([own for part in found for own in part])

    def _sample(self, points: int) -> Sample:
        """With so many points along the zone's longest side."""
        lengths, team = np.linalg.norm(self.periods, axis=0), self.task.team
        shape = _MULTIPLE * np.ceil(0.999 * points / _MULTIPLE * lengths.min() / lengths).astype(int)
        numbers = np.indices(shape).reshape(len(shape), -1)
        own, opposite = (np.ravel_multi_index(tuple(sign * numbers), shape, mode="wrap") for sign in (1, -1))
        turns, weights = (numbers.T / shape)[own <= opposite], np.where(own == opposite, 1, 2)[own <= opposite]

        def shared() -> list[Array]:
            return [np.concatenate(team.allgather(self.eigenvalues(np.array_split(turns, team.size)[team.rank])))]

        (eigenvalues,) = self.task.ledger.recall(("bands", self.name, points), shared)
        self.task.log.iterate(self.size, len(turns))
        return Sample(turns, weights / (shape.prod() * abs(np.linalg.det(self.periods))), eigenvalues)

    def _density(self, sample: Sample, places: Array) -> tuple[Array, float]:
        """And the error of the mirror image."""
        problem = replace(self.task.problem, places=places)
        measure = Measure(sample.eigenvalues.ravel(), sample.weights.repeat(sample.eigenvalues.shape[1]))
        smoothed = partial(measure.smoothed, width=problem.width, by_frequency=problem.by_frequency)
        values, of_the_image = without_mirror_image(problem, smoothed)
        return values, float((of_the_image / problem.scales(values)).max())

    def rough_density(self) -> Array:
        """What two discretisations are compared by. Few wave vectors leave peaks, which show every shift of a band."""
        problem = self.task.problem
        return self._density(self._sample(_MULTIPLE * (16, 4, 1)[problem.dim - 1]), problem.probes)[0]

    @cached_property
    def _first_points(self) -> int:
        """With these, the period of the wave vectors' dual lattice is as far as a wave goes in the time 1 / width."""
        problem, sample, lengths = self.task.problem, self._sample(_MULTIPLE), np.linalg.norm(self.periods, axis=0)
        places, speed = problem.places_of(sample.eigenvalues), 0.0
        for nudge, length in zip(_NUDGE * np.eye(problem.dim), lengths):
            changes = np.abs(problem.places_of(self.eigenvalues(sample.turns + nudge)) - places)
            speed = max(
                speed, changes[places < highest_place(self.task)].max(initial=0) * length / (2 * np.pi * _NUDGE)
            )
        return _MULTIPLE * max(1, math.ceil(speed / (problem.width * lengths.min() * _MULTIPLE)))

    def _work(self, points: int) -> float:
        lengths = np.linalg.norm(self.periods, axis=0)
        return (
            float(np.maximum(_MULTIPLE, points * lengths.min() / lengths).prod())
            / 2
            * self.size**3
            / self.task.team.size
        )

    def foresee(self) -> None:
        if (excess := self._work(3 * self._first_points) / _MOST_WORK) > 1:
            raise too_fine(self.task.problem, excess, self.task.problem.dim, "any reasonable time")

    def density(self) -> tuple[Array, float, Callable[[], list[FoundGap]]]:
        """With its error, and what finds the gaps."""
        problem, points, allowed = self.task.problem, self._first_points, QUADRATURE_SHARE * self.task.tol
        before = self._density(self._sample(points), problem.probes)[0]
        while True:
            points = _MULTIPLE * math.ceil(_MORE_POINTS * points / _MULTIPLE)
            sample = self._sample(points)
            values, of_the_image = self._density(sample, problem.probes)
            change, before = float((np.abs(values - before).max(axis=1) / problem.scales(values)).max()), values
            if change <= max(allowed - of_the_image, of_the_image / 10, 1e-12) or self._work(points) > _MOST_WORK:
                return self._density(sample, problem.places)[0], change + of_the_image, partial(self._gaps, sample)

    def _extreme(self, band: int, sign: int, turns: Array) -> float:
        """The band's greatest place, or its least if `sign` is -1, near this wave vector."""
        around = np.array(list(itertools.product((0, -1, 1), repeat=len(turns)))) / (2 * _MULTIPLE)
        for zoom in range(2 * _ZOOMS):
            trials = turns + around / 2 ** (zoom / 2)
            places = self.task.problem.places_of(self.eigenvalues(trials)[:, band])
            turns = trials[np.argmax(sign * places)]
        return float(sign * np.max(sign * places))

    def _gaps(self, sample: Sample) -> list[FoundGap]:
        problem, gaps = self.task.problem, []
        for band, (below, above) in enumerate(itertools.pairwise(problem.places_of(sample.eigenvalues).T)):
            if above.min() - below.max() > problem.width and below.max() < problem.span[1]:
                low = self._extreme(band, 1, sample.turns[below.argmax()])
                high = self._extreme(band + 1, -1, sample.turns[above.argmin()])
                if high - low > problem.width and low < problem.span[1] and high > problem.span[0]:
                    count = (band + 1) / abs(float(np.linalg.det(self.periods)))
                    gaps.append(FoundGap(low, high, count, 1e-9 * count))
        return gaps
