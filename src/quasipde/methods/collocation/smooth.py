"""Refining the grid for data without jumps, whose error falls exponentially, or at a kink as a power of the size.

The constants were tuned for speed on the smooth reference media. None of them enters the estimate of the error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..comparison import SLOW_CHANGES, Comparison, step_ratio
from ..outcome import Solved
from .estimates import estimate_without_jumps
from .grids import BEST_EFFORT, FEWEST_POINTS_FOR_KERNELS, SMALL_GRID, Grids
from .resolution import Edge, Forecast, Sizes, fast_sizes, grown

# The share of `tol` that the data's own truncation may take.
_SHARE_FOR_THE_DATA = 1 / 3
# A rough grid, good to this power of `tol`, goes first if it has this many times fewer points than the foreseen one.
_ROUGH_POWER, _LEAST_SAVING = 0.4, 3
# The iteration goes to this share of `tol`; on a rough grid only to a share of its foreseen error, within a limit.
_ITERATION_SHARE, _ROUGH_ITERATION_SHARE, _LOOSEST_ITERATION = 1 / 20, 1 / 100, 1e-3
# Each grid aims to cut the energy beyond it by a factor between these. The error reported belongs to the grid before,
# so the present one is taken to be this many times better.
_LEAST_REDUCTION, _GREATEST_REDUCTION, _HEAD_START = 0.03, 1e-4, 300
# An axis need not grow for an energy beyond it of this share of the goal.
_NEGLIGIBLE_ENERGY = 1e-5
# The data's foreseen error is negligible at this share of `tol`.
_NEGLIGIBLE_FORECAST = 1e-3
_FEWEST_POINTS = 3
# If memory allows less growth than this, the change would be small and so make the error look small.
_LEAST_GROWTH = 1.4
# A grid has resolved everything once the forecast and the energy beyond it are these shares of the error.
_RESOLVED_FORECAST, _RESOLVED_ENERGY = 1e-2, 1e-4
# The iteration is what limits the error once it is above this share of `tol`, and of the error.
_ITERATION_MATTERS, _ITERATION_DOMINATES = 1 / 4, 1 / 10


class SmoothRefinement:
    def __init__(self, grids: Grids) -> None:
        self.grids, self.tol = grids, grids.task.tol
        # The energy of the error is this power of the error.
        self.power = 2 // grids.problem.loading.order
        with grids.team.together():
            self.forecast = Forecast.off_grid(grids.problem, self.tol)
        needed = self.forecast.sizes_for(_SHARE_FOR_THE_DATA * self.tol)
        grids.foreseen_points = math.prod(needed)
        if grids.foreseen_points > FEWEST_POINTS_FOR_KERNELS:
            grids.use_symmetry()
        self.needed = grids.balanced(needed)
        self.foreseen = fast_sizes(self.needed, grids.pinned)
        # An estimate takes one more grid than the data need. Failing that, two grids give a best effort.
        self.within_reach = grids.fits([size + 2 if size > 1 else 1 for size in self.foreseen])
        if not self.within_reach:
            self.foreseen = grids.shrunk_to_fit(self.foreseen, BEST_EFFORT)
        self.comparison = Comparison(self.forecast.on_axis, _NEGLIGIBLE_FORECAST * self.tol)
        self.slow_axes = self.comparison.slow_axes(self.foreseen)
        self.errors: list[float] = []

    def run(self) -> Solved:
        grids = self.grids
        first_sizes = self._first_sizes()
        sizes = grids.resumed_sizes or first_sizes
        while True:
            expected = self.forecast.error(sizes)
            rough_tol = min(_LOOSEST_ITERATION, _ROUGH_ITERATION_SHARE * expected)
            grids.solve(sizes, max(_ITERATION_SHARE * self.tol, rough_tol))
            self.errors.append(estimate_without_jumps(grids.levels, self.comparison, expected))
            outcome = grids.outcome(self.errors[-1])
            if self.errors[-1] <= self.tol:
                return outcome
            edges = self._edges()
            wanted = grids.balanced(self._wanted_sizes(sizes, edges))
            larger = self._affordable(sizes, wanted)
            failure = self._limit_of_rounding(expected, edges)
            if failure or larger is None:
                return replace(
                    outcome, failure=failure or grids.out_of_memory(wanted if self.within_reach else self.needed)
                )
            del outcome  # It holds this grid's unknowns.
            sizes = larger

    def _first_sizes(self) -> Sizes:
        grids, sizes = self.grids, self.foreseen
        if self.slow_axes:
            sizes = self._before_foreseen(SLOW_CHANGES)
        elif not self.within_reach:
            sizes = grids.shrunk_to_fit([max(min(size, 3), size * 3 // 5) for size in sizes], BEST_EFFORT)
        elif math.prod(sizes) > SMALL_GRID:
            rough = grids.balanced(self.forecast.sizes_for(self.tol**_ROUGH_POWER))
            if _LEAST_SAVING * math.prod(rough) < math.prod(sizes):
                sizes = fast_sizes(rough, grids.pinned)
        has_room_for_one_only = not self.within_reach and sizes == self.foreseen
        if has_room_for_one_only or not grids.fits(sizes):
            cure = "use a larger tol or max_memory, more ranks, or Adaptive"
            grids.require_room(fast_sizes(self.needed, grids.pinned), cure)
        return sizes

    def _before_foreseen(self, steps: int) -> Sizes:
        """The grid from which so many steps lead to the foreseen one. A best effort must compare every axis."""
        axes = self.slow_axes if self.within_reach else [axis for axis, size in enumerate(self.foreseen) if size > 1]
        factor = step_ratio(len(self.slow_axes)) ** -steps
        sizes = [
            max(_FEWEST_POINTS, int(size * factor)) if axis in axes else size for axis, size in enumerate(self.foreseen)
        ]
        return fast_sizes(self.grids.balanced(sizes), self.grids.pinned)

    def _edges(self) -> list[Edge]:
        """For each axis, relative to the energy that the error is measured against."""
        answer = self.grids.answer
        assert answer
        shells = answer.layout.shells(answer.fields)
        if self.grids.leaders:
            shells = self.grids.leaders.of_all_fields(shells)
        # A mean field has unit energy; a solution has its own.
        energy = 1.0 if self.grids.problem.loading.wants_tensor else float(shells[0].sum()) or 1.0
        return [Edge.of(on_axis / energy) for on_axis in shells]

    def _limit_of_rounding(self, expected: float, edges: Sequence[Edge]) -> str | None:
        """Why finer grids would not help, if they would not."""
        error, levels = self.errors[-1], self.grids.levels
        least_that_limits = max(_ITERATION_MATTERS * self.tol, expected, _ITERATION_DOMINATES * error)
        if len(levels) > 1 and levels[-1].iteration_error > least_that_limits:
            return "rounding allows no smaller error for this problem; raise tol"
        beyond = max(edge.beyond for edge in edges)
        is_resolved = expected < _RESOLVED_FORECAST * error and beyond < _RESOLVED_ENERGY * error**self.power
        has_stalled = len(self.errors) > 3 and error > self.errors[-3] / 2
        return "finer grids change the answer only by rounding; raise tol" if is_resolved and has_stalled else None

    def _wanted_sizes(self, sizes: Sizes, edges: Sequence[Edge]) -> list[int]:
        """By the decay of the solution's modes, and at least by that of the data's."""
        reduction = _LEAST_REDUCTION
        if self.errors[-1] < math.inf:
            to_meet_tol = _HEAD_START * (self.tol / self.errors[-1]) ** self.power
            reduction = min(_LEAST_REDUCTION, max(_GREATEST_REDUCTION, to_meet_tol))
        wanted = grown(sizes, edges, reduction, _NEGLIGIBLE_ENERGY * self.tol**self.power)
        return self.comparison.next_sizes(sizes, list(map(max, wanted, self.foreseen)))

    def _affordable(self, sizes: Sizes, wanted: Sequence[int]) -> Sizes | None:
        """The next grid, or None if memory allows none that would be worth solving."""
        if not self.within_reach:
            steps_left = (SLOW_CHANGES if self.slow_axes else 1) - len(self.grids.levels)
            return self._before_foreseen(steps_left) if steps_left >= 0 and self.foreseen != sizes else None
        larger = tuple(map(max, self.grids.shrunk_to_fit(wanted, math.inf), sizes))
        is_timid = any(
            new < min(goal, _LEAST_GROWTH * old)
            for old, new, goal, pinned in zip(sizes, larger, wanted, self.grids.pinned)
            if not pinned
        )
        return None if larger == sizes or is_timid else larger
