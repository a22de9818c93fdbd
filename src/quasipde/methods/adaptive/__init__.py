"""Galerkin's method on an adaptive set of modes, with a proved error bound."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ...physics.core.condensate import CondensateProblem
from ...physics.core.initial_value import InitialValueProblem
from ...physics.core.packet import PacketProblem
from ...physics.core.problem import Problem
from ...physics.core.spectral_problem import SpectralProblem
from ...ranges.jumps import is_discontinuous
from ...runtime.errors import InputError
from ...runtime.ranks import Team, check_comm
from ..method import Method
from ..outcome import Outcome
from ..task import Task
from .evolution import evolve_on_modes
from .ground_state import ModeGroundState
from .packing import Exhausted
from .refinement import Refinement
from .truncation import solve_truncated

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Adaptive(Method):
    """Galerkin's method on a set of modes that grows where the residual is, on tori of any dimension.

    It suits coefficients with few modes. For trigonometric polynomials its error is proved.

    Parameters
    ----------
    comm : mpi4py communicator, optional
        Its ranks share the wave vectors of a `spectrum`. All must make the same calls, and each gets the whole result.

    Examples
    --------
    >>> result = qp.homogenize(qp.media.star(16), method=qp.Adaptive(), tol=1e-4)
    >>> result.projection.shape, result.certified
    ((2, 8), True)
    """

    comm: "MPI.Comm | None" = None

    _takes_zero_order = True

    def __post_init__(self) -> None:
        check_comm(self.comm)

    @property
    def _team(self) -> Team:
        return Team(self.comm)

    def _can_share(self, problem: object, with_checkpoints: bool) -> bool:
        return isinstance(problem, SpectralProblem)

    def _can_resume(self, problem: object) -> bool:
        return not isinstance(problem, Problem) or problem.is_polynomial

    def _check(
        self, problem: Problem | InitialValueProblem | SpectralProblem | CondensateProblem | PacketProblem
    ) -> None:
        if isinstance(problem, PacketProblem):
            raise InputError("Adaptive works on a torus, and a packet lives in a box; use Collocation")
        if isinstance(problem, CondensateProblem):
            if not (problem.is_linear and problem.is_polynomial):
                raise InputError(
                    "for a ground state, Adaptive needs a sum of waves and no interaction; use Collocation"
                )
        elif isinstance(problem, InitialValueProblem):
            if not problem.has_polynomial_medium:
                raise InputError("in time, Adaptive needs a medium that is a trigonometric polynomial; use Collocation")
        elif problem.jumps and (isinstance(problem, SpectralProblem) or any(map(is_discontinuous, problem.nodes))):
            other = "Collocation" if isinstance(problem, Problem) else "Mesh"
            raise InputError(f"Adaptive does not apply to data with jumps, which have no short series; use {other}")

    def _run(self, task: Task[Any]) -> Outcome:
        try:
            if isinstance(task.problem, CondensateProblem):
                return ModeGroundState(task).run()
            if isinstance(task.problem, SpectralProblem):
                from .spectra.run import measure_on_modes

                return measure_on_modes(replace(task, team=self._team))
            if isinstance(task.problem, InitialValueProblem):
                return evolve_on_modes(task)
            return Refinement(task).run() if task.problem.is_polynomial else solve_truncated(task)
        except Exhausted as reason:
            raise InputError(str(reason)) from None
