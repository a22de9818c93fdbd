"""Galerkin's method on an adaptive set of modes, with a proved error bound."""

from dataclasses import dataclass

from ...physics.in_time.problem import InitialValueProblem
from ...physics.problem import Problem
from ...ranges.jumps import is_discontinuous
from ...runtime.errors import InputError
from ..job import Job, Limits, Method, Outcome
from ..march import Evolved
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

    def _can_resume(self, problem: Problem) -> bool:
        return problem.is_polynomial

    def _check(self, problem: Problem) -> None:
        if problem.jumps and any(map(is_discontinuous, (*problem.coefficient.entries, *problem.loading.sources))):
            raise InputError("Adaptive does not apply to data with jumps, which have no short series; use Collocation")

    def _evolve(self, problem: InitialValueProblem, limits: Limits) -> Evolved:
        if not problem.has_polynomial_medium:
            raise InputError("in time, Adaptive needs a medium that is a trigonometric polynomial; use Collocation")
        try:
            return evolve_on_modes(problem, limits)
        except Exhausted as reason:
            raise InputError(str(reason)) from None

    def _run(self, job: Job) -> Outcome:
        try:
            if job.problem.is_polynomial:
                return Refinement(job).run()
            return solve_truncated(job)
        except Exhausted as reason:
            raise InputError(str(reason)) from None
