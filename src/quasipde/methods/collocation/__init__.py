"""Collocation on a grid of the torus, with the operator applied by Fourier transforms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...functions.expression import leaves
from ...functions.series import Series
from ...problem import Problem
from ...runtime.errors import InputError, shape_for, shorten, sizes
from ...runtime.ranks import Team
from ..job import Job, Method, Outcome
from .refinement import Run, memory_needed
from .transforms import require_mpi_extra


def _require_resolved_by_samples(problem: Problem) -> None:
    """The samples fix the grid, which would alias or drop a faster wave written beside them."""
    own = problem.sampled_sizes
    for leaf in (leaf for node in problem.nodes for leaf in leaves(node) if own.any() and isinstance(leaf, Series)):
        needed = 2 * leaf.truncated(1e-10 * leaf.norm).extents + 1
        if ((own > 0) & (needed > own)).any():
            raise InputError(
                f"the samples' grid, {own.tolist()}, is too coarse for the other waves of this problem, which need "
                f"more than {needed.tolist()} points; give Collocation a size, to which the samples are interpolated"
            )


@dataclass(frozen=True)
class Collocation(Method):
    """For any coefficient, on tori small enough for a grid. Its error is an estimate, never a proof.

    size: points on every axis, or on each; by default the samples' own grid, or one refined until it meets `tol`.
    comm: an mpi4py communicator whose ranks share the grid. All of them make the same calls.
    """

    size: int | Sequence[int] | None = None
    comm: Any = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", sizes(self.size))
        if self.comm is not None:
            if not hasattr(self.comm, "Get_size"):
                raise InputError(
                    f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {shorten(self.comm)}"
                )
            require_mpi_extra()

    @property
    def _team(self) -> Team:
        return Team(self.comm)

    def _fixed_sizes(self, problem: Problem) -> tuple[int, ...] | None:
        if self.size is not None:
            return shape_for(sizes(self.size), problem.torus.axes)
        _require_resolved_by_samples(problem)
        if problem.sampled_sizes[problem.extents > 0].all():
            return tuple(problem.sampled_sizes.clip(min=1).tolist()) if problem.sampled_sizes.any() else None
        return None

    def _memory(self, problem: Problem, ranks: int = 1) -> float | None:
        fixed = self._fixed_sizes(problem)
        return None if fixed is None else memory_needed(problem, fixed, ranks, ranks > 1)

    def _run(self, job: Job) -> Outcome:
        run, fixed = Run(job, self._team), self._fixed_sizes(job.problem)
        if fixed is not None:
            return run.fixed(fixed)
        return run.for_jumps() if job.problem.jumps else run.for_smooth_data()
