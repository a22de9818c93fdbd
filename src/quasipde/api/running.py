"""What every job does: check the settings, pose the problem, run a method, and make a result of its outcome."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from ..functions.function import Function, FunctionLike
from ..methods.bounded import within_bounds
from ..methods.mesh import Mesh
from ..methods.mesh.formulas import with_bounds
from ..methods.method import Method
from ..methods.outcome import FinalRefusal, Solved
from ..methods.task import Checkpoint, Log, Task
from ..physics.core.fingerprint import require_same_problem
from ..physics.core.problem import Problem
from ..physics.equations.elastic import Elastic
from ..physics.posing.linear import CoefficientLike, Posed, SourceLike, pose, scalar_or_vector
from ..results.result import Homogenization, Result, Solution, Step
from ..runtime.digits import rounded_up
from ..runtime.errors import ConvergenceError, InputError, shorten
from ..runtime.free_memory import default_budget
from ..runtime.memory import parse_bytes
from ..runtime.progress import progress_line
from ..runtime.ranks import Team
from ..runtime.threads import serial_blas
from .choice import candidates, named_method
from .tightening import FIRST_TOL_WITH_KINKS, Attempt, refines, tightened

ProgressOption: TypeAlias = bool | Callable[[Step], object] | None
CheckpointFor: TypeAlias = Callable[[Problem, Method], Checkpoint | None]

SMALLEST_TOL = 1e-15
_DEFAULT_TOL_WITH_JUMPS = 1e-2


@dataclass(frozen=True)
class Request:
    """A job's arguments as the user gave them."""

    coefficient: CoefficientLike
    source: SourceLike | None
    dim: int | None = None
    tol: float | None = None
    max_memory: float | str | None = None
    reaction: FunctionLike | None = None


class Prepared(NamedTuple):
    """`aim` is a tolerance below the job's, to go on towards while that is cheap."""

    request: Request
    posed: Posed
    job: Task
    aim: float | None = None


def checked_tol(tol: object) -> float:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number such as 1e-8, not {shorten(tol)}")
    if float(tol) < SMALLEST_TOL:
        raise InputError(f"tol = {float(tol):g} is below what rounding allows; use {SMALLEST_TOL:g} or more")
    return float(tol)


def prepare(request: Request, method: Method | None, team: Team) -> Prepared:
    """The ranks of a team call this together."""
    free = default_budget(team) if request.max_memory is None or team.size > 1 else 0
    with team.together(), serial_blas():
        log = Log()
        tol = None if request.tol is None else checked_tol(request.tol)
        budget = free if request.max_memory is None else parse_bytes(request.max_memory)
        as_voxels = bool(method and method._takes_voids)
        posed = pose(request.coefficient, request.source, request.dim, as_voxels, request.reaction)
        tol, aim = (tol, None) if tol else _default_tol_and_aim(posed.problem, method)
    return Prepared(request, posed, Task(posed.problem, tol, min(team.allgather(budget)), log), aim)


def _default_tol_and_aim(problem: Problem, method: Method | None) -> tuple[float, float | None]:
    if problem.jumps:
        return _DEFAULT_TOL_WITH_JUMPS, None
    if refines(method) and not problem.is_sampled and problem.kinks:
        # A solution's error is the root of an energy, and a tensor's is that energy itself.
        return FIRST_TOL_WITH_KINKS ** (problem.loading.order / 2), problem.loading.default_tol
    return problem.loading.default_tol, None


def checked_method(method: Method | str | None) -> Method | None:
    method = named_method(method, {}) if isinstance(method, str) else method
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be None or a method such as quasipde.Adaptive(), not {shorten(method)}")
    return method


@contextmanager
def reporting(log: Log, progress: ProgressOption, team: Team) -> Iterator[None]:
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


def delivered(result: Result, failure: str | None) -> Result:
    if failure:
        reached = "" if result.error is None else f" (the error is {rounded_up(result.error)})"
        raise ConvergenceError(f"tol = {result.tol:g} was not reached{reached}: {failure}", result)
    return result


def run_checked(request: Request, given: Method | str | None, progress: ProgressOption) -> Result:
    method = checked_method(given)
    team = method._team if method else Team()
    with team.all_or_abort():
        prepared = prepare(request, method, team)
        require_same_problem(prepared.job.problem, (prepared.job.tol, method and method._settings), team)
        return run(prepared, method, progress)


def run(
    prepared: Prepared, method: Method | None, progress: ProgressOption, checkpoint_for: CheckpointFor | None = None
) -> Result:
    job, team = prepared.job, method._team if method else Team()

    def again(tol: float, most_memory: int) -> Attempt:
        return _attempt(prepared, replace(job, tol=tol, max_memory=min(job.max_memory, most_memory)), method, None)

    with reporting(job.log, progress, team):
        attempt = _attempt(prepared, job, method, checkpoint_for)
        if prepared.aim:
            attempt = tightened(attempt, again, prepared.aim, job.log, team)
    return delivered(*attempt)


def _attempt(prepared: Prepared, job: Task, method: Method | None, checkpoint_for: CheckpointFor | None) -> Attempt:
    while True:
        chosen, outcome = _first_that_applies(job, [method] if method else candidates(job), checkpoint_for)
        problem = _with_relations_reached(job.problem, outcome)
        if problem is job.problem:
            break
        job = replace(job, problem=problem)
    if outcome.upper is None and (job.problem.kinks or job.problem.jumps) and not isinstance(chosen, Mesh):
        outcome = with_bounds(outcome, job)
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=5)
    return _result(prepared, job, chosen, outcome), outcome.failure


def _with_relations_reached(problem: Problem, outcome: Solved) -> Problem:
    """If the modes came near a relation that was too long to matter at the lift, the problem on the smaller torus."""
    folded = None if outcome.reach is None else problem.torus.folded(outcome.reach)
    while folded is not None:
        problem = problem.moved(*folded)
        folded = problem.torus.folded(2 * problem.extents)
    return problem


def _first_that_applies(
    job: Task, methods: list[Method], checkpoint_for: CheckpointFor | None
) -> tuple[Method, Solved]:
    """The first outcome that converges, else the best; if every method refuses, the last refusal."""
    unconverged: list[tuple[Method, Solved]] = []
    refusals: list[InputError] = []
    for method in methods:
        try:
            require_applicable(method, job.problem)
            checkpoint = checkpoint_for(job.problem, method) if checkpoint_for else None
            outcome = method._run(replace(job, checkpoint=checkpoint))
            assert isinstance(outcome, Solved)
        except InputError as refusal:
            if isinstance(refusal, FinalRefusal):
                raise
            refusals.append(refusal)
            continue
        for _, earlier in unconverged:
            outcome = within_bounds(outcome, earlier)
        if outcome.is_final or not (outcome.failure or outcome.warning):
            return method, outcome
        unconverged.append((method, outcome))
    if not unconverged:
        raise refusals[-1]
    return min(unconverged, key=lambda pair: math.inf if pair[1].error is None else pair[1].error)


def _status(step: Step) -> str:
    error = "" if step.error is None else f", error {step.error:.1e}"
    return f"{step.modes} modes, {step.iterations} iterations{error}"


def as_typed(given: object) -> object:
    """What the user typed, for the record."""
    if isinstance(given, Elastic):
        return {name: as_typed(value) for name, value in given._given.items()}
    if isinstance(given, list | tuple):
        return [as_typed(part) for part in given]
    if isinstance(given, Function):
        return given._text or repr(given)
    return None if given is None else str(given)


def _result(prepared: Prepared, job: Task, method: Method, outcome: Solved) -> Result:
    request, posed = prepared.request, prepared.posed
    torus = outcome.amplitudes.torus if outcome.amplitudes else job.problem.torus
    common: dict[str, Any] = {
        "error": outcome.error,
        "certified": outcome.certified,
        "converged": outcome.failure is None,
        "tol": job.tol,
        "method": method._name,
        "settings": method._settings | outcome.settings,
        "projection": torus.projection,
        "modes": outcome.modes,
        "iterations": job.log.iterations,
        "seconds": job.log.seconds,
        "history": tuple(job.log.history),
        "diophantine_error": outcome.diophantine_error,
        "coefficient": posed.material.stated(),
        "_equation": posed.material.equation,
        "_amplitudes": outcome.amplitudes,
        "_functions": outcome.functions,
        "_findings": outcome.findings,
        "_problem_text": {"coefficient": as_typed(request.coefficient), "source": as_typed(request.source)},
    }
    if posed.reaction:
        common["_problem_text"]["reaction"] = as_typed(request.reaction)
    if outcome.tensor is None:
        return Solution(**common, source=scalar_or_vector(posed.source), reaction=posed.reaction)
    return Homogenization(**common, tensor=outcome.tensor, lower=outcome.lower, upper=outcome.upper)


def require_applicable(method: Method, problem: Problem) -> None:
    name = type(method).__name__
    if problem.equation.has_zero_order and not method._takes_zero_order:
        raise InputError(f"{name} takes no reaction; use Adaptive or Collocation")
    if problem.voxels and problem.voxels.has_voids and not method._takes_voids:
        raise InputError(
            f"{problem.coefficient.name} is 0 at index {problem.voxels.first_void} of the samples, and "
            f"{name} needs it positive definite; use Mesh (--method mesh), which takes voids"
        )
    if problem.hole and not method._takes_voids:
        raise InputError(
            f"{problem.coefficient.name} is 0 in part of space, and {name} needs it positive "
            "definite; use Mesh (--method mesh), which takes holes"
        )
    method._check(problem)
