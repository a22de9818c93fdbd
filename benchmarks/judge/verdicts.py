"""Runs quasipde on a drawn medium, and holds what it claims against the oracle and against the medium's variants."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import quasipde as qp

from .enclosures import Enclosure
from .media import Call, Case, Medium

MAX_MEMORY = "1GB"
# Two spellings round their interfaces differently, which a thin layer magnifies to about this.
_SPELLING_SLACK = 1e-9


class _OutOfTimeError(Exception):
    pass


class Answer(NamedTuple):
    """The part of a result that is judged. A long study cannot keep the correctors too."""

    tensor: np.ndarray
    error: float | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    converged: bool
    certified: bool


@dataclass
class Verdict:
    """What one call gave. Without a `result`, `outcome` is "refused", "too slow" or "crashed"."""

    call: Call
    factor: float
    outcome: str = "answered"
    message: str = ""
    result: Answer | None = None
    seconds: float = 0.0
    least_error: float = 0.0
    faults: list[str] = field(default_factory=list)

    @property
    def said_error(self) -> float:
        return np.inf if self.result is None or self.result.error is None else self.result.error

    @property
    def converged(self) -> bool:
        return self.result is not None and self.result.converged

    @property
    def certified(self) -> bool:
        return self.result is not None and self.result.certified

    @property
    def understates(self) -> bool:
        return self.least_error > self.said_error

    def claims(self) -> dict[str, Enclosure]:
        """Where the result puts the tensor of the case's own medium: by its error, and by its bounds."""
        if self.result is None:
            return {}
        claims, lower, upper = {}, self.result.lower, self.result.upper
        if np.isfinite(self.said_error):
            claims["error"] = Enclosure.around(self.result.tensor / self.factor, self.said_error)
        if upper is not None and np.isfinite(upper).all():
            claims["bounds"] = Enclosure((0 * upper if lower is None else lower) / self.factor, upper / self.factor)
        return claims

    def report(self) -> str:
        return "\n".join([*filter(None, [self.message]), *self.faults, repr(self.call)])


def _run(call: Call, time_limit: float, **options: Any) -> Answer:
    deadline = time.perf_counter() + time_limit

    def watch(step: object) -> None:
        if time.perf_counter() > deadline:
            raise _OutOfTimeError(f"still running after {time_limit:g} s")

    try:
        result = call.run(max_memory=MAX_MEMORY, progress=watch, **options)
    except qp.ConvergenceError as stopped:
        if stopped.result is None:
            raise
        result = stopped.result
    return Answer(*(getattr(result, name) for name in Answer._fields))


def _check(verdict: Verdict, result: Answer, case: Case) -> None:
    if not np.isfinite(result.tensor).all() or np.isnan(verdict.said_error):
        verdict.faults.append("the tensor or its error is not a number")
        return
    verdict.least_error = case.truth.least_error(result.tensor / verdict.factor)
    if verdict.understates:
        verdict.faults.append(f"its error is {verdict.said_error:.2e}, but truly at least {verdict.least_error:.2e}")
    if result.converged and verdict.said_error > case.tol:
        verdict.faults.append(f"it converged with an error of {verdict.said_error:.2e}, above tol")
    if result.certified and (result.lower is None or result.upper is None):
        verdict.faults.append("it is certified, but lacks a bound")
    if (bounds := verdict.claims().get("bounds")) and (distance := case.truth.distance(bounds)):
        verdict.faults.append(f"its bounds miss the truth by {distance:.2e}")


def judge(case: Case, medium: Medium | None = None, method: Any = None) -> Verdict:
    """Of the case's medium, or of one of its variants. Stopping short of `tol` with an honest error is no fault."""
    medium = medium or case.medium
    verdict, started = Verdict(case.call(medium), medium.factor), time.perf_counter()
    try:
        verdict.result = _run(verdict.call, case.time_limit, method=method)
    except (qp.InputError, qp.ConvergenceError) as error:
        verdict.outcome, verdict.message = "refused", str(error)
    except _OutOfTimeError as error:
        verdict.outcome, verdict.message = "too slow", str(error)
    except Exception as error:
        verdict.outcome = "crashed"
        verdict.faults.append(f"{type(error).__name__}: {error}")
    verdict.seconds = time.perf_counter() - started
    if verdict.result is not None:
        _check(verdict, verdict.result, case)
    return verdict


def judge_variants(case: Case, first: Verdict, names: Iterable[str]) -> list[Verdict]:
    """Each is held against the oracle, and against `first`, the verdict on the medium itself."""
    verdicts = []
    for name in names:
        verdict = judge(case, case.variants[name])
        for claim, own in verdict.claims().items():
            distance = max((own.distance(other) for other in first.claims().values()), default=0)
            if distance > _SPELLING_SLACK:
                verdict.faults.append(f"{name}: by its {claim} it is {distance:.2e} apart from the original")
        verdicts.append(verdict)
    return verdicts


def examine(case: Case) -> list[Verdict]:
    """The medium's verdict, and then that of its most altered variant if the oracle is too loose to judge the error."""
    first = judge(case)
    if case.truth.width() <= first.said_error:
        return [first]
    return [first, *judge_variants(case, first, list(case.variants)[-1:])]
