"""Which eigenvalue iteration a discretisation gets, and how its count is checked."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....physics.core.window_problem import WindowProblem
from ....runtime.arrays import Array
from ....runtime.memory import require_memory
from ....solvers.block_iteration import BLOCKS_HELD
from ...task import Task
from .element_grid import ElementGrid
from .level import Goal, Level, Stalled, block_width
from .lowest import lowest_states
from .partition import Partition
from .sines import SineSeries
from .slicing import MOST_AT_ONCE, Slicer

BY_INERTIA = "counted by inertia"
BY_COARSE_INERTIA = "counted by inertia on a coarser mesh"
BY_BLOCK = "found by a block iteration from random vectors, but not counted"
# Beside the blocks: the copies of the states that are held at once, and the arrays of the medium.
_COPIES_OF_THE_STATES = 5
_ARRAYS_OF_THE_MEDIUM = 30
# In space, a factorisation of more operations is slower than the preconditioned iteration, and too slow for a check.
_OPERATIONS_TO_SOLVE = 5e9
_OPERATIONS_TO_COUNT = 1e11
_MOST_IN_A_BLOCK = 100
_MOST_STEPS = 600
_DEGREES_TO_COUNT = (6, 8)
# Sines: those of the first series for each of the narrowest elements, the growth, and how many series are tried.
_SINES_AN_ELEMENT = 4
_SINE_GROWTH = 1.25
_SINE_LEVELS = 7
# In the plane, a factorisation is quicker with fewer elements, and with more. So it is after so many steps.
_PLANE_ELEMENTS = range(50, 1000)
_MOST_STEPS_IN_THE_PLANE = 150
# They need a partition whose narrowest element is this share of the mean.
_EVEN = 0.4
# They are stored as elements of this degree, each for so many sines.
_STORED_DEGREE = 12
_STORED_SINES = 8


def memory_of_vectors(nodes: float, problem: WindowProblem, block: int | None = None) -> float:
    blocks = BLOCKS_HELD * block_width(block or min(problem.count, MOST_AT_ONCE))
    return 8.0 * nodes * (blocks + _COPIES_OF_THE_STATES * problem.count + _ARRAYS_OF_THE_MEDIUM)


class StateSolver:
    """Solves the grids of one problem in turn. `count_check` says how the last was shown to skip no state."""

    def __init__(self, task: Task[WindowProblem], goal: Goal) -> None:
        self.task, self.problem, self.goal, self.rng = task, task.problem, goal, np.random.default_rng(0)
        self.count_check = ""
        self.can_iterate = self.problem.dim > 1 and goal.near is None and goal.count <= _MOST_IN_A_BLOCK
        self._slicer: Slicer | None = None
        self._first: tuple[ElementGrid, Array] | None = None

    def _fits(self, grid: ElementGrid) -> bool:
        """Whether its factors do."""
        return memory_of_vectors(grid.size, self.problem) + grid.dissection.memory <= self.task.max_memory

    def _iterates(self, grid: ElementGrid) -> bool:
        is_costly = grid.dim == 3 and grid.dissection.operations > _OPERATIONS_TO_SOLVE
        return self.can_iterate and grid.dim == 3 and (is_costly or not self._fits(grid))

    def require_room(self, grid: ElementGrid) -> None:
        self._slicer = None
        what = f"a mesh of {' x '.join(map(str, grid.shape))} points"
        cure = "raise tol, lower count, narrow the window, or raise max_memory"
        needed = memory_of_vectors(grid.size, self.problem)
        require_memory(needed, self.task.max_memory, what, cure)
        if self._iterates(grid):
            needed = memory_of_vectors(grid.size, self.problem, self.goal.count)
        else:
            needed += grid.dissection.memory
        require_memory(needed, self.task.max_memory, what, cure)

    def solve(self, grid: ElementGrid, guesses: Level | None) -> Level:
        if self._iterates(grid):
            try:
                level = self.iterated(grid, np.zeros((0, grid.size)) if guesses is None else guesses.vectors, _MOST_STEPS)
            except Stalled:
                self.can_iterate = False
                self.require_room(grid)
        if not self._iterates(grid):
            self._slicer = Slicer(grid, self.goal, self.task.log, guesses)
            level = self._slicer.find()
        if self._first is None:
            self._first = ElementGrid(self.problem, grid.seams, grid.edges, grid.degree), level.energies
        return level

    def iterated(self, space: ElementGrid | SineSeries, guesses: Array, most_steps: int, goal: Goal | None = None) -> Level:
        guesses = guesses[: block_width(self.goal.count)]
        start = np.concatenate([guesses, space.random_vectors(block_width(self.goal.count) - len(guesses), self.rng)])
        return lowest_states(space, start, goal or self.goal, self.task.log, most_steps)

    def completed(self, grid: ElementGrid, level: Level) -> Level:
        """With any state that was skipped."""
        if self._slicer:
            self.count_check = BY_INERTIA
            return self._slicer.complete()
        assert self._first is not None
        coarsest, first_energies = self._first
        return level if self.is_counted(level, coarsest) else self.searched_again(grid, level, first_energies)

    def is_counted(self, level: Level, coarse: ElementGrid) -> bool:
        """Whether a coarser mesh has as many states as the block, below the widest gap that follows the wanted ones."""
        energies, last = level.energies, self.goal.count - 1
        widest = last + int((np.diff(energies) - level.errors[1:])[last:].argmax())
        shift = (energies[widest] + energies[widest + 1] - level.errors[widest + 1]) / 2
        for extra in (0, 2) if shift > energies[widest] else ():
            grid = ElementGrid(self.problem, coarse.seams, coarse.edges, coarse.degree + extra * (coarse.degree > 1))
            if grid.dissection.operations > _OPERATIONS_TO_COUNT or not self._fits(grid):
                break
            if grid.factorised(shift, keeps_factors=False).negative == widest + 1:
                self.count_check = BY_COARSE_INERTIA
                return True
        return False

    def searched_again(self, space: ElementGrid | SineSeries, level: Level, first_energies: Array) -> Level:
        """The block was chosen on the first grid. If energies have since moved by its width, start the rest afresh."""
        self.count_check, count = BY_BLOCK, self.goal.count
        if 2 * np.abs(level.energies[:count] - first_energies[:count]).max() < level.energies[-1] - level.top:
            return level
        while True:
            again = self.iterated(space, level.vectors[:count], _MOST_STEPS)
            if (level.energies - again.energies)[:count].max() <= self.goal.allowance(np.array(level.top), self.goal.margin):
                return again
            level = again


class BySines(NamedTuple):
    """States that a sine series of this shape has found, on the grid that stores them."""

    grid: ElementGrid
    level: Level
    error: float
    shape: tuple[int, ...]


def _sines_for(partition: Partition) -> Array:
    return np.array([_SINES_AN_ELEMENT * np.ptp(edges) / np.diff(edges).min() for edges in partition.edges])


def _suits_sines(solver: StateSolver, partition: Partition) -> bool:
    seams, elements = partition.seams, math.prod(len(edges) - 1 for edges in partition.edges)
    is_smooth = not seams.oblique and all(len(breaks) == 2 for breaks in seams.breaks)
    is_even = all(np.diff(edges).min() > _EVEN * np.diff(edges).mean() for edges in partition.edges)
    is_quicker = solver.problem.dim == 3 or (elements in _PLANE_ELEMENTS and solver.goal.count <= MOST_AT_ONCE)
    return solver.can_iterate and is_smooth and is_even and is_quicker


def by_sines(solver: StateSolver, partition: Partition, relative: Callable[[float, Level], float]) -> BySines | None:
    """None if elements would be quicker, or surer. `relative` gives a level's whole error from its change."""
    task, problem = solver.task, solver.problem
    most_steps = _MOST_STEPS if problem.dim == 3 else _MOST_STEPS_IN_THE_PLANE
    sizes, errors = _sines_for(partition), [math.inf]
    last: tuple[SineSeries, Level] | None = None
    for left in reversed(range(_SINE_LEVELS)):
        if not _suits_sines(solver, partition) or memory_of_vectors(2 * sizes.prod(), problem, problem.count) > task.max_memory:
            return None
        series = SineSeries(problem, np.rint(sizes).astype(int).tolist())
        guesses = series.taken_from(last[0], last[1].vectors) if last else np.zeros((0, series.size))
        try:
            level = solver.iterated(series, guesses, most_steps)
            if last is None:
                first_energies = level.energies
            else:
                carried = series.energies(guesses)
                errors.append(relative(level.change_from(last[1], carried), level))
            is_done = not partition.fit(level.top, _SINE_GROWTH) and errors[-1] <= task.tol
            if is_done and not solver.is_counted(level, ElementGrid(problem, partition.seams, partition.edges, _DEGREES_TO_COUNT[0])):
                if problem.dim == 2 or last is None:
                    return None
                level = solver.searched_again(series, level, first_energies)
                errors[-1] = relative(level.change_from(last[1], carried), level)
        except Stalled:
            return None
        task.log.note(series.size, errors[-1] if last else None)
        if is_done and errors[-1] <= task.tol:
            edges = [np.linspace(*ends, 1 + math.ceil(size / _STORED_SINES)) for ends, size in zip(problem.box, series.shape)]
            grid = ElementGrid(problem, partition.seams, edges, _STORED_DEGREE)
            level.vectors = series.on_elements(grid, level.vectors[level.wanted])
            return BySines(grid, level, errors[-1], series.shape)
        if len(errors) > 3 and errors[-1] * min(errors[-1] / errors[-2], errors[-2] / errors[-3]) ** left > task.tol:
            return None
        sizes, last = np.maximum(_SINE_GROWTH * sizes, _sines_for(partition)), (series, level)
    return None
