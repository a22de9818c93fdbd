"""What `homogenize` and `solve` share: a linear problem, and the methods for it."""

import math
from collections.abc import Sequence
from typing import Any, cast

from ..functions.function import Function
from ..methods.adaptive import Adaptive
from ..methods.bounded import within_bounds
from ..methods.collocation import Collocation
from ..methods.mesh import Mesh
from ..methods.method import Method
from ..methods.outcome import Solved
from ..methods.task import LinearTask
from ..paper.compressed import Compressed
from ..paper.filtered import Filtered
from ..paper.periodic import Periodic
from ..physics.core.fingerprint import Identity
from ..physics.core.problem import Problem
from ..physics.posing.linear import SourceLike, pose
from ..runner.inputs import Input, Kind
from ..runner.job import Job, Tried
from ..runner.tightening import FIRST_TOL_WITH_KINKS
from ..runtime.errors import InputError
from ._choice import candidates

COEFFICIENT = Input("coefficient", Kind.MATERIAL, "A formula, a medium's name, or a matrix [[a, b], [b, c]].")
_DEFAULT_TOL_WITH_JUMPS = 1e-2


class LinearJob(Job):
    """A job whose problem is -D^T C D u = f, under mean fields or a source."""

    methods = (Adaptive, Collocation, Mesh, Compressed, Periodic, Filtered)
    resumes_at_any_tol = True
    problem: Problem

    def source(self) -> SourceLike | None:
        return None

    def pose(self) -> Problem:
        as_voxels = bool(self.named and self.named._takes_voids)
        self.posed = pose(self.given["coefficient"], self.source(), self.dim, as_voxels, self.given.get("reaction"))
        return self.posed.problem

    @property
    def default_tol(self) -> float:
        return _DEFAULT_TOL_WITH_JUMPS if self.problem.jumps else self.problem.loading.default_tol

    @property
    def tol_with_kinks(self) -> float | None:
        problem = self.problem
        if problem.jumps or problem.is_sampled or not problem.kinks:
            return None
        # A solution's error is the root of an energy, and a tensor's is that energy itself.
        return float(FIRST_TOL_WITH_KINKS ** (problem.loading.order / 2))

    def candidates(self, task: LinearTask) -> list[Method]:
        return candidates(task)

    def check(self, method: Method, problem: Problem) -> None:
        name = type(method).__name__
        if problem.equation.has_zero_order and not method._takes_zero_order:
            raise InputError(f"{name} takes no reaction; use Adaptive or Collocation")
        if problem.voxels and problem.voxels.has_voids and not method._takes_voids:
            raise InputError(
                f"{problem.coefficient.name} is 0 at index {problem.voxels.first_void} of the samples, and "
                f"{name} needs it positive definite; use Mesh (--method mesh), which takes voids"
            )
        if problem.hole and not method._takes_voids:
            raise InputError(
                f"{problem.coefficient.name} is 0 in part of space, and {name} needs it positive "
                "definite; use Mesh (--method mesh), which takes holes"
            )
        method._check(problem)

    def solve(self, method: Method, task: LinearTask, earlier: Sequence[Tried]) -> Solved:
        outcome = cast(Solved, method._run(task))
        for tried in earlier:
            outcome = within_bounds(outcome, tried.outcome)
        return outcome

    def best(self, unconverged: Sequence[Tried]) -> Tried:
        return min(unconverged, key=lambda tried: math.inf if tried.outcome.error is None else tried.outcome.error)

    def finished(self, tried: Tried, task: LinearTask) -> Solved:
        outcome: Solved = tried.outcome
        if outcome.upper is None and (task.problem.kinks or task.problem.jumps) and not isinstance(tried.method, Mesh):
            from ..methods.mesh.formulas import with_bounds

            return with_bounds(outcome, task)
        return outcome

    def result(self, outcome: Solved, problem: Problem) -> dict[str, Any]:
        return {
            "projection": (outcome.amplitudes or problem).torus.projection,
            "diophantine_error": outcome.diophantine_error,
            "coefficient": self.posed.material.stated(),
            "_equation": self.posed.material.equation,
            "_amplitudes": outcome.amplitudes,
            "_functions": outcome.functions,
        }

    def data(self) -> list[Function]:
        return [*self.posed.material.functions, *self.posed.source]

    def identity(self) -> Identity:
        """As checkpoints of format 1 have it."""
        problem = self.problem
        stated = [repr((problem.coefficient.pattern.places, problem.loading.wants_tensor)).encode()]
        stated.append(problem.torus.projection.tobytes())
        if problem.equation.components > 1:
            stated.append(problem.derivative.tobytes())
        return Identity(stated, problem.nodes)
