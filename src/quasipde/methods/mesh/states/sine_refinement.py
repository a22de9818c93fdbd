"""The lowest states of a smooth potential by longer and longer sine series, where that is quicker than elements."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....expressions.tree import constant_value
from ....runtime.arrays import Array
from .element_grid import ElementGrid
from .level import Level, Stalled
from .partition import Partition
from .sines import SineSeries
from .slicing import MOST_AT_ONCE
from .solver import MOST_STEPS, StateSolver, memory_of_vectors

# The first series has so many sines for each of the narrowest elements, which in the plane reaches past the
# medium's second harmonic.
_SINES_AN_ELEMENT = 4
# With this growth, an error of fourth order is less than the last change.
_GROWTH = 1.25
# In the plane, a tol below the first series' accuracy calls for a longer first step.
_LEAP = 1.5
_LEVELS = 7
# The first series only chooses the states, so its iteration stops here.
_FIRST_ACCURACY = 1e-4
# So many series are in single precision, if the operator is at most so many times the states' height,
_LEVELS_IN_SINGLE = 2
_RANGE_OF_SINGLE = 100
# and that height is within this factor of 1.
_SCALE_OF_SINGLE = 1e8
# In the plane, a factorisation is quicker with fewer elements, and with more. So it is after so many steps.
_PLANE_ELEMENTS = range(50, 2000)
_MOST_STEPS_IN_THE_PLANE = 150
# They need a partition whose narrowest element is this share of the mean.
_EVEN = 0.4
_DEGREE_TO_COUNT = 6
# The states are stored as elements of this degree, each for so many sines.
_STORED_DEGREE = 12
_STORED_SINES = 8


class BySines(NamedTuple):
    """States that a sine series of this shape has found, on the grid that stores them."""

    grid: ElementGrid
    level: Level
    error: float
    shape: tuple[int, ...]


def _sizes_for(partition: Partition) -> Array:
    return np.array([_SINES_AN_ELEMENT * np.ptp(edges) / np.diff(edges).min() for edges in partition.edges])


def _suits(solver: StateSolver, partition: Partition, sizes: Array) -> bool:
    problem, seams = solver.problem, partition.seams
    is_uniform = problem.has_uniform_coefficient and constant_value(problem.density) is not None
    is_smooth = not seams.oblique and all(len(breaks) == 2 for breaks in seams.breaks)
    is_even = all(np.diff(edges).min() > _EVEN * np.diff(edges).mean() for edges in partition.edges)
    elements = math.prod(len(edges) - 1 for edges in partition.edges)
    is_quicker = problem.dim == 3 or (elements in _PLANE_ELEMENTS and problem.count <= MOST_AT_ONCE)
    fits = memory_of_vectors(2 * sizes.prod(), problem, problem.count) <= solver.task.max_memory
    return is_uniform and is_smooth and is_even and is_quicker and fits


def _series(solver: StateSolver, sizes: Array, number: int, top: float) -> SineSeries:
    series, height = SineSeries(solver.problem, np.rint(sizes).astype(int).tolist()), top - solver.goal.floor
    is_in_range = series.largest < _RANGE_OF_SINGLE * height and 1 / _SCALE_OF_SINGLE < height < _SCALE_OF_SINGLE
    return (
        SineSeries(solver.problem, series.shape, np.float32) if is_in_range and number < _LEVELS_IN_SINGLE else series
    )


def _stored(series: SineSeries, level: Level, error: float, partition: Partition) -> BySines:
    counts = (math.ceil(size / _STORED_SINES) for size in series.shape)
    edges = [np.linspace(low, high, count + 1) for (low, high), count in zip(series.problem.box, counts)]
    grid = ElementGrid(series.problem, partition.seams, edges, _STORED_DEGREE)
    level.vectors = series.on_elements(grid, level.vectors[level.wanted])
    return BySines(grid, level, error, series.shape)


def by_sines(solver: StateSolver, partition: Partition) -> BySines | None:
    """None if elements would be quicker, or surer."""
    if not (solver.can_iterate and _suits(solver, partition, _sizes_for(partition))):
        return None
    try:
        return _refined(solver, partition)
    except Stalled:
        return None


def _refined(solver: StateSolver, partition: Partition) -> BySines | None:
    task, goal, problem = solver.task, solver.goal, solver.problem
    most_steps = MOST_STEPS if problem.dim == 3 else _MOST_STEPS_IN_THE_PLANE
    series = _series(solver, sizes := _sizes_for(partition), 0, partition.expected_energy())
    rough = replace(goal, accuracy=max(goal.accuracy, _FIRST_ACCURACY))
    level = first = solver.iterated(series, series.random_vectors(0, solver.rng), most_steps, rough)
    task.log.note(series.size, None)
    partition.fit(level.top, _GROWTH)
    errors = []
    for number in range(1, _LEVELS):
        leaps = number == 1 and problem.dim == 2 and task.tol < _FIRST_ACCURACY
        sizes = np.maximum((_LEAP if leaps else _GROWTH) * sizes, _sizes_for(partition))
        if not _suits(solver, partition, sizes):
            return None
        coarser, before, series = series, level, _series(solver, sizes, number, level.top)
        guesses = series.taken_from(coarser, before.vectors)
        level, carried = solver.iterated(series, guesses, most_steps), series.energies(guesses)
        is_fitted = not partition.fit(level.top, _GROWTH)
        if is_fitted and goal.relative(level.change_from(before, carried), level) <= task.tol:
            coarse = ElementGrid(problem, partition.seams, partition.edges, _DEGREE_TO_COUNT)
            if not solver.is_counted(level, coarse):
                if problem.dim == 2:
                    return None
                level = solver.searched_again(series, level, first.energies)
        errors.append(goal.relative(level.change_from(before, carried), level))
        task.log.note(series.size, errors[-1])
        if is_fitted and errors[-1] <= task.tol:
            return _stored(series, level, errors[-1], partition)
        rates = np.divide(errors[1:], errors[:-1])[-2:]
        if len(rates) == 2 and errors[-1] * rates.min() ** (_LEVELS - 1 - number) > task.tol:
            return None
    return None
