"""Galerkin's method on an adaptive set of modes, with a proved error bound."""

from dataclasses import dataclass

from ...problem import Problem
from ...runtime.errors import InputError
from ..job import Job, Method, Outcome
from .packing import Exhausted
from .refinement import Refinement
from .truncation import solve_truncated


@dataclass(frozen=True)
class Adaptive(Method):
    """For coefficients with few modes, on tori of any dimension. The answer is certified for polynomials."""

    def _check(self, problem: Problem) -> None:
        if problem.jumps:
            raise InputError("Adaptive does not apply to data with jumps, which have no short series; use Collocation")

    def _run(self, job: Job) -> Outcome:
        try:
            if job.problem.polynomial:
                return Refinement(job).run()
            return solve_truncated(job)
        except Exhausted as reason:
            raise InputError(str(reason)) from None
