"""Which eigenvalue iteration a discretisation gets, and how its count is checked."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....physics.core.window_problem import WindowProblem
from ....runtime.arrays import Array
from ....runtime.memory import require_memory
from ....solvers.block_iteration import BLOCKS_HELD
from ...task import Ledger, Task
from .element_grid import ElementGrid
from .level import Goal, Level, Stalled, block_width
from .lowest import lowest_states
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
MOST_STEPS = 600


def memory_of_vectors(nodes: float, problem: WindowProblem, block: int | None = None) -> float:
    blocks = BLOCKS_HELD * block_width(block or min(problem.count, MOST_AT_ONCE))
    return 8.0 * nodes * (blocks + _COPIES_OF_THE_STATES * min(problem.count, 1e30) + _ARRAYS_OF_THE_MEDIUM)


class StateSolver:
    """Solves the grids of one problem in turn. `count_check` says how the last was shown to skip no state."""

    def __init__(self, task: Task[WindowProblem], goal: Goal) -> None:
        self.task, self.problem, self.goal, self.rng = task, task.problem, goal, np.random.default_rng(0)
        self.count_check = ""
        self.can_iterate = self.problem.dim > 1 and goal.near is None and goal.count <= _MOST_IN_A_BLOCK
        self.ledger, self._solved = Ledger(task.checkpoint), 0
        self._slicer: Slicer | None = None
        self._is_sliced = False
        self._first: tuple[ElementGrid, Array] | None = None

    def _fits(self, grid: ElementGrid) -> bool:
        """Whether its factors do."""
        return memory_of_vectors(grid.size, self.problem) + grid.dissection.memory <= self.task.max_memory

    def _iterates(self, grid: ElementGrid) -> bool:
        if not self.can_iterate or grid.dim < 3:
            return False
        return grid.dissection.operations > _OPERATIONS_TO_SOLVE or not self._fits(grid)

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

    def _recalled(self, size: int, find: Callable[[], Level]) -> Level:
        """A resumed run takes the levels that it had finished from its checkpoint."""

        def as_arrays() -> list[Array]:
            own = find()
            return [
                own.energies,
                own.vectors,
                own.errors,
                np.array([own.wanted.start or 0, own.wanted.stop, own.below]),
            ]

        self._solved += 1
        energies, vectors, errors, numbers = self.ledger.recall((self._solved, size), as_arrays)
        start, stop, below = numbers.tolist()
        return Level(energies, vectors, errors, slice(start, stop), below)

    def _sliced(self, grid: ElementGrid, guesses: Level | None) -> Level:
        self._slicer = Slicer(grid, self.goal, self.task.log, guesses)
        return self._slicer.find()

    def solve(self, grid: ElementGrid, guesses: Level | None) -> Level:
        if self._iterates(grid):
            try:
                level = self.iterated(
                    grid, np.zeros((0, grid.size)) if guesses is None else guesses.vectors, MOST_STEPS
                )
            except Stalled:
                self.can_iterate = False
                self.require_room(grid)
        self._is_sliced = not self._iterates(grid)
        if self._is_sliced:
            level = self._recalled(grid.size, partial(self._sliced, grid, guesses))
        if self._first is None:
            self._first = ElementGrid(self.problem, grid.seams, grid.edges, grid.degree), level.energies
        return level

    def iterated(
        self, space: ElementGrid | SineSeries, guesses: Array, most_steps: int, goal: Goal | None = None
    ) -> Level:
        guesses = guesses[: block_width(self.goal.count)]
        start = np.concatenate([guesses, space.random_vectors(block_width(self.goal.count) - len(guesses), self.rng)])
        find = partial(lowest_states, space, start, goal or self.goal, self.task.log, most_steps)
        return self._recalled(space.size, find)

    def completed(self, grid: ElementGrid, level: Level) -> Level:
        """With any state that was skipped."""
        if self._is_sliced and not self._slicer:
            self._sliced(grid, level)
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
        if shift <= energies[widest]:
            return False
        count = self._counted(coarse, 0, shift)
        if count != widest + 1:
            count = self._counted(coarse, -2 if count is None else 2, shift)
        self.count_check = BY_COARSE_INERTIA if count == widest + 1 else ""
        return bool(self.count_check)

    def _counted(self, coarse: ElementGrid, more_degrees: int, shift: float) -> int | None:
        """The states below the shift on those elements, unless that costs too much."""
        grid = ElementGrid(self.problem, coarse.seams, coarse.edges, max(1, coarse.degree + more_degrees))
        if not self._fits(grid) or grid.dissection.operations > _OPERATIONS_TO_COUNT:
            return None
        return grid.factorised(shift, keeps_factors=False).negative

    def searched_again(self, space: ElementGrid | SineSeries, level: Level, first_energies: Array) -> Level:
        """The block was chosen on the first grid. If energies have since moved by its width, start the rest afresh."""
        self.count_check, count = BY_BLOCK, self.goal.count
        if 2 * np.abs(level.energies[:count] - first_energies[:count]).max() < level.energies[-1] - level.top:
            return level
        while True:
            again = self.iterated(space, level.vectors[:count], MOST_STEPS)
            if (level.energies - again.energies)[:count].max() <= self.goal.allowance(
                np.array(level.top), self.goal.margin
            ):
                return again
            level = again
