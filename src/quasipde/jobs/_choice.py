"""Which methods to try for a linear problem, by what they take and by the time that each is expected to need."""

import math
from collections.abc import Sequence

import numpy as np

from ..expressions.series import Series
from ..expressions.tree import is_opaque
from ..methods.adaptive import Adaptive
from ..methods.bounded import PROMISED_TOL
from ..methods.collocation import Collocation
from ..methods.collocation.discretisation import memory_needed
from ..methods.collocation.grids import FEW_AXES
from ..methods.collocation.resolution import Forecast
from ..methods.mesh import Mesh
from ..methods.method import Method
from ..methods.task import LinearTask
from ..physics.core.problem import Problem

# On more axes than this a grid is never affordable.
_TOO_MANY_AXES = 7
# On more axes than this, a smooth coefficient that fits no grid is worth a try by its series.
_AXES_WORTH_A_SERIES = 4
# The series of a smooth coefficient grows too long for a smaller error.
_BEST_OF_A_SERIES = 1e-6
# Where no grid resolves a kink, Mesh reaches this error on any torus.
_BEST_OF_A_FITTED_CELL = 1e-3
# Below this contrast, and with this few terms, Adaptive won every race.
_MODEST_CONTRAST = 20
_FEW_TERMS = 32
# In more than one dimension the solution's amplitudes fall this much more slowly than the data's.
_SLOWER_DECAY = 1.4
# These times are fitted to runs of the reference problems. A grid costs its set-up, and each point for each load.
_GRID_SET_UP = 0.02
_SECONDS_A_POINT = 5e-7
# A set of modes costs each link.
_SECONDS_A_LINK = 6e-8
# A coefficient that must first be expanded costs that, and each pair of its modes.
_SERIES_SET_UP = 1.0
_SECONDS_A_PAIR = 2e-7
# A proof is worth a run this many times as long, plus this many seconds.
_FACTOR_FOR_A_PROOF = 1.5
_SECONDS_FOR_A_PROOF = 0.3


def _with_a_mesh(task: LinearTask) -> list[Method]:
    """For data with jumps or kinks; empty if no mesh serves. A smooth problem never loads these modules."""
    from ..methods.mesh.formulas import can_be_proved
    from ..methods.mesh.laminates.flux_integral import is_on_a_line
    from ..methods.mesh.sharp.medium import can_be_fitted

    problem = task.problem
    if problem.coefficient.jumps and can_be_fitted(problem):
        return [Mesh(), Collocation()]
    if (problem.jumps or problem.voxels) and is_on_a_line(problem):
        return [Mesh(), Collocation()]
    if not problem.kinks:
        return []
    if can_be_proved(problem) and (task.tol >= PROMISED_TOL or np.count_nonzero(problem.extents) == 1):
        return [Mesh(), Collocation()]
    if is_on_a_line(problem) or (task.tol >= _BEST_OF_A_FITTED_CELL and can_be_fitted(problem)):
        return [Collocation(), Mesh()]
    return []


def candidates(task: LinearTask) -> list[Method]:
    """The methods that are worth trying, the one expected to be faster first."""
    problem = task.problem
    if problem.hole or (problem.voxels and problem.voxels.has_voids):
        return [Mesh()]
    if problem.voxels and problem.voxels.carries(problem.loading.sources):
        # A series can answer a source that alternates from voxel to voxel, and the mesh cannot.
        return [Mesh()] if problem.loading.wants_tensor else [Mesh(), Collocation()]
    if (problem.jumps or problem.kinks or problem.voxels) and (methods := _with_a_mesh(task)):
        return methods
    axes = int(np.count_nonzero(problem.extents))
    if _needs_a_grid(problem) or (axes <= FEW_AXES and not problem.is_polynomial):
        return [Collocation()]
    is_easy = problem.ellipticity.contrast < _MODEST_CONTRAST and _terms(problem) <= _FEW_TERMS
    if problem.is_polynomial and (is_easy or not 0 < axes <= _TOO_MANY_AXES):
        return [Adaptive()]
    return _by_cost(task, axes)


def _needs_a_grid(problem: Problem) -> bool:
    return problem.jumps or problem.is_sampled or any(map(is_opaque, problem.coefficient.entries))


def _terms(problem: Problem) -> int:
    return max(len(node) if isinstance(node, Series) else 0 for node in problem.coefficient.entries)


def _by_cost(task: LinearTask, axes: int) -> list[Method]:
    problem = task.problem
    sizes = Forecast.off_grid(problem, task.tol).sizes_for(task.tol)
    grid = [size + 2 if size > 1 else 1 for size in sizes]  # The one that confirms the estimate.
    grid_fits = memory_needed(problem, grid, 1) <= task.max_memory
    by_grid = _seconds_on_grid(problem, grid)
    by_modes = _seconds_on_modes(problem, sizes)
    if problem.is_polynomial and (not grid_fits or by_modes < _FACTOR_FOR_A_PROOF * by_grid + _SECONDS_FOR_A_PROOF):
        return [Adaptive()]
    if grid_fits:
        adaptive_first = by_modes < by_grid and (problem.coefficient.is_polynomial or task.tol >= _BEST_OF_A_SERIES)
    else:
        adaptive_first = axes > _AXES_WORTH_A_SERIES or problem.coefficient.is_polynomial
    return [Adaptive(), Collocation()] if adaptive_first else [Collocation()]


def _decay_factor(problem: Problem) -> float:
    return _SLOWER_DECAY if problem.dim > 1 else 1.0


def _field_factor(problem: Problem) -> float:
    """How many times as many numbers each mode or point carries as for a scalar unknown."""
    return problem.equation.components * problem.coefficient.size / problem.dim


def _seconds_on_grid(problem: Problem, grid: Sequence[int]) -> float:
    points = float(min(math.prod(grid), 10**30))
    return _GRID_SET_UP + _SECONDS_A_POINT * problem.dim * _field_factor(problem) * _decay_factor(problem) * points


def _seconds_on_modes(problem: Problem, sizes: Sequence[int]) -> float:
    reaches = [reach for reach in problem.extents.tolist() if reach]
    radii = [max(1.0, size // 2 / reach) for size, reach in zip(sizes, problem.extents.tolist()) if reach]
    if not problem.coefficient.is_polynomial:
        pairs = _points_in_diamond([radius + 1 for radius in radii]) ** 2
        return _SERIES_SET_UP + _SECONDS_A_PAIR * _field_factor(problem) * pairs
    slower, terms = _decay_factor(problem), _terms(problem)
    half_box = math.prod(sizes) * slower ** len(radii) / 2
    # Further terms, and waves of very different lengths on one axis, fill the box in.
    filling = max(math.prod(map(min, reaches, radii)), (terms / (2 * len(radii) + 1)) ** 2)
    modes = min(half_box, _points_in_diamond([slower * radius for radius in radii]) * filling)
    passes = 1 + math.sqrt(problem.ellipticity.contrast) / 4
    return _SECONDS_A_LINK * _field_factor(problem) * modes * terms * passes


def _points_in_diamond(radii: Sequence[float]) -> float:
    """About how many integer points have sum |k_j| / radius_j <= 1: the shape that a set of modes takes.

    With equal radii r it is the sum over j of 2^j C(n, j) C(r, j), for the points with j indices that are not zero.
    """
    radius = math.exp(np.mean(np.log(radii)))
    count = term = 1.0
    for used in range(len(radii)):
        term *= 2 * (len(radii) - used) * max(0.0, radius - used) / (used + 1) ** 2
        count += term
    return count
