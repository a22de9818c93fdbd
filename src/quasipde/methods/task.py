"""What a method is given: a problem, its limits, a log and a checkpoint."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from ..physics.core.problem import Problem
from ..results.history import Step
from ..runtime.arrays import Array
from ..runtime.ranks import Team
from .outcome import Solved

P = TypeVar("P")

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

    def record(self, outcome: Solved) -> None:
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


class Ledger:
    """The checkpoint of a run that is made of independent parts: what each has found. A resumed run skips those."""

    def __init__(self, checkpoint: Checkpoint | None = None, rank: int = 0) -> None:
        self.checkpoint, saved = checkpoint, checkpoint.restore() if checkpoint else None
        self.found = dict(zip(saved.state["parts"], map(list, saved.records))) if saved else {}
        self.is_first_rank = rank == 0

    def recall(self, part: object, compute: Callable[[], list[Array]]) -> list[Array]:
        """The text of `part` names it. All ranks call this together, and compute the same arrays."""
        if self.checkpoint is None:
            return compute()
        if (name := str(part)) not in self.found:
            self.found[name] = compute()
            if self.checkpoint.due():
                self.checkpoint.save({"parts": list(self.found)}, self.found.values() if self.is_first_rank else ())
        return self.found[name]


@dataclass(frozen=True)
class Task(Generic[P]):
    """A problem, with the accuracy and the bytes for each process that it is to be solved within."""

    problem: P
    tol: float
    max_memory: int
    log: Log = field(default_factory=Log)
    checkpoint: Checkpoint | None = None
    team: Team = field(default_factory=Team)
    ledger: Ledger = field(default_factory=Ledger)


LinearTask: TypeAlias = Task[Problem]
