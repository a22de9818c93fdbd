"""What a method is given, and what it gives back."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Protocol

from ..expressions.series import Series
from ..functions.function import Function
from ..functions.modes import Modes
from ..physics.in_time.problem import InitialValueProblem
from ..physics.nonlinear import NonlinearProblem
from ..physics.problem import Problem
from ..results.findings import Findings
from ..results.result import Step
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from ..runtime.ranks import Team
from .march import Evolved

_SECONDS_BETWEEN_REPORTS = 0.5
_MOST_NOTES = 400
# An iteration costs as much as this many modes, however few it has.
_OVERHEAD_IN_MODES = 1000


class Saved(NamedTuple):
    """What a checkpoint holds: a method's state as JSON, and the records of arrays from all ranks."""

    state: dict[str, Any]
    records: Sequence[Sequence[Array]]


class Checkpoint(Protocol):
    """Keeps a method's state, and records of arrays from every rank. All ranks call each method together."""

    def due(self) -> bool: ...

    def save(self, state: dict[str, Any], records: Iterable[Sequence[Array]]) -> None: ...

    def restore(self) -> Saved | None: ...


@dataclass
class Outcome:
    """`failure` says why `tol` was not reached. The answer depends on no relation outside the box `reach`.

    A method in real space has no `amplitudes`, but `functions` that makes its answers when they are first wanted.
    `warning` says why the answer is of little use, though nothing failed; another method may then be tried.
    A failure `is_final` if its cause would mislead any other method.
    """

    amplitudes: Modes | None
    modes: int
    error: float | None = None
    certified: bool = False
    tensor: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    failure: str | None = None
    reach: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    diophantine_error: float | None = None
    warning: str | None = None
    functions: Callable[[], Sequence[Function]] | None = None
    findings: Findings = field(default_factory=Findings)
    is_final: bool = False


class FinalRefusal(InputError):
    """The cause is in the medium, and a method that could not see it would give a wrong answer."""


class Responded(NamedTuple):
    """What a method finds for a nonlinear law, on a grid of these sizes."""

    corrector: Modes
    sizes: list[int]
    energy: float
    flux: Array
    tangent: Array
    error: float | None
    failure: str | None


class OutOfWork(Exception):
    """A run that nobody insists on has used up its allowance."""


@dataclass
class Log:
    """Counts the work of one run, and tells the user's `progress` about it. `work` sums the iterations' modes."""

    progress: Callable[[Step], object] | None = None
    history: list[Step] = field(default_factory=list)
    iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    last_told: float = 0.0
    work: float = 0.0
    most_work: float = math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def start_again(self, most_work: float) -> None:
        self.history, self.work, self.most_work = [], 0.0, most_work

    def record(self, outcome: Outcome) -> None:
        matrices = (None if m is None else m.tolist() for m in (outcome.tensor, outcome.lower, outcome.upper))
        self.history.append(Step(outcome.modes, self.iterations, self.seconds, outcome.error, *matrices))
        self._tell(self.history[-1])

    def note(self, modes: int, error: float | None) -> None:
        """A step that has no tensor. Of a long run only so many are kept, evenly spaced."""
        self.history.append(Step(modes, self.iterations, self.seconds, error))
        self._tell(self.history[-1])
        if len(self.history) > _MOST_NOTES:
            del self.history[-2::-2]

    def expect(self, modes: int, count: float) -> None:
        """Raises OutOfWork if so many more iterations would exceed the allowance."""
        if self.work + count * (modes + _OVERHEAD_IN_MODES) > self.most_work:
            raise OutOfWork

    def iterate(self, modes: int, count: int = 1) -> None:
        self.expect(modes, count)
        self.iterations += count
        self.work += count * (modes + _OVERHEAD_IN_MODES)
        if self.progress and self.seconds > self.last_told + _SECONDS_BETWEEN_REPORTS:
            self._tell(Step(modes, self.iterations, self.seconds, self.history[-1].error if self.history else None))

    def _tell(self, step: Step) -> None:
        self.last_told = step.seconds
        if self.progress:
            self.progress(step)


@dataclass(frozen=True)
class Job:
    """A problem, and the accuracy and the bytes for each process that it is to be solved within."""

    problem: Problem
    tol: float
    max_memory: int
    log: Log = field(default_factory=Log)
    checkpoint: Checkpoint | None = None
    team: Team = field(default_factory=Team)


@dataclass(frozen=True)
class Limits:
    """What a Job has beside its problem, for the problems of other kinds."""

    tol: float
    max_memory: int
    log: Log


@dataclass(frozen=True)
class Method(ABC):
    """A method's fields are its numerical settings; it holds nothing of the problem."""

    _takes_voids: ClassVar[bool] = False
    _takes_zero_order: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @property
    def _settings(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "comm"}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items() if v is not None}

    @property
    def _team(self) -> Team:
        return Team()

    def _require_applicable(self, problem: Problem) -> None:
        if problem.equation.has_zero_order and not self._takes_zero_order:
            raise InputError(f"{type(self).__name__} takes no reaction; use Adaptive or Collocation")
        if problem.voxels and problem.voxels.has_voids and not self._takes_voids:
            raise InputError(
                f"{problem.coefficient.name} is 0 at index {problem.voxels.first_void} of the samples, and "
                f"{type(self).__name__} needs it positive definite; use Mesh (--method mesh), which takes voids"
            )
        if problem.hole and not self._takes_voids:
            raise InputError(
                f"{problem.coefficient.name} is 0 in part of space, and {type(self).__name__} needs it positive "
                "definite; use Mesh (--method mesh), which takes holes"
            )
        self._check(problem)

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Raise InputError if the method does not apply."""

    def _can_resume(self, problem: Problem) -> bool:
        """Whether it writes checkpoints for this problem."""
        return False

    def _memory(self, job: Job, ranks: int = 1) -> float | None:
        """Bytes on each rank, where the settings fix it."""
        return None

    def _evolve(self, problem: InitialValueProblem, limits: Limits) -> Evolved:
        raise InputError(f"{type(self).__name__} does not solve equations in time; use Adaptive or Collocation")

    def _respond(self, problem: NonlinearProblem, limits: Limits, start: Series | None) -> Responded:
        raise InputError(f"{type(self).__name__} does not take a nonlinear law; use Collocation")

    @abstractmethod
    def _run(self, job: Job) -> Outcome: ...
