"""Collocation on a grid of the torus, with the operator applied by Fourier transforms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import leaves
from ...physics.in_time.problem import InitialValueProblem
from ...physics.nonlinear import NonlinearProblem
from ...physics.problem import Problem
from ...results.findings import Findings
from ...runtime.arrays import Array
from ...runtime.errors import InputError, shape_for, sizes
from ...runtime.ranks import Team, check_comm
from ..job import Job, Limits, Method, Outcome, Responded
from ..march import Evolved
from .discretisation import memory_needed
from .evolution import GridEvolution
from .fixed import solve_on_fixed_grid
from .grids import Grids
from .jumps import refine_across_jumps
from .nonlinear import GridResponse, response_at_rest
from .nyquist import with_room_for_source
from .piecewise import rough_uncertainty
from .smooth import SmoothRefinement

if TYPE_CHECKING:
    from mpi4py import MPI

# Modes with this share of a series, in all, may alias without harm.
_NEGLIGIBLE = 1e-10


def _require_resolved_by_samples(problem: Problem) -> None:
    """The samples fix the grid, which would alias or drop a faster wave written beside them."""
    own = problem.sampled_sizes
    for leaf in (leaf for node in problem.nodes for leaf in leaves(node) if own.any() and isinstance(leaf, Series)):
        needed = 2 * leaf.truncated(_NEGLIGIBLE * leaf.norm).extents + 1
        if ((own > 0) & (needed > own)).any():
            raise InputError(
                f"the samples' grid, {own.tolist()}, is too coarse for the other waves of this problem, which need "
                f"more than {needed.tolist()} points; give Collocation a size, to which the samples are interpolated"
            )


@dataclass(frozen=True)
class Collocation(Method):
    """Fourier collocation on a grid of the torus, for any coefficient. Its error is an estimate, never a proof.

    Parameters
    ----------
    size : int or sequence of int, optional
        The points on every axis of the torus, or on each. `tol` then governs the iteration alone. By default it is the
        samples' own grid, or one refined until it meets `tol`.
    comm : mpi4py communicator, optional
        Its ranks share the grid. All of them must make the same calls, with the same problem.

    Examples
    --------
    >>> result = qp.homogenize("exp(cos(x) + cos(y))", method=qp.Collocation(21))
    >>> print(result.settings, f"{result.tensor[0, 0]:.8f}")
    {'size': [21, 21]} 1.00000000
    """

    size: int | Sequence[int] | None = None
    comm: "MPI.Comm | None" = None

    _takes_zero_order = True

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", sizes(self.size))
        check_comm(self.comm)

    @property
    def _team(self) -> Team:
        return Team(self.comm)

    def _plan(self, job: Job) -> tuple[Problem, Array]:
        """The problem to solve, and the size of each axis that is not left to the refinement; 0 for the others."""
        problem = job.problem
        if self.size is not None:
            pinned = np.array(shape_for(sizes(self.size), problem.torus.axes))
        else:
            _require_resolved_by_samples(problem)
            pinned = problem.sampled_sizes
            if pinned.any() and pinned[problem.extents > 0].all():
                pinned = pinned.clip(min=1)
        return with_room_for_source(problem, pinned, job.tol)

    def _can_resume(self, problem: Problem) -> bool:
        return True

    def _memory(self, job: Job, ranks: int = 1) -> float | None:
        problem, pinned = self._plan(job)
        return memory_needed(problem, pinned.tolist(), ranks) if pinned.all() else None

    def _evolve(self, problem: InitialValueProblem, limits: Limits) -> Evolved:
        evolution = GridEvolution(problem, limits)
        return evolution.refined() if self.size is None else evolution.on_fixed_grid(sizes(self.size))

    def _respond(self, problem: NonlinearProblem, limits: Limits, start: Series | None) -> Responded:
        if (tangent := problem.tangent_at_rest()) is not None:
            return response_at_rest(problem, tangent)
        response = GridResponse(problem, limits, self._team, start)
        return response.refined() if self.size is None else response.on_fixed_grid(sizes(self.size))

    def _run(self, job: Job) -> Outcome:
        with self._team.together():
            problem, pinned = self._plan(job)
        grids = Grids(replace(job, problem=problem), self._team, pinned)
        if pinned.all():
            outcome = solve_on_fixed_grid(grids, tuple(pinned.tolist()))
        else:
            outcome = refine_across_jumps(grids) if problem.jumps else SmoothRefinement(grids).run()
        return replace(outcome, findings=Findings(uncertainty=rough_uncertainty(job.problem)))
