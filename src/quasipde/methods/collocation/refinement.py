"""The one loop that solves a problem on ever finer grids, with its log, its limits and its checkpoints."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ...runtime.arrays import Array
from ...runtime.memory import format_bytes, require_memory
from ..comparison import SAFETY, Comparison
from ..outcome import Outcome, Solved
from ..task import Task
from .resolution import Sizes, fast_sizes

FEWEST_POINTS = 3
# A step that memory cuts short must still do both of these. A smaller change would make the error look small.
_LEAST_GROWTH_OF_AN_AXIS = 1.4
_LEAST_GROWTH_IN_POINTS = 2
_SHRINKING_STEP = 0.95
_BEYOND_ANY_MACHINE = 2.0**50


@dataclass(frozen=True)
class Level(ABC):
    """What is remembered of one solved grid. A checkpoint holds its fields as JSON."""

    sizes: list[int]
    iteration_error: float

    @abstractmethod
    def distance(self, coarser: Any) -> Any:
        """How far the answer has moved since a coarser level."""


P = TypeVar("P")
L = TypeVar("L", bound=Level)
Out = TypeVar("Out", bound=Outcome)


def _describe(sizes: Sequence[int]) -> str:
    return f"{sizes[0]}^{len(sizes)}" if len(set(sizes)) == 1 < len(sizes) else " x ".join(map(str, sizes))


class Refinement(ABC, Generic[P, L, Out]):
    """One problem on a sequence of grids. A subclass supplies what belongs to its kind of problem.

    A checkpoint holds the levels so far and the work on the next grid, which `solve` finds in `saved`. It is ignored
    unless it was written under the same `assumptions`.
    """

    level_type: type[L]
    memory_cure: str
    rounding_cause = "for this problem"
    keeps_best = False  # Whether memory allows an answer to be kept beside the next grid.
    comparison: Comparison

    def __init__(self, task: Task[P], axes: int, assumptions: dict[str, Any] | None) -> None:
        self.task, self.problem, self.team, self.tol = task, task.problem, task.team, task.tol
        self.assumptions = assumptions
        self.pinned: Array = np.zeros(axes, dtype=int)  # The size of each axis that may not change, or else 0.
        self.least_step: Array = np.zeros(axes, dtype=int)  # The points that each axis must gain.
        saved = task.checkpoint.restore() if task.checkpoint else None
        self.saved = saved if saved and saved.state.get("assumptions") == assumptions else None
        state = self.saved.state if self.saved else {}
        self.resumed_sizes: Sizes = tuple(state.get("sizes", ()))
        self.levels = [self.level_type(**level) for level in state.get("levels", [])]
        self.errors: list[float] = list(state.get("errors", []))

    @abstractmethod
    def memory(self, sizes: Sequence[int]) -> float:
        """The peak in bytes, on the rank that holds the most."""

    @abstractmethod
    def prepare(self) -> Sizes:
        """Measure the data, and set `comparison`. Returns the first grid."""

    @abstractmethod
    def solve(self, sizes: Sizes, tol: float) -> L:
        """Solve on one more grid, leaving an error of `tol` beside that of the grid itself."""

    @abstractmethod
    def error(self) -> float:
        """Estimate the error of the last level."""

    @abstractmethod
    def outcome(self, error: float | None) -> Out:
        """The answer on the last level."""

    @abstractmethod
    def asked_sizes(self) -> Sequence[int] | None:
        """The grid that the last solution asks for, or None if rounding is what limits its error."""

    def iteration_tol(self, sizes: Sizes) -> float:
        return self.tol

    def is_settled(self) -> bool:
        """Whether the parts of the answer that the error does not cover are good enough."""
        return True

    def balanced(self, sizes: Sequence[int]) -> Sizes:
        return tuple(sizes)

    def needed_sizes(self, wanted: Sizes) -> Sequence[int]:
        """The grid to name to the user, when memory does not allow the `wanted` one."""
        return wanted

    def out_of_memory(self, best: Out, failure: str) -> Out:
        return replace(best, failure=failure)

    def refined(self) -> Out:
        first_sizes = self.prepare()
        sizes = self.resumed_sizes or first_sizes
        self.require_room(sizes, self.memory_cure)
        best, least_error = None, math.inf
        while True:
            self.add_level(sizes, self.iteration_tol(sizes))
            self.errors.append(self.error())
            outcome = self.report(self.errors[-1])
            if best is None or self.errors[-1] <= least_error:
                best, least_error = outcome, self.errors[-1]
            if least_error <= self.tol and self.is_settled():
                return best
            asked = self.asked_sizes() if max(sizes) > 1 else None
            wanted = self._far_enough(asked) if asked else None
            larger = self.affordable(wanted) if wanted else None
            if not larger:
                return best if least_error <= self.tol else self._failed(best, wanted)
            del outcome  # It holds this grid's unknowns.
            best = best if self.keeps_best else None
            sizes = larger

    def on_fixed_grid(self, sizes: Sizes, iteration_tol: float) -> Out:
        self.require_room(sizes, self.memory_cure)
        self.add_level(sizes, iteration_tol)
        reached = self.levels[-1].iteration_error
        failure = f"rounding stops the iteration at {reached:.1e} {self.rounding_cause}; raise tol"
        return replace(self.report(None), failure=failure if reached > self.tol else None)

    @property
    def sizes(self) -> Sizes:
        return tuple(self.levels[-1].sizes)

    def add_level(self, sizes: Sizes, tol: float) -> None:
        self.levels.append(self.solve(sizes, tol))
        self.saved = None

    def report(self, error: float | None) -> Out:
        """The outcome, entered in the log."""
        outcome = self.outcome(error)
        if isinstance(outcome, Solved):
            self.task.log.record(outcome)
        else:
            self.task.log.note(outcome.modes, error)
        return outcome

    def error_from_changes(self, if_fast: float = SAFETY) -> Any:
        changes = [fine.distance(coarse) for coarse, fine in itertools.pairwise(self.levels)]
        return self.comparison.error([level.sizes for level in self.levels], changes, if_fast)

    def _far_enough(self, asked: Sequence[int]) -> Sizes:
        """The least grid from `asked` on whose difference from the last one shows that one's error."""
        apart = map(max, self.comparison.next_sizes(self.sizes, asked), (self.sizes + self.least_step).tolist())
        return fast_sizes(self.balanced(list(apart)), self.pinned)

    def affordable(self, wanted: Sizes) -> Sizes | None:
        """`wanted`, or the largest grid that fits if that is still far enough from the last."""
        larger = tuple(map(max, self.shrunk_to_fit(wanted, math.inf), self.sizes))
        least = (min(goal, _LEAST_GROWTH_OF_AN_AXIS * size) for size, goal in zip(self.sizes, wanted))
        is_far = all(size >= bound for size, bound in zip(larger, least))
        has_points = larger == wanted or math.prod(larger) >= _LEAST_GROWTH_IN_POINTS * math.prod(self.sizes)
        return larger if is_far and has_points and larger != self.sizes and self.fits(larger) else None

    def fits(self, sizes: Sequence[int]) -> bool:
        return self.memory(sizes) <= self.task.max_memory

    def shrunk_to_fit(self, sizes: Sequence[int], most_points: float) -> Sizes:
        """The largest grid of about these proportions that fits, or else the smallest."""
        factor = 1.0
        while True:
            scaled = [max(min(size, FEWEST_POINTS), int(size * factor)) for size in sizes]
            smaller = fast_sizes(scaled, self.pinned)
            if (math.prod(smaller) <= most_points and self.fits(smaller)) or max(scaled) <= FEWEST_POINTS:
                return smaller
            factor *= _SHRINKING_STEP

    def require_room(self, sizes: Sizes, cure: str) -> None:
        what = f"a grid of {_describe(sizes)} points{' on each rank' * (self.team.size > 1)}"
        require_memory(self.memory(sizes), self.task.max_memory, what, cure)

    def _failed(self, best: Out, wanted: Sizes | None) -> Out:
        if not wanted:
            return replace(best, failure=f"rounding allows no smaller error {self.rounding_cause}; raise tol")
        sizes = self.needed_sizes(wanted)
        needs, memory = f"it would take about {_describe(sizes)} points", self.memory(sizes)
        if memory > _BEYOND_ANY_MACHINE:
            return self.out_of_memory(best, f"{needs}, which no machine holds; raise tol")
        limit = f"max_memory is {format_bytes(self.task.max_memory)}"
        return self.out_of_memory(best, f"{needs} and {format_bytes(memory)}, and {limit}; raise it, or tol")

    def save_if_due(self, sizes: Sizes, records: Iterable[Sequence[Array]], **numbers: Any) -> None:
        """Called by `solve`, with its work so far. `records` is read only if a checkpoint is written."""
        if self.task.checkpoint and self.task.checkpoint.due():
            history = {"levels": [asdict(level) for level in self.levels], "errors": self.errors}
            self.task.checkpoint.save({"assumptions": self.assumptions, "sizes": sizes, **history, **numbers}, records)
