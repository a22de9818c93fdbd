"""Refining the grid for data without jumps, whose error falls exponentially, or at a kink as a power of the size.

The constants were tuned for speed on the smooth reference media. None of them enters the estimate of the error.
"""

import math
from collections.abc import Sequence

from ..comparison import SLOW_CHANGES, Comparison, step_ratio
from .grids import BEST_EFFORT, FEWEST_POINTS_FOR_KERNELS, SMALL_GRID, LinearGrids
from .refinement import FEWEST_POINTS
from .resolution import Edge, Forecast, Sizes, fast_sizes, grown

_SHARE_FOR_THE_DATA = 1 / 3  # Of `tol`, for the data's own truncation.
_ROUGH_POWER = 0.4  # A rough grid is good to this power of `tol`.
_LEAST_SAVING = 3  # It goes first if it has this many times fewer points than the foreseen one.
_ITERATION_SHARE = 1 / 20  # Of `tol`.
_ROUGH_ITERATION_SHARE = 1 / 100  # Of the foreseen error of a rough grid.
_LOOSEST_ITERATION = 1e-3
# Each grid aims to cut the energy beyond it by a factor between these.
_LEAST_REDUCTION = 0.03
_GREATEST_REDUCTION = 1e-4
_HEAD_START = 300  # The error reported belongs to the grid before; the present one is taken to be so much better.
_NEGLIGIBLE_ENERGY = 1e-5  # An axis need not grow for an energy beyond it of this share of the goal.
_NEGLIGIBLE_FORECAST = 1e-3  # The data's foreseen error is negligible at this share of `tol`.
# A grid has resolved everything once the forecast and the energy beyond it are these shares of the error.
_RESOLVED_FORECAST = 1e-2
_RESOLVED_ENERGY = 1e-4
_ITERATION_MATTERS = 1 / 4  # The iteration can limit the error only above this share of `tol`.
_ITERATION_DOMINATES = 1 / 10  # It must also exceed this share of the error.


class SmoothRefinement(LinearGrids):
    """The refinement of a linear problem without jumps, towards a grid that is foreseen from the data."""

    def prepare(self) -> Sizes:
        # The energy of the error is this power of the error.
        self.power = 2 // self.problem.loading.order
        with self.team.together():
            self.forecast = Forecast.off_grid(self.problem, self.tol)
        needed = self.forecast.sizes_for(_SHARE_FOR_THE_DATA * self.tol)
        self.foreseen_points = math.prod(needed)
        if self.foreseen_points > FEWEST_POINTS_FOR_KERNELS:
            self.use_symmetry()
        self.needed = self.balanced(needed)
        self.foreseen = fast_sizes(self.needed, self.pinned)
        # An estimate takes one more grid than the data need. Failing that, two grids give a best effort.
        self.within_reach = self.fits([size + 2 if size > 1 else 1 for size in self.foreseen])
        if not self.within_reach:
            self.foreseen = self.shrunk_to_fit(self.foreseen, BEST_EFFORT)
        self.comparison = Comparison(self.forecast.on_axis, _NEGLIGIBLE_FORECAST * self.tol)
        self.slow_axes = self.comparison.slow_axes(self.foreseen)
        return self._first_sizes()

    def _first_sizes(self) -> Sizes:
        sizes = self.foreseen
        if self.slow_axes:
            sizes = self._before_foreseen(SLOW_CHANGES)
        elif not self.within_reach:
            sizes = self.shrunk_to_fit([max(min(size, FEWEST_POINTS), size * 3 // 5) for size in sizes], BEST_EFFORT)
        elif math.prod(sizes) > SMALL_GRID:
            rough = self.balanced(self.forecast.sizes_for(self.tol**_ROUGH_POWER))
            if _LEAST_SAVING * math.prod(rough) < math.prod(sizes):
                sizes = fast_sizes(rough, self.pinned)
        has_room_for_one_only = not self.within_reach and sizes == self.foreseen
        if has_room_for_one_only or not self.fits(sizes):
            cure = "use a larger tol or max_memory, more ranks, or Adaptive"
            self.require_room(fast_sizes(self.needed, self.pinned), cure)
        return sizes

    def _before_foreseen(self, steps: int) -> Sizes:
        """The grid from which so many steps lead to the foreseen one. A best effort must compare every axis."""
        axes = self.slow_axes if self.within_reach else [axis for axis, size in enumerate(self.foreseen) if size > 1]
        factor = step_ratio(len(self.slow_axes)) ** -steps
        sizes = [
            max(FEWEST_POINTS, int(size * factor)) if axis in axes else size for axis, size in enumerate(self.foreseen)
        ]
        return fast_sizes(self.balanced(sizes), self.pinned)

    def iteration_tol(self, sizes: Sizes) -> float:
        rough_tol = min(_LOOSEST_ITERATION, _ROUGH_ITERATION_SHARE * self.forecast.error(sizes))
        return max(_ITERATION_SHARE * self.tol, rough_tol)

    def error(self) -> float:
        of_iteration = self.levels[-1].iteration_error
        if len(self.levels) < 2:
            return of_iteration if max(self.sizes) == 1 else math.inf  # Constants need one point.
        return float(self.error_from_changes()) + self.forecast.error(self.sizes) + of_iteration

    def _edges(self) -> list[Edge]:
        """For each axis, relative to the energy that the error is measured against."""
        assert self.answer
        shells = self.answer.layout.shells(self.answer.fields)
        if self.leaders:
            shells = self.leaders.of_all_fields(shells)
        # A mean field has unit energy; a solution has its own.
        energy = 1.0 if self.problem.loading.wants_tensor else float(shells[0].sum()) or 1.0
        return [Edge.of(on_axis / energy) for on_axis in shells]

    def _is_at_rounding(self, edges: Sequence[Edge]) -> bool:
        error, expected = self.errors[-1], self.forecast.error(self.sizes)
        least_that_limits = max(_ITERATION_MATTERS * self.tol, expected, _ITERATION_DOMINATES * error)
        if len(self.levels) > 1 and self.levels[-1].iteration_error > least_that_limits:
            return True
        beyond = max(edge.beyond for edge in edges)
        is_resolved = expected < _RESOLVED_FORECAST * error and beyond < _RESOLVED_ENERGY * error**self.power
        has_stalled = len(self.errors) > 3 and error > self.errors[-3] / 2
        return is_resolved and has_stalled

    def asked_sizes(self) -> list[int] | None:
        """By the decay of the solution's modes, and at least by that of the data's."""
        edges, reduction = self._edges(), _LEAST_REDUCTION
        if self._is_at_rounding(edges):
            return None
        if self.errors[-1] < math.inf:
            to_meet_tol = _HEAD_START * (self.tol / self.errors[-1]) ** self.power
            reduction = min(_LEAST_REDUCTION, max(_GREATEST_REDUCTION, to_meet_tol))
        asked = grown(self.sizes, edges, reduction, _NEGLIGIBLE_ENERGY * self.tol**self.power)
        return list(map(max, asked, self.foreseen))

    def affordable(self, wanted: Sizes) -> Sizes | None:
        """The grids of a best effort were spaced beforehand, so as to end at the largest that fits."""
        if self.within_reach:
            return super().affordable(wanted)
        steps_left = (SLOW_CHANGES if self.slow_axes else 1) - len(self.levels)
        return self._before_foreseen(steps_left) if steps_left >= 0 and self.foreseen != self.sizes else None

    def needed_sizes(self, wanted: Sizes) -> Sizes:
        return wanted if self.within_reach else self.needed
