"""What the jobs beyond `solve` and `homogenize` share: their options, and the last steps of a run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from ..lattice.torus import Torus
from ..methods.method import Method
from ..methods.task import Log
from ..methods.task import Task as Limits
from ..physics.core.initial_value import InitialValueProblem
from ..physics.core.nonlinear import NonlinearProblem
from ..results.result import Result
from ..runtime.free_memory import default_budget
from ..runtime.memory import parse_bytes
from ..runtime.ranks import Team
from .running import ProgressOption, checked_method, checked_tol, delivered, reporting
from .tightening import FIRST_TOL_WITH_KINKS, Attempt, refines, tightened


@dataclass(frozen=True)
class Options:
    """The keywords of `homogenize`, but `progress`."""

    dim: int | None = None
    tol: float | None = None
    method: Method | str | None = None
    max_memory: float | str | None = None


class Task(ABC):
    """A posed problem, with its method. `run` raises ConvergenceError if the tolerance is not reached."""

    torus: Torus
    method: Method

    def __init__(self, options: Options, default_tol: float) -> None:
        self.named = checked_method(options.method)
        self.team = self.named._team if self.named else Team()
        tol = default_tol if options.tol is None else checked_tol(options.tol)
        budget = default_budget(self.team) if options.max_memory is None else parse_bytes(options.max_memory)
        self.limits = Limits[Any](None, tol, min(self.team.allgather(budget)), Log())
        self.may_loosen = options.tol is None and refines(self.named)
        self.aim: float | None = None

    def _allow_for_kinks(self, problem: InitialValueProblem | NonlinearProblem) -> None:
        if self.may_loosen and problem.kinks:
            self.aim, self.limits = self.limits.tol, replace(self.limits, tol=FIRST_TOL_WITH_KINKS)

    @abstractmethod
    def _compute(self) -> Attempt:
        """The result, and why the tolerance was not reached."""

    def _again(self, tol: float, most_memory: int) -> Attempt:
        self.limits = replace(self.limits, tol=tol, max_memory=min(self.limits.max_memory, most_memory))
        return self._compute()

    def run(self, progress: ProgressOption) -> Result:
        with self.team.all_or_abort(), reporting(self.limits.log, progress, self.team):
            attempt = self._compute()
            if self.aim:
                attempt = tightened(attempt, self._again, self.aim, self.limits.log, self.team)
        return delivered(*attempt)

    def _common(self, error: float | None, failure: str | None, modes: int, settings: dict[str, Any]) -> dict[str, Any]:
        log = self.limits.log
        return {
            "error": error,
            "converged": failure is None,
            "tol": self.limits.tol,
            "method": self.method._name,
            "settings": self.method._settings | settings,
            "modes": modes,
            "iterations": log.iterations,
            "seconds": log.seconds,
            "history": tuple(log.history),
        }
