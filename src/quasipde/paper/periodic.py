"""The periodic approximation: round the frequencies, and solve on one long period."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..functions.function import Function, function
from ..lattice.lift import MAX_INDEX
from ..lattice.torus import Torus
from ..lattice.waves import Wave, mp
from ..methods.method import Method
from ..methods.outcome import Solved
from ..methods.task import LinearTask
from ..physics.core.problem import Problem
from ..runtime.arrays import Array, numeric
from ..runtime.errors import InputError, positive_integer
from .scheme import require_conduction, require_scheme_memory, run_scheme, scheme_memory

_LONGEST_SEARCH = 10**7


def diophantine_errors(frequencies: Array, periods: Array) -> Array:
    """For each period L, the largest distance of L times a frequency from an integer."""
    cycles = np.multiply.outer(periods, frequencies.ravel())
    return np.abs(cycles - np.rint(cycles)).max(axis=-1, initial=0)


@dataclass(frozen=True)
class Periodic(Method):
    """The periodic approximation that the paper compares with. For conduction.

    Parameters
    ----------
    period : int
        Each column of P is rounded to a multiple of 2 pi / period.
    size : int
        Points for each unit of length.

    Examples
    --------
    >>> result = qp.homogenize("3 + cos(2*pi*sqrt(2)*x)", method=qp.Periodic(5, 16))
    >>> round(result.diophantine_error, 3)
    0.071
    """

    period: int
    size: int

    def __post_init__(self) -> None:
        for name in ("period", "size"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))

    @staticmethod
    def good_periods(frequencies: ArrayLike | Function, limit: int = 1000) -> list[int]:
        """The periods up to `limit` whose Diophantine error is below that of every shorter one.

        Parameters
        ----------
        frequencies : array, formula or Function
            In cycles for each unit of length; a formula or Function gives its own.
        limit : int

        Returns
        -------
        list of int

        Examples
        --------
        >>> qp.Periodic.good_periods([np.sqrt(2)], 100)
        [1, 2, 5, 12, 29, 70]
        """
        if isinstance(frequencies, str | Function):
            frequencies = function(frequencies).projection / (2 * np.pi)
        if positive_integer(limit, "limit") > _LONGEST_SEARCH:
            raise InputError(f"limit may be at most {_LONGEST_SEARCH}")
        errors = diophantine_errors(numeric(frequencies, "frequencies"), np.arange(1, limit + 1))
        records = np.minimum.accumulate(np.concatenate([[np.inf], errors[:-1]]))
        # A gain at the level of rounding, as among multiples of an exact period, is none.
        return (1 + np.flatnonzero(errors < records - 1e-15 * limit)).tolist()

    def _check(self, problem: Problem) -> None:
        require_conduction(problem, "Periodic")

    def _shape(self, problem: Problem) -> tuple[int, ...]:
        return (self.period * self.size,) * problem.dim

    def _memory(self, task: LinearTask, ranks: int = 1) -> float:
        return scheme_memory(task.problem, self._shape(task.problem), False)

    def _run(self, task: LinearTask) -> Solved:
        problem, step = task.problem, 2 * mp.pi / self.period
        require_scheme_memory(problem, self._shape(problem), False, task.max_memory)
        frequencies = problem.torus.projection / (2 * np.pi)
        if np.abs(frequencies).max() * self.period > MAX_INDEX:
            raise InputError("the wave numbers are too large for a cell of whole unit lengths; change the units")
        waves = tuple(Wave(tuple(step * (i == j) for j in range(3))) for i in range(problem.dim))
        try:
            rounded = problem.moved(Torus(problem.dim, waves), np.rint(self.period * frequencies.T).astype(np.int64))
        except InputError as error:
            raise InputError(
                f"with the frequencies rounded to period {self.period}, {str(error).split(';')[0]}; "
                "choose a longer period from Periodic.good_periods"
            ) from None
        outcome = run_scheme(replace(task, problem=rounded), self._shape(problem), "jacobi", False, real=True)
        return replace(outcome, diophantine_error=float(diophantine_errors(frequencies, np.array(self.period))))
