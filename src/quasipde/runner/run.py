"""The one pipeline: check the options, pose a job's problem, try its methods, and make a result."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

from ..formulas.drafts import any_formulas
from ..formulas.formula import checked_parameters
from ..methods.method import Method
from ..methods.outcome import FinalRefusal, Outcome
from ..methods.task import Checkpoint, Log, Task
from ..physics.core.fingerprint import fingerprint, require_same_problem
from ..results.history import Step
from ..results.result import Result
from ..runtime.digits import rounded_up
from ..runtime.errors import ConvergenceError, InputError, shorten
from ..runtime.free_memory import default_budget
from ..runtime.memory import parse_bytes
from ..runtime.progress import progress_line
from ..runtime.ranks import Team
from ..runtime.threads import serial_blas
from .checkpoint import CheckpointFile
from .inputs import with_parameters
from .job import Job, Options, Tried
from .options import checked_method, checked_tol
from .tightening import Attempt, refines, tightened

ProgressOption: TypeAlias = bool | Callable[[Step], object] | None

_RESUMABLE = "--checkpoint works with collocation, mesh on voxels, and adaptive on polynomials"


def call(kind: type[Job], arguments: Mapping[str, Any]) -> Any:
    """The body of a job's public function, which passes its `locals()`."""
    return Run.of_call(kind, arguments).result(arguments["progress"])


class Run:
    """A job's problem, posed and ready to be solved. The ranks of a team make it together."""

    def __init__(self, kind: type[Job], given: Mapping[str, Any], options: Options, team: Team | None = None) -> None:
        self.method = method = checked_method(options.method, kind.methods)
        self.checkpoint: CheckpointFile | None = None
        team = team or self.team
        with team.all_or_abort():
            free = default_budget(team) if options.max_memory is None or team.size > 1 else 0
            with team.together(), serial_blas():
                log = Log()
                tol = None if options.tol is None else checked_tol(options.tol)
                budget = free if options.max_memory is None else parse_bytes(options.max_memory)
                parameters = checked_parameters(options.parameters)
                formulas = [own.name for own in kind.inputs if own.kind.holds_functions and own.name in given]
                read = {}
                for name in formulas if parameters else ():
                    with any_formulas(name in kind.not_quasiperiodic):
                        read[name] = with_parameters(given[name], name, parameters)
                self.job = job = kind({**given, **read}, options.dim, method, parameters)
                loose_tol = job.tol_with_kinks if tol is None and refines(method) else None
                # A tolerance below the task's, to go on towards while that is cheap.
                self.aim = job.default_tol if loose_tol else None
                tol = tol or loose_tol or job.default_tol
            self.task = Task(job.problem, tol, min(team.allgather(budget)), log)
            if method and method._team.size > 1 and method._can_share(job.problem, False):
                require_same_problem(job.identity(), (tol, method._settings), team)

    @classmethod
    def of_call(cls, kind: type[Job], arguments: Mapping[str, Any]) -> "Run":
        """From all the arguments of the job's function, by name."""
        given = {own.name: arguments[own.name] for own in kind.inputs if own.name in arguments}
        return cls(kind, given, Options(**{own.name: arguments[own.name] for own in fields(Options)}))

    @property
    def team(self) -> Team:
        return self.method._team if self.method else Team()

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.job.identity()) + ("" if self.job.resumes_at_any_tol else f" at {self.task.tol!r}")

    def keep_in(self, checkpoint: CheckpointFile) -> None:
        """Save the progress there. A run that another method began goes on with that one."""
        self.checkpoint = checkpoint
        if self.method:
            self.job.check(self.method, self.job.problem)
            if not self.method._can_resume(self.job.problem):
                raise InputError(f"{_RESUMABLE}; choose one")
        elif (begun := checkpoint.first_method(self._fingerprint)) not in (None, self._methods(self.task)[0]._name):
            self.method = checked_method(begun, self.job.methods)

    def planned(self, team: Team) -> tuple[Method, int]:
        """The method that this team would begin with, and how many of its ranks would work."""
        problem, methods = self.job.problem, self._methods(self.task)
        shared = [method for method in methods if team.size > 1 and method._can_share(problem, False)]
        method = (shared + methods)[0]
        self.job.check(method, problem)
        return method, team.size if method._can_share(problem, bool(self.checkpoint)) else 1

    def result(self, progress: ProgressOption = None) -> Result:
        """Raises ConvergenceError if the tolerance is not reached."""
        task = replace(self.task, problem=self.job.problem)  # The job may have been given a start since.

        def again(tol: float, most_memory: int) -> Attempt:
            return self._attempt(replace(task, tol=tol, max_memory=min(task.max_memory, most_memory)), None)

        with self.team.all_or_abort(), _reporting(task.log, progress, self.team):
            result, failure = self._attempt(task, self.checkpoint)
            if self.aim:
                result, failure = tightened((result, failure), again, self.aim, task.log, self.team)
        if failure:
            # An error within tol is that of a part of the answer, such as the times that were reached.
            is_told = result.error is not None and not result.error <= result.tol
            reached = f" (the error is {rounded_up(result.error or 0)})" * is_told
            raise ConvergenceError(f"tol = {result.tol:g} was not reached{reached}: {failure}", result)
        return result

    def _methods(self, task: Task[Any]) -> list[Method]:
        return [self.method] if self.method else self.job.candidates(task)

    def _attempt(self, task: Task[Any], checkpoint: CheckpointFile | None) -> Attempt:
        while True:
            tried = self._first_to_converge(task, checkpoint)
            problem = _with_relations_reached(task.problem, tried.outcome)
            if problem is task.problem:
                break
            task = replace(task, problem=problem)
        outcome, log = self.job.finished(tried, task), task.log
        if outcome.warning:
            warnings.warn(outcome.warning, stacklevel=5)
        common = {
            "error": outcome.error,
            "certified": outcome.certified,
            "converged": outcome.failure is None,
            "tol": task.tol,
            "method": tried.method._name,
            "settings": tried.method._settings | outcome.settings,
            "projection": problem.torus.projection,
            "modes": outcome.modes,
            "iterations": log.iterations,
            "seconds": log.seconds,
            "history": tuple(log.history),
            "_findings": outcome.findings,
            "_problem_text": self.job.text(),
        }
        return self.job.result_class(**common | self.job.result(outcome, problem)), outcome.failure

    def _first_to_converge(self, task: Task[Any], checkpoint: CheckpointFile | None) -> Tried:
        """Else the best of those that fell short; and if every method refuses, the last refusal."""
        unconverged: list[Tried] = []
        refusals: list[InputError] = []
        for method in self._methods(task):
            try:
                self.job.check(method, task.problem)
                own = replace(task, checkpoint=self._stage(checkpoint, method, task.problem))
                outcome = self.job.solve(method, own, unconverged)
            except FinalRefusal:
                raise
            except InputError as refusal:
                refusals.append(refusal)
                continue
            if outcome.is_final or not (outcome.failure or outcome.warning):
                return Tried(method, outcome)
            unconverged.append(Tried(method, outcome))
        if not unconverged:
            raise refusals[-1]
        return self.job.best(unconverged)

    def _stage(self, checkpoint: CheckpointFile | None, method: Method, problem: Any) -> Checkpoint | None:
        if checkpoint and not method._can_resume(problem):
            checkpoint.say(f"warning: {method._name} writes no checkpoint for this problem; {_RESUMABLE}")
            return None
        return checkpoint and checkpoint.for_stage(self._fingerprint, method, problem.torus.axes)


def _with_relations_reached(problem: Any, outcome: Outcome) -> Any:
    """If the modes came near a relation that was too long to matter at the lift, the problem on the smaller torus.

    Modes that differ by such a relation are one mode, and their errors do not add as squares.
    """
    folded = None if outcome.reach is None else problem.torus.folded(outcome.reach)
    return problem if folded is None else problem.moved(*folded)


@contextmanager
def _reporting(log: Log, progress: ProgressOption, team: Team) -> Iterator[None]:
    """The surroundings of a run: its log tells `progress`, and BLAS keeps to one thread."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a callable, not {shorten(progress)}")
    with serial_blas(), progress_line(progress is True and team.rank == 0) as show:
        if callable(progress):
            log.progress = progress if team.size == 1 else partial(_on_this_rank_alone, progress)
        else:
            log.progress = (lambda step: show(_status(step))) if progress else None
        yield


def _on_this_rank_alone(progress: Callable[[Step], object], step: Step) -> None:
    """Our own errors are taken to be raised on all ranks. From a user's callable they must end the job instead."""
    try:
        progress(step)
    except (InputError, ConvergenceError) as error:
        raise RuntimeError(f"progress raised {error!r}") from error


def _status(step: Step) -> str:
    error = "" if step.error is None else f", error {step.error:.1e}"
    return f"{step.modes} modes, {step.iterations} iterations{error}"
