"""Galerkin's method on an adaptive set of modes, with a proved error bound."""

from dataclasses import dataclass
from typing import Any

from ...physics.core.initial_value import InitialValueProblem
from ...physics.core.problem import Problem
from ...ranges.jumps import is_discontinuous
from ...runtime.errors import InputError
from ..method import Method
from ..outcome import Outcome
from ..task import Task
from .evolution import evolve_on_modes
from .packing import Exhausted
from .refinement import Refinement
from .truncation import solve_truncated


@dataclass(frozen=True)
class Adaptive(Method):
    """Galerkin's method on a set of modes that grows where the residual is, on tori of any dimension.

    It suits coefficients with few modes. For trigonometric polynomials its error is proved.

    Examples
    --------
    >>> result = qp.homogenize(qp.media.star(16), method=qp.Adaptive(), tol=1e-4)
    >>> result.projection.shape, result.certified
    ((2, 8), True)
    """

    _takes_zero_order = True

    def _can_resume(self, problem: Problem | InitialValueProblem) -> bool:
        return isinstance(problem, InitialValueProblem) or problem.is_polynomial

    def _check(self, problem: Problem | InitialValueProblem) -> None:
        if isinstance(problem, InitialValueProblem):
            if not problem.has_polynomial_medium:
                raise InputError("in time, Adaptive needs a medium that is a trigonometric polynomial; use Collocation")
        elif problem.jumps and any(map(is_discontinuous, problem.nodes)):
            raise InputError("Adaptive does not apply to data with jumps, which have no short series; use Collocation")

    def _run(self, task: Task[Any]) -> Outcome:
        try:
            if isinstance(task.problem, InitialValueProblem):
                return evolve_on_modes(task)
            return Refinement(task).run() if task.problem.is_polynomial else solve_truncated(task)
        except Exhausted as reason:
            raise InputError(str(reason)) from None
