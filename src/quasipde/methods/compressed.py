"""The projection method as the paper states it: compressed storage, a diagonal preconditioner, and C-PCG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..problem import Problem, pose
from ..runtime.errors import InputError, shape_for, shorten, sizes, unknown
from ..runtime.free_memory import default_budget
from .job import Job, Method, Outcome
from .scheme import require_scheme_memory, run_scheme, scheme_memory

if TYPE_CHECKING:
    from .circulant import Stiffness


@dataclass(frozen=True)
class Compressed(Method):
    """The scheme of Jiang, Li, Zhang and Zhang on the modes -size/2 <= k < size/2, with a sampled source.

    preconditioner: "frobenius" (the paper's), "jacobi" or "none".
    dense: store the whole matrix, as the PCG that the paper compares with does.
    """

    size: int | Sequence[int]
    preconditioner: str = "frobenius"
    dense: bool = False

    def __post_init__(self) -> None:
        from .circulant import PRECONDITIONERS

        object.__setattr__(self, "size", sizes(self.size))
        if self.preconditioner not in PRECONDITIONERS:
            raise unknown("preconditioner", self.preconditioner, PRECONDITIONERS)
        if not isinstance(self.dense, bool):
            raise InputError(f"dense must be true or false, not {shorten(self.dense)}")

    def _shape(self, problem: Problem) -> tuple[int, ...]:
        return shape_for(sizes(self.size), problem.torus.axes)

    def operator(self, coefficient: Any, dim: int | None = None) -> "Stiffness":
        """The stiffness matrix Q, as a SciPy LinearOperator with `tosparse`, `entry`, `position` and `index`."""
        from .circulant import Stiffness

        problem = pose(coefficient, None, dim)
        require_scheme_memory(problem, self._shape(problem), False, default_budget())
        return Stiffness(problem, self._shape(problem))

    def _memory(self, job: Job, ranks: int = 1) -> float:
        return scheme_memory(job.problem, self._shape(job.problem), self.dense)

    def _run(self, job: Job) -> Outcome:
        shape = self._shape(job.problem)
        # With an even size, the mode -size/2 has no mirror image and the scheme's answer is complex.
        return run_scheme(job, shape, self.preconditioner, self.dense, real=all(size % 2 for size in shape))
