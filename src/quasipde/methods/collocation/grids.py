"""One problem solved on a sequence of grids, each starting from the one before."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from ...physics.core.loading import Readout
from ...runtime.arrays import Array
from ...runtime.compiled import without_kernels
from ...runtime.memory import format_bytes, require_memory
from ...runtime.ranks import Team
from ...solvers.mixed_precision import MixedPrecisionSolver
from ...spectral.layout import Layout
from ...spectral.operator import GridOperator
from ..outcome import Solved
from ..task import LinearTask
from .answer import GridAnswer
from .discretisation import Units, discretise, memory_needed
from .estimates import Level
from .leaders import Leaders, TurnedAnswer
from .resolution import Sizes, fast_sizes

# On up to this many axes a grid is always affordable.
FEW_AXES = 3
# Below this many points a grid takes no time, and a first guess from a coarser one saves none.
SMALL_GRID = 30_000
# A task whose grids stay below this is done in NumPy long before any kernel would be compiled.
FEWEST_POINTS_FOR_KERNELS = 12_000
# The most points spent on a best effort, once it is clear that the tolerance is out of reach.
BEST_EFFORT = 3e6
_BEYOND_ANY_MACHINE = 2.0**50
_FEWEST_POINTS, _SHRINKING_STEP = 3, 0.95


def describe_grid(sizes: Sequence[int]) -> str:
    return f"{sizes[0]}^{len(sizes)}" if len(set(sizes)) == 1 < len(sizes) else " x ".join(map(str, sizes))


def too_large(sizes: Sequence[int], needed: float, budget: int) -> str:
    """Why a refinement stops short of this grid."""
    if needed > _BEYOND_ANY_MACHINE:
        return f"it would take about {describe_grid(sizes)} points, which no machine holds; raise tol"
    needs = f"about {describe_grid(sizes)} points and {format_bytes(needed)}"
    return f"it would take {needs}, and max_memory is {format_bytes(budget)}; raise it, or tol"


class Grids:
    """`pinned` has the size of each axis that may not change, and 0 for the others."""

    def __init__(self, task: LinearTask, team: Team, pinned: Array) -> None:
        self.task, self.problem, self.team, self.pinned = task, task.problem, team, pinned
        self.levels: list[Level] = []
        self.units: Units | None = None
        self.answer: GridAnswer | None = None
        self.contrast, self.foreseen_points = 1.0, 0
        self.leaders: Leaders | None = None
        self.saved = task.checkpoint.restore() if task.checkpoint else None
        if self.saved:
            self.levels = [Level(**level) for level in self.saved.state["levels"]]
            self.units = Units(np.array(self.saved.state["root"]), self.saved.state["scale"])

    @property
    def resumed_sizes(self) -> Sizes | None:
        """The grid that a checkpoint was written on, until that has been solved."""
        return tuple(self.saved.state["sizes"]) if self.saved else None

    def use_symmetry(self) -> None:
        """Before the first grid. A checkpoint holds every column, and turning a spectrum takes all of it."""
        if self.problem.loading.wants_tensor and not (self.pinned.any() or self.task.checkpoint or self.team.size > 1):
            self.leaders = Leaders.of(self.problem)
        if self.leaders:
            self.problem = replace(self.problem, loading=self.leaders.loading)

    def balanced(self, sizes: Sequence[int]) -> Sizes:
        return self.leaders.balanced(sizes) if self.leaders else tuple(sizes)

    def _memory(self, sizes: Sequence[int]) -> float:
        return memory_needed(self.problem, sizes, self.team.size)

    def fits(self, sizes: Sequence[int]) -> bool:
        return self._memory(sizes) <= self.task.max_memory

    def require_room(self, sizes: Sizes, cure: str) -> None:
        what = f"a grid of {describe_grid(sizes)} points{' on each rank' * (self.team.size > 1)}"
        require_memory(self._memory(sizes), self.task.max_memory, what, cure)

    def shrunk_to_fit(self, sizes: Sequence[int], most_points: float) -> Sizes:
        """The largest grid of about these proportions that fits, or else the smallest."""
        factor = 1.0
        while True:
            scaled = [max(min(size, _FEWEST_POINTS), int(size * factor)) for size in sizes]
            smaller = fast_sizes(scaled, self.pinned)
            if (math.prod(smaller) <= most_points and self.fits(smaller)) or max(scaled) <= _FEWEST_POINTS:
                return smaller
            factor *= _SHRINKING_STEP

    def solve(self, sizes: Sizes, tol: float) -> None:
        """Solve on one more grid, with an iteration error of `tol`, and add it to `levels`."""
        with without_kernels(max(math.prod(sizes), self.foreseen_points) <= FEWEST_POINTS_FOR_KERNELS):
            self._solve(sizes, tol)

    def _solve(self, sizes: Sizes, tol: float) -> None:
        operator, sources, self.units = discretise(self.problem, sizes, self.team, self.units)
        self.contrast = operator.ceiling / operator.floor
        loading, layout = self.problem.loading, operator.layout
        from_zero = not self.saved and not self.answer
        gain = self.saved.state["gain"] if self.saved else 0.0
        unknowns = [operator.pack(spectrum) for spectrum in self._first_guess(layout)]
        solver = MixedPrecisionSolver(operator, loading, sources, unknowns, gain)
        iterate = solver.solve(tol, from_zero, partial(self._after_iteration, solver, operator))
        symbol = self.problem.symbol(self.units.root)
        tensor = loading.tensor(iterate, symbol)
        energy = float(np.trace(iterate.energies))
        moved = math.sqrt(solver.gain / energy) if tensor is None and energy > 0 else 0.0
        self.levels.append(
            Level(
                list(sizes),
                None if tensor is None else tensor.tolist(),
                moved,
                loading.iteration_error(iterate, symbol),
            )
        )
        # Each packed vector is freed as its spectrum is made.
        spectra = [operator.unpack(unknowns.pop(0)) for _ in range(loading.columns)]
        parts = layout, spectra, self.problem.torus, Readout.of(loading, symbol, self.units.scale)
        self.answer = TurnedAnswer(*parts, self.leaders) if self.leaders else GridAnswer(*parts)

    def _first_guess(self, layout: Layout) -> Iterator[Array]:
        """Each column's spectrum: from a checkpoint, from the grid before, or zero. What it came from is let go."""
        saved, previous = self.saved, self.answer
        self.saved = self.answer = None
        if previous and not saved:
            while previous.spectra:
                yield layout.moved_from(previous.layout, previous.spectra.pop(0))
            return
        shape = (self.problem.equation.components, *layout.shape)
        spectra = [np.zeros(shape, dtype=complex) for _ in range(self.problem.loading.columns)]
        if saved:
            layout.fill([component for spectrum in spectra for component in spectrum], saved.records)
        while spectra:
            yield spectra.pop(0)

    def _after_iteration(self, solver: MixedPrecisionSolver, operator: GridOperator) -> None:
        layout, checkpoint = operator.layout, self.task.checkpoint
        self.task.log.iterate(math.prod(layout.sizes))
        # A grid that each rank holds whole is too small to be worth saving.
        if checkpoint and layout.team.size == self.team.size and checkpoint.due():
            assert self.units
            state = {
                "sizes": layout.sizes,
                "levels": [asdict(level) for level in self.levels],
                "root": self.units.root.tolist(),
                "scale": self.units.scale,
                "gain": solver.gain,
            }
            fields = [component for vector in solver.current_unknowns() for component in operator.unpack(vector)]
            checkpoint.save(state, layout.boxes(fields))

    def outcome(self, error: float | None) -> Solved:
        """Of the last grid, entered in the log. The error of sampled data is not estimated."""
        assert self.answer
        level = self.levels[-1]
        is_estimated = error is not None and not self.problem.is_sampled
        outcome = Solved(
            amplitudes=self.answer.modes(),
            modes=math.prod(level.sizes),
            error=error if is_estimated else None,
            tensor=None if level.tensor is None else np.array(level.tensor),
            reach=np.array(level.sizes) if is_estimated else None,
            settings={"size": level.sizes},
        )
        self.task.log.record(outcome)
        return outcome

    def out_of_memory(self, wanted: Sequence[int]) -> str:
        return too_large(wanted, self._memory(wanted), self.task.max_memory)
