"""Collocation on a grid that the user or the samples have fixed."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...runtime.errors import InputError
from ..outcome import Solved
from .grids import SMALL_GRID, Grids
from .resolution import Forecast, Sizes, fast_sizes

# Shares of `tol`: for the data's own error on the coarse grid, for the iteration there, and for that on the fine grid.
_COARSE_GRID_SHARE, _COARSE_ITERATION_SHARE, _ITERATION_SHARE = 1 / 30, 1 / 4, 0.9
# A coarse grid pays if it has this many times fewer points.
_LEAST_SAVING = 2.5


def solve_on_fixed_grid(grids: Grids, sizes: Sizes) -> Solved:
    tol = grids.task.tol
    grids.foreseen_points = math.prod(sizes)
    grids.require_room(sizes, "use a smaller size, more ranks, or a larger max_memory")
    if math.prod(sizes) > SMALL_GRID and not grids.problem.jumps and grids.resumed_sizes != sizes:
        _solve_coarsely_first(grids, sizes)
    grids.solve(sizes, _ITERATION_SHARE * tol)
    outcome = grids.outcome(None)
    reached = grids.levels[-1].iteration_error
    if reached > tol:
        return replace(outcome, failure=f"rounding stops the iteration at {reached:.1e} for this medium; raise tol")
    return outcome


def _solve_coarsely_first(grids: Grids, sizes: Sizes) -> None:
    """If the data are smooth, this leaves few iterations on the fine grid, or none."""
    tol = grids.task.tol
    with grids.team.together():
        for_the_data = Forecast.on_grid(grids.problem, sizes).sizes_for(_COARSE_GRID_SHARE * tol)
    # The solution's modes fall more slowly than the data's.
    wanted = [size + size // 4 for size in for_the_data]
    coarse = tuple(map(min, fast_sizes(wanted, np.zeros(len(sizes))), sizes))
    if _LEAST_SAVING * math.prod(coarse) < math.prod(sizes):
        # The samples' interpolant may dip below zero; the fine grid decides about the data.
        with suppress(InputError):
            grids.solve(coarse, _COARSE_ITERATION_SHARE * tol)
            grids.outcome(None)
