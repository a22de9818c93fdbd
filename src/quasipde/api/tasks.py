"""What the jobs beyond `solve` and `homogenize` share: their options, and the last steps of a run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ..lattice.torus import Torus
from ..methods.job import Limits, Log, Method
from ..results.result import Result
from ..runtime.free_memory import default_budget
from ..runtime.memory import parse_bytes
from ..runtime.ranks import Team
from .running import ProgressOption, checked_method, checked_tol, delivered, reporting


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
        self.limits = Limits(tol, min(self.team.allgather(budget)), Log())

    @abstractmethod
    def _compute(self) -> tuple[Result, str | None]:
        """The result, and why the tolerance was not reached."""

    def run(self, progress: ProgressOption) -> Result:
        with self.team.all_or_abort(), reporting(self.limits.log, progress, self.team):
            result, failure = self._compute()
        return delivered(result, failure)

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
