"""The default tolerance for data with kinks.

Their error falls as a power of the work, and that power depends on the torus. One tolerance would be out of reach on
four axes, or would waste eight digits on one. So a loose one must be met, and tighter ones are tried while cheap.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ..methods.method import Method
from ..methods.task import Log, OutOfWork
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.ranks import Team

# A result, and why it did not reach its tolerance.
Attempt: TypeAlias = tuple[Result, str | None]

FIRST_TOL_WITH_KINKS = 1e-2
# What one tighter attempt may take: bytes,
_MOST_MEMORY = 1 << 29
# and work as the log counts it.
_MOST_WORK = 1e8
# One more digit takes at least this many times the work.
_LEAST_GROWTH = 5


def refines(method: Method | None) -> bool:
    """With a size, `tol` governs only the iteration, and kinks do not slow that."""
    return method is None or "size" not in method._settings


def tightened(first: Attempt, again: Callable[[float, int], Attempt], aim: float, log: Log, team: Team) -> Attempt:
    """The last attempt that converged, on the way to the tolerance `aim`.

    `again(tol, bytes)` runs the job once more, in at most that memory. Work is counted and not timed, so that a rerun
    gives the same digits.
    """
    result, failure = first
    while not failure and result.error is not None and result.error > aim and result.tol > aim:
        if _LEAST_GROWTH * max(team.allgather(log.work)) > _MOST_WORK:
            break
        # Ranks may count different work, and one must not stop alone.
        log.start_again(_MOST_WORK if team.size == 1 else math.inf)
        try:
            tighter, obstacle = again(max(aim, float(f"{result.tol / 10:.0e}")), _MOST_MEMORY)
        except (OutOfWork, InputError):
            break
        if obstacle:
            break
        result = tighter
    tol = aim if result.error is not None and result.error <= aim else result.tol
    return replace(result, tol=tol, iterations=log.iterations, seconds=log.seconds), failure
