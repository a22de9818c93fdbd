"""Collocation on a grid of the torus, with the operator applied by Fourier transforms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import leaves
from ...physics.core.condensate import CondensateProblem
from ...physics.core.initial_value import InitialValueProblem
from ...physics.core.nonlinear import NonlinearProblem
from ...physics.core.packet import PacketProblem
from ...physics.core.problem import Problem
from ...results.findings import Findings
from ...runtime.arrays import Array
from ...runtime.errors import InputError, shape_for, sizes
from ...runtime.ranks import Team, check_comm
from ..method import Method
from ..outcome import Outcome, Solved
from ..task import LinearTask, Task
from .discretisation import memory_needed
from .evolution import GridEvolution
from .ground_state import GridGroundState
from .jumps import JumpRefinement
from .nonlinear import GridResponse, response_at_rest
from .nyquist import with_room_for_source
from .piecewise import rough_uncertainty
from .refinement import Refinement
from .smooth import SmoothRefinement

if TYPE_CHECKING:
    from mpi4py import MPI

# Modes with this share of a series, in all, may alias without harm.
_NEGLIGIBLE = 1e-10
# By the kind of problem, for those that are not linear and elliptic.
_REFINEMENTS: dict[type, Callable[[Task[Any]], Refinement[Any, Any, Any]]] = {
    NonlinearProblem: GridResponse,
    InitialValueProblem: GridEvolution,
    CondensateProblem: GridGroundState,
}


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

    def _plan(self, task: LinearTask) -> tuple[Problem, Array]:
        """The problem to solve, and the size of each axis that is not left to the refinement; 0 for the others."""
        problem = task.problem
        if self.size is not None:
            pinned = np.array(shape_for(sizes(self.size), problem.torus.axes))
        else:
            _require_resolved_by_samples(problem)
            pinned = problem.sampled_sizes
            if pinned.any() and pinned[problem.extents > 0].all():
                pinned = pinned.clip(min=1)
        return with_room_for_source(problem, pinned, task.tol)

    def _check(self, problem: object) -> None:
        if isinstance(problem, PacketProblem) and self.size is not None:
            raise InputError("a packet's box grows with it, so its grid has no one size; leave size out, and give tol")

    def _can_resume(self, problem: object) -> bool:
        return True

    def _can_share(self, problem: object, with_checkpoints: bool) -> bool:
        return isinstance(problem, Problem | NonlinearProblem)

    def _memory(self, task: Task[Any], ranks: int = 1) -> float | None:
        if not isinstance(task.problem, Problem):
            return None
        problem, pinned = self._plan(task)
        return memory_needed(problem, pinned.tolist(), ranks) if pinned.all() else None

    def _run(self, task: Task[Any]) -> Outcome:
        problem, task = task.problem, replace(task, team=self._team)
        if isinstance(problem, Problem):
            return self._solve(task)
        if isinstance(problem, PacketProblem):
            from .packets.run import spread_in_a_box

            return spread_in_a_box(task)
        if isinstance(problem, NonlinearProblem) and (tangent := problem.tangent_at_rest()) is not None:
            return response_at_rest(problem, tangent)
        grids = _REFINEMENTS[type(problem)](task)
        if self.size is None:
            return grids.refined()
        shape = shape_for(sizes(self.size), len(problem.extents))
        return grids.on_fixed_grid(tuple(size if k else 1 for size, k in zip(shape, problem.extents)), task.tol)

    def _solve(self, task: LinearTask) -> Solved:
        with self._team.together():
            problem, pinned = self._plan(task)
        grids = (JumpRefinement if problem.jumps else SmoothRefinement)(replace(task, problem=problem), pinned)
        outcome = grids.on_fixed_grid(tuple(pinned.tolist()), task.tol) if pinned.all() else grids.refined()
        return replace(outcome, findings=Findings(uncertainty=rough_uncertainty(task.problem)))
