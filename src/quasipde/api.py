"""solve and homogenize: check the settings, choose a method, run it, and dress its outcome."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .choice import candidates, named_method
from .fingerprint import require_same_problem
from .functions.function import Function
from .methods.job import Checkpoint, Job, Log, Method, Outcome
from .problem import Problem, pose
from .results import Homogenization, Result, Solution, Step, rounded_up
from .runtime.errors import ConvergenceError, InputError, shorten
from .runtime.free_memory import default_budget
from .runtime.memory import parse_bytes
from .runtime.progress import progress_line
from .runtime.ranks import Team
from .runtime.threads import serial_blas

Progress = bool | Callable[[Step], object] | None
SMALLEST_TOL = 1e-15


def homogenize(
    coefficient: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: Progress = None,
) -> Homogenization:
    """The effective tensor A* of a quasiperiodic coefficient.

    coefficient: a number, formula, SymPy expression or Function, or a symmetric nested list of them.
    dim: the dimension of space; by default the matrix's size, or the last variable used.
    tol: the relative error allowed; 1e-10 by default, 1e-2 for a medium with jumps.
    method: Adaptive(), Collocation(), ...; by default the one expected to be faster.
    max_memory: in bytes; by default most of what is free.
    progress: True for a line on stderr, or a callable that is given each Step.

    Raises InputError for bad input, and ConvergenceError, with the best `result`, if `tol` is not reached.
    """
    result = _checked_run(coefficient, None, dim, tol, method, max_memory, progress)
    assert isinstance(result, Homogenization)
    return result


def solve(
    coefficient: Any,
    source: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: Progress = None,
) -> Solution:
    """The zero-mean u with -div(coefficient grad u) = source on all of R^d.

    The source has mean zero and may be complex. `tol` is relative, in the energy norm; 1e-8 by default, 1e-2 for data
    with jumps. The other arguments and the errors are those of `homogenize`.
    """
    if source is None:
        raise InputError("solve needs a source: a formula, SymPy expression or Function with mean zero")
    result = _checked_run(coefficient, source, dim, tol, method, max_memory, progress)
    assert isinstance(result, Solution)
    return result


def checked_tol(tol: object) -> float:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number such as 1e-8, not {shorten(tol)}")
    if float(tol) < SMALLEST_TOL:
        raise InputError(f"tol = {float(tol):g} is below what rounding allows; use {SMALLEST_TOL:g} or more")
    return float(tol)


def make_job(
    coefficient: Any, source: Any, dim: int | None, tol: float | None, max_memory: float | str | None, team: Team
) -> Job:
    free = default_budget(team) if max_memory is None or team.size > 1 else 0
    with team.together(), serial_blas():
        log = Log()
        tol = None if tol is None else checked_tol(tol)
        budget = free if max_memory is None else parse_bytes(max_memory)
        problem = pose(coefficient, source, dim)
        default = 1e-2 if problem.jumps else 1e-10 if source is None else 1e-8
    return Job(problem, tol or default, min(team.allgather(budget)), log)


def _checked_run(
    coefficient: Any, source: Any, dim: int | None, tol: float | None, method: Any, max_memory: Any, progress: Progress
) -> Result:
    method = named_method(method, {}) if isinstance(method, str) else method
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be None or a method such as quasipde.Adaptive(), not {shorten(method)}")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a callable, not {shorten(progress)}")
    team = method._team if method else Team()
    with team.all_or_abort():
        job = make_job(coefficient, source, dim, tol, max_memory, team)
        require_same_problem(job.problem, (job.tol, method and method._settings), team)
        return run(job, method, progress, {"coefficient": coefficient, "source": source})


def run(
    job: Job,
    method: Method | None,
    progress: Progress,
    typed: dict[str, Any],
    checkpoint_for: Callable[[Problem, Method], Checkpoint] | None = None,
) -> Result:
    """`typed` is the coefficient and source as the user gave them, for the record."""
    with serial_blas(), progress_line(progress is True and (not method or method._team.rank == 0)) as show:
        job.log.progress = progress if callable(progress) else (lambda step: show(_status(step))) if progress else None
        given = job.problem
        while True:
            chosen, outcome = _first_that_applies(job, [method] if method else candidates(job), checkpoint_for)
            # The modes came near a relation that was too long to matter at the lift: use it, and start again.
            folded = None if outcome.reach is None else job.problem.torus.folded(outcome.reach)
            if folded is None:
                break
            while folded is not None:
                job = replace(job, problem=job.problem.moved(*folded))
                folded = job.problem.torus.folded(2 * job.problem.extents)
        result = _dressed(job, chosen, outcome, given, {name: _text(value) for name, value in typed.items()})
        if outcome.failure:
            reached = "" if result.error is None else f" (the error is {rounded_up(result.error)})"
            raise ConvergenceError(f"tol = {job.tol:g} was not reached{reached}: {outcome.failure}", result)
        return result


def _first_that_applies(
    job: Job, methods: list[Method], checkpoint_for: Callable[[Problem, Method], Checkpoint] | None
) -> tuple[Method, Outcome]:
    """The first outcome that converges, else the best; if every method refuses, the last refusal."""
    outcomes, refusals = [], list[InputError]()
    for method in methods:
        try:
            method._check(job.problem)
            checkpoint = checkpoint_for(job.problem, method) if checkpoint_for else None
            outcomes.append((method, method._run(replace(job, checkpoint=checkpoint))))
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if not outcomes[-1][1].failure:
            return outcomes[-1]
    if not outcomes:
        raise refusals[-1]
    return min(outcomes, key=lambda pair: math.inf if pair[1].error is None else pair[1].error)


def _status(step: Step) -> str:
    error = "" if step.error is None else f", error {step.error:.1e}"
    return f"{step.modes} modes, {step.iterations} iterations{error}"


def _text(given: Any) -> Any:
    """What the user typed, for the record."""
    if isinstance(given, list | tuple):
        return [_text(part) for part in given]
    return (given._text or repr(given)) if isinstance(given, Function) else None if given is None else str(given)


def _dressed(job: Job, method: Method, outcome: Outcome, given: Problem, text: dict[str, Any]) -> Result:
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
        "coefficient": given.coefficient(),
        "_amplitudes": outcome.amplitudes,
        "_problem_text": text,
    }
    if given.source is not None:
        return Solution(**common, source=Function(given.torus, given.source))
    assert outcome.tensor is not None
    return Homogenization(**common, tensor=outcome.tensor, lower=outcome.lower, upper=outcome.upper)
