"""What a job declares. The runner, the command, the files and the sweeps do the rest."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from ..functions.function import Function
from ..methods.method import Method
from ..methods.outcome import Outcome
from ..methods.task import Task
from ..physics.core.fingerprint import Identity
from ..results.result import Result
from .catalogue import DEFINED
from .inputs import Input, Kind, as_typed, parts_of


@dataclass(frozen=True)
class Options:
    """The keywords that every job takes, but `progress`."""

    dim: int | None = None
    tol: float | None = None
    method: Method | str | None = None
    max_memory: float | str | None = None
    parameters: Mapping[str, Any] | None = field(default_factory=dict)


class Tried(NamedTuple):
    """A method, and what it found."""

    method: Method
    outcome: Any


class Job(ABC):
    """A question that users may ask. A subclass that has a `function` is a command, and an instance is one problem.

    function: what users call. Its name and its defaults are the job's.
    methods: those that take its kind of problem.
    continues: whether a sweep's point gains from the result of the last, which `start_from` is then given.
    shares_files: whether it may pass over the keys of other jobs in a problem file.
    resumes_at_any_tol: whether its checkpoints serve at another tolerance than their own.
    not_quasiperiodic: the inputs whose formulas may be any, such as a trap. `pose` reads them within `any_formulas`.
    """

    function: ClassVar[Callable[..., Result]]
    inputs: ClassVar[tuple[Input, ...]]
    methods: ClassVar[tuple[type[Method], ...]]
    result_class: ClassVar[type[Result]]
    continues: ClassVar[bool] = False
    shares_files: ClassVar[bool] = False
    resumes_at_any_tol: ClassVar[bool] = False
    not_quasiperiodic: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "function" in vars(cls):
            DEFINED[cls.command()] = cls

    @classmethod
    def command(cls) -> str:
        return cls.function.__name__.replace("_", "-")

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        slots = inspect.signature(cls.function).parameters
        return {name: slot.default for name, slot in slots.items() if slot.default is not slot.empty}

    def __init__(
        self, given: Mapping[str, Any], dim: int | None, method: Method | None, parameters: Mapping[str, str]
    ) -> None:
        self.given, self.dim, self.named, self.parameters = given, dim, method, parameters
        self.problem = self.pose()

    @abstractmethod
    def pose(self) -> Any:
        """Check what was given, and make the problem that the methods take.

        The problem has a `torus`. If an outcome can have a `reach`, it also has `moved`, to a smaller torus.
        """

    @property
    @abstractmethod
    def default_tol(self) -> float: ...

    @property
    def tol_with_kinks(self) -> float | None:
        """If the data have kinks: the tolerance that must be met, on the way to the default."""
        return None

    def candidates(self, task: Task[Any]) -> list[Method]:
        """The methods to try, in order, when the user names none."""
        return [self.methods[0]()]

    def check(self, method: Method, problem: Any) -> None:
        """Raises InputError if the method does not apply."""
        method._check(problem)

    def solve(self, method: Method, task: Task[Any], earlier: Sequence[Tried]) -> Outcome:
        """Run one method. The `earlier` ones fell short."""
        return method._run(task)

    def best(self, unconverged: Sequence[Tried]) -> Tried:
        """Which to return, when every method fell short."""
        return unconverged[0]

    def finished(self, tried: Tried, task: Task[Any]) -> Outcome:
        """The chosen outcome, with whatever is worth adding only once."""
        return tried.outcome

    @abstractmethod
    def result(self, outcome: Any, problem: Any) -> dict[str, Any]:
        """The fields of `result_class` that `Result` does not have, and any that it should not take from the run."""

    def start_from(self, before: Any) -> None:  # noqa: B027
        """For a job that `continues`."""

    def data(self) -> list[Function]:
        """The user's functions, whose scans a dry run describes."""
        return [part for part in parts_of(list(self.given.values())) if isinstance(part, Function)]

    def text(self) -> dict[str, Any]:
        """What the user typed, for the result's file."""
        typed = {
            own.name: as_typed(self.given.get(own.name))
            for own in self.inputs
            if own.kind.holds_functions or own.kind is Kind.LAW
        }
        return typed | ({"parameters": dict(self.parameters)} if self.parameters else {})

    def identity(self) -> Identity:
        """All that tells this problem from another, for a checkpoint and among ranks."""
        plain = [str(part) for part in parts_of(list(self.given.items())) if not isinstance(part, Function)]
        stated = repr([self.command(), self.dim, sorted(self.parameters.items()), plain]).encode()
        functions = self.data()
        return Identity([stated, *(own.projection.tobytes() for own in functions)], [own._node for own in functions])
