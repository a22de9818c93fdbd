"""The method in real space, for media made of voxels and for formulas with sharp interfaces."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ...physics.core.ellipticity import VOXELS_ARE
from ...physics.core.problem import Problem
from ...physics.core.spectral_problem import SpectralProblem
from ...physics.core.window_problem import WindowProblem
from ...runtime.errors import InputError, positive_integer
from ...runtime.ranks import Team, check_comm
from ..method import Method
from ..outcome import Outcome
from ..task import Task

if TYPE_CHECKING:
    from mpi4py import MPI

_MOST_SUBDIVISIONS = 1 << 20


@dataclass(frozen=True)
class Mesh(Method):
    """Finite elements, for the voxels of a scan and for formulas with sharp interfaces. Both may have voids.

    For a formula it fits the mesh to the interfaces, and refines it to `tol`. `lower` and `upper` are proved for a
    periodic laminate or plane conductor; elsewhere `error` is an estimate. On a line it also
    serves `solve`, by integrating the flux.

    On voxels, for conduction `lower` and `upper` are proved for the voxel medium as given. For `Elastic` the result
    is an upper bound, and `error` is estimated if `subdivide` is 2 or more. `tol` governs the iteration alone.

    Parameters
    ----------
    subdivide : int
        Each voxel is split into this many elements along each axis, which narrows the bounds. For a formula, the
        first mesh is this many times finer.
    comm : mpi4py communicator, optional
        Its ranks share the iteration on a volume, and the shifts of a quasiperiodic medium's cell. All must make the
        same calls, with the same problem, and each gets the whole result.

    Examples
    --------
    >>> square = qp.Function.from_samples(np.pad([[4.0]], [(0, 1), (0, 1)], constant_values=1), np.eye(2))
    >>> result = qp.homogenize(square, method=qp.Mesh(subdivide=64))
    >>> print(f"{result.lower[0, 0]:.3f} < {np.sqrt(13 / 7):.3f} < {result.upper[0, 0]:.3f}", result.certified)
    1.363 < 1.363 < 1.363 True
    """

    subdivide: int = 1
    comm: "MPI.Comm | None" = None

    _takes_voids = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "subdivide", positive_integer(self.subdivide, "subdivide"))
        if self.subdivide > _MOST_SUBDIVISIONS:
            raise InputError(f"subdivide may be at most {_MOST_SUBDIVISIONS}")
        check_comm(self.comm)

    @property
    def _team(self) -> Team:
        return Team(self.comm)

    def _check(self, problem: Problem | SpectralProblem | WindowProblem) -> None:
        from .laminates.flux_integral import is_on_a_line
        from .sharp.medium import can_be_fitted

        if not isinstance(problem, Problem) or is_on_a_line(problem):
            return
        if problem.voxels is None:
            if can_be_fitted(problem):
                return
            if not problem.loading.wants_tensor:
                if problem.hole:
                    raise InputError("solve takes holes only in a medium of voxels; give the holes a small value")
                raise InputError(f"Mesh solves for a source only on voxels ({VOXELS_ARE}) or a line; use Collocation")
            raise InputError(
                f"Mesh needs a formula whose jumps are comparisons, or voxels ({VOXELS_ARE}); use Collocation"
            )
        if not problem.voxels.carries(problem.loading.sources):
            cure = "give it those" if problem.voxels.has_voids else "use Collocation"
            raise InputError(
                f"Mesh needs {problem.equation.source_name} to have the periods of the voxels' cell; {cure}"
            )

    def _can_resume(self, problem: Problem | SpectralProblem | WindowProblem) -> bool:
        from .laminates.flux_integral import is_on_a_line

        return not isinstance(problem, Problem) or (problem.voxels is not None and not is_on_a_line(problem))

    def _can_share(self, problem: Problem | SpectralProblem | WindowProblem, with_checkpoints: bool) -> bool:
        if not isinstance(problem, Problem):
            return isinstance(problem, SpectralProblem)
        return not (with_checkpoints and self._can_resume(problem))

    def _memory(self, task: Task[Any], ranks: int = 1) -> float | None:
        if not isinstance(task.problem, Problem) or not self._can_resume(task.problem):
            return None
        from .voxels.run import bytes_needed

        return bytes_needed(task, self.subdivide)

    def _run(self, task: Task[Any]) -> Outcome:
        # Each of these is many modules, and a run loads only its own.
        from .laminates.flux_integral import is_on_a_line, solve_on_line

        if isinstance(task.problem, WindowProblem):
            from .states.refinement import find_states

            return find_states(task, self.subdivide)
        task = replace(task, team=self._team)
        if isinstance(task.problem, SpectralProblem):
            from .spectra import measure_in_space

            return measure_in_space(task)
        if is_on_a_line(task.problem):
            return solve_on_line(task)
        if task.problem.voxels is None:
            from .formulas import homogenize_formula

            return homogenize_formula(task, self.subdivide)
        from .voxels.run import run_on_voxels

        return run_on_voxels(task, self.subdivide)
