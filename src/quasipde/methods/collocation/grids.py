"""Problems without time on a sequence of grids, where each solve starts from the unknowns of the one before."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...physics.core.certificate import relative_size
from ...physics.core.loading import Readout
from ...physics.core.problem import Problem
from ...runtime.arrays import Array
from ...runtime.compiled import without_kernels
from ...runtime.errors import InputError
from ...solvers.mixed_precision import MixedPrecisionSolver
from ...spectral.layout import Layout, ModeBox
from ...spectral.operator import GridOperator
from ..outcome import Solved
from ..task import LinearTask
from .answer import GridAnswer
from .discretisation import Units, discretise, memory_needed
from .leaders import Leaders, TurnedAnswer
from .refinement import L, Level, Out, P, Refinement
from .resolution import Forecast, Sizes, odd_and_fast

# On up to this many axes a grid is always affordable.
FEW_AXES = 3
# Below this many points a grid takes no time, and a first guess from a coarser one saves none.
SMALL_GRID = 30_000
# A task whose grids stay below this is done in NumPy long before any kernel would be compiled.
FEWEST_POINTS_FOR_KERNELS = 12_000
# The most points spent on a best effort, once it is clear that the tolerance is out of reach.
BEST_EFFORT = 3e6

# On a fixed grid, smooth data are solved on a coarse one first.
_COARSE_GRID_SHARE = 1 / 30  # Of `tol`, for the data's own error on the coarse grid.
_COARSE_ITERATION_SHARE = 1 / 4  # Of `tol`, for the iteration there.
_ITERATION_SHARE = 0.9  # Of `tol`, for the iteration on the fine grid.
_LEAST_SAVING = 2.5  # The coarse grid pays if it has this many times fewer points.


class StationaryGrids(Refinement[P, L, Out]):
    """A refinement whose unknowns are spectra that the ranks share. `answer` holds those of the last level."""

    answer: GridAnswer | None = None

    def first_guess(self, layout: Layout, columns: int, components: int) -> Iterator[Array]:
        """Each column's spectrum: from the grid before, from a checkpoint, or zero. What it came from is let go."""
        previous, self.answer = self.answer, None
        if previous:
            while previous.spectra:
                yield layout.moved_from(previous.layout, previous.spectra.pop(0))
            return
        spectra = [np.zeros((components, *layout.shape), dtype=complex) for _ in range(columns)]
        if self.saved:
            layout.fill([component for spectrum in spectra for component in spectrum], self.saved.records)
        while spectra:
            yield spectra.pop(0)

    def save_unknowns(self, operator: GridOperator, unknowns: Callable[[], Sequence[Array]], **numbers: Any) -> None:
        def boxes() -> Iterator[ModeBox]:
            yield from operator.layout.boxes([part for vector in unknowns() for part in operator.unpack(vector)])

        # A grid that each rank holds whole is too small to be worth saving.
        if operator.layout.team.size == self.team.size:
            self.save_if_due(operator.layout.sizes, boxes(), **numbers)


@dataclass(frozen=True)
class LinearLevel(Level):
    """A level of a linear problem. With a source there is no tensor, and `moved` is the distance from the last."""

    tensor: list[list[float]] | None
    moved: float

    def distance(self, coarser: "LinearLevel") -> float:
        if coarser.tensor is None or self.tensor is None:
            return self.moved
        return relative_size(np.array(coarser.tensor) - self.tensor, np.array(self.tensor))


class LinearGrids(StationaryGrids[Problem, LinearLevel, Solved]):
    """A linear problem on a sequence of grids. Its checkpoints serve at any tolerance."""

    level_type = LinearLevel
    memory_cure = "use a larger max_memory, or more ranks"

    def __init__(self, task: LinearTask, pinned: Array) -> None:
        super().__init__(task, len(pinned), assumptions=None)
        self.pinned = pinned
        self.units = Units(np.array(self.saved.state["root"]), self.saved.state["scale"]) if self.saved else None
        self.contrast, self.foreseen_points = 1.0, 0
        self.leaders: Leaders | None = None

    def use_symmetry(self) -> None:
        """Before the first grid. A checkpoint holds every column, and turning a spectrum takes all of it."""
        if self.problem.loading.wants_tensor and not (self.pinned.any() or self.task.checkpoint or self.team.size > 1):
            self.leaders = Leaders.of(self.problem)
        if self.leaders:
            self.problem = replace(self.problem, loading=self.leaders.loading)

    def balanced(self, sizes: Sequence[int]) -> Sizes:
        return self.leaders.balanced(sizes) if self.leaders else tuple(sizes)

    def memory(self, sizes: Sequence[int]) -> float:
        return memory_needed(self.problem, sizes, self.team.size)

    def on_fixed_grid(self, sizes: Sizes, iteration_tol: float) -> Solved:
        self.foreseen_points = math.prod(sizes)
        self.require_room(sizes, "use a smaller size, more ranks, or a larger max_memory")
        if math.prod(sizes) > SMALL_GRID and not self.problem.jumps and self.resumed_sizes != sizes:
            self._solve_coarsely_first(sizes)
        return super().on_fixed_grid(sizes, _ITERATION_SHARE * iteration_tol)

    def _solve_coarsely_first(self, sizes: Sizes) -> None:
        """If the data are smooth, this leaves few iterations on the fine grid, or none."""
        with self.team.together():
            for_the_data = Forecast.on_grid(self.problem, sizes).sizes_for(_COARSE_GRID_SHARE * self.tol)
        # The solution's modes fall more slowly than the data's.
        coarse = tuple(map(min, odd_and_fast([size + size // 4 for size in for_the_data]), sizes))
        if _LEAST_SAVING * math.prod(coarse) < math.prod(sizes):
            # The samples' interpolant may dip below zero; the fine grid decides about the data.
            with suppress(InputError):
                self.add_level(coarse, _COARSE_ITERATION_SHARE * self.tol)
                self.report(None)

    def solve(self, sizes: Sizes, tol: float) -> LinearLevel:
        with without_kernels(max(math.prod(sizes), self.foreseen_points) <= FEWEST_POINTS_FOR_KERNELS):
            return self._solve(sizes, tol)

    def _solve(self, sizes: Sizes, tol: float) -> LinearLevel:
        operator, sources, self.units = discretise(self.problem, sizes, self.team, self.units)
        self.contrast = operator.ceiling / operator.floor
        loading, layout = self.problem.loading, operator.layout
        from_zero = not self.saved and not self.answer
        gain = self.saved.state["gain"] if self.saved else 0.0
        unknowns = list(map(operator.pack, self.first_guess(layout, loading.columns, self.problem.equation.components)))
        solver = MixedPrecisionSolver(operator, loading, sources, unknowns, gain)
        iterate = solver.solve(tol, from_zero, partial(self._after_iteration, solver, operator, self.units))
        symbol = self.problem.symbol(self.units.root)
        tensor = loading.tensor(iterate, symbol)
        energy = float(np.trace(iterate.energies))
        moved = math.sqrt(solver.gain / energy) if tensor is None and energy > 0 else 0.0
        # Each packed vector is freed as its spectrum is made.
        spectra = [operator.unpack(unknowns.pop(0)) for _ in range(loading.columns)]
        parts = layout, spectra, self.problem.torus, Readout.of(loading, symbol, self.units.scale)
        self.answer = TurnedAnswer(*parts, self.leaders) if self.leaders else GridAnswer(*parts)
        entries = None if tensor is None else tensor.tolist()
        return LinearLevel(list(sizes), loading.iteration_error(iterate, symbol), entries, moved)

    def _after_iteration(self, solver: MixedPrecisionSolver, operator: GridOperator, units: Units) -> None:
        self.task.log.iterate(math.prod(operator.layout.sizes))
        root = units.root.tolist()
        self.save_unknowns(operator, solver.current_unknowns, root=root, scale=units.scale, gain=solver.gain)

    def outcome(self, error: float | None) -> Solved:
        """The error of sampled data is not estimated."""
        assert self.answer
        level = self.levels[-1]
        is_estimated = error is not None and not self.problem.is_sampled
        return Solved(
            amplitudes=self.answer.modes(),
            modes=math.prod(level.sizes),
            error=error if is_estimated else None,
            tensor=None if level.tensor is None else np.array(level.tensor),
            reach=np.array(level.sizes) if is_estimated else None,
            settings={"size": level.sizes},
        )
