"""The projection method as the paper states it: compressed storage, a diagonal preconditioner, and C-PCG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..methods.method import Method
from ..methods.outcome import Solved
from ..methods.task import LinearTask
from ..physics.core.problem import Problem
from ..physics.posing.linear import CoefficientLike, pose
from ..runtime.errors import InputError, shape_for, shorten, sizes, unknown
from ..runtime.free_memory import default_budget
from .scheme import require_conduction, require_scheme_memory, run_scheme, scheme_memory

if TYPE_CHECKING:
    from .circulant import Stiffness


@dataclass(frozen=True)
class Compressed(Method):
    """The projection method as Jiang, Li, Zhang and Zhang state it, with a sampled source. For conduction.

    Parameters
    ----------
    size : int or sequence of int
        The modes are -size/2 <= k < size/2, on every axis or on each.
    preconditioner : {"frobenius", "jacobi", "none"}
        The first is the paper's.
    dense : bool
        Whether to store the whole matrix, as the PCG that the paper compares with does.

    Examples
    --------
    >>> print(f"{qp.homogenize('2 + cos(x)', method=qp.Compressed(16)).tensor[0, 0]:.6f}")
    1.732051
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

    def _check(self, problem: Problem) -> None:
        require_conduction(problem, "Compressed")

    def _shape(self, problem: Problem) -> tuple[int, ...]:
        return shape_for(sizes(self.size), problem.torus.axes)

    def operator(self, coefficient: CoefficientLike, dim: int | None = None) -> "Stiffness":
        """The scheme's matrix Q.

        Parameters
        ----------
        coefficient, dim
            As for `homogenize`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It also has `tosparse`, `toarray`, `entry`, `preconditioner`, `position` and `index`. Row and column 0
            belong to the zero mode, and vanish.

        Examples
        --------
        >>> q = qp.Compressed(4).operator("2 + cos(x)")
        >>> q.entry(q.position([1]), q.position([1]))
        (2+0j)
        """
        from .circulant import Stiffness

        problem = pose(coefficient, None, dim).problem
        self._check(problem)
        require_scheme_memory(problem, self._shape(problem), False, default_budget())
        return Stiffness(problem, self._shape(problem))

    def _memory(self, task: LinearTask, ranks: int = 1) -> float:
        return scheme_memory(task.problem, self._shape(task.problem), self.dense)

    def _run(self, task: LinearTask) -> Solved:
        shape = self._shape(task.problem)
        # With an even size, the mode -size/2 has no mirror image and the scheme's answer is complex.
        return run_scheme(task, shape, self.preconditioner, self.dense, real=all(size % 2 for size in shape))
