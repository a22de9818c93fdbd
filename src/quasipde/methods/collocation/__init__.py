"""Collocation on a grid of the torus, with the operator applied by Fourier transforms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...functions.expression import leaves
from ...functions.series import Series
from ...problem import Problem
from ...runtime.arrays import Array
from ...runtime.errors import InputError, shape_for, shorten, sizes
from ...runtime.ranks import Team, require_mpi_extra
from ..job import Job, Method, Outcome
from .nyquist import with_room_for_source
from .refinement import Run, memory_needed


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

    def _plan(self, job: Job) -> tuple[Problem, Array]:
        """The problem to solve, and the size of each axis that is not left to the refinement; 0 for the others."""
        problem = job.problem
        if self.size is not None:
            pinned = np.array(shape_for(sizes(self.size), problem.torus.axes))
        else:
            _require_resolved_by_samples(problem)
            pinned = problem.sampled_sizes
            if pinned.any() and pinned[problem.extents > 0].all():
                pinned = pinned.clip(min=1)
        return with_room_for_source(problem, pinned, job.tol)

    def _memory(self, job: Job, ranks: int = 1) -> float | None:
        problem, pinned = self._plan(job)
        return memory_needed(problem, pinned.tolist(), ranks) if pinned.all() else None

    def _run(self, job: Job) -> Outcome:
        with self._team.together():
            problem, pinned = self._plan(job)
        run = Run(replace(job, problem=problem), self._team, pinned)
        if pinned.all():
            return run.fixed(tuple(pinned.tolist()))
        return run.for_jumps() if problem.jumps else run.for_smooth_data()
