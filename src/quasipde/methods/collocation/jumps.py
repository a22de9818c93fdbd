"""Refining the grid for data with jumps, whose error falls as a power of the cell size."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..comparison import step_ratio, stepped
from ..outcome import Solved
from ..resonance import resonances
from .contacts import has_point_contacts
from .estimates import estimate_across_jumps
from .grids import BEST_EFFORT, Grids
from .resolution import Sizes, fast_sizes

# The first grid has about this many points, within these sizes of an axis, and this many for each period written.
_FIRST_POINTS, _SMALLEST_SIZE, _LARGEST_FIRST_SIZE, _POINTS_A_PERIOD = 3000, 5.0, 129, 8
# The iteration's share of `tol`, to the power of the loading's order.
_ITERATION_SHARE = 0.1
_FEWEST_SAMPLES_A_CELL = 37
# Limits on the extrapolated refinement, which only goes into a decision and a message.
_LARGEST_FACTOR, _LOWEST_ORDER = 1e6, 0.1


def _scaled(sizes: Sequence[float], factor: float) -> list[int]:
    return [int(size * factor) if size > 1 else 1 for size in sizes]


def _first_sizes(grids: Grids, axes: int, ratio: float) -> Sizes:
    problem = grids.problem
    usual = max(_SMALLEST_SIZE, min(_LARGEST_FIRST_SIZE, _FIRST_POINTS ** (1 / axes)))
    sizes: list[float] = [max(usual, min(usual, _POINTS_A_PERIOD) * k) if k else 1 for k in problem.extents.tolist()]
    # An estimate takes two more grids, so start lower if they would not fit.
    while not grids.fits([int(size * ratio**2) | 1 for size in sizes]):
        if min(size for size in sizes if size > 1) <= _SMALLEST_SIZE * ratio:
            break
        sizes = [size / ratio if size > 1 else 1 for size in sizes]
    with grids.team.together():
        for hidden in resonances(problem):
            if hidden.amplitude * hidden.gain > grids.task.tol:
                sizes = [max(size, 2 * abs(k) + 1) for size, k in zip(sizes, hidden.index.tolist())]
    return fast_sizes([int(size) for size in sizes], grids.pinned)


def refine_across_jumps(grids: Grids) -> Solved:
    problem, tol = grids.problem, grids.task.tol
    axes = max(1, int(np.count_nonzero(problem.extents)))
    ratio = step_ratio(axes)
    sizes = grids.resumed_sizes or _first_sizes(grids, axes, ratio)
    grids.require_room(sizes, "use a larger max_memory, or more ranks")
    with grids.team.together():
        has_contacts = axes <= problem.dim and not problem.is_sampled and has_point_contacts(problem)
    while True:
        grids.solve(sizes, tol * _ITERATION_SHARE**problem.loading.order)
        error, order = estimate_across_jumps(grids.levels, grids.contrast, problem.dim, has_contacts)
        if problem.coefficient.jumps and grids.contrast**2 < problem.ellipticity.contrast:
            # The cells show little of the contrast, so a phase may be too thin for their samples.
            error += problem.ellipticity.contrast / (_FEWEST_SAMPLES_A_CELL * math.prod(sizes))
        outcome = grids.outcome(error)
        if error <= tol:
            return outcome
        larger = fast_sizes([stepped(size, ratio) if size > 1 else 1 for size in sizes], grids.pinned)
        factor = min(_LARGEST_FACTOR, (error / tol) ** (1 / max(order, _LOWEST_ORDER))) if error < math.inf else ratio
        # Give up early only if even twice the order seen would not get there.
        is_hopeless = math.prod(larger) > BEST_EFFORT and not grids.fits(_scaled(sizes, math.sqrt(factor)))
        if is_hopeless or not grids.fits(larger):
            return replace(outcome, failure=grids.out_of_memory(list(map(max, larger, _scaled(sizes, factor)))))
        del outcome  # It holds this grid's unknowns.
        sizes = larger
